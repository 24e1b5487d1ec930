"""The table of lams and variance components that are chosen without each set."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._progress import progress
from penreg._record.record import FitRecord
from penreg._record.refit import Refit
from penreg._results.additive import random_terms
from penreg._selection.deleted_reml import Without, each_set
from penreg._selection.one_lam import Choice
from penreg._types import Array
from penreg.errors import IdentifiabilityError, NotDefinedError

_LEADING = 10


def _why_refits(record: FitRecord) -> str | None:
    """Why Newton's steps on the deleted criterion do not serve this fit, if so."""
    if not record.model.lam_names:
        return "this is not an additive model with penalties"
    if record.family is not None:
        return "deleting rows changes the working weights of this family"
    if record.choice.method != "reml":
        return f"this fit's lam was chosen by {record.choice.method!r}, not 'reml'"
    if record.smoother.null_space is not None:
        return "some columns are aliased"
    return None


def _refitted(record: FitRecord, rows: Array) -> Without:
    rows = record.sample.active(np.arange(record.labels.n))[rows]
    try:
        refit = Refit(
            record, np.append(rows, record.sample.stranded(rows)), True
        ).record
    except IdentifiabilityError:
        refit = None
    if refit is None or not refit.converged:
        record.undefined.once(
            "rechosen",
            "Without some of these rows the fit is not determined or does not "
            "converge, so their lams are NaN.",
        )
        lam = np.full(np.size(record.choice.lam), np.nan)
        return Without(lam, np.nan, np.nan, np.nan, "failed")
    lam = np.ravel(refit.choice.lam)
    return Without(lam, refit.fit.edf, refit.cases.scale, np.nan, "refit")


def table(
    record: FitRecord, sets: Sequence[Array], index: pd.Index, leading: int | None
) -> pd.DataFrame:
    """A row for each of the `sets`, which hold positions among the rows with weight."""
    model, lam = record.model, np.ravel(record.choice.lam).astype(float)
    diagonal, why = model.penalty_diagonal, _why_refits(record)
    stepped: list[Without | None] = [None] * len(sets)
    if why and leading is not None:
        raise NotDefinedError(
            "leading= takes Newton's steps on the exact REML of a Gaussian additive "
            f"model, but {why}. Leave it out, and each deletion is a refit."
        )
    if not why:
        assert diagonal is not None
        penalties = np.array([diagonal(Choice(unit)) for unit in np.eye(len(lam))])
        fixed = getattr(model.fitter.engine, "fixed_lams", np.full(len(lam), np.nan))
        count = _LEADING if leading is None else leading
        stepped = each_set(record.data, penalties, lam, fixed, sets, count)
    refits = sum(one is None for one in stepped)
    _limits.check(
        "Choosing lam again", refits, _limits.REFITS, "refits", "Ask for fewer."
    )
    found = [
        stepped[j] or _refitted(record, sets[j])
        for j in progress(range(len(sets)), "choosing lam again")
    ]
    names = ["lam"] if len(lam) == 1 else [f"lam[{v}]" for v in model.lam_names]
    lams = np.reshape([one.lam for one in found], (-1, len(lam)))
    frame = pd.DataFrame(lams, index, names).assign(edf=[one.edf for one in found])
    scales = np.array([one.scale for one in found])
    for term in random_terms(record) if diagonal else []:
        assert diagonal is not None
        penalty = np.array([diagonal(Choice(v))[term.columns.start] for v in lams])
        with np.errstate(divide="ignore"):
            frame[f"sd[{term.name}]"] = np.sqrt(scales / penalty)
    if not record.fit.known_scale:
        frame["sd[Residual]"] = np.sqrt(scales)
    if not why:
        frame["displacement"] = [one.displacement for one in found]
    frame["method"] = [one.method for one in found]
    frame.attrs["exact"] = not (frame["method"] == "one step").any()
    return frame
