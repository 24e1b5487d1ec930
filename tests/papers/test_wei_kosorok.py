"""Wei and Kosorok's examples. Cases are numbered from 1, as in the paper."""

import numpy as np
from simulations.local_influence import ridge_example, spline_example
from zoo import close

import penreg


def largest(values, count):
    return set(values.abs().nlargest(count).index)


def test_the_ridge_example_finds_the_three_gross_rows_and_no_others():
    found = ridge_example(np.random.default_rng(0)).get_influence()
    first = found.local().directions[0]
    assert set(first.index[first.abs() > 0.5]) == {250, 251, 252}
    assert largest(found.estimating_residual_norms(), 3) == {250, 251, 252}


def test_the_spline_example_finds_rows_7_and_8():
    found = spline_example(np.random.default_rng(0)).get_influence()
    assert largest(found.local().directions[0], 2) == {7, 8}
    assert largest(found.estimating_residual_norms(), 2) == {7, 8}


def test_ozone(ozone):
    formula = "cbrt(ozone) ~ s(radiation) + s(wind) + s(temperature)"
    found = (
        penreg.gam(formula, ozone.set_axis(range(1, 112))).fit("gcv").get_influence()
    )
    assert largest(found.estimating_residual_norms(), 4) == {17, 23, 77, 102}
    assert largest(found.local().directions[0], 2) == {17, 77}


def test_ozone_with_regression_splines_is_led_by_17(ozone):
    terms = (f"s({v}, fx=True, k=7)" for v in ("radiation", "wind", "temperature"))
    data = ozone.set_axis(range(1, 112))
    found = penreg.gam("cbrt(ozone) ~ " + " + ".join(terms), data).fit().get_influence()
    assert found.local().directions[0].idxmax() == 17


def test_their_metric_singles_out_one_row_of_kyphosis():
    data = penreg.datasets.load("kyphosis")
    res = penreg.gam("Kyphosis ~ s(Age)", data, family="binomial").fit()
    x, mu = res.model.exog, res.fittedvalues.to_numpy()
    inverse = np.linalg.inv(x.T * mu * (1 - mu) @ x + res.penalty_matrix)
    moves = x * (res.model.endog - mu)[:, None] @ inverse @ x.T
    found = res.get_influence().local(metric="design")
    close(found.eigenvalues, np.linalg.eigvalsh(moves @ moves.T)[:-3:-1], 1e-7)
    assert found.eigenvalues[0].round(2) == 10.13
    assert found.directions[0].max().round(2) == 0.82
    close(res.get_influence().local(metric=x.T @ x).directions, found.directions, 1e-7)
