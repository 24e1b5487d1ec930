"""Jackknives over rows, groups and subsets."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from penreg import _limits
from penreg._diagnostics.cases import Cases
from penreg._lazy import cached_property
from penreg._solvers.protocol import Readout
from penreg._types import Array


class EachSet:
    """Delete each of some sets of rows. `inflation` is rows kept over rows deleted."""

    def __init__(
        self,
        cases: Cases,
        readout: Readout,
        sets: Sequence[Array] | Array,
        inflation: float,
    ) -> None:
        self.cases = cases
        self.readout, self._sets, self.inflation = readout, sets, inflation
        self.count = len(sets)

    @cached_property
    def shifts(self) -> Array:
        shifts = self.readout.set_shifts(self._sets)
        shifts[:, self.cases.infinite(self.readout)] = np.nan
        return shifts

    @cached_property
    def mean_shift(self) -> Array:
        return self.shifts.mean(axis=0)

    @property
    def bias(self) -> Array:
        return -self.inflation * self.mean_shift

    def _scaled_shifts(self, factor: float) -> Array:
        """`shifts` times `factor`, as a new array."""
        return factor * self.shifts

    def _moved(self, factor: float) -> Array:
        table = self._scaled_shifts(factor)
        table += self.readout.value
        return table

    def estimates(self) -> Array:
        return self._moved(-1.0)

    def pseudovalues(self) -> Array:
        return self._moved(self.inflation)

    def variance(self, full: bool = False) -> Array:
        centred = self.shifts - self.mean_shift
        squares = centred.T @ centred if full else np.einsum("ij,ij->j", *[centred] * 2)
        return self.inflation / self.count * squares


class DrawnSets(EachSet):
    """Sets drawn at random, which estimate the sums over all sets."""

    def variance(self, full: bool = False) -> Array:
        return super().variance(full) * self.count / (self.count - 1)

    def monte_carlo_errors(self) -> tuple[Array, Array]:
        """The Monte Carlo errors of the jackknifed estimate and its standard error."""
        squares, root = np.square(self.shifts - self.mean_shift), np.sqrt(self.count)
        error = np.sqrt(self.variance())
        of_variance = self.inflation * squares.std(axis=0, ddof=1) / root
        of_error = of_variance / (2 * np.where(error == 0, 1.0, error))
        return error * np.sqrt(self.inflation) / root, of_error


class EachRow(EachSet):
    """Delete each row in turn, without ever forming the n deleted fits."""

    def __init__(self, cases: Cases, readout: Readout) -> None:
        self.cases, self.readout = cases, readout
        self.count, self.inflation = cases.n, cases.n - 1

    @cached_property
    def shifts(self) -> Array:
        return self.cases.shifts(self.readout)

    def _scaled_shifts(self, factor: float) -> Array:
        return self.cases.shifts(self.readout, factor)

    @cached_property
    def mean_shift(self) -> Array:
        mean = self.cases.total_shift(self.readout) / self.count
        return np.where(self.cases.undetermined(self.readout), np.nan, mean)

    def variance(self, full: bool = False) -> Array:
        squares = self.cases.shift_squares(self.readout, full)
        return about_mean(squares, self.mean_shift, self.count)


def about_mean(squares: Array, mean: Array, count: int) -> Array:
    """The jackknife's variance, from the shifts' sums of squares about zero."""
    if squares.ndim == 2:
        return (count - 1) * (squares / count - np.outer(mean, mean))
    return (count - 1) * np.maximum(squares / count - mean**2, 0.0)


def all_subsets(n: int, size: int, instead: str) -> Array:
    # The count itself can take long to compute, so a vast one is only bounded.
    vast = min(size, n - size) > 64
    count = 2**64 if vast else math.comb(n, size)
    what = f"Listing all subsets of {size} among {n:,} rows"
    _limits.check(what, count, _limits.SUBSETS, "sets", instead)
    _limits.check_cells("The list of subsets", count, size, instead)
    flat = itertools.chain.from_iterable(itertools.combinations(range(n), size))
    return np.fromiter(flat, int, count * size).reshape(count, size)


def random_subsets(n: int, size: int, draws: int, seed: int) -> Array:
    _limits.check("Drawing subsets", draws, _limits.SUBSETS, "sets", "Lower draws.")
    _limits.check_cells("The list of subsets", draws, size, "Lower draws or size.")
    rng = np.random.default_rng(seed)
    drawn = (rng.choice(n, size, replace=False) for _ in range(draws))
    return np.fromiter(drawn, np.dtype((int, (size,))), draws)
