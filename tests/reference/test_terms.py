"""Each of mgcv's terms: against R's stored fit, against refits, and through a file."""

import functools
from pathlib import Path

import pandas as pd
import pytest
from oracle import dense
from reference import terms
from zoo import close, influence

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
MGCV = pd.read_csv(Path(__file__).with_name("terms.csv"), index_col="case", dtype=str)
every_case = pytest.mark.parametrize("name", terms.CASES)


@functools.cache
def fitted(name):
    return terms.model(name).fit()


@every_case
def test_the_fit_is_mgcvs(name):
    gap, edf, shared = terms.distances(fitted(name), MGCV.loc[name])
    assert gap < 0.1
    assert abs(edf) < 0.02
    assert shared == 5


@every_case
def test_deletion_equals_a_refit(name):
    res = terms.model(name).fit(0.01)
    found = res.get_influence(exact=True).params_not_obsi.iloc[7]
    close(found, res.delete(7).params, 1e-7)
    if "family" not in terms.CASES[name][1]:
        close(found, dense(res).without(7).b, 1e-7)


@every_case
def test_it_saves_and_predicts(name, tmp_path):
    res = fitted(name)
    res.save(tmp_path / "fit")
    again = penreg.load(tmp_path / "fit")
    close(influence(again), influence(res), 1e-7)
    close(again.predict(terms.simulated().iloc[:4]), res.fittedvalues.iloc[:4], 1e-7)
    assert "nan" not in str(res.summary())
