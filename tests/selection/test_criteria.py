"""The criteria against their definitions, and the searches against fine grids."""

import numpy as np
import pytest
from oracle import dense
from zoo import close, every_model, gaussian_models, make, table

import penreg
from penreg._selection import criteria


def restricted(fit):
    """-2 log likelihood of the error contrasts, up to a constant."""
    penalty = fit.root.T @ fit.root
    values = np.linalg.svd(fit.root, compute_uv=False) ** 2
    values = values[values > 1e-14 * values[0]]
    df = len(fit.y) - len(penalty) + len(values)
    squares = fit.w @ fit.resid**2 + fit.b @ penalty @ fit.b
    log_det = -np.linalg.slogdet(fit.inverse)[1]
    return df * np.log(squares) + log_det - np.log(values).sum()


@gaussian_models
def test_the_path_holds_each_criterion(kind):
    model, lams = make(kind, weights="w"), np.array([0.03, 0.7, 40])
    found = model.path(lams).criteria
    unit = model.fit().lam if kind == "gam" else 1
    fits = [dense(model.fit(lam * unit)) for lam in lams]
    close(found.edf, [f.edf for f in fits])
    close(found.gcv, [40 * f.scale / (40 - f.edf) for f in fits])
    errors = [
        [d.resid[i] ** 2 for i, d in enumerate(f.deleted)] @ f.w / 40 for f in fits
    ]
    close(found.loocv, errors)
    close(np.diff(found.reml), np.diff([restricted(f) for f in fits]), 1e-8)


@pytest.mark.parametrize("kind", ["ridge", "penalized", "spline", "thin_plate"])
@pytest.mark.parametrize("criterion", ["gcv", "loocv", "reml"])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_is_global(kind, criterion, seed):
    data = table(seed=seed).eval("y = y + 0.4 * sin(9 * x)")  # two scales, two valleys
    model = make(kind, data)
    lams = [model.fit(criterion).lam, *np.geomspace(1e-9, 1e7, 400)]
    values = model.path(lams).criteria[criterion].to_numpy()
    assert values[0] <= values[1:].min() + 1e-9 * abs(values[0])


@pytest.mark.parametrize("kind", ["gam", "poisson"])
@pytest.mark.parametrize("criterion", [criteria.Reml, criteria.Gcv])
def test_analytic_gradients(kind, criterion):
    deviance, at = make(kind)._engine.deviance, np.array([-1.0, 2.0])
    steps = [
        [criterion(deviance, at + s * h).value for s in (1, -1)]
        for h in 1e-4 * np.eye(2)
    ]
    close(
        criterion(deviance, at).gradient, np.subtract(*np.transpose(steps)) / 2e-4, 1e-6
    )


def test_the_gaussian_reml_hessian_is_exact():
    point = criteria.Reml(make("gam")._engine.deviance, np.array([-1.0, 2.0]))
    close(point.hessian(), criteria.Criterion.hessian(point), 1e-3)


@pytest.mark.parametrize("kind", ["gam", "poisson"])
def test_several_lams_by_leave_one_out(kind):
    model = make(kind)
    unit = model.fit().lam
    assert model.fit("loocv").press != model.fit(unit).press
    if kind == "gam":
        best = model.fit("loocv")
        for factor in ([1.2, 1], [0.8, 1], [1, 1.2], [1, 0.8]):
            assert model.fit(best.lam * factor).press >= best.press


def test_the_route_for_many_rows_finds_the_same_lams(monkeypatch):
    data = table(600)
    expected = make("poisson", data).fit()
    monkeypatch.setattr("penreg._fitting.irls.Irls.large", True)
    close(make("poisson", data).fit().lam / expected.lam, 1, 1e-4)


def test_random_x_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    y = np.sin(6 * x) + rng.normal(0, 0.3, 2000)
    edfs = [penreg.SmoothingSpline(y, x * unit).fit().edf for unit in (1, 1e-9, 1e9)]
    close(edfs, edfs[0], 1e-7)
    assert 5 < edfs[0] < 15


@every_model
def test_cp_is_least_where_it_is_chosen(kind):
    model = make(kind, weights="w")
    res = model.fit("cp")
    scale = model.fit(
        "reml" if kind in ("spline", "thin_plate", "poisson") else 0
    ).scale

    def cp(fit):
        return fit.deviance / scale + 2 * fit.edf

    assert all(cp(res) <= cp(model.fit(res.lam * k)) + 1e-6 for k in (0.1, 0.9, 1.1, 9))
