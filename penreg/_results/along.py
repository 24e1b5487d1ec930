"""The fits along a model's path of lams, and their criteria."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from penreg._arguments import warn
from penreg._dask.record import record_of
from penreg._progress import progress
from penreg._record.description import Description
from penreg._record.record import FitRecord
from penreg._types import Array
from penreg.errors import ConvergenceWarning


def records(model: Description, lams: Array) -> Iterator[FitRecord]:
    """The fits on the model's path, with one warning of each kind for them all."""
    fitter, said = model.fitter, set[str]()
    for lam in progress(lams, "path"):
        fit, choice = fitter.solve(fitter.path.choice(lam), limit=True)
        yield record_of(model, fit, choice, said=said)


def criteria(model: Description, lams: Array) -> pd.DataFrame:
    frame = pd.DataFrame({"lam": lams, **model.fitter.path.criteria(lams)}, lams)
    if model.family is not None and frame["reml"].isna().any():
        warn(
            f"The fit does not converge at {frame['reml'].isna().sum()} of these "
            "lams. There reml is NaN, and the other figures are unreliable.",
            ConvergenceWarning,
        )
    if model.kind == "ridge":
        frame["extent"] = np.maximum(model.fitter.path.problem.rank - frame["edf"], 0.0)
    frame.attrs["exact"] = model.family is None
    return frame
