import json
import pickle

import pytest
from storage import meanings2
from zoo import close

import penreg

EXPECTED = json.loads((meanings2.FOLDER / "expected.json").read_text())


@pytest.mark.filterwarnings("error::penreg.PenregWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_format_2_formula_keeps_its_meaning_even_when_saved_again(name, tmp_path):
    res = penreg.load(meanings2.FOLDER / f"{name}.penreg")
    res.save(tmp_path / "again")
    for opened in (
        res,
        penreg.load(tmp_path / "again"),
        pickle.loads(pickle.dumps(res)),
    ):
        found, expected = meanings2.readings(name, opened), dict(EXPECTED[name])
        params = expected.pop("params")
        assert list(found["params"]) == list(params)
        close(opened.params, list(params.values()), 1e-8)
        for key, values in expected.items():
            close(found[key], values, 1e-8)
