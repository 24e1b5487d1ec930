"""Dates are fitted as days since 1970-01-01."""

from penreg._types import Array


def as_dates(days: Array) -> Array:
    """Back to dates, without a time zone."""
    return (days * 86_400e6).round().astype("int64").astype("datetime64[us]")
