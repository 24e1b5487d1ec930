"""Values to JSON and back. A type that JSON lacks becomes ``{"tag": contents}``."""

import contextlib
import datetime
import importlib
import math
import sys
import uuid
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from types import MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from penreg._data.steps import Steps
from penreg._dates import as_periods
from penreg._types import Array
from penreg.errors import StorageError

# Types that are stored as str(value), each with the function that parses that text.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "decimal": (Decimal, Decimal),
    "fraction": (Fraction, Fraction),
    "uuid": (uuid.UUID, uuid.UUID),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
}


class Encoder:
    """Turns values into JSON, and collects their numeric arrays in `arrays`.

    With `lasting`, a function of the running script is refused, since a later process
    could not import it.
    """

    def __init__(self, lasting: bool) -> None:
        self.arrays: list[Array] = []
        self._lasting = lasting

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Index([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        tag, contents = self._parts(value)
        return {tag: self.encode(contents)}

    def _parts(self, value: Any) -> tuple[str, Any]:
        """The tag of a value that JSON lacks, and the contents that rebuild it."""
        match value:
            case dict():
                return "dict", [list(item) for item in value.items()]
            case tuple() | range():
                return "tuple", list(value)
            case set() | frozenset():
                return "set", list(value)
            case bytes():
                return "bytes", value.hex()
            case np.ndarray():
                return "objects", [list(value.shape), value.ravel().tolist()]
            case pd.Categorical():
                return "categorical", [value.codes, value.categories, value.ordered]
            case pd.Index():
                return "index", [*_index_parts(value), list(value.names)]
            case pd.Series():
                return "series", [pd.Index(value), value.index]
            case _ if value is pd.NA or value is pd.NaT:
                return "missing", str(value)
            case datetime.datetime() | pd.Period() | pd.Interval():
                return "scalar", pd.Index([value])
            case _ if sparse.issparse(value):
                csr = sparse.csr_array(value)
                return "sparse", [csr.data, csr.indices, csr.indptr, csr.shape]
            case patsy.ContrastMatrix():
                return "contrast", [value.matrix, list(value.column_suffixes)]
            case Steps():
                return "steps", value.sealed(self._lasting)
            case ModuleType():
                return "import", [value.__name__, ""]
        for tag, (kind, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return tag, str(value)
        if callable(value):
            return "import", self._home(value)
        raise StorageError(
            f"A value of type {type(value).__name__} cannot be stored. Formulas and "
            "labels may use numbers, text, dates, arrays and importable functions."
        )

    def _home(self, function: Any) -> list[str]:
        """The module and the name by which `function` can be imported again."""
        name = getattr(function, "__qualname__", getattr(function, "__name__", "?"))
        if isinstance(function, MethodType) and callable(function.__self__):
            home, owner = self._home(function.__self__)
            return [home, f"{owner}.{function.__name__}"]
        parts = str(getattr(function, "__module__", None)).split(".")
        # Try the top package first: its public names outlast its private modules.
        homes = [".".join(parts[: k + 1]) for k in range(len(parts))]
        for home in (*homes, "numpy", "scipy.special"):
            if home in sys.modules and not (self._lasting and home == "__main__"):
                found: Any = sys.modules[home]
                names = [key for key, value in vars(found).items() if value is function]
                for part in name.split("."):
                    found = getattr(found, part, None)
                if found is function or names:
                    return [home, name if found is function else names[0]]
        raise StorageError(
            f"The formula uses the function {name}, which cannot be stored: it is "
            "local, a lambda, or defined in the running script. Import it from a "
            "module, or compute the column before the fit."
        )


def _index_parts(index: pd.Index) -> list[Any]:
    match index:
        case pd.RangeIndex():
            return ["range", [index.start, index.stop, index.step]]
        case pd.MultiIndex():
            return ["multi", [list(index.levels), list(index.codes)]]
        case pd.DatetimeIndex():
            utc = index if index.tz is None else index.tz_convert(None)
            return ["dates", [utc.to_numpy(), _zone(index.tz), index.freqstr]]
        case pd.PeriodIndex():
            return ["periods", [index.to_timestamp(), index.freqstr]]
        case pd.IntervalIndex():
            return ["intervals", [index.left, index.right, index.closed]]
        case pd.CategoricalIndex():
            return ["plain", [index.array, None]]
    if isinstance(index.dtype, np.dtype):
        return [
            "plain",
            [index.to_numpy(), "object" if index.dtype == object else None],
        ]
    return ["plain", [index.to_numpy(object), str(index.dtype)]]


def _zone(zone: Any) -> Any:
    """A time zone's name or, for a fixed offset, its seconds and its name."""
    if zone is None or str(zone) == "UTC":
        return zone and "UTC"
    if (offset := zone.utcoffset(None)) is not None and not hasattr(zone, "key"):
        return [offset.total_seconds(), zone.tzname(None)]
    file = getattr(zone, "_filename", None)  # dateutil's zones have no name
    name = str(zone) if file is None else str(file).rpartition("zoneinfo/")[2]
    try:
        pd.Timestamp(0, tz=name)
    except Exception:
        raise StorageError(
            f"The time zone {zone} has no name to store; use tz_convert."
        ) from None
    return name


def _index(kind: str, parts: list[Any], names: list[Any]) -> pd.Index:
    """Rebuild an index from the result of `_index_parts`."""
    if kind == "range":
        index = pd.RangeIndex(*parts)
    elif kind == "multi":
        index = pd.MultiIndex(*parts)
    elif kind == "dates":
        index = pd.DatetimeIndex(parts[0])
        zone = parts[1]
        if isinstance(zone, list):
            offset = datetime.timedelta(seconds=zone[0])
            zone = datetime.timezone(offset, *filter(None, zone[1:]))
        if zone is not None:
            index = index.tz_localize("UTC").tz_convert(zone)
        # pandas renames frequencies; without one the dates are still whole.
        with contextlib.suppress(ValueError):
            index = pd.DatetimeIndex(index, freq=parts[2]) if parts[2] else index
    elif kind == "periods":
        index = as_periods(*parts)
    elif kind == "intervals":
        index = pd.IntervalIndex.from_arrays(*parts)
    else:
        try:
            index = pd.Index(parts[0], dtype=parts[1], tupleize_cols=False)
        except (TypeError, ImportError, NotImplementedError):  # no such type here
            index = pd.Index(parts[0], tupleize_cols=False)
    return index.set_names(names)


def _imported(module: str, name: str) -> Any:
    try:
        found: Any = importlib.import_module(module)
        for part in filter(None, name.split(".")):
            found = getattr(found, part)
    except (ImportError, AttributeError) as error:
        raise StorageError(
            f"The saved formula needs {'.'.join(filter(None, (module, name)))}, which "
            f"cannot be imported: {error}."
        ) from error
    return found


def _objects(shape: list[int], items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


class Decoder:
    """Undoes `Encoder`. `array` reads the stored array of a given number."""

    def __init__(self, array: Callable[[int], Array]) -> None:
        self._readers: dict[str, Callable[[Any], Any]] = {
            "array": array,
            "float": float,
            "dict": dict,
            "tuple": tuple,
            "set": set,
            "bytes": bytes.fromhex,
            "objects": lambda v: _objects(*v),
            "categorical": lambda v: pd.Categorical.from_codes(*v),
            "index": lambda v: _index(*v),
            "series": lambda v: pd.Series(*v),
            "missing": lambda v: pd.NaT if v == "NaT" else pd.NA,
            "scalar": lambda v: v[0],
            "sparse": lambda v: sparse.csr_array(tuple(v[:3]), v[3]),
            "contrast": lambda v: patsy.ContrastMatrix(*v),
            "steps": lambda v: Steps(sealed=v),
            "import": lambda v: _imported(*v),
            **{tag: reader for tag, (_, reader) in _AS_TEXT.items()},
        }

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, contents),) = value.items()
        return self._readers[tag](self.decode(contents))
