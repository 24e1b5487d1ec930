"""Wei and Kosorok's examples. Cases are numbered from 1, as in the paper."""

import numpy as np
from simulations.local_influence import ridge_example, spline_example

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
