"""Every statistic that has one value a row, found from its name."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse, special

from penreg._arguments import one_of
from penreg._data.sample import Term
from penreg._diagnostics import distances, flags
from penreg._diagnostics.cases import Cases
from penreg._diagnostics.dependence import EachGroup
from penreg._matrices.design import scale_rows
from penreg._matrices.sets import Groups
from penreg._matrices.structured import StructuredDesign
from penreg._record.record import FitRecord
from penreg._solvers.observations import add_each
from penreg._solvers.protocol import Readout
from penreg._solvers.row_forms import row_forms
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, NotDefinedError

# The columns of the table, each with its value for a row that has no weight.
TABLE = {
    "cooks_d": 0.0,
    "standard_resid": 0.0,
    "hat_diag": 0.0,
    "dffits_internal": 0.0,
    "student_resid": 0.0,
    "dffits": 0.0,
    "cov_ratio": 1.0,
    "fvaratio": 1.0,
}
SYNONYMS = {
    "leverage": "hat_diag",
    "hat_matrix_diag": "hat_diag",
    "cooks_distance": "cooks_d",
    "resid_studentized_internal": "standard_resid",
    "resid_studentized_external": "student_resid",
}
_KIM = ("welsch_kuh", "welsch", "modified_cook", "cook_fit", "cook_cov")
_OBENCHAIN = ("leverage_ratio", "vrr_standard_resid", "vrr_cooks_d")
_FEW = 20  # functions, up to which the shift of each is formed for every row


def column(record: FitRecord, name: str) -> pd.Series:
    """A column of the influence table."""
    cases = record.cases if name == "hat_diag" else record.checked_cases
    return record.labels.series(flags.measure(cases, name), name, TABLE[name])


def kim(record: FitRecord) -> pd.DataFrame:
    least_squares = record.baseline.cases("Each of Kim's distances")
    return record.labels.table(distances.kim(record.checked_cases, least_squares))


def scores(record: FitRecord) -> Array:
    """What multiplies each row of the design in the estimating equations."""
    return record.smoother.diagonals.e * record.root


def estimating_norms(record: FitRecord, term: Any = None) -> pd.Series:
    norms = record.coefficients.row_norms(term) * np.abs(scores(record))
    return record.labels.series(norms, "estimating_residual_norm")


def _uniforms(labels: pd.Index) -> Array:
    """A uniform number for each row, seeded by its label and not by its place."""
    keys = pd.util.hash_pandas_object(labels).to_numpy()
    repeats = pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64)
    bits = pd.util.hash_array(keys + repeats + np.uint64(1)) >> np.uint64(12)
    return (bits + 0.5) / 2.0**52


def quantile_residuals(record: FitRecord) -> pd.Series:
    """Dunn and Smyth's (1996): each response's normal score in its fitted law."""
    family, sample, scale = record.family, record.sample, record.cases.divisor
    if family is None:
        record.undefined.if_perfect()
        return record.labels.series(record.fit.residuals() / np.sqrt(scale))
    if not family.has_likelihood:
        raise NotDefinedError(
            "A quasi family has no distribution, and so no quantile residuals. Use "
            "resid_deviance or resid_pearson."
        )
    y, mu, tie = map(
        sample.active, (sample.endog, record.fitted, _uniforms(sample.index))
    )
    w = np.ones(len(y)) if sample.weights is None else sample.active(sample.weights)
    below, above = family.tails(y, mu, w / scale, tie)
    z = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return record.labels.series(np.where(below < above, z, -z))


def _press(record: FitRecord, name: str) -> pd.Series:
    values = record.checked_cases.press_resid
    if record.family is not None:
        return record.labels.series(values)
    fill = 0.0 if record.labels.all_active else record.resid
    return record.labels.series(values / record.root, fill=fill)


def _without(record: FitRecord, name: str) -> pd.Series:
    cases = record.checked_cases
    if name == "edf_not_obsi":
        return record.labels.series(cases.edf_without, fill=cases.fit.edf)
    return record.labels.series(cases.scale_without.copy(), fill=cases.scale)


def _obenchain(record: FitRecord, name: str) -> pd.Series:
    least_squares = record.baseline.cases(f"Obenchain's {name}")
    values = distances.obenchain(record.checked_cases, least_squares)
    return record.labels.series(values[name.removeprefix("vrr_")])


def _dfbetas_names(record: FitRecord) -> list[str]:
    coefficients = record.coefficients
    return [] if coefficients.at_sites else [f"dfb_{v}" for v in coefficients.names]


def _dfbetas(record: FitRecord, name: str) -> pd.Series:
    j = _dfbetas_names(record).index(name)
    values = record.checked_cases.dfbetas(record.params.part(slice(j, j + 1)))
    return record.labels.series(values[:, 0])


_MAKERS: dict[str, Callable[[FitRecord, str], pd.Series]] = {
    **dict.fromkeys(TABLE, column),
    **dict.fromkeys(_KIM, lambda record, name: kim(record)[name]),
    **dict.fromkeys(
        ("kim_standard_resid", "kim_student_resid"),
        lambda record, name: kim(record)[name.removeprefix("kim_")],
    ),
    **dict.fromkeys(_OBENCHAIN, _obenchain),
    "resid_press": _press,
    **dict.fromkeys(("sigma2_not_obsi", "edf_not_obsi"), _without),
    "estimating_residual_norms": lambda record, _: estimating_norms(record),
}


def _estimating_residual(record: FitRecord, name: Any) -> pd.Series:
    j = record.coefficients.reported[record.coefficients.names.get_loc(name)]
    values = record.coefficients.x.columns(np.array([j]))[:, 0] * scores(record)
    return record.labels.series(values, f"Estimating residual of {name}")


def statistic(record: FitRecord, name: str) -> pd.Series:
    """The name of a coefficient stands for its estimating residuals."""
    if not (isinstance(name, str) and name in _MAKERS):
        own = record.coefficients
        if (
            not own.at_sites
            and pd.api.types.is_hashable(name)
            and name in own.names
            and name not in SYNONYMS
        ):
            return _estimating_residual(record, name)
        name = one_of("name", name, [*_MAKERS, *_dfbetas_names(record), *SYNONYMS])
        name = SYNONYMS.get(name, name)
    return _MAKERS.get(name, _dfbetas)(record, name).rename(name)


def groups_table(record: FitRecord, groups: Any, dfbetas: bool) -> pd.DataFrame:
    own, given = record.coefficients, None if groups is None else record.grouped(groups)
    left_out = record.left_out if given is None else None
    if dfbetas and not own.at_sites:
        asked = given if left_out is None else left_out.sets
        if isinstance(asked, Groups):
            vectors = 0 if own.x.remote else 10 * own.x.n  # leverages and residuals
            own.check_by_row("DFBETAS by group", len(asked), copies=4, more=vectors)
    if given is not None:
        left_out = record.leaving(given)
    if left_out is None or not isinstance(left_out.sets, Groups):
        raise ArgumentError("The model has no groups, so pass them: by_group('firm').")
    record.undefined.if_perfect()
    sets, sums = left_out.sets, cast(EachGroup, left_out.jackknife(record.params))
    frame = pd.DataFrame(
        {
            "size": sets.counts,
            "leverage": sets.totals(left_out.cases.smoother.diagonals.h),
            "cooks_d": sums.cooks_d(),
        },
        sets.names,
    )
    if dfbetas and not own.at_sites:
        shifts = pd.DataFrame(
            sums.dfbetas(), sets.names, _dfbetas_names(record), copy=False
        )
        frame = pd.concat([frame, shifts], axis=1)
    if dfbetas and left_out.informants(record.params):
        record.undefined.once(
            "group",
            "Some groups alone inform a coefficient, which is NaN without them. "
            "cooks_d leaves it out.",
        )
    frame.attrs["exact"] = record.fit.exact
    return frame


def many_functions(record: FitRecord, readout: Readout) -> bool:
    """Whether `squared_shifts` serves: for many functions of a structured design."""
    return (
        readout.size > _FEW
        and record.data.x.structured
        and record.coefficients.of_columns
        and type(record.cases) is Cases  # refits have a move for each row already
    )


def squared_shifts(
    cases: Cases, readout: Readout, metric: Matrix, mean: Array | None = None
) -> Array:
    """s'(metric - mean mean')s for each row s of `Cases.shifts`, without forming it."""
    if cases.aliased(readout).any():
        return np.full(cases.n, np.nan)
    forms, unit = row_forms(readout, metric, np.arange(cases.n)), cases.unit_leverage
    if mean is not None:
        forms -= readout.adjoint(mean) ** 2
    forms = np.maximum(forms, 0.0) * cases.d**2
    if len(unit):  # such a row alone determines the functions that it moves
        variances = readout.sandwich()
        precision = sparse.diags_array(1 / np.where(variances > 0, variances, np.inf))
        forms[unit[row_forms(readout, precision.tocsr(), unit) > 1e-14]] = np.nan
    return forms


class SparseGram(NamedTuple):
    """The Gram matrix ``raw - mean mean'`` of a term with many sparse columns."""

    raw: Matrix
    mean: Array


def _sparse_gram(record: FitRecord, term: Term) -> SparseGram | None:
    x = record.data.x
    if not isinstance(x, StructuredDesign):
        return None
    readout = record.all_params.part(term.columns)
    if not many_functions(record, readout):
        return None
    some = x.sparse(slice(None, None, x.n // 500 + 1))
    if 4 * some[:, term.columns].nnz > some.shape[0] * readout.size:
        return None
    columns, w = x.sparse(columns=term.columns), record.root**2
    raw = sparse.csr_array(columns.T @ (sparse.diags_array(w) @ columns))
    return SparseGram(raw, w @ columns / np.sqrt(w.sum()) * (not term.smooth))


def term_grams(record: FitRecord, terms: list[Term]) -> dict[str, Any]:
    """X'WX of each term's columns, or a `SparseGram`. Only a smooth's are not centred.

    A term that is constant over the rows has a matrix of zeros.
    """
    wide = (t for t in terms if t.columns.stop - t.columns.start > _FEW)
    found = {t.name: gram for t in wide if (gram := _sparse_gram(record, t))}
    return found | _dense_grams(record, [t for t in terms if t.name not in found])


def _dense_grams(record: FitRecord, terms: list[Term]) -> dict[str, Array]:
    """The matrices of `term_grams`, in two passes over the rows."""
    if not (spans := [term.columns for term in terms]):
        return {}

    def moments(own: FitRecord) -> tuple[Any, ...]:
        w, sums, ends = own.root**2, [], []
        for x in map(own.data.x.columns, spans):
            sums.append(w @ x)
            ends.append([x.max(axis=0), -x.min(axis=0)])
        return w.sum(), np.concatenate(sums), np.hstack(ends)

    weight, sums, (high, low) = record.total(
        moments, lambda a, b: (*add_each(a[:2], b[:2]), np.maximum(a[2], b[2]))
    )
    edges = np.cumsum([span.stop - span.start for span in spans])[:-1]
    means = np.split(np.where(high == -low, high, sums / weight), edges)
    centres = [0.0 if t.smooth else m for t, m in zip(terms, means, strict=True)]

    def grams(own: FitRecord) -> list[Array]:
        xs = (own.data.x.columns(s) - c for s, c in zip(spans, centres, strict=True))
        return [x.T @ scale_rows(x, own.root**2) for x in xs]

    found = record.total(grams, add_each)
    return {term.name: gram for term, gram in zip(terms, found, strict=True)}


def term_influence(
    record: FitRecord, columns: slice, gram: Array | SparseGram
) -> Array:
    """How far deleting each row moves a term's centred curve, on Cook's scale."""
    cases, readout = record.checked_cases, record.all_params.part(columns)
    if isinstance(gram, SparseGram):
        moves = squared_shifts(cases, readout, *gram)
    else:
        shifts = cases.shifts(readout)
        moves = np.einsum("ij,ij->i", shifts @ gram, shifts)
    return moves / (cases.divisor * max(record.smoother.column_edf[columns].sum(), 1.0))
