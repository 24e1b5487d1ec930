"""What users of mgcv type, beyond the terms that are compared with R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from zoo import close, make, table

import penreg
from penreg.errors import DataError, DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def subjects(**options):
    rng, g = np.random.default_rng(0), np.arange(120) % 12
    data = pd.DataFrame({"g": g, "day": np.arange(120) // 12})
    data["y"] = (
        rng.normal(size=12)[g]
        + (1 + rng.normal(size=12)[g] / 2) * data.day
        + rng.normal(size=120)
    )
    return data.astype(options)


@pytest.mark.parametrize(
    "slope", ["s(day, g, bs='re')", "s(g, day, bs='re')", "s(g, by=day, bs='re')"]
)
def test_variance_components_are_those_of_a_mixed_model(slope):
    data = subjects()
    res = penreg.gam(f"y ~ day + s(g, bs='re') + {slope}", data).fit()
    mixed = smf.mixedlm("y ~ day", data, "1", {"day": "0 + day"}, groups="g").fit(
        method="powell", ftol=1e-12
    )
    close(
        res.variance_components.sd,
        np.sqrt([mixed.cov_re.iloc[0, 0], *mixed.vcomp, mixed.scale]),
        1e-4,
    )
    close(
        res.random_effects["s(g)"],
        [v.iloc[0] for v in mixed.random_effects.values()],
        1e-4,
    )
    close(res.reml_score, -mixed.llf, 1e-7)


@pytest.mark.parametrize("kind", [int, "category"])
def test_a_new_level_is_predicted_at_zero_with_its_variance(kind):
    res = penreg.gam(
        "y ~ day + s(g, bs='re') + s(day, g, bs='re')", subjects(g=kind)
    ).fit()
    mean = res.get_prediction({"day": [3]}, exclude=["s(g)", "s(day,g)"])
    with pytest.warns(DataWarning, match="new levels") as said:
        new = res.get_prediction({"day": [3, 3], "g": [99, 2]})
    assert len(said) == 1
    close(new.predicted_mean[0], res.params["Intercept"] + 3 * res.params["day"])
    first, second, _ = res.variance_components.sd**2
    close(new.se_mean[0] ** 2, mean.se_mean[0] ** 2 + first + 9 * second)


@pytest.mark.parametrize("family", [None, "gamma"])
def test_sp_fixes_one_lam(family):
    data = table(80).eval("y = y + 3")
    free = penreg.gam("y ~ s(x) + s(z)", data, family=family).fit()
    held = penreg.gam(
        f"y ~ s(x, sp={free.lam['s(x)']}) + s(z)", data, family=family
    ).fit()
    close(held.fittedvalues, free.fittedvalues, 1e-5)
    for criterion in ("REML", "GCV", "loocv"):
        assert (
            penreg.gam("y ~ s(x, sp=7) + s(z)", data, family=family)
            .fit(criterion)
            .lam["s(x)"]
            == 7
        )
    assert penreg.gam("y ~ s(x, sp=0)", data, family=family).fit().edf == pytest.approx(
        10
    )


@pytest.mark.parametrize(
    "terms",
    [
        "x + s(x)",
        "s(x) + te(x, z)",
        "te(x, z) + te(x, w)",
        "z + s(x, by=z)",
        "g + s(x) + s(x, by=g)",
    ],
)
def test_overlapping_terms_are_identified(terms):
    assert penreg.gam(f"y ~ {terms}", table(200)).fit().converged


@pytest.mark.parametrize("kind", ["ridge", "penalized"])
def test_cbind_is_a_proportion_with_trials(kind):
    data = table().eval("hit = x // 2").eval("miss = z // 2")
    res = make(
        kind, data, "cbind(hit, miss) ~ poly(x, 2)", family="binomial", weights="w"
    ).fit(1)
    data = data.eval("n = hit + miss").query("n > 0")
    again = make(
        kind,
        data,
        "I(hit / n) ~ poly(x, 2)",
        family="binomial",
        weights=data.n * data.w,
    ).fit(1)
    close(res.predict(table(5)), again.predict(table(5)))


@pytest.mark.parametrize(
    ("formula", "options", "nearest"),
    [
        ("y ~ s(x, bs='ad')", {}, "larger k"),
        ("y ~ s(x, z, bs='sos')", {}, "te"),
        ("y ~ s(x, bs='ts')", {}, "select=True"),
        ("y ~ s(x, 4)", {}, "fx=True"),
        ("y ~ t2(x, z)", {}, "ti"),
        ("y ~ s(x, id=1)", {}, "fs"),
        ("y ~ s(x)", {"method": "REML"}, "fit\\('reml'"),
        ("y ~ s(x)", {"family": "betar"}, "quasibinomial"),
        ("y ~ s(x)", {"knots": {"X": [0, 1]}}, "Did you mean 'x'"),
        ("cbind(x, z) ~ w", {}, "binomial"),
    ],
)
def test_what_we_lack_names_the_nearest(formula, options, nearest):
    with pytest.raises(penreg.PenregError, match=nearest):
        penreg.gam(formula, table(), **options)


def test_concurvity_is_the_share_that_the_others_explain():
    res = penreg.gam("y ~ s(x) + s(u)", table(200).eval("u = x * x + 3 * z")).fit()
    own = res.params.index.str.startswith("s(x)")
    effect, others = res.partial_effect("s(x)")["mean"], res.model.exog[:, ~own]
    explained = others @ np.linalg.lstsq(others, effect, rcond=None)[0]
    found = res.concurvity().loc["s(x)"]
    close(found.observed, explained @ explained / (effect @ effect))
    assert 1 > found.worst > max(found.observed, found.estimate)


@pytest.mark.parametrize("term", ["(day | g)", "(1 + day | g)", "(0 + day || g)"])
@pytest.mark.parametrize("kind", [int, "category"])
def test_a_random_slope_in_the_style_of_lme4_is_pointed_to_a_smooth(term, kind):
    with pytest.raises(FormulaError, match=r"random slope.*s\(z, g, bs='re'\)"):
        penreg.gam(f"y ~ day + {term}", subjects(g=kind))


@pytest.mark.parametrize("term", ["I(day * {})", "s(day, by=1 - {})"])
def test_a_negation_after_arithmetic_asks_for_brackets(term):
    data = subjects().assign(b=lambda d: d.g > 3)
    with pytest.raises(FormulaError, match="needs brackets"):
        penreg.gam(f"y ~ {term.format('!b')}", data)
    penreg.gam(f"y ~ {term.format('(!b)')}", data)


@pytest.mark.parametrize(
    ("term", "wider"),
    [
        ("bs(day, df=4)", "bs(day, df=4, lower_bound=0, upper_bound=9)"),
        ("cut(day, 3)", "cut(day, c(-1, 4, 9))"),
        ("C(cut(day, 3))", "C(cut(day, c(-1, 4, 9)))"),
    ],
)
def test_rows_of_weight_zero_beyond_a_learned_range_are_named_as_the_cause(term, wider):
    data = subjects().assign(w=lambda d: 1.0 * (d.day < 9))
    with pytest.raises(DataError, match="rows of weight zero"):
        penreg.ridge(f"y ~ {term}", data, weights="w")
    res = penreg.ridge(f"y ~ {wider}", data, weights="w").fit(1)
    assert np.isfinite(res.fittedvalues).sum() == len(data)
