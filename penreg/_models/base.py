"""What all models share."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._blocks import fill_blocks, small_algebra
from penreg._checks import integer, known_keywords, number, numbers_in, one_of, warn
from penreg._design import families
from penreg._design.sample import Sample
from penreg._diagnostics.inference import COV_TYPES
from penreg._matrices.dense import DenseDesign
from penreg._plots.explorer import Explorer
from penreg._results import notes
from penreg._results.base import Results
from penreg._results.caching import Frozen, makes_view
from penreg._results.path import Path
from penreg._results.state import State
from penreg._selection import one_lam
from penreg._selection.engines import Engine, PenaltyPath
from penreg._selection.observations import Observations
from penreg._selection.one_lam import Choice
from penreg._solvers.penalty import diagonal_matrix
from penreg._solvers.protocol import Readout, Smoother
from penreg._storage import archive
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, ConvergenceWarning, IdentifiabilityError


class Model(Frozen):
    """The base of all models. It holds a copy of the data and factorizes it once."""

    _kind: ClassVar[str]  # the name under which it is saved
    _title: ClassVar[str]
    _results: ClassVar[type[Results]] = Results
    _criteria: ClassVar[tuple[str, ...]] = one_lam.CRITERIA
    _is_spline: ClassVar[bool] = False  # its exog holds points, not basis functions
    _full_spline = False  # it has a coefficient for each distinct point
    _lam_names: list[str]

    @classmethod
    def _from_sample(cls, sample: Sample, family: Any = None, **options: Any) -> Self:
        model = object.__new__(cls)
        model._start(sample, family, **options)
        return model

    def _start(self, sample: Sample, family: Any = None, **options: Any) -> None:
        self._sample, self._family = sample, family
        if family is not None:
            families.check_response(
                family, sample.endog, sample.endog_name, sample.index
            )
        parts = sample.exog, sample.endog, sample.weights, sample.offset
        x, y, weights, offset = map(sample.active, parts)
        self._data = Observations(
            DenseDesign(x), y, weights, offset, sample.design.names
        )
        if not self._is_spline:
            _limits.check_side("The factorization", min(x.shape), "Use fewer columns.")
        self._options = self._configure(**options)

    def _configure(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Check the model's own options, and return them as plain values."""
        return {}

    def _build_engine(self) -> Engine:
        raise NotImplementedError

    @cached_property
    def _engine(self) -> Engine:
        return self._build_engine()

    @property
    def endog(self) -> Array:
        """The response at the complete rows, read-only."""
        return self._sample.endog

    @property
    def exog(self) -> Array:
        """The design matrix, or a spline's points, at the complete rows; read-only."""
        return self._sample.exog

    @property
    def weights(self) -> Array:
        """The precision weights of the complete rows."""
        weights = self._sample.weights
        return np.ones(len(self.endog)) if weights is None else weights

    @property
    def offset(self) -> Array | None:
        """The whole offset of the complete rows, if there is one."""
        return self._sample.offset

    @property
    def endog_names(self) -> Any:
        """The name of the response."""
        return self._sample.endog_name

    @property
    def exog_names(self) -> list[Any]:
        """The names of the columns of `exog`."""
        return list(self._sample.design.names)

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return getattr(self._sample.design, "text", None)

    @property
    def family(self) -> Any:
        """The statsmodels family."""
        gaussian = {"name": "Gaussian", "link": "Identity"}
        return families.restore(
            families.describe(self._family) if self._family else gaussian
        )

    @property
    def data(self) -> Any:
        """``param_names`` and ``row_labels``, where statsmodels' tools find them."""
        return SimpleNamespace(
            param_names=list(self._param_index), row_labels=self._sample.index.view()
        )

    @known_keywords
    def fit(
        self, lam: Any = None, *, edf: float | None = None, cov_type: str = "bayes"
    ) -> Any:
        """Fit the model. Further fits are cheap, and leave earlier results alone.

        Parameters
        ----------
        lam : float or {"gcv", "loocv", "reml"}, optional
            The weight of the penalty, from 0 to inf, or the criterion that chooses
            it. The default is GCV, and REML for ``gam`` and for other families. An
            additive model takes one number for all penalties, or a list, dict or
            Series with one for each.
        edf : float, optional
            Choose the lam that gives these effective degrees of freedom. Several
            lams keep the ratios that the default criterion gives them.
        cov_type : {"bayes", "sampling", "jackknife", "jackknife-bias"}
            The covariance behind standard errors, tests and bands.

        Returns
        -------
        Results
        """
        one_of("cov_type", cov_type, COV_TYPES)
        only_one(lam=lam, edf=edf)
        return self._announce(self._fitted(self._choice(lam, edf), cov_type))

    def _announce(self, res: Results) -> Any:
        if not res.converged:
            warn(notes.unconverged(res._state), ConvergenceWarning)
        return res

    @property
    def _default_criterion(self) -> str:
        return "gcv" if self._family is None else "reml"

    def _choice(self, lam: Any, edf: float | None) -> Choice:
        if edf is not None:
            line = self._line
            return replace(
                line.choice(one_lam.lam_for_edf(line.edf, line.problem, edf)),
                method="edf",
            )
        if lam is None or isinstance(lam, str):
            return self._chosen(
                one_of(
                    "lam",
                    self._default_criterion if lam is None else lam,
                    self._criteria,
                )
            )
        return Choice(self._given(lam))

    def _chosen(self, criterion: str) -> Choice:
        known = vars(self).setdefault("_choices", {})
        if criterion not in known:
            with small_algebra(self._side):
                known[criterion] = self._engine.choose(criterion)
        return known[criterion]

    def _given(self, lam: Any) -> Any:
        return number("lam", lam, 0)

    @cached_property
    def _line(self) -> PenaltyPath:
        return self._engine.along(lambda: self._chosen(self._default_criterion))

    def _state(self, choice: Choice, cov_type: str, limit: bool = False) -> State:
        """With `limit`, a lam of 0 that has no unique fit stands for its limit."""
        try:
            with small_algebra(self._side):
                return State(self, self._engine.solve(choice), choice, cov_type)
        except IdentifiabilityError:
            if np.any(choice.lam) or not (limit or choice.method in ("edf", "extent")):
                raise
        return self._state(replace(choice, lam=choice.lam + one_lam.TINY), cov_type)

    def _fitted(self, choice: Choice, cov_type: str) -> Results:
        return self._results(self._state(choice, cov_type))

    @makes_view
    def path(self, lam: Any = None, *, edf: Any = None, n: int = 50) -> Path:
        """Fit along a sequence of lams.

        Parameters
        ----------
        lam : array_like, optional
            The values. By default, evenly spaced logs over the range in which the
            fit changes.
        edf : array_like, optional
            Set the values by their effective degrees of freedom.
        n : int
            How many values the default has.

        Returns
        -------
        Path
        """
        only_one(lam=lam, edf=edf)
        line = self._line
        if lam is not None:
            return Path(self, line, numbers_in("lam", lam, 0))
        if edf is not None:
            lams = [
                one_lam.lam_for_edf(line.edf, line.problem, v)
                for v in numbers_in("edf", edf)
            ]
            return Path(self, line, np.array(lams))
        return Path(
            self, line, one_lam.spanning(line.problem, integer("n", n, 2, 100_000))
        )

    def explore(self) -> Explorer:
        """Linked, interactive views of the fit along its path. Needs the plot extra.

        Returns
        -------
        Explorer
            It shows in a notebook, and ``save("file.html")`` writes a page that needs
            no server and no network.
        """
        from penreg._plots import page, tour

        return Explorer(page.render(tour.Tour(self)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with the data it uses, to a file for :func:`penreg.load`.

        Parameters
        ----------
        path : str or path
        """
        archive.write(self._stored(), path)

    def _stored(self) -> dict[str, Any]:
        return {
            "model": self._kind,
            "sample": self._sample.design.recipe(self._sample),
            "family": self._family and families.describe(self._family),
            "options": self._options,
        }

    def __reduce__(self) -> Any:
        return archive.as_pickle(self._stored())

    def __repr__(self) -> str:
        what = self.formula or f"{self.exog.shape[1]:,} columns"
        return f"<penreg {type(self).__name__}: {what:.60}, {len(self.endog):,} rows>"

    # What the results ask of a model. The defaults suit a design matrix.

    @property
    def _side(self) -> int:
        """The size of the square matrices that a fit works with."""
        return min(self._data.x.shape)

    @cached_property
    def _param_index(self) -> pd.Index:
        return pd.Index(self._sample.design.names, tupleize_cols=False)

    def _points(self, exog: Array) -> Matrix:
        return exog

    def _coefficients(self, fit: Smoother, scaled: bool) -> Readout:
        if scaled:
            raise ArgumentError(
                "scaled=True applies to ridge, which scales its columns."
            )
        return fit.readout(self._coefficient_points())

    def _coefficient_points(self) -> Matrix:
        return diagonal_matrix(np.ones(len(self._param_index)))

    def _penalty_matrix(self, state: State) -> Array:
        raise NotImplementedError

    def _estimating_rows(self) -> tuple[Array, pd.Index]:
        return self._data.x[:], self._param_index.view()

    def _row_norms(self, term: Any) -> Array:
        columns = slice(None) if term is None else self._sample.columns(term)
        x = self._data.x[:]
        return fill_blocks(
            lambda b: np.linalg.norm(x[b, columns], axis=1),
            np.empty(len(x)),
            x.shape[1],
        )

    def _notes(self, state: State) -> Iterator[str]:
        yield from ()


def only_one(**given: Any) -> None:
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ArgumentError(
            f"Pass only one of {' and '.join(names)}: each sets the penalty."
        )


def weighted(matrix: Array, lam: float) -> Array:
    """lam times a penalty, in which a zero stays zero at infinite lam."""
    return np.multiply(matrix, lam, out=np.zeros_like(matrix), where=matrix != 0)
