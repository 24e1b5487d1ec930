"""Tables that only an additive model has."""

from typing import cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._assessment.departures import orthonormal
from penreg._data.sample import Term
from penreg._matrices.arrowhead import LevelDesign
from penreg._matrices.design import scale_rows
from penreg._matrices.structured import StructuredDesign
from penreg._record.record import FitRecord
from penreg._solvers.base import split_covariance
from penreg._types import Array


def random_terms(record: FitRecord) -> list[Term]:
    terms = record.sample.design.terms
    return [term for term in terms if term.smooth and term.smooth.call.kind == "re"]


def variance_components(record: FitRecord) -> pd.DataFrame:
    variances = record.prior_variances
    found = {term.name: variances[term.columns.start] for term in random_terms(record)}
    if not record.fit.known_scale:
        found["Residual"] = record.cases.scale
    return pd.DataFrame({"sd": np.sqrt(pd.Series(found, dtype=float))})


def _root_beside_levels(x: StructuredDesign) -> tuple[Array, Array]:
    """Few coordinates for the columns of a design with a large factor.

    Of the space that the levels span, they keep only the part that the other columns
    touch, so a product with any of those is exact. The results are the coordinates
    and a basis of that part.
    """
    gram, _ = LevelDesign(x, None).rows.normal_equations(np.ones(x.n))
    lengths = np.sqrt(gram.levels)
    unit = 1 / np.where(lengths > 0, lengths, np.inf)
    seen = lengths > 0
    q, top = np.linalg.qr(scale_rows(gram.border, unit)[seen])
    sizes = np.sqrt(gram.corner.diagonal())
    divisors = np.where(sizes > 0, sizes, 1.0)
    bottom = split_covariance(gram.within / np.outer(divisors, divisors))[1].T * sizes
    rest = np.vstack([top, bottom])
    levels = np.zeros((len(lengths), len(rest)))
    levels[seen, : len(top)] = scale_rows(q, lengths[seen])
    return gram.joined(levels, rest.T).T, np.eye(len(rest), len(top))


def concurvity(record: FitRecord) -> pd.DataFrame:
    x, b = record.data.x, record.all_params.value
    every = np.arange(record.coefficients.width)
    blocks = {t.name: every[t.columns] for t in record.sample.design.terms if t.smooth}
    plain = np.setdiff1d(every, np.concatenate([[], *blocks.values()]))
    blocks, levels = {"para": plain, **blocks}, every[x.block]
    if not any(np.isin(levels, own).all() for own in blocks.values()):
        levels = every[:0]
    width = min(len(every), 2 * (len(every) - len(levels)))
    instead = "Leave out all large factors but one."
    _limits.check("concurvity()", width, _limits.SIDE // 4, "columns", instead)
    if len(levels):
        r, basis = _root_beside_levels(cast(StructuredDesign, x))
    else:
        r = x.root_of_gram()

    def span(columns: Array) -> Array:
        rest = np.setdiff1d(columns, levels)
        whole = len(rest) == len(columns)
        return orthonormal(r[:, rest] if whole else np.c_[basis, r[:, rest]])

    found = {}
    for name, own in blocks.items():
        if len(own):
            others, part = span(np.setdiff1d(every, own)), r[:, own]
            worst = np.linalg.svd(others.T @ span(own), compute_uv=False).max(initial=0)
            curve = part @ b[own]
            length, size = curve @ curve, np.square(part).sum()
            if np.isin(levels, own).any():  # their coordinates are not their whole
                length = np.square(x.times(np.where(np.isin(every, own), b, 0))).sum()
                size = x.column_squares()[own].sum()
            shares = (
                np.square(others.T @ v).sum() / (total or 1.0)
                for v, total in ((curve, length), (part, size))
            )
            found[name] = np.minimum([worst**2, *shares], 1.0)
    return pd.DataFrame(found, ["worst", "observed", "estimate"]).T
