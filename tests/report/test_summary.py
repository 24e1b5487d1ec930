import csv
import html
import io
import re

import numpy as np
import pytest
from zoo import every_model, lines_of, make, table

import penreg

LABELS = ["<script>x", "a&b_c 5%", "back\\slash", 'x,"y"', "=1+1", "$a$", "宽" * 60]


@every_model
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_it_fits_in_80_columns(kind, unit):
    data = table().rename(index=lambda name: name * 30, columns={"x": "long" * 30})
    data["y"] *= 1 if kind == "poisson" else unit
    model = make(kind, data, f"y ~ {'long' * 30}")
    fits = {"a" * 50: model.fit(), "b": model.fit(1), "c": model.fit(2)}
    for summary in (fits["b"].summary(), penreg.compare(fits)):
        assert max(map(len, str(summary).splitlines())) <= 80


def test_what_a_ridge_summary_holds(gnp):
    res = penreg.ridge("log(GNP) ~ .", gnp).fit(0.08, cov_type="sampling")
    summary = res.summary(alpha=0.1, top=3, scaled=True)
    header, coefficients, jackknife, rows = (t.data for t in summary.tables)
    facts = {row[j]: row[j + 1] for row in header for j in (0, 2)}
    assert (facts["lam:"], facts["edf:"]) == ("0.08", "5.6282")
    assert facts["Covariance Type:"] == "sampling"
    assert coefficients[0][-2:] == ["[0.05", "0.95]"]
    assert (coefficients[2][:2], jackknife[2][:2]) == (
        ["INFD", "-1.7723"],
        ["INFD", "-1.6954"],
    )
    assert [row[0] for row in rows[1:]] == ["India", "Taiwan", "United States"]
    assert rows[1][1:4] == ["0.507*", "0.903 ", "0.917*"]
    assert "leverage > 0.23" in summary.notes[0]


def test_splines_and_smooths_print_no_basis_coefficients():
    titles = [
        [t.title for t in make(k).fit().summary().tables[1:]] for k in ("spline", "gam")
    ]
    assert titles[0] == ["Most influential rows"]
    assert titles[1] == [
        "Coefficients",
        "Smooth terms",
        "Jackknife",
        "Most influential rows",
    ]
    assert "s(x)[" not in str(make("gam").fit().summary())


def test_it_stays_short_with_many_rows():
    rng = np.random.default_rng(0)
    res = penreg.Ridge(rng.normal(size=200_000), rng.normal(size=(200_000, 3))).fit()
    assert lines_of(res.summary()) < 60


@every_model
def test_labels_stay_text(kind):
    data = table().set_axis([*LABELS, *range(33)]).rename(columns={"y": "<b>"})
    res = make(kind, data, "`<b>` ~ x").fit(1)
    for summary in (res.summary(top=40), penreg.compare({"<i>": res}, top=40)):
        page = summary.as_html()
        assert page == summary._repr_html_()
        assert not re.search("<(script|b|i)>", page)
        assert all(label in html.unescape(page) for label in LABELS)
        for escaped in (r"a\&b\_c 5\%", r"back\textbackslash{}slash", r"\$a\$"):
            assert escaped in summary.as_latex()
        cells = {row[0] for row in csv.reader(io.StringIO(summary.as_csv())) if row}
        assert cells >= {*LABELS, "'=1+1"} - {"=1+1"}
        assert "=1+1" not in cells


def test_long_labels_that_differ_in_the_middle_are_told_apart():
    names = {v: f"satisfaction_with_question_{v}_of_the_survey_in_total" for v in "xz"}
    res = penreg.ridge("y ~ . - g - w", table().rename(columns=names)).fit()
    assert all(name in str(res.summary()) for name in names.values())


def test_a_model_without_a_penalty_has_no_lam_at_the_end_of_its_range():
    assert "range" not in str(penreg.gam("y ~ x + g", table()).fit().summary())
    line = {"x": range(40), "y": np.arange(40) + (-1) ** np.arange(40)}
    assert "range" in str(penreg.gam("y ~ s(x)", line).fit().summary())


def test_no_cutoff_is_printed_that_no_leverage_can_reach():
    x = np.random.default_rng(0).normal(size=(20, 50))
    notes = " ".join(penreg.Ridge(x[:, 0], x).fit(edf=12).summary().notes)
    assert "no leverage" in notes and "leverage >" not in notes
