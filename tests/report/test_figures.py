"""Each printed figure is the statistic that its heading names."""

import re

import numpy as np
import pytest
from scipy import stats
from zoo import table

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


@pytest.fixture(scope="module")
def res():
    data = table(60).eval("y = y + 0.5 * (g == 'a')")
    return penreg.gam("y ~ w + s(x) + s(g, bs='re')", data).fit()


def cells(summary, title, row):
    (found,) = (t for t in summary.tables if t.title.startswith(title))
    return next(own[1:] for own in found.rows if own[0] == row)


def printed(texts, values):
    """Each text is its value, rounded to the digits that it shows."""
    for text, value in zip(texts, values, strict=True):
        digits, _, power = text.strip("* ").partition("e")
        unit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        assert float(text.strip("* ")) == pytest.approx(value, abs=0.501 * unit)


def test_the_header(res):
    facts = {row[j]: row[j + 1] for row in res.summary().tables[0].data for j in (0, 2)}
    expected = {
        "AIC, corrected:": res.aic_corrected,
        "edf:": res.edf,
        "Scale:": res.scale,
        "R-squared:": res.rsquared,
        "GCV:": res.gcv,
        "REML score:": res.reml_score,
    }
    printed([facts[name] for name in expected], expected.values())


def test_the_coefficients_and_their_jackknife(res):
    summary, ends = res.summary(alpha=0.1), res.conf_int(0.1).loc["w"]
    own = [res.params.w, res.bse.w, res.tvalues.w, res.pvalues.w]
    printed(cells(summary, "Coefficients", "w"), [*own, *ends])
    jackknife = res.jackknife().summary_frame(0.1, center="jackknife")
    printed(cells(summary, "Jackknife", "w"), jackknife.loc["w"].iloc[1:-1])


def test_the_terms(res):
    summary, tests, sd = res.summary(), res.term_tests(), res.variance_components.sd
    edf, *test = tests.loc["s(x)"]
    row = cells(summary, "Smooth terms", "s(x)")
    assert row.pop(2) == f"{res.lam['s(x)']:.3g}"
    printed(row, [edf, 9, *test])
    edf, *test = tests.loc["s(g)"]
    printed(cells(summary, "Random effects", "s(g)"), [edf, 3, sd["s(g)"], *test])
    printed(cells(summary, "Random effects", "Residual")[2:3], [sd["Residual"]])


def test_the_groups():
    res = penreg.ridge("y ~ x", table().assign(f=np.arange(40) % 5), groups="f").fit(1)
    expected = res.get_influence().by_group().loc[2, ["size", "leverage", "cooks_d"]]
    printed(cells(res.summary(), "Most influential groups", "2"), expected)


def test_the_cutoffs_in_the_notes(res):
    (note,) = (note for note in res.summary().notes if note.startswith("* marks"))
    n, edf = 60, res.edf
    tau = n - 1 - res.get_influence().edf_not_obsi.median()
    expected = [
        2 * edf / n,
        stats.t.ppf(0.975, tau),
        2 * np.sqrt(edf / n),
        stats.f.ppf(0.1, edf, n - edf),
        1 - 3 / tau,
        1 + 2 * (n - tau) / tau,
    ]
    printed(re.findall(r"\d+(?:\.\d+)?", note), expected)
