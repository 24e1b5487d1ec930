"""Argument checks and the wording that error messages share."""

import difflib
import functools
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from penreg.errors import ArgumentError, DataError, PenregWarning

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


def caller() -> tuple[FrameType, int]:
    """The user's frame that called into the package, and how far up it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[PenregWarning]) -> None:
    """Issue a warning that points at the user's line of code."""
    warnings.warn(message, category, stacklevel=caller()[1])


def listing(items: Any, most: int = 8) -> str:
    """The first few items, quoted, and a count of the rest."""
    shown = [v.item() if isinstance(v, np.generic) else v for v in items[:most]]
    text = ", ".join(repr(v) if isinstance(v, str) else str(v) for v in shown)
    return text + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?' if a known name is near, ignoring case and spaces."""
    folded = {str(k).strip().casefold(): k for k in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def one_of(argument: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`, and raise an error otherwise."""
    if isinstance(value, str) and value in choices:
        return value
    raise ArgumentError(
        f"{argument} must be one of {listing(list(choices), 30)}; got {value!r}."
        + _misspelling(value, choices)
    )


def _misspelling(value: Any, choices: Collection[str]) -> str:
    """A hint for a typing slip only: "ml" is near "reml", but is another method."""
    text = str(value).strip().casefold()
    near = [
        choice
        for choice in choices
        if text == choice.casefold()
        or (
            len(text) > 4
            and abs(len(text) - len(choice)) < 2
            and difflib.SequenceMatcher(None, text, choice).ratio() >= 0.8
        )
    ]
    return suggestion(value, near)


def number(
    argument: str, value: Any, low: float = -math.inf, high: float = math.inf
) -> float:
    """`value` as a float in the closed range."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentError(f"{argument} must be a number; got {value!r}.")
    if not low <= float(value) <= high:
        raise ArgumentError(
            f"{argument} must be a number from {low:.10g} to {high:.10g}; got {value}."
        )
    return float(value)


def numbers_in(
    argument: str, values: Any, low: float = -math.inf, high: float = math.inf
) -> Any:
    """One number or several as a float array in the closed range."""
    items = np.atleast_1d(np.asarray(values, dtype=object))
    if items.ndim != 1 or not len(items):
        raise ArgumentError(f"{argument} must be a number or a flat list of numbers.")
    return np.array([number(argument, v, low, high) for v in items])


def integer(argument: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ArgumentError(f"{argument} must be a whole number; got {value!r}.")
    number(argument, value, low, high)
    return int(value)


def level(alpha: Any) -> float:
    """Check a significance level."""
    if not 0 < number("alpha", alpha) < 1:
        raise ArgumentError(
            f"alpha must lie between 0 and 1 (0.05 gives 95% intervals); got {alpha}."
        )
    return float(alpha)


# Arguments that users bring from other libraries, with their equivalents here.
_FREQUENCIES = (
    "Repeat each row by its frequency, as in data.loc[data.index.repeat(data['n'])]. "
    "weights= are precisions, and would give the standard errors of far fewer rows. "
    "For binomial counts, cbind(successes, failures) gives the same coefficients and "
    "classical errors as repeated rows; so does a Poisson total with offset(log(n))."
)
_INSTEAD = {
    **dict.fromkeys(("freq_weights", "fweights", "fweight", "freq"), _FREQUENCIES),
    "var_weights": "Those are weights= here.",
    "method": "Choose the criterion in fit: fit('reml'), fit('gcv') or fit('cp').",
    "sp": "Fix lams with fit(lam=...), or one of them with s(x, sp=...).",
    "gamma": "For a smoother fit, use fit('reml') or fit(edf=...).",
    "discrete": "Large designs are fitted from their nonzeros, exactly, unasked.",
    "rho": "For serial correlation, give the model window=.",
    "correlation": "For dependent rows, give the model window= or groups=.",
    "random": "Write a random effect as s(g, bs='re').",
    "paraPen": "Use penreg.penalized for a penalty of your own.",
    "id": "For curves that share a lam, use s(x, g, bs='fs').",
    "pc": "Smooths are centred; subtract partial_effect at that point.",
    "df": "Use s(x, k=df + 1, fx=True), or fit(edf=...).",
    "type": "Use which='linear', or partial_effect for terms.",
}


def switch(argument: str, value: Any) -> bool:
    """Check an argument that must be true or false."""
    if not isinstance(value, int | np.bool_):
        raise ArgumentError(f"{argument} must be True or False; got {value!r:.40}.")
    return bool(value)


def reject_unknown(where: str, given: Iterable[str], known: Sequence[str]) -> None:
    for key in given:
        if key not in known:
            raise ArgumentError(
                f"{where} has no argument {key!r}; it takes {', '.join(known)}."
                + (f" {_INSTEAD[key]}" if key in _INSTEAD else suggestion(key, known))
            )


def known_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function explain unknown keywords, and check its boolean arguments."""
    parameters = inspect.signature(function).parameters
    known = [k for k in parameters if k != "self"]
    switches = {k for k, p in parameters.items() if isinstance(p.default, bool)}
    where = function.__qualname__.removesuffix(".__init__") + "()"

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        reject_unknown(where, kwargs, known)
        for key, value in (*zip(parameters, args, strict=False), *kwargs.items()):
            if key in switches:
                switch(key, value)
        return function(*args, **kwargs)

    return checked


def penalty_unit(span: float, order: int) -> float:
    """span^(2 order - 1), by which stretching x by `span` divides the penalty."""
    try:
        return span ** (2 * order - 1)
    except OverflowError:
        raise DataError(
            f"A smoothed variable spans {span:.3g}, so its penalty overflows. Rescale "
            "it or, if a value is a code for a missing one, replace that with NaN."
        ) from None
