"""Every closed form for one deleted row, against refits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense
from scipy import stats
from zoo import close, gaussian_models, make, table

import penreg


def check_against_refits(res):
    found, truth = res.get_influence(), dense(res)
    frame, refits = found.summary_frame(), truth.deleted
    assert found.exact
    close(res.params, truth.b)
    close([res.edf, res.scale], [truth.edf, truth.scale])
    for name, values in truth.table().items():
        close(frame[name], values)
    scales = np.array([fit.scale for fit in refits])
    close(found.sigma2_not_obsi, scales)
    close(found.edf_not_obsi, [fit.edf for fit in refits])
    close(found.resid_press, [fit.resid[i] for i, fit in enumerate(refits)])
    close(found.params_not_obsi, [fit.b for fit in refits])
    close(found.dfbeta, truth.dfbeta)
    errors = np.sqrt(np.outer(scales, np.diag(truth.inverse)))
    close(found.dfbetas, truth.dfbeta / errors)
    close(res.press, truth.w @ found.resid_press**2)


@gaussian_models
def test_every_model_equals_its_refits(kind):
    data = table()
    data.iloc[:4, :2] = data.iloc[4:8, :2].to_numpy()  # ties
    check_against_refits(make(kind, data, weights="w").fit(lam=0.7))


@given(
    seed=st.integers(0, 10**6),
    p=st.sampled_from([2, 6, 14, 15, 30]),
    free=st.integers(0, 3),
    lam=st.sampled_from([0.05, 1.0, 300.0]),
)
def test_random_problems_with_weights_singular_penalties_and_wide_designs(
    seed, p, free, lam
):
    rng = np.random.default_rng(seed)
    x, half = rng.normal(size=(15, p)), rng.normal(size=(max(p - free, 1), p))
    y, w = x[:, 0] + rng.normal(size=15), rng.uniform(0.2, 3, 15)
    model = penreg.PenalizedRegression(y, x, half.T @ half, weights=w)
    check_against_refits(model.fit(lam))


@pytest.mark.parametrize("scaling", ["correlation", "std", "none"])
@pytest.mark.parametrize("p", [5, 40, 600])
def test_ridge_of_any_width(scaling, p):
    rng = np.random.default_rng(p)
    x = rng.normal(2, size=(12, p)) * rng.uniform(0.5, 3, p)
    x[:, 0] = 1
    y, w = rng.normal(size=12), rng.uniform(0.5, 2, 12)
    check_against_refits(penreg.Ridge(y, x, scaling=scaling, weights=w).fit(p / 10))


def test_a_gross_outlier_keeps_the_digits_of_the_deleted_scale():
    data = table()
    data.loc["r3", "y"] = 1e7
    res = make("ridge", data).fit(0.1)
    close(res.get_influence().sigma2_not_obsi["r3"], dense(res).without(3).scale, 1e-7)


@gaussian_models
@pytest.mark.parametrize("rows", [[3], [0, 7, 21], list(range(0, 40, 2))])
def test_deleting_a_set(kind, rows):
    res = make(kind, weights="w").fit(0.7)
    truth = dense(res)
    found, refit = res.delete([f"r{i}" for i in rows]), truth.without(rows)
    close(found.params, refit.b)
    close(found.fittedvalues, truth.x @ refit.b)
    close(found.predict(table().iloc[:5]), (truth.x @ refit.b)[:5])
    close([found.edf, found.scale], [refit.edf, refit.scale])
    move = truth.b - refit.b
    distance = move @ np.linalg.solve(truth.inverse, move)
    close(found.cooks_distance, distance / (truth.edf * truth.scale))


def test_a_set_that_alone_informs_a_term_is_refused():
    data = table()
    res = penreg.penalized("y ~ g + z", data, {"z": 1}).fit(1)
    with pytest.raises(penreg.errors.IdentifiabilityError, match="'r1', 'r4'"):
        res.delete(data.g == "b")


@gaussian_models
def test_hat_rows_and_leverage_bounds(kind):
    res = make(kind, weights="w").fit(0.7)
    found, truth = res.get_influence(), dense(res)
    root = np.sqrt(truth.w)
    close(found.hat_row("r5"), truth.hat[5] * root / root[5])
    bounds, h = found.leverage_bounds, found.hat_matrix_diag
    assert (bounds.lower <= h).all()
    assert (h <= bounds.upper + 1e-12).all()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_splines_least_leverage_is_that_of_a_polynomial(order):
    res = make("spline", penalty_order=order).fit(0.7)
    q = np.linalg.qr(np.vander(table().x, order))[0]
    close(res.get_influence().leverage_bounds.lower, (q * q).sum(axis=1))


def test_the_upper_bound_shrinks_with_the_least_eigenvalue():
    x, y = table()[["x", "z"]].to_numpy(), table().y.to_numpy()
    bounds = penreg.Ridge(y, x, scaling="none").fit(90).get_influence().leverage_bounds
    least = np.linalg.eigvalsh(np.linalg.inv(x.T @ x))[0]
    close(bounds.upper, np.diag(x @ np.linalg.pinv(x)) / (1 + 90 * least))


def test_flags_follow_the_stated_rules(gnp):
    res = penreg.ridge("log(GNP) ~ .", gnp).fit(0.08)
    found, n, edf = res.get_influence(), 49, res.edf
    frame, tau = found.summary_frame(), n - 1 - found.edf_not_obsi
    common = {
        "cooks_d": frame.cooks_d > stats.f.ppf(0.1, edf, n - edf),
        "fvaratio": ~frame.fvaratio.between(1 - 3 / tau, 1 + 2 * (n - tau) / tau),
    }
    rules = {
        "eubank-gunst": {
            "hat_diag": frame.hat_diag > 2 * edf / n,
            "student_resid": frame.student_resid.abs() > stats.t.ppf(0.975, tau),
            "dffits": frame.dffits.abs() > 2 * np.sqrt(edf / n),
        },
        "lee-cho-jung": {
            "hat_diag": frame.hat_diag > (2 * edf + 1) / n,
            "dffits_internal": frame.dffits_internal.abs()
            > 2 * (edf / (n - edf)) ** 0.5,
        },
    }
    for name, expected in rules.items():
        expected = {key: list(v) for key, v in {**expected, **common}.items()}
        assert found.flags(name).to_dict("list") == expected
    own = found.flags(leverage=0.5, fvaratio=(0, 2.05))
    assert list(own.index[own.hat_diag]) == ["India", "Singapore"]
    assert list(own.index[own.fvaratio]) == ["Singapore"]


def test_influence_by_term_is_the_move_of_each_curve():
    res = make("gam", weights="w").fit([0.5, 3.0])
    truth, found = dense(res), res.get_influence().by_term()
    assert list(found.columns) == ["s(x)", "s(z)"]
    for term in found:
        own = res.params.index.str.startswith(term)
        moves = truth.dfbeta[:, own] @ truth.x[:, own].T
        close(found[term], moves**2 @ truth.w / (truth.scale * res.term_edf[term]))


@gaussian_models
def test_deleting_too_many_rows_is_an_error(kind):
    res = make(kind).fit(0.7)
    with pytest.raises(penreg.errors.IdentifiabilityError):
        res.delete(table().index[0 if kind == "ridge" else 1 :])


def test_a_path_shows_one_coefficients_dfbetas():
    model = make("ridge")
    along = model.path([0.1, 2.0]).influence("dfb_z")
    close(along.iloc[:, 1], model.fit(2.0).get_influence().dfbetas["z"])


@gaussian_models
def test_the_upper_bound_uses_the_largest_penalized_factor(kind):
    model = make(kind, weights="w")
    res, free = model.fit(0.7), round(model.fit(np.inf).edf)
    factor = np.linalg.eigvalsh(dense(res).hat)[-1 - free]
    x = dense(res).x * np.sqrt(model.weights)[:, None]
    low, high = res.get_influence().leverage_bounds.to_numpy().T
    close(high, low + factor * (np.diag(x @ np.linalg.pinv(x)) - low), 1e-7)


@gaussian_models
def test_a_deleted_fit_has_the_errors_of_a_refit(kind):
    res = make(kind, weights="w").fit(0.7)
    gone, truth = res.delete(["r2", "r7"]), dense(res).without([2, 7])
    cov = truth.covariance("bayes")
    close(gone.bse, np.sqrt(np.diag(cov)), 1e-7)
    close(gone.conf_int().mean(axis=1), truth.b, 1e-8)
    close(
        gone.get_prediction().se_mean, np.sqrt(np.diag(truth.x @ cov @ truth.x.T)), 1e-7
    )


@pytest.mark.parametrize("options", [{"lam": 0.3}, {"factors": [0.8, 0.4]}])
def test_a_shaped_penalty_is_held(options):
    res = make("ridge", shape=-1).fit(**options)
    cov = dense(res).without([2, 7]).covariance("bayes")
    close(res.delete(["r2", "r7"]).bse, np.sqrt(np.diag(cov)))


def test_lam_can_be_chosen_again():
    gone = make("spline").fit().delete(["r2", "r7"], reselect=True)
    again = make("spline", table().drop(["r2", "r7"])).fit()
    close(gone.lam, again.lam, 1e-6)
    close(
        gone.get_prediction([2, 5]).conf_int(),
        again.get_prediction([2, 5]).conf_int(),
        1e-6,
    )
    with pytest.raises(penreg.PenregError, match="not chosen"):
        make("spline").fit(1).delete("r2", reselect=True)
