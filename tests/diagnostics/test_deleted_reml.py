"""The lams without each group, against choosing them again by a refit."""

import numpy as np
import pandas as pd
import pytest
from zoo import close, make, shared

import penreg
from penreg.errors import ArgumentError, NotDefinedError

MIXED = "y ~ x + s(g, bs='re') + s(x, g, bs='re')"


def panel(groups=12, size=6, spread=1.0, seed=0):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    a, b = rng.normal(size=(2, groups))
    y = spread * (a[g] + b[g] * x) + np.sin(2 * x) + rng.normal(size=len(x))
    w = rng.uniform(0.5, 2, len(x)) * (np.arange(len(x)) != 3)
    return pd.DataFrame({"y": y, "x": x, "g": [f"g{v}" for v in g], "w": w})


def compare(res, found, by_group):
    """Check each row's lams, edf and scale against those of a refit."""
    errors = {}
    for name, row in found.iterrows():
        refit = res.delete(groups=name, reselect=True) if by_group else None
        refit = refit or res.delete([name], reselect=True)
        inside = refit.lam.to_numpy() < 1e4
        lam = row.iloc[: len(inside)].to_numpy(float)
        assert (lam[~inside] > 1e3).all()
        ratios = [
            *(lam / refit.lam.to_numpy())[inside],
            row.edf / refit.edf,
            row["sd[Residual]"] / refit.scale**0.5,
        ]
        error = np.abs(np.subtract(ratios, 1)).max()
        errors[row.method] = max(errors.get(row.method, 0), error)
    assert errors["iterated"] < 1e-3
    assert errors.get("one step", 0) < 0.05
    assert "refit" not in errors


@pytest.mark.parametrize(
    ("formula", "shape"),
    [
        (MIXED, {}),
        ("y ~ x + s(g, bs='re')", {"size": 20}),
        ("y ~ s(x, sp=2) + s(g, bs='re')", {}),
        ("y ~ s(x, k=6) + g", {}),
        ("y ~ x + s(g, bs='re')", {"spread": 0.0, "seed": 1}),
        ("y ~ x + s(g, bs='re')", {"spread": 0.0, "seed": 2}),
        ("y ~ s(x, k=15) + s(g, bs='re')", {"groups": 250, "size": 4}),
    ],
)
def test_groups_agree_with_refits(formula, shape):
    res = penreg.gam(formula, panel(**shape), weights="w", groups="g").fit("reml")
    found = res.get_influence().smoothing(groups="g", leading=3)
    compare(res, found.nlargest(6, "displacement"), True)
    assert found.attrs["exact"] == (found.method == "iterated").all()


@pytest.mark.parametrize(
    ("name", "formula", "column"),
    [
        (
            "sleepstudy",
            "Reaction ~ Days + s(Subject, bs='re') + s(Days, Subject, bs='re')",
            "Subject",
        ),
        ("Sitka", "size ~ s(Time, k=5) + treat + s(tree, bs='re')", "tree"),
    ],
)
def test_textbook_data(name, formula, column):
    data = shared(f"books/{name}")
    res = penreg.gam(formula, data, groups=column).fit("reml")
    found = res.get_influence().smoothing(groups=column)
    compare(res, found.nlargest(14, "displacement"), True)


def test_rows_with_several_lams():
    res = penreg.gam(MIXED, panel(), weights="w").fit("reml")
    found = res.get_influence().smoothing(leading=3)
    compare(res, found.nlargest(6, "displacement"), False)
    close(found.iloc[3, :2].to_numpy(float), res.lam.to_numpy(), 1e-4)  # no weight


def test_variance_components_are_those_of_the_other_groups():
    data = panel()
    found = penreg.gam(MIXED, data).fit("reml").get_influence().smoothing(groups="g")
    worst = found.displacement.idxmax()
    sd = penreg.gam(MIXED, data[data.g != worst]).fit("reml").variance_components.sd
    close(found.loc[worst, "sd[" + sd.index + "]"].to_numpy(float), sd.to_numpy(), 1e-4)


@pytest.mark.parametrize("kind", ["ridge", "spline", "poisson"])
def test_other_models_refit_and_say_why(kind):
    res, groups = make(kind).fit(), np.arange(40) % 3
    found = res.get_influence().smoothing(groups=groups)
    assert set(found.method) == {"refit"}
    close(found.edf[1], res.delete(groups == 1, reselect=True).edf, 1e-8)
    with pytest.raises(NotDefinedError, match="each deletion is a refit"):
        res.get_influence().smoothing(leading=3)


def test_rows_or_groups():
    with pytest.raises(ArgumentError, match="not both"):
        make("gam").fit().get_influence().smoothing("r1", groups=np.arange(40) % 3)
