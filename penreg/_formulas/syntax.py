"""Rewrite an R-style formula into one that patsy parses.

Each column becomes a placeholder: `_v3_` for its values as numbers, `_r3_` for its
values as they came. After that no column name can clash with a function, a
keyword or an operator.
"""

import ast
import itertools
import keyword
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import patsy
from patsy import desc, parse_formula

from penreg._formulas import dots
from penreg.errors import FormulaError

PLACEHOLDER = re.compile(r"\b_([vr])(\d+)_\b")
COLUMNS = "_cbind_"  # cbind() anywhere but as the response, where it means counts
CELLS = "_cells_"  # joins absorbed factors into one, whose levels are those that occur
_TOKEN = re.compile(
    r"""(?P<quoted>(?<![\w.])Q\(\s*(?P<mark>["'])(?P<label>.*?)(?P=mark)\s*\))
      | `(?P<ticked>[^`]*)`
      | (?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | (?P<number>(?:\d+(?:_\d{3})*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<word>[\w.\u0300-\u036f]+)
      | (?P<other>%(?:in|[/*>])?%|\*\*|//|&&|\|\||[=!<>]=|\S)""",
    re.VERBOSE,
)
_RESPELT = {
    "as.factor": "factor",
    "as.ordered": "ordered",
    "penreg.ti": "ti",
    "penreg.s": "s",
    "penreg.te": "te",
    "TRUE": "True",
    "FALSE": "False",
}


_OPERATORS = {"^": "**", "!": "not", "&&": "&", "||": "|"}
_NO_OPERATORS = {
    "%%": "For a remainder, write I(x % 3); brackets make it bind first, as in R.",
    "%/%": "For a whole quotient, write I(x // 3); brackets make it bind first.",
    "%in%": "For membership, write g.isin(c('a', 'b')); for b within a, write a:b.",
    "%*%": "For a matrix product, write I(cbind(x, z) @ c(1, 2)).",
    "%>%": "Write f(x) for x %>% f.",
}
_KEYWORDS = {"Boundary.knots": "boundary_knots", "include.lowest": "include_lowest"}
_OF_LABELS = "C", "factor", "as.factor", "ordered", "as.ordered"
_ARITHMETIC = ("+", "-", "*", "/", "**", "//", "%")
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


class UnknownColumn(Exception):
    """A quoted name is not a column."""


@dataclass(frozen=True)
class Formula:
    """Terms as tuples of Python expressions over placeholders."""

    response: str
    terms: list[tuple[str, ...]]
    spelling: dict[int, str]  # for each column mentioned, by position
    outside: dict[str, bool]  # the names that are not columns, and if each is called
    ignored_powers: list[
        tuple[str, str]
    ]  # the base and exponent of each x^2 outside I()
    removes_offset: bool
    absorbed: list[tuple[str, ...]]  # the terms after |

    def display(self, code: str) -> str:
        code = code.replace(COLUMNS, "cbind")
        return PLACEHOLDER.sub(lambda found: self.spelling[int(found[2])], code)


def positions(code: str) -> list[int]:
    """The columns that an expression reads."""
    return list(dict.fromkeys(int(found[2]) for found in PLACEHOLDER.finditer(code)))


def as_it_came(code: str) -> str:
    """A column's placeholder for its unconverted values; other code is unchanged."""
    return code.replace("v", "r") if PLACEHOLDER.fullmatch(code) else code


def _outside_brackets(tokens: Sequence[str], wanted: Collection[str]) -> list[int]:
    """The positions of the `wanted` tokens that no bracket encloses."""
    steps = ((t in tuple("([{")) - (t in tuple(")]}")) for t in tokens)
    depths = itertools.accumulate(steps)
    return [i for i, depth in enumerate(depths) if not depth and tokens[i] in wanted]


def beside_bar(text: Any) -> list[str]:
    """A formula for each operand of the first | among the terms; none without a |."""
    found = list(_TOKEN.finditer(text)) if isinstance(text, str) and "|" in text else []
    tokens = [token[0] for token in found]
    tilde = tokens.index("~") if "~" in tokens else len(tokens)
    bars = [i for i in _outside_brackets(tokens, ["|"]) if i > tilde]
    if not bars:
        return []
    ends = _outside_brackets(tokens, ["~", "|", "+", "-", "*", "/", ":", "^", "**"])
    start = max((found[i].end() for i in ends if i < bars[0]), default=0)
    stop = min((found[i].start() for i in ends if i > bars[0]), default=len(text))
    bar, head = found[bars[0]], text[: found[tilde].end()]
    operands = text[start : bar.start()], text[bar.end() : stop]
    return [f"{head} I({operand})" for operand in operands]


def _absorbed_terms(tokens: Sequence[str]) -> list[tuple[str, ...]]:
    """The terms after |, less any that an interaction among them contains."""
    if _outside_brackets(tokens, ["|", "~"]):
        raise ValueError("it takes one |, and no instrumental variables")
    if _outside_brackets(tokens, ["**", "."]):
        raise ValueError("after | come factors, as in firm + year or firm:year")
    parsed = patsy.ModelDesc.from_formula(" ".join(["~", *tokens]))
    terms = [tuple(f.code for f in term.factors) for term in parsed.rhs_termlist]
    if not any(terms):
        raise ValueError("no factor follows the |")
    if any(re.fullmatch(r"_v\d+_ ?\[.*_v\d+_.*", code) for t in terms for code in t):
        raise ValueError("for a slope in each level, write C(firm):x before the |")
    return [t for t in terms if not any(set(t) < set(other) for other in terms)]


def parse(
    text: str,
    labels: Sequence[Any],
    reserved: Collection[Any],
    dialect: int,
    is_numeric: Callable[[int], bool],
    absorbs: bool = False,
) -> Formula:
    """Parse `text`. A `.` is every column but the response and those `reserved`.

    With `absorbs`, the first | among the terms is followed by absorbed factors.
    """
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x'; got {text!r:.40}."
        )
    rewriter = _Rewriter(labels)
    tokens = list(rewriter.tokens(text))
    if "~" not in tokens[1:-1]:
        raise FormulaError(
            f"The formula {text!r} must have the form 'response ~ terms'."
        )
    if "$" in tokens:
        raise FormulaError("Name the columns alone in a formula, without 'data$'.")
    for token in (token for token in tokens if token in _NO_OPERATORS):
        raise FormulaError(f"A formula has no {token}. {_NO_OPERATORS[token]}")
    for call in dots.outer_calls(tokens):
        for sign, after in itertools.pairwise(call):
            if after == "not" and sign in (*_ARITHMETIC, *_COMPARISONS):
                raise FormulaError(
                    f"A ! after {sign} needs brackets, as in I(z {sign} (!b))."
                )
    if dialect > 2:
        tokens[1:] = [COLUMNS if token == "cbind" else token for token in tokens[1:]]
    split = tokens.index("~")
    left, right = " ".join(tokens[:split]), tokens[split + 1 :]
    bar = _outside_brackets(right, ["|"])[0] if absorbs else len(right)
    right, after_bar = right[:bar], right[bar + 1 :]
    if "." in right:
        taken = set(positions(" ".join([left, *after_bar])))
        rest = [j for j, c in enumerate(labels) if j not in taken and c not in reserved]
        if not rest:
            raise FormulaError("The '.' in the formula stands for no columns.")
        if dialect > 2:
            right = dots.expand_smooths(
                right,
                lambda: [rewriter.column(j) for j in rest if is_numeric(j)],
                _balanced,
            )
        if "." in right:
            dot = _balanced([rewriter.column(j) for j in rest])
            right = [dot if token == "." else token for token in right]
    try:
        tree = parse_formula.parse_formula(f"~ {_regrouped(right)}")
        parsed = patsy.ModelDesc.from_formula(tree)
        powers = list(_ignored_powers(tree)) if "**" in right else []
        absorbed = _absorbed_terms(after_bar) if absorbs else []
        response = patsy.EvalFactor(left).code
        top = ast.parse(response, mode="eval").body
    except Exception as error:  # patsy asserts, and Python's tokenizer has its own
        reason = getattr(error, "message", str(error)) or "it is not well formed"
        raise FormulaError(
            f"The formula {text!r:.200} cannot be read: {reason}."
        ) from None
    # R would add the two, and statsmodels would fit them as successes and failures.
    if isinstance(top, ast.BinOp) and isinstance(top.op, ast.Add):
        raise FormulaError(
            f"The formula {text!r:.200} must have one response. Wrap a sum in I(); for "
            "binomial counts, write cbind(successes, failures)."
        )
    terms = [tuple(f.code for f in term.factors) for term in parsed.rhs_termlist]
    if absorbed and () not in terms:  # the levels span a constant in any case
        terms.insert(0, ())
    if (response,) in (*terms, *absorbed):
        raise FormulaError(f"The formula {text!r:.200} has its response as a term.")
    if any(code.startswith("1 |") for term in terms for code in term):
        raise FormulaError("For a random effect, write s(g, bs='re') in penreg.gam.")
    minus = ("-", "offset") in itertools.pairwise(right)
    spelling, outside = rewriter.spelling, rewriter.outside
    return Formula(response, terms, spelling, outside, powers, minus, absorbed)


def _ignored_powers(node: Any) -> Iterator[tuple[str, str]]:
    """The base and exponent of each ^ that has no effect.

    Among terms, ^ asks for interactions, and a single term has none.
    """
    for part in node.args:
        yield from _ignored_powers(part)
    if node.type == "**" and int(node.args[1].token.extra) > 1:
        base, exponent = node.args
        if len(desc.Evaluator().eval(base).terms) == 1:
            written = patsy.EvalFactor(base.origin.relevant_code()).code
            yield re.sub(r" ?: ?", " * ", written), exponent.token.extra


class _Rewriter:
    """Splits a formula into tokens, and puts placeholders for column names."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self.labels = labels
        self.position = {str(label): j for j, label in enumerate(labels)}
        self.spelling: dict[int, str] = {}
        self.outside: dict[str, bool] = {}

    def column(self, j: int, raw: bool = False, spelling: str | None = None) -> str:
        """The placeholder of column j. A `raw` column is not converted to numbers."""
        self.spelling.setdefault(j, spelling or str(self.labels[j]))
        return f"_{'r' if raw else 'v'}{j}_"

    def tokens(self, text: str) -> Iterator[str]:
        found = list(_TOKEN.finditer(text))
        texts = ["", "", *(token[0] for token in found), "", ""]
        for i, token in enumerate(found):
            before, after = texts[i : i + 2], texts[i + 3]
            raw = before[0] in _OF_LABELS and before[1] == "("
            raw = (raw and after in ",)") or after.startswith(".dt.")
            # A date stays a date when it is compared with one.
            other = texts[i + 4] if after in _COMPARISONS else ""
            raw = raw or other.startswith(("'", '"', "pd.Timestamp"))
            name = token["label"] if token["quoted"] else token["ticked"]
            if name is not None:
                if name not in self.position:
                    raise UnknownColumn(name)
                yield self.column(self.position[name], raw, token["quoted"])
            elif token["word"] and token[0] != "." and after != "=":
                attribute = token[0][0] == "." and before[1][-1:] in tuple(")]`")
                yield token[0] if attribute else self._word(token[0], after == "(", raw)
            else:
                yield _OPERATORS.get(token[0]) or _KEYWORDS.get(token[0], token[0])

    def _word(self, word: str, called: bool, raw: bool) -> str:
        if not called and word in self.position:
            return self.column(self.position[word], raw)
        word = _RESPELT.get(word, word)
        head, dot, rest = word.partition(".")
        if dot and head in self.position and not (called and head in ("np", "pd")):
            return (
                self.column(self.position[head], rest.startswith(("dt.", "isin")))
                + dot
                + rest
            )
        if called and dot and head in ("is", "as"):  # R's, such as is.na
            self.outside[word] = True
        elif not keyword.iskeyword(head):
            name = head if head.isidentifier() else word
            self.outside[name] = self.outside.get(name, True) and called and not dot
        return word


def _balanced(parts: Sequence[str]) -> str:
    """A sum nested only log(n) deep, since patsy recurses once for each level."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return f"({_balanced(parts[:half])} + {_balanced(parts[half:])})"


def _regrouped(tokens: Sequence[str]) -> str:
    """Join the tokens, and bracket each long run of terms as a balanced sum."""
    operands: list[list[str]] = [["+"]]
    depth = 0
    for token in tokens:
        if token in ("+", "-") and not depth and len(operands[-1]) > 1:
            operands.append([token])
        else:
            depth += (token in tuple("([{")) - (token in tuple(")]}"))
            operands[-1].append(token)
    if len(operands) < 50:
        return " ".join(tokens)
    pieces: list[tuple[str, list[str]]] = []
    for sign, *body in operands:
        # Operands that touch the intercept mean something else inside brackets.
        plain = not {"0", "1", "-"} & set(body)
        if plain and pieces and pieces[-1][0] == sign:
            pieces[-1][1].append(" ".join(body))
        else:
            pieces.append((sign if plain else f"{sign} ", [" ".join(body)]))
    return " ".join(f"{sign} {_balanced(run)}" for sign, run in pieces)[1:]
