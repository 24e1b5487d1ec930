"""A Dask DataFrame gives the fit of the same rows in memory."""

import inspect
import itertools
import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families
from zoo import close, python, table

import penreg
from penreg._dask import partitions

pytestmark = pytest.mark.filterwarnings(
    "ignore::penreg.errors.BasisWarning", "ignore:Several rows share"
)


@pytest.fixture(autouse=True)
def _tasks_travel(monkeypatch):
    """Each task is pickled, as it is on a cluster."""
    call = partitions._Task.__call__
    monkeypatch.setattr(
        partitions._Task,
        "__call__",
        lambda task, *args: call(pickle.loads(pickle.dumps(task)), *args),
    )


def rows():
    """Gaps, zero weights, a repeated label, and a level that comes only at the end."""
    d = (
        table(240)
        .reset_index(drop=True)
        .eval("n = (3 * abs(y)) // 1")
        .eval("far = z + 1e9")
    )
    d.loc[230:, "g"], d.loc[[3, 77], "x"], d.loc[100:139, "w"] = "E", np.nan, 0.0
    d["firm"], d["day"] = np.arange(240) % 11, pd.date_range("2020", periods=240)
    d["big"] = np.where(d.y > 2, "yes", "no")
    return d.rename(index={5: 4})


def split(data, edges=(0, 0, 3, 4, 100, 140, 230, 240)):
    parts = [data.iloc[a:b] for a, b in itertools.pairwise(edges)]
    return dd.from_delayed(
        list(map(dask.delayed, parts)), meta=data.iloc[:0], verify_meta=False
    )


MODELS = {
    "ridge": lambda d: penreg.ridge("y ~ x + g * z + day", d, weights="w"),
    "far": lambda d: penreg.ridge(
        "y ~ x.fillna(1) + far + C(g, Sum)", d, scaling="std"
    ),
    "no intercept": lambda d: penreg.ridge("y ~ 0 + g + center(x) + ns(z, 3)", d),
    "penalized": lambda d: penreg.penalized(
        "y ~ x + z", d, np.ones((3, 3)), offset="w"
    ),
    "gam": lambda d: penreg.gam(
        "y ~ s(x) + s(z, by=g, k=4) + s(firm, bs='re')", d, weights="w"
    ),
    "tensor": lambda d: penreg.gam(
        "y ~ x + s(x, bs='cr') + te(z, w, k=4) + s(x, g, bs='fs', k=4)", d
    ),
    "poisson": lambda d: penreg.gam(
        "n ~ s(x) + s(z, bs='tp') + g", d, family="poisson", offset="w"
    ),
    "logit": lambda d: penreg.ridge("big ~ x + z", d, family="binomial", weights="w"),
    "gamma": lambda d: penreg.gam(
        "I(n + 1) ~ s(x, k=5)", d, family=families.Gamma(families.links.Log())
    ),
}
every_model = pytest.mark.parametrize("name", MODELS)


def figures(res):
    new, gone = (
        table(5).assign(firm=1, far=1e9, day=rows().day[0]),
        res.delete([4, 200]),
    )
    return [
        res.params,
        res.bse,
        res.cov_params(),
        res.edf,
        res.scale,
        res.rsquared,
        res.llf,
        res.reml_score,
        res.press,
        res.jackknife().summary_frame(),
        res.jackknife(groups="firm").bse,
        res.term_tests(),
        gone.params,
        gone.bse,
        gone.cooks_distance,
        res.get_prediction(new).summary_frame(),
    ]


@every_model
def test_it_equals_the_fit_in_memory(name):
    lazy, plain = (
        MODELS[name](d).fit(0.5, cov_type="jackknife-bias")
        for d in (split(rows()), rows())
    )
    tolerance = 1e-6 if name == "far" else 1e-9  # its intercept cancels nine digits
    assert lazy.params.index.equals(plain.params.index)
    for a, b in zip(figures(lazy), figures(plain), strict=True):
        close(a, b, tolerance)
    for read in (
        lambda res: res.get_influence().summary_frame(),
        lambda res: res.get_influence().flags(),
        lambda res: res.resid_deviance,
        lambda res: res.predict(),
        lambda res: res.get_prediction().summary_frame().iloc[:, :4],
    ):
        found, expected = read(lazy), read(plain)
        assert found.npartitions == 7
        assert found.compute().index.equals(expected.index)
        close(found.compute(), expected, tolerance)
    close(
        lazy.predict(split(rows().fillna(1))).compute(),
        plain.predict(rows().fillna(1)),
        tolerance,
    )
    if plain.get_influence().exact:
        assert lazy.summary().tables[-1] == plain.summary().tables[-1]


@pytest.mark.parametrize("name", ["ridge", "gam", "logit", "gamma"])
def test_it_chooses_the_same_lam(name):
    lazy, plain = (MODELS[name](d).fit() for d in (split(rows(), (0, 90, 240)), rows()))
    close(lazy.edf, plain.edf, 1e-5)
    close(lazy.aic_corrected, plain.aic_corrected, 1e-4)


@pytest.mark.parametrize("kind", ["bayes", "sampling", "jackknife"])
def test_the_other_covariances(kind):
    lazy, plain = (
        MODELS["gam"](d).fit(1, cov_type=kind) for d in (split(rows()), rows())
    )
    close(lazy.cov_params(), plain.cov_params())


def test_the_negative_binomials_alpha():
    data = rows().eval("n = n * (1 + firm % 3) ** 2")
    lazy, plain = (
        penreg.gam("n ~ s(x, k=5)", d, family="nb").fit()
        for d in (split(data, (0, 240)), data)
    )
    close(lazy.alpha, plain.alpha, 1e-4)


@every_model
def test_it_is_saved_without_its_rows(name, tmp_path):
    res = MODELS[name](split(rows(), (0, 90, 240))).fit(0.5, cov_type="jackknife")
    res.save(tmp_path / "fit")
    new = rows().dropna()[::20]
    for again in (penreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        close(again.bse, res.bse, 1e-6 if name == "far" else 1e-9)
        close(again.predict(new), res.predict(new))
        assert again.summary().tables == res.summary().tables[:-1]
    with pytest.raises(penreg.PenregError, match="saved without"):
        again.get_influence().summary_frame()
    assert np.float64(rows().y[7]).tobytes() not in (tmp_path / "fit").read_bytes()


def test_passes_are_counted():
    seen = []

    def counted(part):
        seen.append(part.index[0])
        return part

    data = split(rows(), (0, 90, 240)).map_partitions(counted, meta=rows()[:0])
    for formula, passes in (("y ~ x + z", 1), ("y ~ g + s(x) + s(z)", 2)):
        seen.clear()
        penreg.gam(formula, data).fit()
        assert seen.count(90) == passes


def test_categories_and_sketches_do_not_depend_on_the_split(monkeypatch):
    monkeypatch.setattr("penreg._thresholds.SKETCH_POINTS", 50)
    a, b = (
        penreg.gam("y ~ g + s(z)", split(rows(), edges).astype({"g": "category"})).fit(
            1
        )
        for edges in ((0, 240), (0, 7, 120, 235, 240))
    )
    close(a.params, b.params)
    assert a.params.index.equals(b.params.index)
    assert any("sketch" in note for note in a.summary().notes)


@pytest.mark.parametrize(
    ("column", "value"), [("z", np.inf), ("w", -1.0), ("n", -1.0), ("z", "n/a")]
)
def test_bad_input_in_any_partition_gets_the_same_error(column, value):
    data, said = rows().astype({column: object if value == "n/a" else float}), []
    data.loc[235, column] = value
    with dask.config.set({"dataframe.convert-string": False}):
        for d in (data, split(data)):
            with pytest.raises(penreg.PenregError) as error:
                penreg.ridge("n ~ z", d, weights="w", family="poisson").fit(1)
            said.append((error.type, str(error.value)[:30]))
    assert said[0] == said[1]


def test_a_frame_from_categorize():
    data = dd.from_pandas(table(), npartitions=3).categorize(["g"])
    for formula in ("y ~ x + g", "y ~ x"):
        lazy, plain = (
            penreg.ridge(formula, d, weights=d.w).fit(1) for d in (data, table())
        )
        close(lazy.jackknife(groups="g").bias, plain.jackknife(groups="g").bias)
        close(lazy.resid.compute(), plain.resid.sort_index())


def test_text_late_in_a_csv_file(tmp_path):
    data = table(400).astype({"x": object})
    data.loc["r390", "x"] = "oops"
    data.to_csv(tmp_path / "in.csv", index=False)
    with pytest.raises(penreg.PenregError, match=r"(?s)other types.*oops"):
        penreg.ridge("y ~ x", dd.read_csv(tmp_path / "in.csv", blocksize=3000))


@pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
def test_a_new_level_in_lazy_rows_widens_the_interval():
    res, new = MODELS["gam"](split(rows())).fit(1), rows().dropna().assign(firm=99)
    close(
        res.get_prediction(split(new)).summary_frame().compute(),
        MODELS["gam"](rows()).fit(1).get_prediction(new).summary_frame(),
    )


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda d: penreg.smoothing_spline("y ~ x", d), "gam"),
        (lambda d: penreg.thin_plate_spline("y ~ x + z", d), "gam"),
        (lambda d: penreg.ridge("y ~ x.shift()", d), "in Dask first"),
        (lambda d: penreg.ridge("y ~ I(x - x.mean())", d), "in Dask first"),
        (lambda d: penreg.ridge("y ~ x", d, window=2), "groups="),
        (
            lambda d: penreg.ridge("y ~ x", d).fit("loocv"),
            "one machine.*'gcv' or 'reml'",
        ),
        (lambda d: penreg.ridge("y ~ x", d).fit().delete(999), "No complete row"),
    ],
)
def test_refusals_name_the_alternative(call, instead):
    with pytest.raises(penreg.PenregError, match=instead):
        call(split(rows()))


@pytest.mark.parametrize("name", ["ridge", "gam", "logit"])
def test_every_member_works_or_refuses(name):
    res = MODELS[name](split(rows(), (0, 240))).fit(1)
    given = {
        "delete": [4],
        "overturn": ["Intercept"],
        "hat_row": [7],
        "partial_effect": ["s(x)"],
    }
    views = (
        res,
        res.model,
        res.get_influence(),
        res.get_prediction(),
        res.jackknife(),
        res.delete(4),
        res.model.path([1]),
    )
    refused = 0
    for view in views:
        for member in (
            m for m in dir(type(view)) if m[0] != "_" and m != "from_formula"
        ):
            try:
                value = getattr(view, member)
                if inspect.ismethod(value):
                    needed = [
                        p
                        for p in inspect.signature(value).parameters.values()
                        if p.default is p.empty and p.kind != p.VAR_KEYWORD
                    ]
                    if member in given or not needed:
                        value(*given.get(member, [])[: len(needed)])
            except penreg.PenregError:
                refused += 1
    assert refused > 10


def test_dask_is_imported_only_when_used():
    code = (
        "import sys, penreg; penreg.ridge('GNP ~ .', "
        "penreg.datasets.load('gnp')).fit().summary(); print('dask' in sys.modules)"
    )
    assert python(code).strip() == "False"


def test_a_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    rows().reset_index(drop=True).pipe(dd.from_pandas, npartitions=6).to_parquet(
        tmp_path / "in"
    )
    mark = tmp_path / "killed"

    def fatal(part):
        if part.index[0] == 120 and not mark.exists():
            mark.touch()
            os._exit(1)  # ends the worker, which this test started
        return part

    def fit(data):
        return penreg.gam("y ~ C(g, Sum) + center(w) + s(x) + s(z)", data).fit(0.5)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        data = dd.read_parquet(tmp_path / "in")
        res = fit(data.map_partitions(fatal, meta=data._meta))
        res.get_influence().summary_frame().to_parquet(tmp_path / "out")
        counts = MODELS["poisson"](data).fit(0.5)
        errors, gone = counts.jackknife().bse, res.delete(9).params
        bands = res.get_prediction(data.dropna()).summary_frame().compute()
    plain = fit(rows().reset_index(drop=True))
    assert mark.exists()
    close(res.params, plain.params)
    close(gone, plain.delete(9).params)
    close(bands, plain.get_prediction().summary_frame())
    close(pd.read_parquet(tmp_path / "out"), plain.get_influence().summary_frame())
    close(errors, MODELS["poisson"](rows()).fit(0.5).jackknife().bse)
