"""A table as text, HTML, LaTeX or CSV, with its labels escaped in each."""

import collections
import csv
import io
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from penreg._report import markup

WIDTH = 78
_LABEL_WIDTH = 12  # labels are never cut shorter than this

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read these as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


class Figure(str):
    """A cell formatted from a number, whose minus sign needs no escape in CSV."""

    __slots__ = ()


def figure(value: float) -> Figure:
    """Format a number in ten characters, in fixed point if that shows three digits."""
    size = abs(value)
    if size == 0 or not size < float("inf") or 0.01 <= size < 1e4:
        return Figure(f"{value:.4f}")
    if 1e-4 <= size < 0.01:
        return Figure(f"{value:.6f}")
    if 1e4 <= size < 1e7:
        return Figure(f"{value:.0f}")
    return Figure(f"{value:.3e}")


def bracketed(error: float) -> Figure:
    """A standard error in parentheses, in ten characters."""
    text: str = figure(error)
    if len(text) > 8:
        text = f"{error:.2e}" if "e" in text else f"{error:.2f}"
    return Figure(f"({text})")


def fixed(value: float, mark: str = "") -> Figure:
    """Three decimals, for statistics that have no units."""
    return Figure(f"{value:.3f}{mark}" if abs(value) < 1e4 else f"{value:.1e}{mark}")


def label(value: Any) -> str:
    """A row's or a column's label as one line of text; dates lose a midnight time."""
    text = ", ".join(map(label, value)) if isinstance(value, tuple) else str(value)
    if hasattr(value, "normalize") and hasattr(value, "tz"):
        text = text.removesuffix(" 00:00:00")
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def latex(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in text)


def csv_lines(rows: Sequence[Sequence[str]]) -> str:
    """Write CSV, with an apostrophe before cells that a spreadsheet would run."""

    def guarded(cell: str) -> str:
        runs = not isinstance(cell, Figure) and cell.lstrip().startswith(tuple("=+-@"))
        return "'" + cell if runs else cell.rstrip()

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(guarded, row) for row in rows])
    return out.getvalue()


def _width(text: str) -> int:
    """The columns that text takes on a terminal, where CJK characters take two."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def _padded(text: str, width: int, left: bool) -> str:
    """Pad to `width`, or cut the middle, since labels often differ at the end."""
    keep = width - 2
    whole = text
    while _width(text) > width:
        text = whole[: keep - keep // 2] + ".." + whole[len(whole) - keep // 2 :]
        keep -= 1
    pad = " " * (width - _width(text))
    return text + pad if left else pad + text


def _wrapped(text: str, width: int) -> list[str]:
    if _width(text) <= width:
        return [text]
    return textwrap.wrap(text, width if _width(text) == len(text) else width // 2)


@dataclass(frozen=True)
class Table:
    """A table of a summary.

    Attributes
    ----------
    title : str
    header : list of str
        Empty in a table of names and values.
    rows : list of list of str
        The first cell of each is its label.
    subtitle : str
        Text beneath the title, such as the formula.
    wraps : bool
        Whether long cells run on to further lines, in text and LaTeX.
    footer : int
        How many of the last rows stand beneath a rule.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    subtitle: str = ""
    wraps: bool = False
    footer: int = 0

    @property
    def data(self) -> list[list[str]]:
        """The header and rows, as in statsmodels' SimpleTable."""
        return [list(row) for row in [self.header, *self.rows] if row]

    def as_text(self) -> str:
        """The table as plain text, 78 columns wide."""
        lines = self._grid() if self.header else self._pairs()
        title = _padded(self.title, WIDTH, True).rstrip().center(WIDTH)
        width = WIDTH * len(self.subtitle) // (_width(self.subtitle) or 1) or WIDTH
        head = [title, *(v.center(width) for v in textwrap.wrap(self.subtitle, width))]
        return "\n".join(v.rstrip() for v in [*head, "=" * WIDTH, *lines, "=" * WIDTH])

    def _pairs(self) -> list[str]:
        """The lines of a table without a header: two names and values on each."""
        half = WIDTH // 2 - 1
        return [
            "  ".join(
                name + _padded(value, half - _width(name), False)
                for name, value in zip(row[::2], row[1::2], strict=True)
            )
            for row in self.rows
        ]

    def _blocks(self) -> list[list[list[str]]]:
        """The lines of the header, the body and the footer, each as its cells."""
        cells, start = self.data, int(bool(self.header))
        stop = len(cells) - self.footer
        blocks = [v for v in (cells[:start], cells[start:stop], cells[stop:]) if v]
        if not self.wraps:
            return blocks
        first, *rest = (max(map(_width, column)) for column in zip(*cells, strict=True))
        each = max((WIDTH - min(first + 1, 21)) // len(rest) - 1, 10)
        rest = [min(width, each) for width in rest]
        widths = [max(WIDTH - sum(rest) - len(rest) - 1, 22), *rest]

        def lines(row: list[str]) -> list[list[str]]:
            parts = map(_wrapped, row, widths)
            return [list(v) for v in itertools.zip_longest(*parts, fillvalue="")]

        return [[line for row in block for line in lines(row)] for block in blocks]

    def _grid(self) -> list[str]:
        """The lines of a table with a header. Labels are cut to make room."""
        blocks = self._blocks()
        cells = [row for block in blocks for row in block]
        widths = [
            max(_width(row[j]) for row in cells) + 1 for j in range(len(cells[0]))
        ]
        room = WIDTH - sum(widths[1:])
        widths[0] = max(min(widths[0], room), min(widths[0], _LABEL_WIDTH))
        spare = max(WIDTH - sum(widths), 0) // max(len(widths) - 1, 1)
        widths[1:] = [w + spare for w in widths[1:]]
        widths[0] = max(widths[0], WIDTH - sum(widths[1:]))
        shown = collections.Counter(
            _padded(v, widths[0], True) for v in {r[0] for r in cells}
        )
        lines = []
        rules = set(itertools.accumulate(map(len, blocks)))
        for i, (name, *rest) in enumerate(cells, 1):
            start = _padded(name, widths[0], True)
            # A label takes a line of its own if, once cut, it would look like another.
            if shown[start] > 1 or (self.wraps and _width(name) > widths[0]):
                lines += textwrap.wrap(name, WIDTH * len(name) // _width(name))
                start = " " * widths[0]
            lines.append(
                start + "".join(map(_padded, rest, widths[1:], [False] * len(rest)))
            )
            if i in rules and (i < len(cells) or i == 1):
                lines.append("-" * WIDTH)
        return lines

    def as_html(self) -> str:
        """The table as an HTML element."""
        return markup.table(
            self.title, self.subtitle, self.header, self.rows, self.footer
        )

    def as_latex_tabular(self) -> str:
        """The table as a LaTeX tabular that needs no package."""
        count, lines = len(self.data[0]), []
        for block in self._blocks():
            lines += [" & ".join(latex(c.rstrip()) for c in v) + r" \\" for v in block]
            lines.append(r"\hline")
        columns = "l" + "r" * (count - 1) if self.header else "lr" * (count // 2)
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{columns}}}",
                rf"\multicolumn{{{count}}}{{c}}{{\textbf{{{latex(self.title)}}}}} \\",
                *(
                    rf"\multicolumn{{{count}}}{{c}}{{{latex(line)}}} \\"
                    for line in textwrap.wrap(self.subtitle, WIDTH)
                ),
                r"\hline",
                *lines,
                r"\end{tabular}",
            ]
        )

    def as_csv(self) -> str:
        """The table as comma-separated values."""
        return csv_lines([[self.title, *filter(None, [self.subtitle])], *self.data])

    def __str__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
