"""The penalized model in which one coefficient is free of the bias of shrinkage.

1. Column j is fitted on the other columns, under their penalty, with REML's lams.
2. Those fitted values join the model as a free column, coefficient j is freed, and REML
   chooses the lams again.

Both steps read the fit's triangular factor in place of the rows, where it has one.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from penreg._fitting.fit import Fit
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix
from penreg._matrices.nonzeros import Compressed
from penreg._matrices.structured import StructuredDesign
from penreg._selection import one_lam, search
from penreg._selection.engines import Engine, PenalizedLeastSquares
from penreg._selection.iterative import Iterative, for_penalties
from penreg._selection.one_lam import Choice
from penreg._solvers.absorbed.solver import AbsorbedSolver
from penreg._solvers.dense.decompose import decompose
from penreg._solvers.dense.factor import Factor
from penreg._solvers.deviance import GaussianDeviance
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty, diagonal_matrix, diagonalize
from penreg._solvers.protocol import Problem, require_spare_rows
from penreg._types import Array
from penreg.errors import IdentifiabilityError

_SPARE = 0.25  # the share of the residual df at infinite lam that each step must keep
_NO_SIGNAL = 0.01  # with fewer penalized edf than this, step 1 adds no column
_REPRODUCED = 1e-10  # with less of its sum of squares left, a column is aliased


class Penalties(NamedTuple):
    """The arguments of `for_penalties`: a row of weights for each penalty."""

    weights: Array
    rotation: Array | None
    fixed_lams: Array

    @classmethod
    def of(cls, engine: Engine, choice: Choice) -> "Penalties":
        """An engine's penalties, without those whose lam is 0."""
        if isinstance(engine, Iterative):
            own = cls(engine.penalties, engine.solver.total.rotation, engine.fixed_lams)
        else:
            one = cast(PenalizedLeastSquares, engine).penalty
            own = cls(one.weights[None], one.rotation, np.array([np.nan]))
        return own._changed(own.weights * (np.reshape(choice.lam, (-1, 1)) != 0))

    def _changed(self, weights: Array) -> "Penalties":
        used = weights.any(axis=1)
        return Penalties(weights[used], self.rotation, self.fixed_lams[used])

    def freeing(self, j: int) -> "Penalties":
        """With a flat prior on coefficient j, and its marginal prior on the others."""
        if self.rotation is None or not len(self.weights):
            return self._changed(self.weights * (np.arange(self.weights.shape[1]) != j))
        root = np.sqrt(self.weights.T) * np.linalg.inv(self.rotation)
        sizes = np.linalg.norm(root, axis=0)
        if sizes[j] > 1e-12 * sizes.max():
            root -= np.outer(root[:, j], root[:, j] @ root) / sizes[j] ** 2
        root[:, np.linalg.norm(root, axis=0) < 1e-7 * sizes] = root[:, j] = 0.0
        found = diagonalize(root.T @ root)
        return self._replace(rotation=found.rotation)._changed(found.weights[None])

    def widened(self) -> "Penalties":
        """With a further column, which is free."""
        rotation = self.rotation
        if rotation is not None:
            rotation = np.pad(rotation, (0, 1))
            rotation[-1, -1] = 1.0
        weights = np.pad(self.weights, ((0, 0), (0, 1)))
        return Penalties(weights, rotation, self.fixed_lams)


@dataclass(frozen=True)
class _Factored(Observations):
    """Rows whose triangular factor is known, apart from its design."""

    known: Any = None

    def factor(self, penalty: Penalty) -> Factor:
        intercept = self.free_intercept(penalty)
        if intercept != self.known.design.intercept:
            return super().factor(penalty)
        return replace(self.known, design=self.x.whitened(self.weights, intercept))


class Freed(NamedTuple):
    """The outcome of both steps for one coefficient, on the fit's working rows."""

    column: int
    mix: Array | None  # X @ mix is the column that step 1 adds, if it adds one
    lam: Array
    estimate: float


class Debiaser:
    """What the coefficients of one fit share. `random` marks random effects' columns.

    For a likelihood, step 2 is taken on the last working problem of IRLS. Step 1 has
    the model's own weights: working weights depend on the response, and would carry the
    fit's noise into the free column, which inflates a large coefficient.
    """

    def __init__(self, engine: Engine, fit: Fit, choice: Choice, random: Array) -> None:
        self.penalties, self._random = Penalties.of(engine, choice), random
        self._data, self._family = engine.data, fit.family
        data, problem = engine.data, fit.smoother.problem
        self._factor = getattr(getattr(problem, "axes", None), "factor", None)
        if (factor := self._factor) is None:
            w = problem.weights
            y = data.x.times(_coefficients(fit.smoother, data.x.p))
            y += fit.smoother.diagonals.e / (1.0 if w is None else np.sqrt(w))
            self._rows = Observations(data.x, y, w, None, data.names)
            self._first = replace(self._rows, weights=data.weights)
            return
        self._first = self._rows = _triangle(factor, data.names)
        if self._family is not None:
            weights, rotation, _ = self.penalties
            factor = data.factor(Penalty(weights.sum(axis=0), rotation))
            self._first = _triangle(factor, data.names)

    def freed(self, j: int) -> Freed:
        """Take both steps. Raises `IdentifiabilityError` if column j is aliased."""
        penalties, rows = self.penalties.freeing(j), self._rows
        mix = self._predicting(j, penalties) if len(penalties.weights) else None
        if mix is not None:
            rows, penalties = _widened(rows, mix), penalties.widened()
        rss = 0.0 if self._factor is None else self._factor.rss
        problem, t, lam = self._reml(rows, rss, penalties)
        return Freed(j, mix, t * lam, _coefficients(problem.at(t), rows.x.p)[j])

    def _predicting(self, j: int, penalties: Penalties) -> Array | None:
        """Step 1: its coefficients, less those at infinite lam."""
        x = self._first.x
        own, y = np.arange(x.p) == j, x.columns(np.array([j]))[:, 0]
        # Column j is left out by making it zero, and any penalty then holds it at 0.
        weights = penalties.weights.copy()
        weights[0, j] = weights[0].max()
        penalties = Penalties(weights, penalties.rotation, np.nan * weights[:, 0])
        # A column that varies only between subjects is a sum of their random effects.
        # The model takes those as independent of it, so they are then left out too.
        for absent in (own, own | self._random)[: 1 + self._random.any()]:
            rows = replace(self._first, x=_times(x, ~absent), y=y)
            problem, t, _ = self._reml(rows, 0.0, penalties)
            totals = problem.totals(np.array([t, np.inf]))
            if totals.df_resid[1] - totals.df_resid[0] < _NO_SIGNAL:
                return None
            if totals.rss[0] > _REPRODUCED * totals.rss[1]:
                b, limit = (_coefficients(problem.at(v), x.p) for v in (t, np.inf))
                return (b - limit) * ~absent
        raise IdentifiabilityError("The other columns reproduce this one.")

    def _reml(
        self, rows: Observations, rss: float, penalties: Penalties
    ) -> tuple[Problem, float, Array]:
        """A problem under the lams returned, and the multiple of them that is best."""
        (weights, rotation, fixed), n = penalties, self._data.n
        lam, single = np.ones(len(weights)), len(fixed) == 1 and np.isnan(fixed[0])
        problem: Problem
        if self._factor is None:
            solver = AbsorbedSolver(rows, Penalty(weights.sum(axis=0)))
            if len(weights):
                lam = search.choose(solver.gaussian(weights), "reml", fixed).lam
            problem, single = solver.problem(lam @ weights), False
        else:
            factor = Factor(rows.x, rows.y, 0.0, None, rows.y, rss)
            if len(weights) and not single:
                deviance = GaussianDeviance(factor.r, rows.y, rss, n, weights)
                lam = search.choose(deviance, "reml", fixed).lam
            found = decompose(factor, Penalty(lam @ weights, rotation), rows.names)
            problem = replace(found, all_rows=n)
            require_spare_rows(problem)
        t = one_lam.choose(problem, "reml", rows.rounding).lam if single else 1.0

        def edf(ts: Array) -> Array:
            return n - problem.totals(ts).df_resid

        # With many columns REML can interpolate, which leaves nothing to estimate from.
        most = n - _SPARE * (n - problem.null_dim)
        if np.isnan(fixed).all() and edf(np.array([t]))[0] > most:
            t = one_lam.lam_for_edf(edf, problem, most)
        return problem, t, lam

    def engine(self, freed: Freed) -> tuple[Engine, Choice | None]:
        """Step 2 on all the rows, with its lams if those are known."""
        data, penalties = self._data, self.penalties.freeing(freed.column)
        factor, mix = self._factor, freed.mix
        if mix is not None:
            data, penalties = _widened(data, mix), penalties.widened()
        if self._family is None and factor is not None and data.n > data.x.p:
            if mix is not None:
                # The new column is centred too, so it has no share of the intercept.
                new = factor.r @ (
                    mix * (np.arange(len(mix)) != factor.design.intercept)
                )
                r = np.pad(np.column_stack([factor.r, new]), ((0, 1), (0, 0)))
                factor = replace(factor, triangle=r, z=np.append(factor.z, 0.0))
            columns = data.x, data.y, data.weights, data.offset, data.names, data.sets
            data = _Factored(*columns, factor)
        weights, rotation, fixed = penalties
        engine = for_penalties(data, weights, self._family, rotation, fixed)
        if not len(weights):
            return engine, Choice(1.0)
        lam = freed.lam if len(weights) > 1 else float(freed.lam[0])
        method = "reml" if np.isnan(fixed).any() else "given"
        return engine, Choice(lam, method) if self._family is None else None


def _triangle(factor: Factor, names: Any) -> Observations:
    """A few rows with the cross-products of the weighted, uncentred data."""
    r, z, design = factor.r, factor.z, factor.design
    if design.intercept is not None:
        ones = r[:, design.intercept] / design.constants[design.intercept]
        r, z = r + np.outer(ones, design.centre), z + factor.level * ones
    return Observations(DenseDesign(r), z, None, None, names)


def _coefficients(smoother: Any, p: int) -> Array:
    return cast(Any, smoother.readout(diagonal_matrix(np.ones(p)))).pinned_value


def _times(x: DesignMatrix, factors: Array) -> DesignMatrix:
    if isinstance(x, StructuredDesign):
        return x * factors.astype(float)
    return DenseDesign(x[:] * factors)


def _widened(data: Observations, mix: Array) -> Observations:
    """The rows with ``X @ mix`` as a last column."""
    x, new = data.x, data.x.times(mix)[:, None]
    if isinstance(x, StructuredDesign):
        z = Compressed(sparse.hstack([x.sparse(), sparse.csr_array(new)], format="csr"))
        x = StructuredDesign(z, sparse.eye_array(x.p + 1), x.block)
    else:
        x = DenseDesign(np.hstack([x[:], new]))
    return replace(data, x=x, names=[*data.names, "(predicted column)"])
