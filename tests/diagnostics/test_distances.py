"""Kim's curves and distances, each against its definition."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import dense
from zoo import close, gaussian_models, make, table

import penreg


@pytest.mark.parametrize("kind", ["ridge", "penalized", "gam", "low_rank"])
def test_distances(kind):
    res = make(kind, weights="w").fit(0.7)
    truth, found = dense(res), res.get_influence().distances()
    plain, (n, p) = replace(truth, root=0 * truth.root), truth.x.shape
    unit = truth.covariance("sampling") / truth.scale
    moves, x = truth.dfbeta, truth.x
    scales = np.array([fit.scale for fit in plain.deleted])
    kuh = (x * moves).sum(axis=1) / np.sqrt(scales * np.diag(x @ unit @ x.T))
    close(found.welsch_kuh, kuh)
    close(found.welsch, kuh * np.sqrt(1 - np.diag(truth.hat)))
    close(found.modified_cook, kuh * np.sqrt((n - p) / p))
    close(found.cook_fit, np.diag(moves @ truth.gram @ moves.T) / (p * plain.scale))
    metric = np.linalg.inv(truth.inverse) @ plain.inverse @ np.linalg.inv(truth.inverse)
    close(found.cook_cov, np.diag(moves @ metric @ moves.T) / (p * plain.scale), 1e-8)


@gaussian_models
def test_influence_curves(kind):
    res = make(kind, weights="w").fit(0.7)
    truth, found, n = dense(res), res.get_influence(), 40
    close(found.influence_curve("sample"), (n - 1) * truth.dfbeta)
    close(found.influence_curve("sensitivity"), n * truth.dfbeta)

    def towards(i, start):
        """The derivative as the distribution `start` moves towards row i."""
        step = 1e-6 * (start.sum() * np.eye(n)[i] - start)
        b = [truth.reweighted(start + k * step).b for k in range(3)]
        return (4 * b[1] - 3 * b[0] - b[2]) / 2e-6

    for name, starts in (("empirical", np.ones((n, n))), ("deleted", 1 - np.eye(n))):
        expected = [towards(i, start) for i, start in enumerate(starts)]
        close(found.influence_curve(name), expected, 1e-5)


def test_measures_that_need_least_squares_say_so():
    rng = np.random.default_rng(0)
    wide = penreg.Ridge(rng.normal(size=8), rng.normal(size=(8, 20))).fit(1)
    for res in (wide, make("spline").fit(), make("poisson").fit()):
        with pytest.raises(penreg.errors.NotDefinedError, match=r"least.squares"):
            res.get_influence().distances()
    with pytest.raises(penreg.errors.NotDefinedError, match="more rows than columns"):
        wide.visual_reregression()


@gaussian_models
def test_a_statistic_along_the_path(kind):
    model = make(kind, table())
    path = model.path(edf=[2.5 if kind in ("ridge", "penalized") else 5])
    res = model.fit(edf=path.criteria.edf.iloc[0])
    expected = res.get_influence().summary_frame()
    close(path.influence("dffits").iloc[:, 0], expected.dffits, 1e-8)
    close(path.params.iloc[0], res.params, 1e-8)


def test_influence_can_grow_with_shrinkage(gnp):
    path = penreg.ridge("log(GNP) ~ .", gnp).path([0, 1])
    grown = path.influence("cooks_d").loc["United States"]
    assert grown[1] > 2 * grown[0]


def test_kims_residuals_and_general_distance():
    model = make("ridge", weights="w")
    res = model.fit(0.5)
    truth, plain, found = dense(res), dense(model.fit(0)), res.get_influence()
    resid = np.sqrt(truth.w) * truth.resid / np.sqrt(1 - np.diag(plain.hat))
    deleted = np.array([fit.scale for fit in plain.deleted])
    close(found.distances().standard_resid, resid / np.sqrt(plain.scale))
    close(found.distances().student_resid, resid / np.sqrt(deleted))
    moves = 39 * truth.dfbeta
    squares = np.einsum("ij,jk,ik->i", moves, truth.gram, moves)
    close(found.distance(truth.gram, deleted), squares / deleted)
    close(
        found.distance(truth.gram, 39**2 * 3 * plain.scale), found.distances().cook_fit
    )
