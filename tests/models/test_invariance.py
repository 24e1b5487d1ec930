"""What must not change a fit: row order, units, origins and the size of weights."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import close, every_model, gaussian_models, influence, make, same_fit, table

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
few = settings(max_examples=6)
seeds = st.integers(0, 10**6)


def same_diagnostics(kind, a, b, tolerance, criterion=None):
    a, b = (make(kind, d, weights="w").fit(criterion) for d in (a, b))
    close(a.edf, b.edf, tolerance)
    close(influence(a), influence(b).loc[a.resid.index], tolerance)


@gaussian_models
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.parametrize(
    "change",
    [
        "x = x * 1e-6\nz = z * 1e-6",
        "x = x * 1e6\nz = z * 1e6",
        "x = x + 1.7e9",
        "y = y + 1e9",
        "y = y * 1e-9",
        "w = w * 1e9",
    ],
)
def test_units_and_origins(kind, change, criterion):
    # On a binary grid, the shifts lose none of the data's digits.
    data = (table().drop(columns="g") * 1024).round() / 1024
    same_diagnostics(kind, data.eval(change), data, 1e-6, criterion)


@every_model
@few
@given(seed=seeds)
def test_row_order(kind, seed):
    data = table(seed=seed)
    same_diagnostics(kind, data.sample(frac=1, random_state=seed), data, 1e-5, "reml")


@every_model
@few
@given(seed=seeds, power=st.floats(-8, 8))
def test_any_unit(kind, seed, power):
    data = table(seed=seed)
    scaled = data.assign(x=data.x * 10**power, z=data.z * 10**power)
    same_diagnostics(kind, scaled, data, 1e-5, "reml")


@pytest.mark.parametrize(
    "kind", ["ridge", "penalized", "spline", "thin_plate", "gam", "poisson"]
)
@few
@given(seed=seeds)
def test_whole_weights_are_repeated_rows(kind, seed):
    data, counts = table(seed=seed), np.random.default_rng(seed).integers(1, 4, 40)
    weighted = make(kind, data, weights=counts).fit(0.5)
    repeated = make(kind, data.iloc[np.arange(40).repeat(counts)]).fit(0.5)
    close(weighted.fittedvalues, repeated.predict(data), 1e-8)
    close(weighted.edf, repeated.edf, 1e-8)


@every_model
def test_the_reported_lam_or_edf_gives_the_same_fit(kind):
    res = make(kind).fit()
    same_fit(make(kind).fit(res.lam), res)
    same_fit(make(kind).fit(edf=res.edf), res, 1e-6)


def test_the_estimating_norms_of_ridge_do_not_depend_on_units(gnp):
    other = gnp.assign(PHYS=gnp.PHYS / 1000, DENS=gnp.DENS / 1000 + 7)
    a, b = (
        penreg.ridge("log(GNP) ~ .", d).fit(0.08).get_influence() for d in (gnp, other)
    )
    close(a.estimating_residual_norms(), b.estimating_residual_norms())
