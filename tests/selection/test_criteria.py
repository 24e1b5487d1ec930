"""The criteria against their definitions, and the searches against fine grids."""

import numpy as np
import pandas as pd
import pytest
from oracle import dense
from zoo import close, every_model, gaussian_models, make, table

import penreg
from penreg._selection import criteria, search

every_criterion = pytest.mark.parametrize(
    "criterion", [criteria.Reml, criteria.Gcv, criteria.Cp]
)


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


def least_squares(kind, criterion, at):
    """A criterion of least squares; for a likelihood, that of its working model."""
    point = criterion(make(kind)._engine.deviance, at)
    return point if kind == "gam" else point.working


@every_criterion
@pytest.mark.parametrize("kind", ["gam", "poisson"])
def test_the_hessian_of_least_squares_is_exact(kind, criterion):
    point = least_squares(kind, criterion, np.array([-1.0, 2.0]))
    close(point.search_hessian(), criteria.Criterion.hessian(point), 1e-3)


@every_criterion
def test_the_working_model_has_the_exact_gradient(criterion):
    point = criterion(make("poisson")._engine.deviance, np.array([-1.0, 2.0]))
    close(point.working.gradient, point.gradient, 1e-6)


@every_criterion
@pytest.mark.parametrize("kind", ["gam", "poisson"])
@pytest.mark.parametrize("moving", [[True, False], [False, True], [True, True]])
def test_a_line_in_closed_form_agrees_with_refits(kind, criterion, moving):
    point = least_squares(kind, criterion, np.array([-1.0, 2.0]))
    shifts, moving = np.linspace(-15, 15, 7), np.array(moving)
    refits = [point.moved(point.log_lam + s * moving).value for s in shifts]
    close(point.along(moving, shifts), refits, 1e-7)


@pytest.mark.parametrize("kind", ["gam", "poisson"])
def test_several_lams_by_leave_one_out(kind):
    model = make(kind)
    unit = model.fit().lam
    assert model.fit("loocv").press != model.fit(unit).press
    if kind == "gam":
        best = model.fit("loocv")
        for factor in ([1.2, 1], [0.8, 1], [1, 1.2], [1, 0.8]):
            assert model.fit(best.lam * factor).press >= best.press


def two_scales(family, seed):
    """A slow wave and a faint quick one, which either of two lams may suit best."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, 150))
    mean = 1.5 * np.sin(3 * x) + 0.45 * np.sin(28 * x) + z
    y = rng.poisson(np.exp(mean / 2 + 1)) if family else rng.normal(mean, 0.7)
    data = pd.DataFrame({"x": x, "z": z, "y": y})
    return penreg.gam("y ~ s(x, k=20) + s(z, k=5)", data, family=family)


@pytest.mark.parametrize(
    "family, criterion, seed",
    [
        (None, "reml", 2),
        (None, "reml", 3),
        (None, "gcv", 15),
        (None, "gcv", 18),
        ("poisson", "reml", 0),
        ("poisson", "reml", 5),
        ("poisson", "gcv", 1),
        ("poisson", "gcv", 10),
    ],
)
def test_the_deeper_of_two_valleys_is_found(family, criterion, seed):
    engine = two_scales(family, seed)._engine
    kind = getattr(criteria, criterion.title())
    found = kind(engine.deviance, np.log(engine.choose(criterion).lam))
    line = [found.moved(np.r_[t, found.log_lam[1]]).value for t in np.r_[-14:4:0.5]]
    assert (np.diff(np.sign(np.diff(line))) > 0).sum() == 2
    assert found.value <= min(line) + 1e-9


def test_a_valley_that_the_working_model_hides_is_found():
    formula = "I(Kyphosis == 'present') ~ s(Age) + s(Start) + s(Number, k=5)"
    model = penreg.gam(formula, penreg.datasets.load("kyphosis"), family="binomial")
    deviance = model._engine.deviance
    found = criteria.Gcv(deviance, np.log(model._engine.choose("gcv").lam))
    nearer = search.choose(deviance, "gcv", np.full(3, np.nan), np.exp([9, -8, 2]))
    assert nearer.converged
    assert found.value < criteria.Gcv(deviance, np.log(nearer.lam)).value - 10


def test_a_hidden_valley_of_one_lam_is_found():
    rng = np.random.default_rng(75)
    d = pd.DataFrame(rng.gamma(2, size=(300, 3)).round(1), columns=list("abc"))
    mean = 2 * np.sin(2 * d.a) * (d.a > 2.5) + d.b - d.c - 1
    d["y"] = rng.logistic(size=300) < mean
    model = penreg.gam("y ~ s(a) + s(b) + s(c)", d, family="binomial")
    res = model.fit()
    line = [
        model.fit([v, *res.lam[1:]]).reml_score for v in np.geomspace(1e-4, 1e8, 25)
    ]
    assert res.reml_score <= min(line) + 1e-9
    assert (np.diff(np.sign(np.diff(line))) > 0).any()
    assert res.reml_score < line[-1] - 1


def test_a_straight_term_reaches_its_bound_in_few_steps(monkeypatch):
    engine, solves = two_scales(None, 0)._engine, []
    solve = engine.deviance.solve
    monkeypatch.setattr(
        engine.deviance, "solve", lambda *given: solves.append(1) or solve(*given)
    )
    choice = search.choose(engine.deviance, "reml", np.full(2, np.nan), np.ones(2) / 99)
    close(np.log(choice.lam[1]), search.log_ranges(engine.deviance)[1][1])
    assert choice.edge == 1 and len(solves) < 15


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
