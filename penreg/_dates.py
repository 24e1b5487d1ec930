"""Dates are fitted as days since 1970-01-01."""

import re

import pandas as pd

from penreg._types import Array


def as_dates(days: Array) -> Array:
    """Convert days since 1970 to dates without a time zone."""
    return (days * 86_400e6).round().astype("int64").astype("datetime64[us]")


def as_periods(dates: pd.DatetimeIndex, frequency: str) -> pd.PeriodIndex:
    """Convert dates to periods. Pandas 2.2 renamed frequencies; either name works."""
    renamed = {"A": "Y", "H": "h", "T": "min", "S": "s"}
    renamed |= {"L": "ms", "U": "us", "N": "ns"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2):
        renamed = {new: old for old, new in renamed.items()}
    return dates.to_period(
        re.sub(
            "[A-Za-z]+", lambda unit: renamed.get(unit[0], unit[0]), frequency, count=1
        )
    )
