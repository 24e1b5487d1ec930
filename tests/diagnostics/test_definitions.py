"""Statistics from their definitions, where a penalty, weights or a family matter.

At lam = 0 the edf is the rank and all covariances agree, so a comparison with least
squares cannot tell them apart.
"""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracle import Dense, dense, root_of
from scipy import linalg, stats
from zoo import close, gaussian_models, make, table

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def counts(n=40):
    return table(n).eval("y = (4 * abs(y)) // 1")


def working(res):
    """The last weighted least-squares step of a Poisson fit."""
    x, mu = res.model.exog, res.fittedvalues.to_numpy()
    z = np.log(mu) + res.model.endog / mu - 1
    return Dense(x, z, mu, root_of(res.penalty_matrix.to_numpy()))


@gaussian_models
def test_the_measures_of_fit_count_the_edf(kind):
    res = make(kind, weights="w").fit(0.7)
    truth = dense(res)
    y, w, edf = truth.y, truth.w, truth.edf
    rss, total = w @ truth.resid**2, w @ (y - np.average(y, weights=w)) ** 2
    llf = stats.norm.logpdf(truth.resid, scale=np.sqrt(rss / 40 / w)).sum()
    close(res.df_model, edf - 1)
    close(res.rsquared, 1 - rss / total)
    close(res.rsquared_adj, 1 - truth.scale / (total / 39))
    close(res.aic, 2 * edf - 2 * llf)
    close(res.bic, np.log(40) * edf - 2 * llf)


def test_without_a_constant_r_squared_is_uncentred():
    ours = penreg.ridge("y ~ 0 + x + z", table()).fit(0)
    theirs = smf.ols("y ~ 0 + x + z", table()).fit()
    for name in ("rsquared", "rsquared_adj", "df_model"):
        close(getattr(ours, name), getattr(theirs, name))


def test_a_familys_sums_of_squares_are_those_of_statsmodels():
    ours = penreg.ridge("y ~ x + z", counts(), family="poisson").fit(0)
    theirs = smf.glm("y ~ x + z", counts(), family=sm.families.Poisson()).fit(tol=1e-13)
    close(ours.ssr, theirs.pearson_chi2, 1e-7)
    close(ours.rsquared, 1 - theirs.deviance / theirs.null_deviance, 1e-7)


def test_the_reml_score_is_the_likelihood_of_a_mixed_model():
    data = table()
    res = penreg.penalized("y ~ x + z", data, {"z": 1}, weights="w").fit(30)
    x, y = np.column_stack([np.ones(40), data.x]), data.y.to_numpy()
    cov = np.diag(1 / data.w) + np.outer(data.z, data.z) / 30
    contrasts = linalg.null_space(x.T)
    errors, cov = y @ contrasts, contrasts.T @ cov @ contrasts
    scale = errors @ np.linalg.solve(cov, errors) / 38
    llf = stats.multivariate_normal(cov=scale * cov).logpdf(errors)
    close(res.reml_score, np.linalg.slogdet(x.T @ x)[1] / 2 - llf)


@gaussian_models
def test_tail_areas_count_the_edf(kind):
    res = make(kind, weights="w").fit(0.7)
    truth = dense(res)
    df, rows = 40 - truth.edf, truth.table()
    t = truth.b / np.sqrt(np.diag(truth.covariance("bayes")))
    close(res.pvalues / stats.t.sf(abs(t), df), 2, 1e-6)
    tails = stats.f.sf(rows.cooks_d, truth.edf, df)
    close(res.get_influence().cooks_distance[1], tails)
    without = [39 - fit.edf for fit in truth.deleted]
    close(res.outlier_test().unadj_p, 2 * stats.t.sf(abs(rows.student_resid), without))


def test_the_outlier_test_of_counts_is_a_mid_p_tail():
    res = penreg.ridge("y ~ x + z", counts(), family="poisson").fit(0.5)
    step, y = working(res), res.model.endog
    without = stats.poisson(np.exp((step.x * (step.b - step.dfbeta)).sum(axis=1)))
    z = stats.norm.ppf(without.cdf(y) - without.pmf(y) / 2)
    z *= np.sqrt(1 - np.diag(step.hat))
    close(res.outlier_test().unadj_p, 2 * stats.norm.sf(abs(z)), 1e-7)


def test_vif_is_a_ratio_of_sampling_variances():
    data = table().eval("u = x + z / 4")
    res = penreg.ridge("y ~ x + u", data, weights="w").fit(0.1)
    truth = dense(res)
    x = truth.x[:, 1:] - np.average(truth.x[:, 1:], axis=0, weights=truth.w)
    alone = truth.scale / (truth.w @ x**2)
    close(res.vif, np.diag(truth.covariance("sampling"))[1:] / alone)


def test_concurvity_beside_a_random_effect():
    res = penreg.gam("y ~ s(x) + s(z) + s(g, bs='re')", table(80)).fit(1)
    own = res.params.index.str.startswith("s(x)")
    x, others = res.model.exog[:, own], res.model.exog[:, ~own]
    mimicked = others @ np.linalg.lstsq(others, x, rcond=1e-10)[0]
    found = res.concurvity().loc["s(x)"]
    close(found.worst, np.cos(linalg.subspace_angles(x, others).min()) ** 2)
    close(found.estimate, np.square(mimicked).sum() / np.square(x).sum())


def test_an_ordinary_term_gets_walds_f():
    res = penreg.gam("y ~ g + s(x)", table(), weights="w").fit(0.7)
    truth, own = dense(res), res.params.index.str.startswith("g[")
    b, cov = truth.b[own], truth.covariance("bayes")[own][:, own]
    f = b @ np.linalg.solve(cov, b) / 2
    close(res.term_tests().loc["g"], [2, f, stats.f.sf(f, 2, 40 - truth.edf)])


def test_a_slope_bends_about_its_mean():
    res = penreg.gam("y ~ z + s(x)", table(), weights="w").fit(0.7)
    truth, j = dense(res), res.params.index.get_loc("z")
    z = truth.x[:, j] - np.average(truth.x[:, j], weights=truth.w)
    moved = truth.dfbeta[:, j] ** 2 * (truth.w @ z**2)
    close(res.get_influence().by_term()["z"], moved / truth.scale)


def test_a_terms_band_is_its_t_interval():
    res = make("gam").fit(0.7)
    found = res.partial_effect("s(x)", alpha=0.2)
    reach = stats.t.ppf(0.9, 40 - dense(res).edf) * found.mean_se
    close(found.mean_ci_upper, found["mean"] + reach)
    close(found.mean_ci_lower, found["mean"] - reach)


def multiple(band):
    return ((band.mean_ci_upper - band["mean"]) / band.mean_se).to_numpy()


def test_a_simultaneous_band_holds_its_share_of_posterior_curves():
    res = penreg.gam("y ~ s(x, k=20)", counts(100), family="poisson").fit(30)
    step, own = working(res), res.params.index.str.startswith("s(x)")
    root = step.x[:, own] @ np.linalg.cholesky(step.inverse[own][:, own])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    curves = np.random.default_rng(1).normal(size=(40_000, own.sum())) @ root.T
    band = res.partial_effect("s(x)", alpha=0.1, simultaneous=True)
    held = (abs(curves) < multiple(band)).all(axis=1).mean()
    assert held == pytest.approx(0.9, abs=0.01)  # three errors of the two simulations


def test_a_jackknifes_band_counts_the_rows_behind_its_errors():
    model, new = make("gam", table(100)), table(100).iloc[:30]
    plain, robust = (
        multiple(
            model.fit(0.1, cov_type=kind)
            .get_prediction(new)
            .summary_frame(simultaneous=True)
        )
        for kind in ("bayes", "jackknife")
    )
    truth = dense(model.fit(0.1))
    squares = truth.hat[:30] ** 2
    rows = 1 / np.mean((squares**2).sum(axis=1) / squares.sum(axis=1) ** 2)
    close(robust, stats.t.isf(stats.t.sf(plain, 100 - truth.edf), 2.5 * rows), 1e-7)


def test_flags_turn_at_their_cutoffs():
    """Heavy tails in many small samples put rows just either side of each cutoff."""
    rng, n = np.random.default_rng(0), 20
    for _ in range(60):
        x = np.column_stack([np.ones(n), rng.standard_t(3, (n, 2))])
        res = penreg.Ridge(rng.standard_t(3, n), x).fit(0.1)
        found, edf = res.get_influence(), res.edf
        rows, tau = found.summary_frame(False).abs(), n - 1 - found.edf_not_obsi
        first, second = found.flags("eubank-gunst"), found.flags("lee-cho-jung")
        usual = rows.fvaratio.between(1 - 3 / tau, 1 + 2 * (n - tau) / tau)
        assert (first.fvaratio != usual).all()
        for flags, name, cutoff in (
            (first, "hat_diag", 2 * edf / n),
            (first, "student_resid", stats.t.ppf(0.975, tau)),
            (first, "dffits", 2 * np.sqrt(edf / n)),
            (first, "cooks_d", stats.f.ppf(0.1, edf, n - edf)),
            (second, "hat_diag", (2 * edf + 1) / n),
            (second, "dffits_internal", 2 * np.sqrt(edf / (n - edf))),
        ):
            assert (flags[name] == (rows[name] > cutoff)).all(), name


def test_the_reregression_table():
    res = make("ridge", weights="w").fit(0.7)
    truth, plain = dense(res), dense(res.model.fit(0))
    found, w = res.visual_reregression().frame, truth.w
    for name, v in (("composite", truth.x @ truth.b), ("response", truth.y)):
        centred = v - np.average(v, weights=w)
        close(
            found[name], centred / np.sqrt(np.average(centred**2, weights=w) * 40 / 39)
        )
    fitted, left = (np.diag(m @ m) for m in (truth.hat, np.eye(40) - truth.hat))
    resid = np.sqrt(w) * truth.resid / np.sqrt(plain.scale * left)
    close(found.leverage_ratio, fitted / left)
    close(found.standard_resid, resid)
    close(found.cooks_d, fitted / left * resid**2 / 3)


def test_a_groups_size_and_leverage_are_sums_over_its_rows():
    res = make("gam", weights="w").fit(0.7)
    groups = table().assign(h=np.diag(dense(res).hat)).groupby("g").h
    found = res.get_influence().by_group("g")
    close(found["size"], groups.size())
    close(found.leverage, groups.sum())


def test_a_set_of_outliers_has_its_cooks_distance():
    res = make("ridge", weights="w").fit(0.7)
    worst = res.get_influence().worst_sets(2, by="outlier").iloc[0]
    truth = dense(res)
    move = truth.b - truth.without(table().index.get_indexer(list(worst.rows))).b
    squares = move @ np.linalg.solve(truth.inverse, move)
    close(worst.cooks_d, squares / (truth.edf * truth.scale))


def test_the_band_width_ratio_of_a_refit():
    res = make("gam").fit()
    found = res.get_influence().smoothing("r7").iloc[0]
    fits = dense(res.model.fit(list(found.iloc[:2]))).without(7), dense(res)
    after, before = (np.trace(f.x @ f.covariance("bayes") @ f.x.T) for f in fits)
    close(found.band_width_ratio, np.sqrt(after / before), 1e-6)


def test_the_jackknifes_table():
    res = make("ridge", weights="w").fit(0.7)
    truth = dense(res)
    pseudovalues = truth.b + 39 * truth.dfbeta
    mean, se = pseudovalues.mean(axis=0), stats.sem(pseudovalues)
    ends = stats.t.interval(0.9, 39, truth.b, se)
    expected = [truth.b, mean, truth.b - mean, se, *ends, np.full(len(se), 39)]
    close(res.jackknife().summary_frame(0.1).T, expected)


def test_a_deleted_fit_with_lam_chosen_again():
    gone = make("penalized").fit().delete(["r2", "r7"], reselect=True)
    truth = dense(make("penalized", table().drop(["r2", "r7"])).fit())
    close(gone.params, truth.b, 1e-6)
    close([gone.edf, gone.scale], [truth.edf, truth.scale], 1e-6)
    se = np.sqrt(np.diag(truth.covariance("bayes")))
    close(
        gone.conf_int(0.1).T, stats.t.interval(0.9, 38 - truth.edf, truth.b, se), 1e-6
    )


def test_the_local_curve_of_a_prediction_includes_the_offset():
    data = table()
    res = penreg.ridge("y ~ x + offset(w)", data).fit(0.7)
    found = res.get_influence().local(contrast=data.iloc[[2]]).curve([0])
    close(
        found, res.params["Intercept"] + res.params["x"] * data.x["r2"] + data.w["r2"]
    )


def test_the_extent_and_the_deleted_deviance_along_a_path():
    model = penreg.ridge("y ~ x + z", counts(), family="poisson")
    found, step = model.path([0.5]).criteria, working(model.fit(0.5))
    without = np.exp((step.x * (step.b - step.dfbeta)).sum(axis=1))
    close(found.extent, 3 - step.edf, 1e-7)
    close(found.loocv, sm.families.Poisson().deviance(model.endog, without) / 40, 1e-7)
