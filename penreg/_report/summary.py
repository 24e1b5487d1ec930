"""Several tables and the notes beneath them."""

import textwrap
from collections.abc import Sequence

from penreg._report import markup
from penreg._report.table import WIDTH, Table, csv_lines, latex


class Summary:
    """Printed tables of one fit, or of several side by side.

    Attributes
    ----------
    tables : list of Table
        Each has ``data``, ``as_text``, ``as_html``, ``as_latex_tabular`` and
        ``as_csv``.
    notes : list of str
        Cutoffs, approximations and cautions.
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        self.tables, self.notes = list(tables), list(notes)

    def as_text(self) -> str:
        """The summary as plain text, at most 80 columns wide."""
        notes = [
            textwrap.fill(
                f"[{i}] {note}", WIDTH, subsequent_indent="    ", break_on_hyphens=False
            )
            for i, note in enumerate(self.notes, 1)
        ]
        return "\n\n".join(
            [*(t.as_text() for t in self.tables), "\n".join(["Notes:", *notes])]
        )

    def as_html(self) -> str:
        """The summary as HTML, with all labels escaped."""
        tables = (t.as_html() for t in self.tables)
        return "\n".join([*tables, markup.notes(self.notes)])

    def as_latex(self) -> str:
        """The summary as LaTeX, with all labels escaped."""
        tables = "\n\n\\medskip\n".join(t.as_latex_tabular() for t in self.tables)
        notes = "\n\n".join(latex(f"[{i}] {n}") for i, n in enumerate(self.notes, 1))
        return f"\\begin{{center}}\n{tables}\n\\end{{center}}\n\n{notes}\n"

    def as_csv(self) -> str:
        """The summary as CSV, in which a spreadsheet runs no label as a formula."""
        notes = csv_lines([[note] for note in self.notes])
        return "\n".join([*(t.as_csv() for t in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
