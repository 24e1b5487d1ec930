"""The scores by which `compare` sets fits side by side."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import penreg


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    return pd.DataFrame({"x": x, "y": 1 + rng.poisson(np.exp(2 + x / 3))})


@pytest.mark.parametrize(("family", "error"), [(None, 0.006), ("poisson", 0.1)])
def test_the_leave_one_out_score_is_that_of_refits(data, family, error):
    res = penreg.ridge("y ~ x", data, family=family).fit(0.1)
    mean = np.array([res.delete([i]).predict(data.loc[[i]]).item() for i in data.index])
    sd = np.sqrt(np.mean((data.y - mean) ** 2))
    log = (
        stats.poisson.logpmf(data.y, mean)
        if family
        else stats.norm.logpdf(data.y, mean, sd)
    )
    shown = dict(penreg.compare({"a": res}).tables[0].data)["Leave-one-out score"]
    assert float(shown.split()[0]) == pytest.approx(-2 * log.sum(), abs=error)
    assert ("one-step" in shown) == bool(family)


def test_unlike_fits_are_warned_of(data):
    def beside(formula, rows):
        fits = {"a": penreg.ridge("y ~ x", data[1:]), "b": penreg.ridge(formula, rows)}
        return penreg.compare({name: model.fit(1) for name, model in fits.items()})

    assert "cannot be compared" not in " ".join(beside("y ~ x", data[:0:-1]).notes)
    with pytest.warns(penreg.PenregWarning, match="different rows"):
        beside("y ~ x", data[:-1])
    with pytest.warns(penreg.PenregWarning, match="different responses"):
        assert "different responses" in beside("log(y) ~ x", data[1:]).notes[0]
