"""A user's script, which test_types.py gives to mypy."""

from typing import assert_type

import numpy as np
import pandas as pd

import penreg
from penreg import results

data = penreg.datasets.load("ozone")
res = penreg.gam("ozone ~ s(wind)", data, family="gamma", weights="radiation").fit()
assert_type(res, results.GAMResults[penreg.GAM])
assert_type(res.model.penalties, pd.DataFrame)
assert_type(res.get_influence(), results.Influence)
assert_type(res.get_influence().summary_frame(), pd.DataFrame)
assert_type(res.get_influence().local().directions, pd.DataFrame)
assert_type(res.delete([1, 2]).edf, float)
assert_type(res.get_prediction({"wind": [3.0]}).conf_int(), pd.DataFrame)
assert_type(res.jackknife(groups=data["wind"]).cov, pd.DataFrame)
assert_type(res.summary().tables[0], results.Table)

ridge = penreg.Ridge(data["ozone"], np.ones((111, 2)))
assert_type(ridge.fit(lam="gcv").lam, float)
assert_type(ridge.fit(0.1).model, penreg.Ridge)
assert_type(ridge.path([1, 2]).criteria, pd.DataFrame)
assert_type(
    penreg.smoothing_spline("ozone ~ wind", data).fit().predict(3, 1), pd.Series
)
assert_type(penreg.compare({"a": res, "b": ridge.fit()}), results.Summary)

# Each of these must be an error, or its comment is one.
res.get_influence().cook  # type: ignore[attr-defined]  # noqa: B018
ridge.fit(edf="many")  # type: ignore[arg-type]
