"""Convert a column of any dtype to one of a few plain types, and check its values."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._arguments import listing, warn
from penreg._dates import as_periods
from penreg._types import Array
from penreg.errors import DataError, DataWarning

# A float64, int64, bool or object array, a Categorical or a DatetimeIndex.
Column = Any

HUGE = 1e150  # sums of squares of larger values can overflow

_NUMBER = re.compile(
    r"\s*[-+\u2212(<>]?\s*[$\u20ac\u00a3]?\s*[-+]?"
    r"(\d[\d.,'_\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$\u20ac\u00a3)]?-?\s*"
)
_DATE = re.compile(
    r"\s*(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T].*)?"
)
_BAND = re.compile(
    r"\s*([<>\u2264\u2265]=?\s*{0}|{0}\s*\+|{0}\s*(-|\u2013|to)\s*{0})\s*%?\s*".format(
        r"[$\u20ac\u00a3]?\d[\d.,]*"
    )
)
_BLANKS = {"", "?", "-", "--", ".", "na", "n/a", "#n/a", "nan", "null", "missing"}
NUMBERS_AS_TEXT = "holds numbers as text"
_DAY = pd.Timedelta(days=1)


def clean(values: Any, name: str) -> Column:
    """A private copy of `values`, in which `pd.isna` finds what is missing."""
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fib":
        # NumPy probes a Series for several interfaces, which costs more than a copy.
        values = values.to_numpy() if isinstance(values, pd.Series) else values
        return np.array(values, {"f": float, "i": np.int64, "b": bool}[dtype.kind])
    series = pd.Series(values)
    dtype = series.dtype
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # a dictionary
        return series.array.__arrow_array__().to_pandas().array
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.copy()
    if isinstance(dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(series.dt.to_timestamp())
    if isinstance(dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return pd.DatetimeIndex(series, copy=True)
    if types.is_float_dtype(dtype):
        return series.to_numpy(float, na_value=np.nan, copy=True)
    objects = series.astype(object).to_numpy(copy=True)
    return _from_objects(objects, pd.isna(objects), name)


def _from_objects(values: Array, missing: Array, name: str) -> Column:
    """An object array as logicals, dates or floats if it holds those, else labels."""
    values[missing] = None
    present = values[~missing]
    kind = types.infer_dtype(present)
    if kind == "boolean":
        return values if missing.any() else values.astype(bool)
    if kind == "integer" and max(present.max(), -present.min()) >= 2**53:
        # Long identifiers would merge as floats.
        return values
    if kind in ("datetime", "datetime64", "date"):
        zones = {str(getattr(v, "tzinfo", None)) for v in present}
        if "None" in zones and len(zones) > 1:
            raise DataError(f"{name} mixes dates with and without a time zone.")
        return pd.DatetimeIndex(pd.to_datetime(values, utc=len(zones) > 1))
    if kind in ("timedelta", "timedelta64"):
        return np.array(pd.to_timedelta(values) / _DAY, float)
    if kind == "mixed" and not all(map(types.is_hashable, present)):
        raise DataError(f"{name} must hold one value a row, not lists or dicts.")
    if kind == "complex":
        raise DataError(f"{name} holds complex numbers. Use its real part or modulus.")
    # A fit of partitions is saved with columns of no rows, which must stay text.
    if len(values) and _all_numbers(present):
        return np.where(missing, np.nan, values).astype(float)
    return values


def _all_numbers(values: Array) -> bool:
    kinds = set(map(type, values))
    return all(issubclass(k, numbers.Real | Decimal | np.bool_) for k in kinds)


def is_date(column: Column) -> bool:
    return isinstance(column, pd.DatetimeIndex)


def has_fractions(values: Any) -> bool:
    """Whether these are floats, of which some are not whole numbers."""
    floats = getattr(values, "dtype", None) == np.dtype(float)
    return floats and bool((values - np.rint(values)).any())


def is_text(column: Column) -> bool:
    """Whether the column holds labels, not quantities."""
    if isinstance(column, pd.Categorical):
        return True
    return column.dtype == object and not _all_numbers(column[~pd.isna(column)])


def holds_numbers(values: pd.Series) -> bool:
    """Whether a user's column has numbers, and not labels, logicals or dates."""
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal")
        return types.infer_dtype(values.dropna()) in kinds
    return types.is_numeric_dtype(values) and not types.is_bool_dtype(values)


def date_kind(column: Column) -> str | None:
    """For dates, "aware" with a time zone and "naive" without. Otherwise None."""
    if not is_date(column):
        return None
    return "naive" if column.tz is None else "aware"


def native(dtype: Any) -> str | None:
    """A period's frequency, or "span" for a timedelta: the types that `clean` loses."""
    if isinstance(dtype, pd.PeriodDtype):
        return dtype.name.removeprefix("period[").removesuffix("]")
    return "span" if getattr(dtype, "kind", None) == "m" else None


def as_native(column: Column, kind: str | None) -> Any:
    """Convert a cleaned column back to the periods or time spans that it came as."""
    if kind == "span":
        return pd.to_timedelta(column, unit="D").round("us")
    return column if kind is None else as_periods(column, kind)


def padded(column: Column, kept: Array) -> Column:
    """Spread the values over the `kept` rows, with missing values at the others."""
    if kept.all():
        return column
    if column.ndim == 2:
        out = np.full((len(kept), column.shape[1]), np.nan)
        out[kept] = column
        return out
    return clean(pd.Series(column, np.flatnonzero(kept)).reindex(range(len(kept))), "")


def as_numbers(column: Column, name: str) -> Array:
    """Floats, with NaN for what is missing. Dates become days since 1970."""
    if is_date(column):
        epoch = pd.Timestamp("1970-01-01", tz=None if column.tz is None else "UTC")
        return np.array((column - epoch.as_unit(column.unit)) / _DAY, float)
    if is_text(column):
        distinct = pd.unique(np.asarray(column, object)[~pd.isna(column)])
        refuse_misread_text(distinct, name)
        raise DataError(
            f"{name} must be numeric, but holds labels such as {listing(distinct, 2)}."
        )
    if column.dtype == object:
        column = np.where(pd.isna(column), np.nan, column)
    return column.astype(float, copy=False)


def refuse_misread_text(distinct: Array, name: str) -> None:
    """Stop numbers and dates that were read as text from becoming dummies."""
    sample = distinct[:: len(distinct) // 500 + 1]
    texts = [str(v) for v in sample if str(v).strip().lower() not in _BLANKS]
    if len(texts) == len(distinct) and _are_bands(texts):
        return
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if dates and 2 * len(dates) >= len(texts):
        raise DataError(
            f"{name} holds dates as text, such as {dates[0]!r}. Convert it with "
            "pd.to_datetime, or use C() in a formula if the values are categories."
        )
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    if numeric and 2 * len(numeric) >= len(texts):
        odd = distinct[pd.isna(pd.to_numeric(distinct, errors="coerce"))]
        odd = odd[~pd.isna(odd)]
        raise DataError(
            f"{name} {NUMBERS_AS_TEXT}, such as "
            f"{listing(odd if len(odd) else numeric, 3)}. Convert it with "
            "pd.to_numeric, or read the file with read_csv(decimal=..., "
            "thousands=..., na_values=...). Use C() in a formula if the values are "
            "categories."
        )


def _are_bands(texts: list[str]) -> bool:
    """Whether labels are ranges, such as <30, 30-60, >60 or 1, 2, 3+.

    Measurements with a stray "<5" do not count.
    """
    plain = [
        text for text in texts if not _BAND.fullmatch(text) or _DATE.fullmatch(text)
    ]
    if len(plain) == len(texts) or not all(text.strip().isdecimal() for text in plain):
        return False
    counts = sorted(map(int, plain))
    run = len(counts) <= 12 and counts == list(
        range(min(counts, default=0), max(counts, default=-1) + 1)
    )
    return run or 2 * len(plain) <= len(texts)


def warn_of_total(candidates: Iterable[Column], index: pd.Index) -> None:
    """Warn if the last row sums the others, as a spreadsheet's row of totals does."""
    for column in candidates:
        if (
            isinstance(column, np.ndarray)
            and column.dtype.kind in "fi"
            and column.ndim == 1
            and len(column) > 4
        ):
            last, others = float(column[-1]), column[:-1]
            # In a series that doubles, each value is also the sum of those before.
            large = (
                abs(last) > 2.2 * np.fmax.reduce(np.abs(v))
                for v in (others[:99], others)
            )
            if (
                all(large)
                and np.isfinite(last)
                and abs(np.nansum(others) - last) <= 1e-3 * abs(last)
            ):
                warn(
                    f"The last row, {listing(index[-1:])}, holds the sum of the "
                    "others. If it is a row of totals, drop it.",
                    DataWarning,
                )
                return


def warn_of_spellings(labels: Any, name: str) -> None:
    """Warn of labels that a reader would take for one, such as 'Small' and 'small '."""
    if labels.dtype.kind != "O":
        return
    spellings: dict[str, list[str]] = {}
    for label in np.asarray(pd.unique(labels), object):
        if isinstance(label, str):
            plain = unicodedata.normalize("NFKC", label).casefold().strip().rstrip(". ")
            spellings.setdefault(plain, []).append(label)
    alike = [found for found in spellings.values() if len(found) > 1]
    if not alike:
        return
    shown = []
    for found in alike[:3]:
        composed = {unicodedata.normalize("NFC", label) for label in found}
        show = repr if len(composed) == len(found) else ascii  # ascii tells them apart
        shown.append(" and ".join(map(show, found[:4])))
    warn(
        f"{name} has levels that differ only in case, outer spaces, a final full stop "
        f"or Unicode form: {'; '.join(shown + ['...'] * (len(alike) > 3))}. They are "
        f"kept apart. To merge them, use data[{name!r}].str.normalize('NFKC')"
        ".str.casefold().str.strip().str.rstrip('. ').",
        DataWarning,
    )


def match_dates(column: Column, kind: str | None, name: str) -> Column:
    """Check that a new column has dates of the fitted `date_kind`, parsing ISO text."""
    if pd.isna(column).all() or date_kind(column) == kind:
        return column
    if kind is None:
        raise DataError(f"{name} holds dates, but the model was fitted to numbers.")
    if is_text(column):
        try:
            column = pd.DatetimeIndex(pd.to_datetime(column, format="ISO8601"))
        except (ValueError, TypeError):
            raise DataError(
                f"{name} needs dates; convert it with pd.to_datetime."
            ) from None
    if date_kind(column) != kind:
        zone = "with" if kind == "aware" else "without"
        raise DataError(f"{name} needs dates {zone} a time zone, as in the fit.")
    return column


def recast(
    column: Column, fitted: Column, name: str, open_ended: bool = False
) -> Column:
    """A new column in the fitted one's type, so that expressions mean the same.

    If it is `open_ended`, it may have new levels.
    """
    column = match_dates(column, date_kind(fitted), name)
    if pd.isna(column).all():
        return column
    if is_date(fitted):
        return column if fitted.tz is None else column.tz_convert(fitted.tz)
    if isinstance(fitted, pd.Categorical):
        values = pd.Index(np.asarray(column, object))
        codes = fitted.categories.astype(object).get_indexer(values)
        unseen = values[(codes < 0) & ~values.isna()].unique()
        if len(unseen) and open_ended:
            # By codes, since pandas 2.0 warns when it matches objects to numbers.
            levels = pd.Index([*fitted.categories, *unseen], tupleize_cols=False)
            codes = levels.astype(object).get_indexer(values)
            return pd.Categorical.from_codes(codes, levels)
        if len(unseen):
            raise unseen_level(name, unseen, fitted.categories)
        return pd.Categorical.from_codes(codes, dtype=fitted.dtype)
    if isinstance(column, pd.Categorical):
        column = clean(np.asarray(column, object), name)
    if is_text(column) and fitted.dtype != object:
        return as_numbers(column, name)  # raises an error that quotes the text
    if types.infer_dtype(fitted[:1000]) == "string" and not is_text(column):
        raise DataError(f"{name} holds numbers, but the model was fitted to text.")
    return column


def unseen_level(name: str, unseen: Any, levels: Any) -> DataError:
    return DataError(
        f"{name} has the level {listing(unseen)}, which the model has not seen. Its "
        f"levels are {listing(levels)}."
    )


def unusable(values: Array) -> Array:
    """Which values are missing or infinite, or so large that they may overflow."""
    return ~((values > -HUGE) & (values < HUGE))


def require_finite(values: Array, name: str, index: Any) -> None:
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    bad = ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
    if bad.any():
        raise DataError(
            f"{name} is infinite or undefined in rows {listing(index[bad])}. Mend or "
            "drop those rows." + " A log needs positive values." * ("log" in name)
        )


def require_finite_variance(values: Array, name: str, index: Any) -> None:
    """Refuse finite values whose variance overflows. Only a fit needs this check."""
    rows = values[:, None] if values.ndim == 1 else values
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->", rows, rows)
        if np.isfinite(squares) or np.isfinite(rows.var(axis=0)).all():
            return
    raise DataError(
        f"{name} is too large to square in rows "
        f"{listing(index[unusable(rows).any(axis=1)])}. If that is a code for a "
        "missing value, replace it with NaN."
    )
