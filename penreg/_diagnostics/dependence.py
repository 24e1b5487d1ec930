"""Jackknives and influence when rows are left out in groups, or in windows."""

from typing import cast

import numpy as np

from penreg._diagnostics import satterthwaite
from penreg._diagnostics.cases import Cases
from penreg._diagnostics.jackknife import EachRow, EachSet, about_mean
from penreg._diagnostics.satterthwaite import Degrees
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix, scale_rows, white_noise
from penreg._matrices.sets import Groups, RowSets, Windows
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Readout, SetFits
from penreg._types import Array

_NO_SIGNAL = 1e-11  # penalized edf that rounding alone could give


class LeftOut:
    """A fit with each of some sets left out.

    `modelled`: random effects hold the dependence. `chosen`: lam came from the data.
    `narrow`: the coefficients, and a mask of those of narrow terms. Their df are
    worked out apart, so that they stay exact beside a term of many columns.
    """

    def __init__(
        self,
        cases: Cases,
        sets: RowSets,
        modelled: bool,
        chosen: bool,
        narrow: tuple[Readout, Array] | None = None,
    ) -> None:
        self.cases, self.sets = cases, sets
        self._modelled, self._chosen = modelled, chosen
        self._narrow = narrow
        self._last: tuple[Readout, Degrees] | None = None

    @cached_property
    def found(self) -> SetFits:
        return self.cases.smoother.without_sets(self.sets)

    def _on_rows(self, readout: Readout) -> Readout:
        """The readout as a function of the rows that the sets index."""
        return readout

    def _design(self, data: Observations) -> DesignMatrix | None:
        """X at the rows that the sets index, if they are at hand."""
        return data.x if data.in_memory else None

    def encloses(self, data: Observations, columns: slice) -> bool:
        """Whether each level of a random term lies in a group, or about in a window.

        It is told by the variance of the rows' places within each column. A probe
        weights a row by its squared entry, and spares forming the columns.
        """
        if (x := self._design(data)) is None:
            return False
        if isinstance(sets := self.sets, Groups):
            place, most = white_noise(len(sets))[sets.codes], 1e-9
        else:  # a run of 1.5 (width + 1) rows has about 90% of its pairs in a window
            place = np.argsort(sets.order) - x.n / 2
            most = (1.5 * (cast(Windows, sets).width + 1)) ** 2 / 12
        probe = np.zeros(x.p)
        probe[columns] = np.sign(white_noise(x.p)[columns])
        v = x.times(probe)
        mass, first, second = (
            x.transpose_times(v * place**k)[columns] for k in range(3)
        )
        used = np.abs(mass) > 1e-9 * np.abs(mass).max()
        spread = second[used] - first[used] ** 2 / mass[used]
        return bool(np.abs(spread).sum() < most * np.abs(mass).sum())

    def undetermined(self, readout: Readout) -> Array:
        """Which functions some set alone informs, or run to infinity."""
        readout = self._on_rows(readout)
        lost, null_space = self.cases.infinite(readout), self.found.null_space
        if not self.found.lost:
            return lost
        if isinstance(self.sets, Groups):
            seen = readout.paired(null_space, self.sets)
        else:
            seen = readout.sandwich(null_space**2)
        return lost | (seen > 1e-11 * readout.sandwich())

    def informants(self, readout: Readout, most: int = 5) -> dict[int, Array]:
        """The first functions that some groups alone inform, each with those groups."""
        if not (isinstance(self.sets, Groups) and self.found.lost):
            return {}
        lost = self.undetermined(readout) & ~self.cases.infinite(self._on_rows(readout))
        if not len(first := np.flatnonzero(lost)[:most]):
            return {}
        shifts = self.jackknife(readout.part(first)).shifts
        pairs = zip(first, np.isnan(shifts).T, strict=True)
        return {int(j): np.flatnonzero(marks) for j, marks in pairs}

    def jackknife(self, readout: Readout) -> EachSet:
        kind = EachGroup if isinstance(self.sets, Groups) else EachWindow
        return kind(self, self._on_rows(readout))

    @cached_property
    def matched_scale(self) -> float:
        """The variance of independent noise that would move the fit as far.

        The loss of a set's own effect shows the size of that effect, not of the noise.
        """
        fit = self.cases.fit
        if self._modelled:
            return self.cases.scale
        d = fit.smoother.without_own_effects(self.sets, self.found.d)
        matched = float(d @ (d - fit.smoother.diagonals.e)) / (fit.edf or 1.0)
        return max(matched, self.cases.scale)

    @property
    def bias_scale(self) -> float:
        """What multiplies ``bayes - sampling``, to allow for the bias of shrinkage.

        The data cannot tell a signal of under one edf from none. A lam that they
        send towards infinity would claim to, and leave an interval of no width.
        """
        fit = self.cases.fit
        signal = fit.edf - fit.smoother.problem.null_dim
        faint = self._chosen and _NO_SIGNAL < signal < 1
        return self.matched_scale / (signal if faint else 1.0)

    def degrees(self, readout: Readout, mix: Array | None = None) -> Degrees:
        """The df of the variances of the functions, or of `mix` times them."""
        sets, fit = self.sets, self.cases.fit
        if not isinstance(sets, Groups):
            return Degrees(fit.df_resid / int(sets.sizes.max()), True)
        own = self._on_rows(readout)
        if mix is not None:
            df, exact = satterthwaite.each(fit.smoother, own, sets, mix)
            return Degrees(np.clip(df, 1, len(sets) - 1), exact)
        if (last := self._last) is not None and last[0] is readout:
            return last[1]
        # A function that has no jackknife needs no degrees of freedom.
        known = ~self.undetermined(readout)
        apart = np.zeros_like(known)
        if self._narrow is not None and self._narrow[0] is readout:
            apart = self._narrow[1]
        df, exact = np.full(readout.size, len(sets) - 1.0), True
        for mask in filter(np.any, (known & apart, known & ~apart)):
            some = own if mask.all() else own.part(np.flatnonzero(mask))
            df[mask], each_exact = satterthwaite.each(fit.smoother, some, sets)
            exact &= each_exact
        found = Degrees(np.clip(df, 1, len(sets) - 1), exact)
        self._last = readout, found
        return found

    def df(self, readout: Readout, mix: Array | None = None) -> Array | float:
        return self.degrees(readout, mix).df

    def joint_df(self, readout: Readout, mix: Array) -> Degrees:
        """The df of the covariance matrix of `mix` times the functions."""
        if len(mix) == 1 or not isinstance(self.sets, Groups):
            df, exact = self.degrees(readout, mix)
            return Degrees(max(float(np.ravel(df)[0]), 1.0), exact)
        own = self._on_rows(readout)
        df, exact = satterthwaite.jointly(self.cases.smoother, own, self.sets, mix)
        return Degrees(min(df, len(self.sets) - 1.0), exact)


class EachGroup(EachSet):
    """Delete each group in turn."""

    def __init__(self, left_out: LeftOut, readout: Readout) -> None:
        self.cases, self.readout, self._left_out = left_out.cases, readout, left_out
        self._groups, self._d = cast(Groups, left_out.sets), left_out.found.d
        self.count, self.inflation = len(self._groups), len(self._groups) - 1

    @cached_property
    def shifts(self) -> Array:
        """NaN where the other groups do not determine the function."""
        readout, found = self.readout, self._left_out.found
        shifts = readout.by_group(self._d, self._groups)
        if found.lost:
            seen = readout.by_group(found.null_space, self._groups)
            shifts[seen**2 > 1e-11 * readout.sandwich()] = np.nan
        shifts[:, self.cases.infinite(readout)] = np.nan
        return shifts

    @cached_property
    def mean_shift(self) -> Array:
        mean = self.readout.apply(self._d) / self.count
        return np.where(self._left_out.undetermined(self.readout), np.nan, mean)

    def squares(self, full: bool) -> Array:
        """The sum of squares of the shifts, about zero."""
        return self.readout.paired(self._d, self._groups, full)

    def variance(self, full: bool = False) -> Array:
        return about_mean(self.squares(full), self.mean_shift, self.count)

    def cooks_d(self) -> Array:
        own = self._d * (self._d - self.cases.smoother.diagonals.e)
        return self.cases.cook(np.maximum(self._groups.totals(own), 0.0))

    def dfbetas(self) -> Array:
        cases, root = self.cases, np.sqrt(self.readout.posterior())
        shifts = self.shifts / np.where(root > 0, root, 1.0)
        if cases.fit.held_scale:
            return shifts / np.sqrt(cases.scale)
        scales = cases.smoother.group_scales(self._groups, self._d)
        return scale_rows(shifts, np.maximum(scales, 1e-32 * cases.divisor) ** -0.5)


class EachWindow(EachRow):
    """The jackknife over rows, with a variance that sums over pairs within a window."""

    def __init__(self, left_out: LeftOut, readout: Readout) -> None:
        super().__init__(left_out.cases, readout)
        self._left_out = left_out

    def variance(self, full: bool = False) -> Array:
        d, readout = self._left_out.found.d, self.readout
        found = readout.paired(d, self._left_out.sets, full)
        # Products of different rows can cancel the squares, by chance.
        floor = 0.1 * readout.sandwich(d**2)
        known = np.where(self._left_out.undetermined(readout), np.nan, 1.0)
        if not full:
            return np.maximum(found, floor) * known
        return (found + np.diag(np.maximum(floor - found.diagonal(), 0))) * np.outer(
            known, known
        )
