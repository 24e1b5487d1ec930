"""Tables that only an additive model has."""

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._assessment.departures import orthonormal
from penreg._data.sample import Term
from penreg._record.record import FitRecord


def random_terms(record: FitRecord) -> list[Term]:
    terms = record.sample.design.terms
    return [term for term in terms if term.smooth and term.smooth.call.kind == "re"]


def variance_components(record: FitRecord) -> pd.DataFrame:
    variances = record.prior_variances
    found = {term.name: variances[term.columns.start] for term in random_terms(record)}
    if not record.fit.known_scale:
        found["Residual"] = record.cases.scale
    return pd.DataFrame({"sd": np.sqrt(pd.Series(found, dtype=float))})


def concurvity(record: FitRecord) -> pd.DataFrame:
    p, b = record.coefficients.width, record.all_params.value
    _limits.check(
        "concurvity()", p, _limits.SIDE // 4, "columns", "Leave out the large factors."
    )
    blocks = {
        t.name: np.arange(p)[t.columns] for t in record.sample.design.terms if t.smooth
    }
    plain = np.setdiff1d(np.arange(p), np.concatenate([[], *blocks.values()]))
    r, found = record.data.x.root_of_gram(), {}
    for name, own in {"para": plain, **blocks}.items():
        if len(own):
            others, x = orthonormal(np.delete(r, own, axis=1)), r[:, own]
            worst = np.linalg.svd(others.T @ orthonormal(x), compute_uv=False).max(
                initial=0
            )
            shares = (
                np.square(others.T @ v).sum() / (np.square(v).sum() or 1.0)
                for v in (x @ b[own], x)
            )
            found[name] = np.minimum([worst**2, *shares], 1.0)
    return pd.DataFrame(found, ["worst", "observed", "estimate"]).T
