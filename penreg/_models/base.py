"""What all models share."""

import os
from collections.abc import Hashable
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from penreg import _limits
from penreg._arguments import integer, known_keywords, number, numbers_in, one_of, warn
from penreg._dask.groups import no_left_out_lam
from penreg._dask.observations import DaskObservations
from penreg._dask.partitions import is_dask
from penreg._dask.record import record_of
from penreg._dask.sample import DaskSample, from_partitions
from penreg._data.piped import PipedDesign
from penreg._data.sample import Dependence, Sample
from penreg._diagnostics.inference import checked_type
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._fitting.rows import observations
from penreg._formulas.design import from_formula
from penreg._lazy import cached_property
from penreg._plots.explorer import Explorer
from penreg._record.coefficients import Coefficients
from penreg._record.description import Description
from penreg._record.record import FitRecord
from penreg._results.base import Results
from penreg._results.caching import Frozen, makes_view
from penreg._results.path import Path
from penreg._results.saving import stored
from penreg._results.summary import notes
from penreg._selection import one_lam
from penreg._selection.engines import Engine
from penreg._selection.fitter import Fitter
from penreg._selection.one_lam import Choice
from penreg._selection.undersmoothing import Curve
from penreg._solvers.absorbed.solver import can_absorb
from penreg._solvers.observations import Observations
from penreg._storage import archive
from penreg._types import Array, LamLike
from penreg.errors import ArgumentError, ConvergenceWarning

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family as StatsmodelsFamily

R = TypeVar("R", bound=Results[Any], covariant=True)


class _Usual(str):
    """A default that can be told from the same word passed by the user."""

    __slots__ = ()


USUAL = _Usual("bayes")


class Model(Frozen, Generic[R]):
    """The base of all models. It holds a copy of the data and factorizes it once."""

    _kind: ClassVar[str]  # the name under which it is saved
    _title: ClassVar[str]
    _results: ClassVar[type[Results[Any]]]
    _criteria: ClassVar[tuple[str, ...]] = (*one_lam.CRITERIA, "cp", "undersmooth")
    _formula_use: ClassVar[str] = "linear"

    @classmethod
    def _from_sample(
        cls, sample: Sample, family: Family | None = None, **options: Any
    ) -> Self:
        model = object.__new__(cls)
        model._start(sample, family, **options)
        return model

    def _start(
        self, sample: Sample, family: Family | None = None, **options: Any
    ) -> None:
        self._sample, self._family = sample, family
        _check_absorbed(sample)
        if isinstance(sample, DaskSample):
            self._data: Observations = DaskObservations(
                sample, family, *sample.memo.get("saved", ())
            )
        else:
            if family is not None:
                families.check_response(
                    family, sample.endog, sample.endog_name, sample.index
                )
            self._data = observations(sample, self._formula_use == "points")
        x = self._data.x
        if self._formula_use != "points" and not can_absorb(x):
            _limits.check_side("The factorization", min(x.shape), "Use fewer columns.")
        self._options = self._configure(**options)

    def _configure(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Check the model's own options, and return them as plain values."""
        return {}

    @cached_property
    def _engine(self) -> Engine:
        raise NotImplementedError

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._sample, self._data.x)

    @property
    def _side(self) -> int:
        """The size of the square matrices that a fit works with."""
        x = self._data.x
        return x.p - (x.block.stop - x.block.start) if can_absorb(x) else min(x.shape)

    @property
    def _curves(self) -> list[Curve] | None:
        """The smooths, if they have lams of their own."""
        return None

    @property
    def _variances(self) -> Array | None:
        """A mask of the free lams that belong to random terms, if there can be any."""
        return None

    def _describe(self, common: Description) -> Description:
        """Add what is particular to this kind of model."""
        return common

    @cached_property
    def _description(self) -> Description:
        fitter = Fitter(
            self._engine,
            self._default_criterion,
            self._side,
            self._curves,
            self._variances,
            pins=True,
        )
        made_of = self._sample, self._family, self._options, self._data
        found = self._describe(
            Description(self._kind, self._title, *made_of, self._coefficients, fitter)
        )
        design = self._sample.design
        origin = design.notes if isinstance(design, PipedDesign) else ()
        dropped = _uninformative(self._sample)
        return replace(found, notes=(*origin, *found.notes, *dropped))

    @property
    def _fitter(self) -> Fitter:
        return self._description.fitter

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
    def endog_names(self) -> Hashable:
        """The name of the response."""
        return self._sample.endog_name

    @property
    def exog_names(self) -> list[Hashable]:
        """The names of the columns of `exog`."""
        return list(self._sample.design.names)

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._sample.design.text

    @property
    def family(self) -> "StatsmodelsFamily":
        """The statsmodels family. Estimated parameters are the default fit's."""
        family = self._family
        if family is not None and family.estimated:
            estimates: Any = self._fitter.engine.complete(
                self._fitter.chosen()
            ).parameters
            family = replace(family, **estimates)
        return families.for_statsmodels(family)

    @property
    def data(self) -> SimpleNamespace:
        """``param_names`` and ``row_labels``, where statsmodels' tools find them."""
        return SimpleNamespace(
            param_names=list(self._coefficients.names),
            row_labels=self._sample.index.view(),
        )

    @known_keywords
    def fit(
        self,
        lam: LamLike | None = None,
        *,
        edf: float | None = None,
        cov_type: str = USUAL,
    ) -> R:
        """Fit the model. Further fits are cheap, and leave earlier results alone.

        Parameters
        ----------
        lam : float or {"gcv", "loocv", "reml", "cp", "undersmooth"}, optional
            The weight of the penalty, from 0 to inf, or the criterion that chooses
            it. The default is GCV, and REML for ``gam`` and for other families; with
            groups or a window it is "loocv", by those sets, except in the t family.
            The variances of random terms are then still REML's.
            "undersmooth" takes more edf than REML, for bands that are to cover. An
            additive model takes one number for all penalties, or a list, dict or
            Series with one for each.
        edf : float, optional
            Choose the lam that gives these effective degrees of freedom. Several
            lams keep the ratios that the default criterion gives them.
        cov_type : str
            "bayes", "sampling", "jackknife", "jackknife-bias", "HC0" to "HC3", or
            "cluster", which is CR1 by the model's groups.
            The covariance behind standard errors, tests and bands. With groups, a
            window or "undersmooth", the default is "jackknife-bias".

        Returns
        -------
        Results
        """
        cov_type = self._cov_type(cov_type, lam)
        only_one(lam=lam, edf=edf)
        return self._fitted(self._choice(lam, edf), cov_type)

    def _cov_type(self, given: str, lam: Any) -> str:
        if given is not USUAL:
            return checked_type(given, self._data.sets)
        undersmooth = isinstance(lam, str) and lam.lower() == "undersmooth"
        return (
            "jackknife-bias" if undersmooth or self._data.sets is not None else "bayes"
        )

    def _fitted(self, choice: Choice, cov_type: str, warns: bool = True) -> R:
        record = record_of(self._description, *self._fitter.solve(choice), cov_type)
        if warns:
            record.undefined.if_aliased(self._sample.design, self._data.x.constant)
            self._warn(record)
        return cast(R, self._results(self, record))

    def _warn(self, record: FitRecord) -> None:
        if not record.converged:
            warn(notes.unconverged(record), ConvergenceWarning)

    @property
    def _default_criterion(self) -> str:
        # For a robust fit, the one-step error of left-out sets can favour a poor lam.
        robust = self._family is not None and self._family.redescends
        if self._data.sets is not None and not robust:
            return "loocv"
        return "gcv" if self._family is None and self._kind != "gam" else "reml"

    def _choice(self, lam: Any, edf: float | None) -> Choice:
        if edf is not None:
            choice = self._fitter.path.choice(self._fitter.lam_for_edf(edf))
            return replace(choice, method="edf")
        if lam is not None and not isinstance(lam, str):
            return Choice(self._given(lam))
        criterion = None if lam is None else one_of("lam", lam.lower(), self._criteria)
        if (criterion or self._default_criterion) == "loocv":
            condensed = self._family is None and self._data.sets is not None
            if not (self._data.in_memory or condensed):
                raise no_left_out_lam()
        return self._fitter.chosen(criterion)

    def _given(self, lam: Any) -> Any:
        return number("lam", lam, 0)

    @makes_view
    def path(
        self, lam: LamLike | None = None, *, edf: ArrayLike | None = None, n: int = 50
    ) -> Path:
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
        if lam is not None:
            lams = numbers_in("lam", lam, 0)
        elif edf is not None:
            lams = np.array(list(map(self._fitter.lam_for_edf, numbers_in("edf", edf))))
        else:
            count = integer("n", n, 2, 100_000)
            lams = one_lam.spanning(self._fitter.path.problem, count)
        return Path(self._description, lams)

    def explore(self) -> Explorer:
        """Linked, interactive views of the fit along its path. Needs the plot extra.

        A slider moves along the path, and marks the lam that `fit` chooses. The panels
        show the trace or the fitted curves, the re-regression, and leverage against
        residuals. Rows that are selected in a panel or in the table stay selected in
        all of them, at every lam.

        Returns
        -------
        Explorer
            It shows in a notebook, and ``save("file.html")`` writes a page that needs
            no server and no network.
        """
        from penreg._plots.page import layout
        from penreg._results.figures import explorer

        return Explorer(layout.render(explorer.page_data(self._description)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with the data it uses, to a file for :func:`penreg.load`.

        Parameters
        ----------
        path : str or path
        """
        archive.write(self._stored(), path)

    def _stored(self) -> dict[str, Any]:
        return stored(self._kind, self._sample, self._data, self._family, self._options)

    def __reduce__(self) -> Any:
        return archive.as_pickle(self._stored())

    def __repr__(self) -> str:
        what = self.formula or f"{self._data.x.p:,} columns"
        return f"<penreg {type(self).__name__}: {what:.60}, {self._data.n:,} rows>"


def only_one(**given: Any) -> None:
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ArgumentError(
            f"Pass only one of {' and '.join(names)}: each sets the penalty."
        )


def weighted(matrix: Array, lam: float) -> Array:
    """lam times a penalty, in which a zero stays zero at infinite lam."""
    return np.multiply(matrix, lam, out=np.zeros_like(matrix), where=matrix != 0)


def sample_of(
    formula: str,
    data: Any,
    weights: Any,
    offset: Any,
    missing: str,
    dependence: Dependence,
    family: Family | None,
    use: str = "linear",
    **settings: Any,
) -> Sample:
    """The sample of a formula, from a table in memory or from Dask's partitions."""
    given = formula, data, weights, offset, missing, dependence
    binary = families.takes_trials(family)
    if is_dask(data):
        return from_partitions(*given, binary, use, **settings)
    return from_formula(*given, binary, use, ends=_ends(family), **settings)


def _check_absorbed(sample: Sample) -> None:
    """Refuse a second large factor before anything is computed from the design."""
    sizes = [t.columns.stop - t.columns.start for t in sample.absorbed]
    _limits.check(
        "Beside its largest factor, the model",
        sum(sorted(sizes)[:-1]),
        _limits.SIDE,
        "columns",
        "Only one absorbed factor may have that many levels.",
    )


def _ends(family: Family | None) -> list[float]:
    """The responses that can occur, and that only an infinite predictor fits."""
    if (
        family is None
        or family.link.power is not None
        or not np.isfinite(family.range[0])
    ):
        return []
    ends = np.array(family.range[: 1 if family.link.name == "Log" else 2])
    return [float(v) for v in ends[np.isfinite(ends) & ~family.invalid(ends)[0]]]


def _uninformative(sample: Sample) -> tuple[str, ...]:
    """A note that counts the rows that were dropped because of absorbed factors."""
    if isinstance(sample, DaskSample) or not sample.complete_cases.uninformative:
        return ()
    counts = (f"{n:,} {why}" for why, n in sample.complete_cases.uninformative.items())
    return (
        "Rows that inform only their own absorbed effect are among those dropped: "
        f"{'; '.join(counts)}.",
    )
