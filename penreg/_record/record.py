"""The record of one fit, which all its views share. Users hold only the views."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from penreg._arguments import level, listing
from penreg._diagnostics import bands, flags, inference, joint, smoothing, two_way
from penreg._diagnostics.cases import Cases, refit_cost
from penreg._diagnostics.dependence import LeftOut
from penreg._diagnostics.jackknife import EachRow, EachSet
from penreg._diagnostics.refitted import RefittedCases
from penreg._diagnostics.sandwich import KINDS, Sandwich
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups, RowSets
from penreg._record.baseline import Baseline
from penreg._record.components import Components, estimated_parts
from penreg._record.description import Description
from penreg._record.labels import Labels
from penreg._record.predictor import Predictor
from penreg._record.undefined import Undefined
from penreg._selection.one_lam import Choice
from penreg._solvers.prior_share import UnseenBias
from penreg._solvers.protocol import Readout, Undetermined
from penreg._types import Array

_NARROW = 24  # columns of a term whose df are worked out apart from wider terms'

T = TypeVar("T")
Table = TypeVar("Table", pd.Series, pd.DataFrame)


class FitRecord:
    """A fit with its model's description. Records that share `said` warn as one.

    Rows are reached by `total` and `by_row`. Here they are in memory, as one partition.
    """

    _left_out_class: Any = LeftOut
    most_df: float | None = None  # a cap, from the fit that this one derives from
    part_of: "FitRecord | None" = None  # the whole fit, if this holds a sample of rows

    def __init__(
        self,
        model: Description,
        fit: Fit,
        choice: Choice,
        cov_type: str = "bayes",
        said: set[str] | None = None,
    ) -> None:
        self.model, self.fit, self.choice, self.cov_type = model, fit, choice, cov_type
        self.sample, self.family, self.data = model.sample, fit.family, model.data
        self.smoother = fit.smoother
        self.coefficients = model.coefficients
        self.labels, self.cases = self._rows()
        self.undefined = Undefined(
            self.cases, self.labels, set() if said is None else said
        )
        self.predictor = Predictor(model, fit.smoother)
        self.baseline = Baseline(model, fit.smoother.problem)
        self.memo: dict[str, Any] = {}  # what the layers above work out once

    def _rows(self) -> tuple[Labels, Cases]:
        return Labels(self.sample), Cases(self.fit, self.data.rounding, self.data.n)

    def require_rows(self) -> None:
        """Refuse, unless all rows are in memory."""

    def total(self, function: Callable[["FitRecord"], T], add: Any) -> T:
        """One pass: `function` of each partition's record, combined by `add`."""
        return function(self)

    def reading(self, column: Any, what: str) -> tuple[Callable[..., Any], Any]:
        """A `total` whose records can also read `column`, and how they name it."""
        return self.total, column

    def drawn_rows(self) -> "FitRecord":
        """The record of the rows that a plot shows, which may be a sample."""
        return self

    def remarks(self) -> list[str]:
        """The summary's notes on where the rows are."""
        return []

    @property
    def refit_work(self) -> float:
        """About how many multiplications one Newton step of a refit takes."""
        return refit_cost(self.smoother)

    def by_row(self, function: Callable[["FitRecord"], T]) -> T:
        """A table with a row for each row. For data in partitions it is lazy."""
        return function(self)

    def press(self) -> float:
        return float(np.square(self.checked_cases.press_resid).sum())

    def log_likelihood(self) -> float:
        return self.fit.log_likelihood(self.cases.scale, self.data)

    def deleted_log_likelihood(self) -> float:
        """The log likelihood of each row under the fit without it, summed.

        It is one-step outside least squares, and NaN where it does not exist.
        """
        fit, family = self.fit, self.family
        if len(self.cases.unit_leverage) or self.cases.perfect:
            return np.nan
        if not isinstance(fit, LikelihoodFit):
            return self.log_likelihood() - fit.n * np.log(self.press() / fit.rss) / 2
        deviance = fit.n * fit.deleted_deviance()
        if not (family and family.has_likelihood and 0 < deviance < 1e299):
            return np.nan
        scale = family.likelihood_scale(self.cases.scale, deviance, fit.n)
        return fit.irls.rows.saturated(scale) - deviance / scale / 2

    def leading(self, top: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """For the rows of largest Cook's distance: the measures, and their flags."""
        cases, names = self.checked_cases, flags.RULES["eubank-gunst"]
        rows = cases.leading(top)
        values = {name: flags.measure(cases, name)[rows] for name in names}
        marks = {name: flags.flag(cases, name, "eubank-gunst")[rows] for name in names}
        return pd.DataFrame(values, self.labels.of(rows)), pd.DataFrame(marks)

    @property
    def unit_leverage_labels(self) -> pd.Index:
        return self.labels.of(self.cases.unit_leverage)

    @property
    def idle_rows(self) -> int:
        """How many have zero weight."""
        return self.labels.n - self.cases.n

    def grouped(self, column: Any) -> Groups:
        """The rows with weight, by the values of a column."""
        return self.sample.grouped(self.sample.by_row(column, "groups"))

    def by_groups(self, groups: Any, readout: Readout) -> tuple[EachSet, pd.Index, Any]:
        """The jackknife over these groups, their names, and its degrees of freedom."""
        sets = self.grouped(groups)
        left_out = self.leaving(sets)
        # Without dependence in the model, groups keep the usual convention.
        df = len(sets) - 1 if self.data.sets is None else left_out.degrees(readout)
        return left_out.jackknife(readout), sets.names, df

    def reusable(self, groups: Any) -> Any:
        """Groups as a pickle can hold them, since it may lack their column."""
        if (ways := two_way.ways(groups)) is not None:
            return ways._replace(columns=list(map(self.reusable, ways.columns)))
        return None if groups is None else self.sample.by_row(groups, "groups")

    def stored(self) -> dict[str, Any]:
        """The state that loading needs, beside the model and the choice of lam."""
        return {}

    @property
    def checked_cases(self) -> Cases:
        """`cases`, after a warning if some of their statistics do not exist."""
        self.undefined.for_deletions()
        return self.cases

    def refitted(self, rows: Array) -> "FitRecord":
        """A twin whose deletions of these rows are refits."""
        twin = copy.copy(self)
        twin.cases = cases = RefittedCases(self.cases, rows)
        if len(cases.failed) and cases.exact:
            self.undefined.once(
                "refits",
                f"Without any one of rows {listing(self.labels.of(cases.failed))} the "
                "fit does not converge, so their exact statistics are NaN.",
            )
        return twin

    @property
    def converged(self) -> bool:
        return self.fit.converged and self.choice.converged

    @cached_property
    def left_out(self) -> LeftOut | None:
        """The model's groups or windows, each left out."""
        return None if self.data.sets is None else self.leaving(self.data.sets)

    def leaving(self, sets: RowSets) -> LeftOut:
        random = any(t.smooth and t.smooth.random for t in self.sample.design.terms)
        narrow = None
        if self.coefficients.of_columns:
            apart = np.zeros(self.coefficients.width, bool)
            for term in self.sample.design.terms:
                mask = apart[term.columns]
                mask[:] = term.smooth is None and len(mask) <= _NARROW
            narrow = self.params, apart[self.coefficients.reported]
        chosen = self.choice.from_data
        left_out = self._left_out_class(self.cases, sets, random, chosen, narrow)
        try:
            _ = left_out.found
        except Undetermined as error:
            raise self.labels.undetermined(error) from None
        return left_out

    def jackknife(self, readout: Readout) -> EachSet:
        """By the model's own sets, or else by rows."""
        if self.left_out is None:
            return EachRow(self.checked_cases, readout)
        return self.left_out.jackknife(readout)

    @property
    def robust(self) -> bool:
        """Whether the covariance is a jackknife or a sandwich."""
        return self.cov_type not in ("bayes", "sampling")

    @property
    def clusters(self) -> Groups | None:
        """The groups, if the covariance is the sandwich over them."""
        return cast(Groups, self.data.sets) if self.cov_type == "cluster" else None

    @cached_property
    def sandwich(self) -> Sandwich:
        groups, nested = self.clusters, 0.0
        factors = [t for t in self.sample.design.terms if t.has_levels]
        if groups is not None and any(t.absorbed for t in factors):
            sets = self._left_out_class(self.cases, groups, False, False)
            for term in factors:
                if term.absorbed and sets.encloses(self.data, term.columns):
                    # The constant counts, also where a factor's levels stand for it.
                    constant = term is factors[0] and self.data.x.constant is None
                    nested += self.smoother.column_edf[term.columns].sum() - constant
        return Sandwich(self.cases, self.cov_type, groups, nested)

    @property
    def by_sets(self) -> bool:
        """Whether the covariance allows for dependent rows."""
        by_rows = not self.robust or self.cov_type.startswith("HC")
        return not by_rows and self.data.sets is not None

    @property
    def jackknifed_sets(self) -> LeftOut | None:
        """`left_out`, if the covariance is the jackknife over those sets."""
        return self.left_out if self.by_sets and self.clusters is None else None

    @property
    def components(self) -> Components | None:
        """The estimated variances of random effects, if the covariance rests on any."""
        return None if self.by_sets else self._components

    @cached_property
    def _components(self) -> Components | None:
        if self.cov_type not in ("bayes", "jackknife-bias"):
            return None
        if not (parts := estimated_parts(self.model, self.fit, self.choice)):
            return None
        assert self.model.penalty_diagonal is not None
        total = self.model.penalty_diagonal(self.choice)
        return Components(self.fit, self.all_params, np.array(parts), total)

    def df(self, readout: Readout, mix: Array | None = None) -> Any:
        """The df of intervals for the functions, or for `mix` times them.

        It is one number, or one for each.
        """
        df: Any = np.inf if self.fit.known_scale else self.fit.df_resid
        if self.clusters is not None:
            df = len(self.clusters) - 1.0
        elif self.by_sets and self.left_out is not None:
            df = self.left_out.df(readout, mix)
            # The variance of a term that crosses the sets may rest on fewer levels.
            if self._components is not None and self._crossed:
                df = np.minimum(df, self._components.df(readout, mix))
        elif self.components is not None:
            df = self.components.df(readout, mix)
        return df if self.most_df is None else np.minimum(df, self.most_df)

    @cached_property
    def _crossed(self) -> bool:
        """Whether some random term has levels that span the left-out sets."""
        terms, left_out = self.sample.design.terms, cast(LeftOut, self.left_out)
        random = (t.columns for t in terms if t.smooth and t.smooth.random)
        return not all(left_out.encloses(self.data, columns) for columns in random)

    def _weighs_rows(self) -> bool:
        """Whether a band's df allow for how few rows its jackknife may rest on."""
        return self.robust

    def band_critical(self, readout: Readout, alpha: float, df: Any) -> Array:
        """The multiple of the standard errors that makes a simultaneous band."""
        return bands.critical(self.cases, readout, alpha, df, self._weighs_rows())

    def noting_df(self, table: Table, readout: Readout) -> Table:
        """The table, with ``attrs["exact_df"] = False`` if it rests on rough df."""
        left_out = self.jackknifed_sets
        if left_out is not None and not left_out.degrees(readout).exact:
            table.attrs["exact_df"] = False
        return table

    def joint_test(
        self, readout: Readout, mix: Array, effect: Array, cov: Array, df: float
    ) -> joint.Joint:
        """The F test of `effect`; `df` serves if the rows are independent."""
        if self.components is not None:
            return joint.mixed(effect, cov, lambda axes: self.df(readout, axes @ mix))
        if self.clusters is not None:
            posterior = mix @ readout.posterior(True) @ mix.T
            return joint.clustered(effect, cov, posterior, len(self.clusters))
        if not self.by_sets or self.left_out is None:
            return joint.wald(effect, cov, float(inference.reference_df(df)))
        return joint.hotelling(effect, cov, self.left_out, readout, mix)

    def jackknife_df(self, readout: Readout) -> Any:
        return self.cases.n - 1 if self.left_out is None else self.left_out.df(readout)

    @cached_property
    def root(self) -> Array:
        """The root of each row's weight, or working weight, which whitens the row."""
        weights = self.smoother.problem.weights
        return np.ones(len(self.data.y)) if weights is None else np.sqrt(weights)

    @cached_property
    def all_params(self) -> Readout:
        """A coefficient for each column of the design, the absorbed ones too."""
        own = self.coefficients
        found: Any = (own.every if own.absorbs else own.readout)(self.smoother)
        if self.smoother.null_space is not None:  # sums over columns need a solution
            found.value = found.pinned_value
        return found

    @cached_property
    def params(self) -> Readout:
        """The coefficients that are reported."""
        if self.smoother.null_space is not None:
            return self.coefficients.readout(self.smoother)
        return self.coefficients.shown(self.all_params)

    @property
    def ordinary_columns(self) -> Array:
        """The positions in `params` worth printing: not those of a spline basis."""
        if not self.coefficients.of_columns:
            return np.empty(0, int)
        shown = np.ones(self.coefficients.width, bool)
        if self.model.kind == "gam":
            for term in self.sample.design.terms:
                shown[term.columns] = term.smooth is None
        return np.flatnonzero(shown[self.coefficients.reported])

    def params_readout(self, scaled: bool) -> Readout:
        if not scaled:
            return self.params
        return self.coefficients.shown(self.coefficients.scaled_readout(self.smoother))

    @cached_property
    def _unseen_bias(self) -> UnseenBias | None:
        """The bias to add, if the left-out sets hold whole levels of a random term."""
        if self.left_out is None or self.model.penalty_diagonal is None:
            return None
        nested = np.zeros(self.all_params.size, bool)
        for term in self.sample.design.terms:
            if term.smooth and term.smooth.random:
                nested[term.columns] = self.left_out.encloses(self.data, term.columns)
        if not nested.any():
            return None
        penalty = self.model.penalty_diagonal(self.choice)
        return UnseenBias(self.all_params, penalty, nested & (penalty > 0))

    def variance(
        self, readout: Readout, full: bool = False, cov_type: str | None = None
    ) -> Array:
        """NaN for a function that is not estimable."""
        found = self._variance(readout, full, cov_type)
        if not (lost := self.cases.aliased(readout)).any():
            return found
        return np.where(lost | lost[:, None] if full else lost, np.nan, found)

    def _variance(self, readout: Readout, full: bool, cov_type: str | None) -> Array:
        cov_type = cov_type or self.cov_type
        if self.cov_type in KINDS and cov_type.startswith(self.cov_type):
            found = self.sandwich.variance(readout, full)
            if self._unexplained(readout, found):
                self.undefined.once(
                    "sandwich",
                    f"Some {self.cov_type} errors are NaN: they rest on a row of "
                    "leverage 1, a single group, or an infinite coefficient.",
                )
            if cov_type.endswith("-bias"):
                found += self.cases.scale * inference.squared_bias(readout, full)
            return found
        if not self.by_sets:
            cases = self.checked_cases if self.robust else self.cases
            return inference.variance(cases, readout, cov_type, full)
        unseen = self._unseen_bias if cov_type == "jackknife-bias" else None
        found = inference.variance(
            self.cases, readout, cov_type, full, self.left_out, unseen
        )
        if self._unexplained(readout, found) and self.left_out is not None:
            self.undefined.no_jackknife(
                self.left_out, readout, self.params, self.coefficients
            )
        return found

    def _unexplained(self, readout: Readout, variance: Array) -> bool:
        """Whether a variance is NaN for a cause other than aliasing."""
        each = variance.diagonal() if variance.ndim == 2 else variance
        return bool((np.isnan(each) & ~self.cases.aliased(readout)).any())

    def conf_int(self, bse: pd.Series, alpha: float) -> pd.DataFrame:
        reach = inference.critical(level(alpha), self.df(self.params)) * bse.to_numpy()
        b = self.params.value
        ends = pd.DataFrame({0: b - reach, 1: b + reach}, bse.index)
        return self.noting_df(ends, self.params)

    @property
    def lam(self) -> Any:
        """As users see it: for an additive model, labelled by penalty."""
        if self.model.kind != "gam":
            return self.choice.lam
        names = self.model.lam_names
        return pd.Series(np.ravel(self.choice.lam)[: len(names)], names, float, "lam")

    @property
    def prior_variances(self) -> Array:
        """Of each coefficient of an additive model; infinite if unpenalized."""
        assert self.model.penalty_diagonal is not None
        with np.errstate(divide="ignore"):
            return self.cases.scale / self.model.penalty_diagonal(self.choice)

    def t_ratio(self, estimate: Array, error: Array) -> Array:
        """0 where the penalty leaves neither estimate nor error."""
        self.undefined.if_perfect()
        if self.cases.perfect:
            return np.full(len(estimate), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((estimate == 0) & (error == 0), 0.0, estimate / error)

    @cached_property
    def resid(self) -> Array:
        """Observed less fitted, at all rows."""
        if self.family is None and self.labels.all_active:
            return self.smoother.diagonals.e / self.root
        resid = self.sample.endog - self._predicted
        if self.family is None:
            resid[self.labels.active] = self.smoother.diagonals.e / self.root
        return resid

    @property
    def fitted(self) -> Array:
        """The fitted means, at all rows."""
        if self.family is None:
            return self.sample.endog - self.resid
        return self._predicted

    @property
    def _predicted(self) -> Array:
        means = (
            self.fit.means if self.labels.all_active and self.fit.converged else None
        )
        return (
            self.predictor.predict(None, None, "mean").to_numpy()
            if means is None
            else means
        )

    @property
    def lams_in_closed_form(self) -> bool:
        """Whether `rechosen` exists."""
        closed = self.model.fitter.engine.closed_form
        return closed and self.choice.method in ("gcv", "reml")

    @cached_property
    def rechosen(self) -> smoothing.Rechosen:
        """The lam that each row's absence would lead to."""
        return smoothing.closed_form(self.smoother.problem, self.choice.method)
