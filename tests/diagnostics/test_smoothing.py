"""Influence on lam, against choosing it again without the row."""

import numpy as np
import pytest
from oracle import dense
from zoo import close, make, table

import penreg


def check_all_rows(build, data, criterion):
    res = build(data).fit(criterion)
    found = res.get_influence().smoothing()
    for label in data.index:
        refit = build(data.drop(label)).fit(criterion)
        assert abs(found.edf[label] - refit.edf) < 1e-3
    return res, found


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.parametrize("kind", ["penalized", "spline", "thin_plate"])
def test_closed_forms_equal_refits(kind, criterion):
    def build(data):
        return make(kind, data, weights="w")

    data = table(30)
    _, found = check_all_rows(build, data, criterion)
    close(found.lam["r4"], build(data.drop("r4")).fit(criterion).lam, 1e-5)


def test_ridge_holds_its_scaling(gnp):
    res = penreg.ridge("log(GNP) ~ .", gnp).fit()
    q = res.penalty_matrix / res.lam
    found = res.get_influence().smoothing()
    for label in gnp.index:
        refit = penreg.penalized("log(GNP) ~ .", gnp.drop(label), q).fit()
        assert abs(found.edf[label] - refit.edf) < 1e-3


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_a_row_that_moves_lam_to_another_valley(seed):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, 40)
    y = 2 * x + 0.25 * np.sin(30 * x) + rng.normal(0, 0.3, 40)
    data = table().assign(x=x, y=y)
    res, found = check_all_rows(lambda d: make("spline", d), data, "gcv")
    assert (found.edf - res.edf).abs().max() > 8
    assert "lam rests on single rows" in str(res.summary())


def test_band_width_ratio():
    data = table()
    res = make("spline", data).fit()
    found = res.get_influence().smoothing(["r7"]).iloc[0]

    def mean_variance(fit):
        return fit.scale * np.diag(fit.x @ fit.inverse @ fit.x.T).mean()

    reduced = dense(res.model.fit(found.lam)).without(7)
    expected = np.sqrt(mean_variance(reduced) / mean_variance(dense(res)))
    close(found.band_width_ratio, expected, 1e-7)


@pytest.mark.parametrize("kind", ["gam", "poisson"])
def test_other_models_refit_the_rows_asked_for(kind):
    res = make(kind).fit()
    found = res.get_influence().smoothing(["r3", "r9"])
    assert list(found.columns) == ["lam[s(x)]", "lam[s(z)]", "edf", "band_width_ratio"]
    close(
        found.edf["r9"], res.model.fit(list(found.iloc[1, :2])).delete("r9").edf, 1e-6
    )
    # A zero weight also moves the knots a little, so this is only near.
    weights = np.arange(40) != 9
    assert abs(found.edf["r9"] - make(kind, weights=weights).fit().edf) < 0.1


def test_leave_one_out_refits():
    res = make("spline").fit("loocv")
    refit = make("spline", table().drop("r3")).fit("loocv")
    close(res.get_influence().smoothing("r3").edf, refit.edf, 1e-7)


def test_a_given_lam_cannot_be_chosen_again():
    with pytest.raises(penreg.errors.NotDefinedError, match="not chosen"):
        make("spline").fit(1).get_influence().smoothing()


def test_a_linear_model_refits_by_leave_one_out():
    res = make("penalized").fit("loocv")
    refit = make("penalized", table().drop("r3")).fit("loocv")
    close(res.get_influence().smoothing("r3").edf, refit.edf, 1e-7)
