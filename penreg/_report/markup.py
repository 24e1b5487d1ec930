"""Tables and notes as HTML that reads well in a plain page and in a notebook.

Styles are inline, because JupyterLab strips style sheets from an untrusted notebook,
and they name no colour, so that they follow the page's theme.
"""

import html
import re
from collections.abc import Sequence

_RULE = "1px solid"
_CELL = "padding:0.2em 0.6em"
_WORDS = "overflow-wrap:break-word;max-width:24em"
_SHORT = 20  # text of up to this many characters stays on one line
_DIGITS = "text-align:right;font-family:monospace,monospace;white-space:pre"
# The group holds the decimal point and all that follows it.
_NUMBER = re.compile(r"[(\[<]?[-+]?(?:\d[\d,]*|nan|inf)((?:\.\d+)?(?:e[-+]\d+)?\W*)")


def _escaped(text: str) -> str:
    """Escape text into ASCII, which a page that declares no charset reads rightly."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _aligned(column: Sequence[str]) -> list[str]:
    """Pad numbers on the right until their decimal points line up.

    Plain spaces are exact in a monospaced font, and ``pandas.read_html`` drops them.
    """
    found = [_NUMBER.fullmatch(cell) for cell in column]
    longest = max((len(number[1]) for number in found if number), default=0)
    return [
        cell + " " * (longest - len(number[1])) if number else cell
        for cell, number in zip(column, found, strict=True)
    ]


def _cell(text: str, is_label: bool, is_header: bool, ruled: bool) -> str:
    words = _WORDS if len(text) > _SHORT else "white-space:nowrap"
    if is_label:
        style = f"text-align:left;font-weight:normal;{words}"
    elif not is_header and _NUMBER.fullmatch(text):
        style = _DIGITS
    else:
        style = f"text-align:right;{words}"
    rule = f";border-top:{_RULE}" if ruled else ""
    tag = "th" if is_label or is_header else "td"
    return f'<{tag} style="{_CELL};{style}{rule}">{_escaped(text)}</{tag}>'


def table(
    title: str,
    subtitle: str,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    footer: int,
) -> str:
    """A table that scrolls sideways in a window too narrow for it.

    Without a header, each row holds names and values in turn. The last `footer` rows
    stand beneath a rule.
    """
    cells: list[Sequence[str]] = [[cell.rstrip() for cell in row] for row in rows]
    rules = set()
    if header:
        stop = len(cells) - footer
        columns = list(zip(*cells[:stop], strict=True))
        body = zip(*columns[:1], *map(_aligned, columns[1:]), strict=True)
        cells, rules = [header, *body, *cells[stop:]], {1, stop + 1}
    beneath = f"<br>{_escaped(subtitle)}" if subtitle else ""
    lines = [
        '<div style="overflow-x:auto;margin-bottom:1.2em">',
        '<table class="simpletable" style="border-collapse:collapse;margin:0;'
        f'color:inherit;min-width:20em;border-top:2px solid;border-bottom:{_RULE}">',
        f'<caption style="{_CELL};caption-side:top;text-align:left;color:inherit">'
        f"<strong>{_escaped(title)}</strong>{beneath}</caption>",
    ]
    for i, row in enumerate(cells):
        labels = [0] if header else range(0, len(row), 2)
        inner = (
            _cell(text, j in labels, bool(header) and i == 0, i in rules)
            for j, text in enumerate(row)
        )
        lines.append(f"<tr>{''.join(inner)}</tr>")
    return "\n".join([*lines, "</table>", "</div>"])


def notes(texts: Sequence[str]) -> str:
    """A numbered list, in lines short enough to read."""
    items = "".join(f"<li>{_escaped(text)}</li>" for text in texts)
    return f'<ol style="max-width:48em;overflow-wrap:break-word">{items}</ol>'
