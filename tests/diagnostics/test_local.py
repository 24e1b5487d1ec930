"""Local influence, against the dense eigenproblem and finite differences."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import dense, irls
from scipy import linalg
from scipy.interpolate import BSpline
from zoo import close, every_model, gaussian_models, make, table

import penreg

FAMILIES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def check(found, matrix, metric=None, tolerance=1e-8):
    values, vectors = linalg.eigh(matrix, metric)
    order = np.argsort(-np.abs(values))[:2]
    values, vectors = values[order], vectors[:, order]
    vectors /= np.linalg.norm(vectors, axis=0)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), [0, 1]])
    close(found.eigenvalues, values, tolerance)
    close(found.directions, vectors, tolerance)


@gaussian_models
@pytest.mark.parametrize("metric", ["fit", "cov"])
@pytest.mark.parametrize("n", [40, 80])  # the larger spline goes through Lanczos
def test_directions_solve_the_dense_eigenproblem(kind, metric, n):
    res = make(kind, table(n), weights="w").fit(0.2)
    truth = dense(res)
    scores = truth.x * (truth.w * truth.resid)[:, None]
    if metric == "fit":
        middle = truth.inverse @ truth.gram @ truth.inverse
    else:  # A^-1 V A^-1, with V the inverse of the sampling covariance
        middle = np.linalg.inv(truth.gram) / truth.scale
    check(res.get_influence().local(metric=metric), scores @ middle @ scores.T)


@pytest.mark.parametrize("metric", ["fit", "cov"])
@pytest.mark.parametrize("term", ["s(z)", ["s(x)[0]", "s(x)[2]"]])
def test_a_term_or_subset_keeps_its_block(metric, term):
    res = make("gam").fit(0.7)
    truth, names = dense(res), res.params.index
    own = names.str.startswith(term) if isinstance(term, str) else names.isin(term)
    moves = (truth.x * truth.resid[:, None] @ truth.inverse)[:, own]
    block = truth.gram[own][:, own]
    if metric == "cov":
        block = np.linalg.inv(truth.covariance("sampling")[own][:, own])
    check(res.get_influence().local(metric=metric, term=term), moves @ block @ moves.T)


def derivatives(statistic, n, h=1e-3):
    unit = h * np.eye(n)
    gradient = np.array([statistic(1 + s) - statistic(1 - s) for s in unit]) / (2 * h)
    hessian = np.empty((n, n))
    for i, j in zip(*np.triu_indices(n), strict=True):
        both, apart = unit[i] + unit[j], unit[i] - unit[j]
        corners = statistic(1 + both) + statistic(1 - both)
        corners -= statistic(1 + apart) + statistic(1 - apart)
        hessian[i, j] = hessian[j, i] = corners / (4 * h * h)
    return gradient, hessian


@pytest.mark.parametrize("kind", ["ridge", "spline", "thin_plate", "gam"])
def test_second_order_directions_of_a_prediction(kind):
    data = table(14)
    res = make(kind, data, weights="w").fit(0.7)
    truth = dense(res)

    def statistic(factor):
        return truth.x[2] @ truth.reweighted(factor).b

    found = res.get_influence().local(contrast=data.iloc[[2]])
    f, hessian = derivatives(statistic, 14)
    check(found, hessian, np.eye(14) + np.outer(f, f), 1e-4)
    expected = [statistic(1 - a * found.directions[0].to_numpy()) for a in (-1, 0.5)]
    close(found.curve([-1, 0.5])[0], expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_other_families_against_finite_differences(family):
    data, family = table(12).eval("y = abs(y) + 0.5"), FAMILIES[family]
    res = penreg.ridge("y ~ x + z", data, family=family, weights="w").fit(0.3)
    x, y, w = res.model.exog, res.model.endog, res.model.weights

    def refit(factor):
        return irls(x, y, w * factor, res.penalty_matrix.to_numpy(), family)

    found = res.get_influence().local(contrast="x")
    f, hessian = derivatives(lambda factor: refit(factor)[1], 12)
    check(found, hessian, np.eye(12) + np.outer(f, f), 1e-4)
    close(
        found.curve([0.7])[0], refit(1 - 0.7 * found.directions[0].to_numpy())[1], 1e-7
    )

    moves = np.array([refit(1 + s) - refit(1 - s) for s in 1e-4 * np.eye(12)]) / 2e-4
    information = x.T * (w * family.weights(res.fittedvalues.to_numpy())) @ x
    check(res.get_influence().local(), moves @ information @ moves.T, None, 1e-6)


@gaussian_models
def test_the_curve_is_the_squared_move_of_the_fit(kind):
    res = make(kind).fit(0.7)
    truth, found = dense(res), res.get_influence().local(1)
    move = truth.b - truth.reweighted(1 - 0.8 * found.directions[0].to_numpy()).b
    close(found.curve([0.8])[0], move @ truth.gram @ move)


@pytest.mark.parametrize("kind", ["ridge", "gam", "poisson"])
def test_estimating_residuals_add_up_to_the_pull_of_the_penalty(kind):
    res = make(kind, weights="w").fit(0.7)
    scores = res.get_influence().estimating_residuals
    close(scores, res.model.exog * (table().w * res.resid).to_numpy()[:, None], 1e-8)
    close(scores.sum(), res.penalty_matrix @ res.params, 1e-7)


def test_a_smooths_norm_uses_its_b_splines_before_centring():
    data = table()
    for res, term, inner in (
        (make("gam").fit(0.7), "s(x)", np.quantile(data.x, np.linspace(0, 1, 8))),
        (make("spline").fit(0.7), None, np.sort(data.x)),
    ):
        rows = BSpline.design_matrix(data.x, np.pad(inner, 3, "edge"), 3).toarray()
        expected = np.linalg.norm(rows, axis=1) * res.resid.abs()
        close(res.get_influence().estimating_residual_norms(term), expected)


@gaussian_models
def test_the_unweighted_metric_and_ones_own(kind):
    res = make(kind, weights="w").fit(0.2)
    truth, found = dense(res), res.get_influence()
    moves = truth.x * (truth.w * truth.resid)[:, None] @ truth.inverse
    check(found.local(metric="design"), moves @ truth.x.T @ truth.x @ moves.T)
    own = np.diag(1.0 + np.arange(len(truth.b)))
    check(found.local(metric=own), moves @ own @ moves.T)
    with pytest.raises(penreg.PenregError, match="semi-definite"):
        found.local(metric=-own)


@gaussian_models
def test_several_statistics_move_fastest_along_their_gradients(kind):
    res = make(kind).fit(0.2)
    truth, rows = dense(res), np.eye(len(res.params))[1:3]

    def statistics(factor):
        return rows @ truth.reweighted(factor).b

    steps = 1e-5 * np.eye(40)
    slopes = np.array([statistics(1 + s) - statistics(1 - s) for s in steps]) / 2e-5
    found = res.get_influence().local(contrast=rows)
    close(found.gradient, slopes, 1e-6)
    close(res.get_influence().local(contrast=rows[0]).gradient, slopes[:, 0], 1e-6)
    check(found, slopes @ slopes.T, tolerance=1e-5)
    close(
        found.curve([0.5])[1].iloc[0],
        statistics(1 - found.directions[1].to_numpy() / 2),
    )


@every_model
def test_the_norms_are_the_row_lengths_of_the_table(kind):
    found = make(kind, weights="w").fit(1).get_influence()
    lengths = np.linalg.norm(found.estimating_residual_table(), axis=1)
    close(found.estimating_residual_norms(), lengths)


def test_the_b_splines_of_a_smooth_share_out_the_residual():
    res = make("gam").fit(1)
    own = res.get_influence().estimating_residual_table("s(x)")
    close(own.sum(axis=1), res.resid)
    assert own.shape[1] == 10
    assert (own != 0).sum(axis=1).max() == 4
