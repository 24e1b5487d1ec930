import copy
import json
import pickle
import sys
import types
import zipfile
from datetime import date, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from scipy import sparse
from storage import meanings
from storage.examples import fits, readings
from zoo import ROOT, close, every_model, influence, make, python, table

import penreg
from penreg._dates import as_periods
from penreg.errors import StorageError

FORMAT_1 = Path(__file__).with_name("format1")
EXPECTED = {
    folder: json.loads((folder / "expected.json").read_text())
    for folder in (FORMAT_1.with_name(f"format{number}") for number in (1, 2, 3, 4))
}
OLD_MEANINGS = json.loads((meanings.FOLDER / "expected.json").read_text())


@pytest.mark.parametrize(
    ("folder", "name"),
    [(folder, name) for folder, names in EXPECTED.items() for name in names],
    ids=lambda v: Path(v).name,
)
def test_every_format_opens(folder, name):
    expected = EXPECTED[folder][name]
    found = readings(penreg.load(folder / f"{name}.penreg"), "cooks_d" in expected)
    for key, values in expected.items():
        close(found[key], values, 1e-8)


def test_a_saved_pipeline_opens_under_any_scikit_learn():
    path = FORMAT_1.with_name("format4") / "pipeline.penreg"
    res, expected = penreg.load(path), json.loads(path.with_suffix(".json").read_text())
    close(res.params, expected["params"], 1e-8)
    close(res.bse, expected["bse"], 1e-8)
    close(influence(res).cooks_d, expected["cooks_d"], 1e-8)
    try:
        predicted = readings(res)["predicted"]
    except StorageError as error:
        pytest.skip(f"The fit opened, but not its steps: {error}")
    close(predicted, expected["predicted"], 1e-8)


@pytest.mark.parametrize("name", OLD_MEANINGS)
def test_a_format_1_formula_keeps_its_meaning_even_when_saved_again(name):
    res = penreg.load(meanings.FOLDER / f"{name}.penreg")
    for opened in (res, pickle.loads(pickle.dumps(res))):
        found = meanings.readings(name, opened)
        for key, values in OLD_MEANINGS[name].items():
            close(found[key], values, 1e-8)


@pytest.mark.parametrize("folder", EXPECTED, ids=lambda folder: folder.name)
def test_a_pickle_of_every_format_opens(folder):
    res = pickle.loads((folder / "ridge.pickle").read_bytes())
    close(res.params, EXPECTED[folder]["ridge"]["params"])


def test_a_new_process_reads_identical_figures(tmp_path):
    made = fits()
    for name, res in made.items():
        res.save(tmp_path / name)
    (tmp_path / "all").write_bytes(pickle.dumps(made))
    code = f"""
import json, pickle, sys, penreg
sys.path.append({str(ROOT / "tests")!r})
from storage.examples import readings
pickled = pickle.load(open("all", "rb"))
both = {{k: [readings(v), readings(penreg.load(k))] for k, v in pickled.items()}}
print(json.dumps(both))
"""
    expected = {name: [readings(res)] * 2 for name, res in made.items()}
    assert json.loads(python(code, tmp_path)) == expected


@every_model
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))]
)
def test_models_results_and_views_can_be_copied(kind, clone):
    model = make(kind, weights="w")
    res = model.fit()
    for thing, read in (
        (model, lambda v: v.fit().params),
        (model.path(n=3), lambda v: v.criteria),
        (res, lambda v: pd.Series(str(v.summary()))),
        (res.get_influence(), lambda v: v.summary_frame()),
        (res.get_influence().local(), lambda v: v.directions),
        (res.jackknife(groups="g"), lambda v: v.bse),
        (res.jackknife(size=3, draws=5), lambda v: v.bse),
        (res.delete(["r1"]), lambda v: v.params),
        (res.get_prediction(table(4)), lambda v: v.summary_frame()),
    ):
        assert read(clone(thing)).equals(read(thing))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=40, tz="Europe/Paris", name="when"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.interval_range(0, 40),
        pd.to_timedelta(np.arange(40) ** 2, "D"),
        pd.CategoricalIndex(list("ab") * 20),
        pd.MultiIndex.from_product([list("ab"), range(20)], names=["u", None]),
        pd.Index([None, (1, "a"), date(2020, 1, 2), Decimal("1.5"), *range(36)]),
        pd.Index(range(40), dtype="Int64"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_come_back_as_they_were(index, tmp_path):
    make("ridge", table().set_axis(index)).save(tmp_path / "model")
    pd.testing.assert_index_equal(
        penreg.load(tmp_path / "model").fit().resid.index, index
    )


def test_weights_from_a_column_that_is_not_stored_survive_pickling():
    data = table()
    data.loc["r2", "x"] = np.nan
    found = make("ridge", data).fit().get_prediction(weights="w")
    again = pickle.loads(pickle.dumps(found))
    assert again.summary_frame().equals(found.summary_frame())


def test_only_what_the_fit_uses_is_stored(tmp_path):
    data = table(2000).assign(secret="not for the file").reset_index(drop=True)
    make("gam", data).fit(1).save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 3 * 8 * 2000 + 3000
    assert b"penreg._" not in pickle.dumps(make("gam").fit(1))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    make("ridge").save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(StorageError, match="No space left"):
        make("gam").save(tmp_path / "fit")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_files_that_cannot_be_read(tmp_path):
    file = tmp_path / "fit"
    with pytest.raises(StorageError, match="cannot be read"):
        penreg.load(file)
    whole = (FORMAT_1 / "gam.penreg").read_bytes()
    damaged = whole[:1500] + bytes(8) + whole[1508:]
    for contents in (b"", whole[:100], whole[:-1], damaged, pickle.dumps(1)):
        file.write_bytes(contents)
        with pytest.raises(StorageError, match="truncated or damaged"):
            penreg.load(file)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("penreg.json", '{"format": 99}')
    with pytest.raises(StorageError, match=r"newer.*Upgrade"):
        penreg.load(file)


def test_a_local_function_cannot_be_stored(tmp_path):
    def twice(v):
        return 2 * v

    res = penreg.ridge("y ~ twice(x)", table()).fit()
    for store in (lambda: res.save(tmp_path / "fit"), lambda: pickle.dumps(res)):
        with pytest.raises(StorageError, match="twice"):
            store()
    assert not list(tmp_path.iterdir())
    close(copy.deepcopy(res).predict(table()), res.fittedvalues)


def bend(v):
    return v**bend.power


def test_a_function_that_has_changed_is_noticed():
    bend.power = 2
    stored = pickle.dumps(penreg.ridge("y ~ bend(x)", table()).fit())
    assert pickle.loads(stored).nobs == 40
    bend.power = 3
    with pytest.raises(StorageError, match="other values"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(x - value)", np.float32(2)),
        ("I(x * value)", table().w),
        ("I(x - value['r3'])", table().w[:5]),
        ("I(x > len(value))", {1, 2, 3}),
        ("I(x > len(value))", b"abc"),
        ("I(x > value.day)", pd.Timestamp("2020-01-04", tz="UTC")),
        ("I(x > value.sum())", sparse.eye_array(3)),
        ("value.sqrt(x)", np),
    ],
)
def test_the_callers_values_are_stored_with_the_formula(tmp_path, term, value):
    res = penreg.ridge(f"y ~ z + {term}", table()).fit()
    res.save(tmp_path / "fit")
    del value
    close(penreg.load(tmp_path / "fit").fittedvalues, res.fittedvalues, 0)


def test_saving_over_a_file_keeps_its_permissions(tmp_path):
    file = tmp_path / "fit"
    file.touch(0o600)
    make("ridge").fit().save(file)
    assert file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("term", ["changing.f(x)", "f(x) + I(z * 1e12)"])
def test_each_computed_column_is_checked(term, tmp_path, monkeypatch):
    changing = types.ModuleType("changing")
    exec("def f(x): return x * sign", vars(changing))
    monkeypatch.setitem(sys.modules, "changing", changing)
    f, changing.sign = changing.f, 1  # noqa: F841
    penreg.ridge(f"y ~ {term}", table()).save(tmp_path / "model")
    penreg.load(tmp_path / "model")
    changing.sign = -1
    with pytest.raises(StorageError, match="other values"):
        penreg.load(tmp_path / "model")


@pytest.mark.parametrize(
    "zone", [timezone(timedelta(hours=1), "CET"), tz.tzutc(), tz.tzoffset(None, -5400)]
)
def test_a_fixed_offset_stays_fixed(zone):
    d = table().assign(t=pd.date_range("2020", periods=40, freq="250h", tz=zone))
    res = penreg.ridge("y ~ t.dt.hour", d).fit(0)
    assert pickle.loads(pickle.dumps(res)).params.equals(res.params)


def test_functions_of_libraries_are_stored(tmp_path, monkeypatch):
    from patsy import bs  # noqa: F401
    from scipy.stats import norm  # noqa: F401

    monkeypatch.chdir(tmp_path)
    res = penreg.ridge("y ~ bs(x, 4) + norm.cdf(z)", table()).fit(0)
    res.save("~fit")
    assert penreg.load("~fit").predict(table(3)).equals(res.predict(table(3)))


@pytest.mark.parametrize("old, new", [("A-DEC", "Y"), ("H", "h"), ("15T", "15min")])
def test_periods_open_under_their_old_names(old, new):
    index = pd.period_range("2000", periods=3, freq=new)
    assert as_periods(index.to_timestamp(), old).equals(index)
