"""Tables and plots of regressions that have many dummies."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")
FORMULA = "y ~ C(firm) + C(year) + weak + x"


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(200), 5)
    weak, x, noise = rng.normal(size=(3, 200))
    y = 5 * firm + x + noise
    return pd.DataFrame({"y": y, "firm": firm, "year": year, "weak": weak, "x": x})


@pytest.fixture(scope="module")
def res(panel):
    return penreg.ridge(FORMULA, panel).fit(0)


def listed(summary):
    (found,) = (t for t in summary.tables if t.title == "Coefficients")
    return [row[0] for row in found.rows]


def test_dummies_give_way_to_regressors(res):
    summary = res.summary()
    assert listed(summary) == [v for v in res.params.index if "firm" not in v]
    assert "dummies of 'C(firm)' are not shown" in " ".join(summary.notes)


@pytest.mark.parametrize("keep", [None, "*"])
def test_dummies_without_errors_get_no_rows(panel, keep):
    res = penreg.ridge(FORMULA, panel, groups="firm").fit(0)
    for summary in (penreg.compare({"a": res}, keep=keep), res.summary(keep=keep)):
        assert not any("nan" in str(table) for table in summary.tables)
        assert "no standard error" in " ".join(summary.notes)
        assert "weak" in str(summary.tables[1])


@pytest.mark.parametrize(
    ("keep", "drop", "expected"),
    [
        (["x", "weak"], None, ["weak", "x"]),
        ("C(year)", "*[T.?]", []),
        ("C(year)", re.compile("[123]"), ["C(year)[T.4]"]),
        ("C(firm)[T.3]", None, ["C(firm)[T.3]"]),
        (None, "C(*", ["Intercept", "weak", "x"]),
    ],
)
def test_keep_and_drop(res, keep, drop, expected):
    tables = penreg.compare({"a": res}, keep=keep, drop=drop, top=0).tables[1:2]
    assert [row[0] for t in tables for row in t.rows[: -t.footer : 2]] == expected
    if expected:
        assert listed(res.summary(keep=keep, drop=drop)) == expected


def test_a_name_that_matches_nothing_is_refused(res):
    with pytest.raises(penreg.errors.ArgumentError, match="Did you mean 'weak'"):
        res.summary(keep="waek")


@pytest.mark.parametrize("unit", [1, 1e-12, 3e3])
def test_six_fits_stand_side_by_side(panel, unit):
    data = panel.assign(y=panel.y * unit)
    fits = {
        f"{formula}, {cov}": penreg.ridge(formula, data).fit(0, cov_type=cov)
        for formula in ("y ~ weak", "y ~ x + weak", FORMULA)
        for cov in ("sampling", "jackknife-bias")
    }
    summary = penreg.compare(fits, top=0)
    assert max(map(len, str(summary).splitlines())) <= 80
    rows = summary.tables[1].rows
    names = [row[0] for row in rows]
    above, below = rows[names.index("weak") :][:2]
    for own, b, error in zip(fits.values(), above[1:], below[1:], strict=True):
        assert float(b) == pytest.approx(own.params["weak"], rel=5e-3, abs=0)
        assert float(error[1:-1]) == pytest.approx(own.bse["weak"], rel=5e-3, abs=0)
    assert rows[names.index("firm effects")][1:] == ["no"] * 4 + ["yes"] * 2
    assert rows[-1] == ["n", *["200"] * 6]


@pytest.mark.parametrize("family", [None, "poisson", "t"])
def test_an_unpenalized_summary_lists_its_effects_and_no_penalty(panel, family):
    formula, data = "y ~ x | firm + year", panel.assign(y=panel.y.abs().round() + 1)
    model = penreg.glm(formula, data, family) if family else penreg.ols(formula, data)
    summary = model.fit().summary(top=0)
    assert summary.tables[1].rows == [["firm", "40"], ["year", "5"]]
    assert listed(summary) == ["x"]
    assert not re.search(r"(?i)penal|\blam|edf|gcv|reml|shrink", str(summary))


def test_the_plot_of_coefficients_has_the_intervals_of_statsmodels(panel, res):
    plt = pytest.importorskip("matplotlib.pyplot")
    (ax,) = res.plot_coefficients(keep="C(year)", alpha=0.1).axes
    expected = smf.ols(FORMULA, panel).fit().conf_int(0.1).filter(like="year", axis=0)
    drawn = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(drawn, expected, rtol=1e-8)
    assert [text.get_text() for text in ax.get_xticklabels()] == list("1234")
    (ax,) = res.jackknife().plot(keep=["x", "weak"]).axes
    assert [text.get_text() for text in ax.get_yticklabels()] == ["weak", "x"]
    plt.close("all")
