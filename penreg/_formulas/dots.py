"""Expand s(.) in the tokens of a formula's right-hand side."""

import re
from collections.abc import Callable, Iterator, Sequence

from penreg.errors import FormulaError

_REMOVED = re.compile(r"- (\( [\w +]+ \)|\w+)(?= [-+)]|$)")
_SMOOTH = re.compile(r"s \( (\w+)( ,.*)? \)")


def expand_smooths(
    tokens: Sequence[str], numeric: Callable[[], list[str]], add: Callable[..., str]
) -> list[str]:
    """Replace s(.) by a sum of smooths, one for each numeric column not removed.

    `numeric` lists the candidate columns, and `add` joins terms into a sum.
    """
    parts = list(outer_calls(tokens))
    bare = (" ".join(part) for part in parts)
    outline = (
        found[1] if (found := _SMOOTH.fullmatch(text)) else re.sub(r" .*", "()", text)
        for text in bare
    )
    removed = " ".join(_REMOVED.findall(" ".join(outline))).split()
    result = []
    for part in parts:
        if len(part) == 1 or "." not in part:
            result += part
            continue
        if part[0] != "s" or part.count(".") > 1:
            raise FormulaError(
                "A '.' stands alone for all other columns, or in s(.) for a smooth of "
                f"each numeric one. Name the columns inside {part[0].strip('_')}()."
            )
        names = [name for name in numeric() if name not in (*removed, *part)]
        if not names:
            raise FormulaError("The '.' in s(.) stands for no numeric columns.")
        result.append(
            add([" ".join(name if v == "." else v for v in part) for name in names])
        )
    return result


def outer_calls(tokens: Sequence[str]) -> Iterator[list[str]]:
    """Each outermost call as one list of tokens, and any other token on its own."""
    part: list[str] = []
    depth = 0
    for token, after in zip(tokens, [*tokens[1:], ""], strict=True):
        part.append(token)
        if len(part) > 1:
            depth += (token == "(") - (token == ")")
        if not depth and not (after == "(" and re.fullmatch(r"[\w.]+", token)):
            yield part
            part = []
    if part:
        yield part
