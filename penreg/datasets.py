"""Published data sets that ship with the package."""

import tomllib as _tomllib
from pathlib import Path as _Path

import pandas as _pd

from penreg._arguments import one_of as _one_of

__all__ = ["describe", "load", "names"]

# A wheel carries the files inside the package; a checkout keeps them beside it.
_PACKAGE = _Path(__file__).parent
_FOLDER = (
    _PACKAGE / "_bundled"
    if (_PACKAGE / "_bundled").is_dir()
    else _PACKAGE.parent / "datasets"
)


def _credits() -> dict[str, dict[str, str]]:
    return _tomllib.loads((_FOLDER / "credits.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, str]:
    return _credits()[_one_of("name", name, names())]


def names() -> list[str]:
    """List the bundled data sets.

    Returns
    -------
    list of str
    """
    return sorted(_credits())


def load(name: str) -> _pd.DataFrame:
    """Read a bundled data set.

    Parameters
    ----------
    name : {"gnp", "kyphosis", "longley", "mcycle", "ozone", "topo"}
        The data set.

    Returns
    -------
    DataFrame
        A new frame on every call.

    Examples
    --------
    >>> import penreg
    >>> penreg.datasets.load("gnp").shape
    (49, 7)
    """
    index = _entry(name).get("index")
    return _pd.read_csv(_FOLDER / f"{name}.csv", index_col=index)


def describe(name: str) -> str:
    """Say what a bundled data set holds and who published it.

    Parameters
    ----------
    name : str
        One of :func:`names`.

    Returns
    -------
    str
    """
    entry = _entry(name)
    return f"{entry['about']}\n\nSource: {entry['source']}"
