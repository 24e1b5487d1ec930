"""Between the solver's rows, which have weight, and the user's, which have labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import listing, suggestion
from penreg._data.sample import Sample
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._solvers.protocol import Undetermined
from penreg._types import Array
from penreg.errors import ArgumentError, IdentifiabilityError

GROUPS = "dropped group"  # the name of an index that holds groups, and not rows


def _plain(label: Any) -> Any:
    """A NumPy number or string as Python's, which prints without its type."""
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


class Labels:
    def __init__(self, sample: Sample) -> None:
        self._sample, self.active = sample, sample.complete_cases.active
        self.all_active = isinstance(self.active, slice)
        self.n = len(sample.endog)

    @property
    def index(self) -> pd.Index:
        # A view, so that renaming one table's index renames no other.
        return self._sample.index.view()

    @cached_property
    def solver_row(self) -> Array:
        """For each of the user's rows, the solver's; -1 where there is no weight."""
        count = self.n if self.all_active else len(self.active)
        return self.spread(np.arange(count), -1)

    def spread(self, values: Array, fill: Any) -> Array:
        """From the solver's rows to the user's; those of no weight get `fill`."""
        if self.all_active:
            return values
        out = np.empty((self.n, *values.shape[1:]), values.dtype)
        out[:] = fill
        out[self.active] = values
        return out

    def series(self, values: Array, name: Any = None, fill: Any = 0.0) -> pd.Series:
        return pd.Series(self.spread(values, fill), self.index, name=name, copy=False)

    def frame(self, values: Array, columns: Any, fill: Any = 0.0) -> pd.DataFrame:
        return pd.DataFrame(self.spread(values, fill), self.index, columns, copy=False)

    def table(self, columns: Mapping[str, Array], fill: Any = 0.0) -> pd.DataFrame:
        return self.frame(np.column_stack(list(columns.values())), list(columns), fill)

    def of(self, rows: Array) -> pd.Index:
        """The labels of some of the solver's rows."""
        return self.index[rows if self.all_active else self.active[rows]]

    def find(self, labels: Any) -> Array:
        """The positions of all rows with these labels, or under a boolean mask."""
        index = self.index
        if isinstance(labels, pd.Index | pd.Series) and labels.name == GROUPS:
            raise ArgumentError(
                "These are the labels of groups, not of rows. Use the overturn's "
                "deleted, or delete(groups=...) for the model's own groups."
            )
        parts = labels if pd.api.types.is_list_like(labels) else []
        if isinstance(labels, slice) or not all(map(pd.api.types.is_hashable, parts)):
            raise ArgumentError(
                "Rows are given as a label, a flat list of labels or a boolean mask."
            )
        whole = isinstance(labels, tuple) and (index.nlevels > 1 or labels in index)
        if whole or not pd.api.types.is_list_like(labels):
            labels = [labels]
        booleans = len(labels) and pd.api.types.infer_dtype(list(labels)) == "boolean"
        if booleans and (index.inferred_type != "boolean" or len(labels) == self.n):
            return np.flatnonzero(self._sample.by_row(labels, "The mask"))
        if len(labels) == self.n > 2 and set(labels) <= {0, 1}:
            raise ArgumentError(
                "A mask must be boolean, not 0 and 1: use astype(bool)."
            )
        # Text can stand for a whole month or year of a date index.
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        spans = dated and any(isinstance(label, str) for label in labels)
        if index.is_unique and index.nlevels == 1 and not spans:
            places = index.get_indexer(pd.Index(list(labels), tupleize_cols=False))
            if (places >= 0).all():
                return pd.unique(places)
        every = np.arange(self.n)
        found = [np.atleast_1d(every[self._locate(label)]) for label in labels]
        return pd.unique(np.concatenate([every[:0], *found]))

    def in_groups(self, groups: Any, names: Any) -> Array:
        """A mask of the user's rows in some of the model's groups."""
        if not isinstance(groups, Groups):
            raise ArgumentError(
                "The model has no groups. Give it groups=..., or delete by a mask."
            )
        whole = isinstance(names, tuple) and names in groups.names
        names = (
            list(names) if pd.api.types.is_list_like(names) and not whole else [names]
        )
        for name in map(_plain, names):
            hashable = pd.api.types.is_hashable(name)
            if hashable and name in groups.names:
                continue
            given = self._sample.complete_cases.dependence.groups
            if hashable and given is not None and name in set(given):
                raise ArgumentError(
                    f"Group {name!r} was dropped, so none of its rows is in the fit."
                )
            raise ArgumentError(
                f"There is no group {name!r}. They are {listing(groups.names)}."
            )
        return self.spread(groups.names.isin(names)[groups.codes], False)

    def _locate(self, label: Any) -> Any:
        index = self.index
        try:
            if index.nlevels == 1:
                return index.get_loc(label)
            return index.get_locs(label if isinstance(label, tuple) else (label,))
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            label = _plain(label)
        if (
            pd.api.types.is_hashable(label)
            and label in self._sample.complete_cases.index
        ):
            why = "has missing values"
            if self._sample.complete_cases.uninformative:
                why = "was dropped, for missing values or with its absorbed level,"
            raise ArgumentError(f"Row {label!r} {why} and is not in the fit.")
        near = suggestion(label, index[:10_000]) if isinstance(label, str) else ""
        raise ArgumentError(
            f"No row is labelled {label!r}."
            + (near or f" Labels look like {listing(index, 3)}.")
        )

    def undetermined(self, error: Undetermined) -> IdentifiabilityError:
        why = (
            "the fit does not converge; the other rows may be separated"
            if error.diverged
            else "the fit is not determined: they alone inform an unpenalized term"
        )
        return IdentifiabilityError(
            f"Without rows {listing(self.of(error.rows))} {why}. Delete fewer rows, or "
            "penalize that term."
        )
