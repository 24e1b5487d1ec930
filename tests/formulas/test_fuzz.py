"""Any text and any file give a result or a PenregError. `make fuzz` runs longer."""

import contextlib
import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import ROOT, close, table

import penreg

pytestmark = pytest.mark.filterwarnings("ignore")
runs = settings(max_examples=int(os.environ.get("PENREG_FUZZ", "300")))
DATA = table(24).assign(t=pd.date_range("2020", periods=24), b=lambda d: d.z > 4)
ATOMS = [*"xzgwtby012.", "1.5", "'a'", "`x`", "Q('z')", "T", "None", "[1, 2]", "9^9^9"]
CALLS = [
    *("s", "te", "ti", "C", "I", "log", "bs", "center", "offset", "factor", "c", "cut"),
    *("poly", "ns", "cbind", "np.where", "len", "max", "np.cumsum", "cr", "scale"),
]
METHODS = [
    ".shift()",
    ".mean()",
    ".fillna(0)",
    ".dt.year",
    ".isna()",
    ".rolling(2)",
    ".T",
    "[0]",
]
OPTIONS = [
    "k=",
    "bs=",
    "by=",
    "m=",
    "df=",
    "levels=",
    "knots=",
    "bs='re', by=",
    "sp=",
    "d=",
    "",
]
OPERATORS = [*"+-*/:^&|<,", "**", "==", "%in%"]


def grow(part):
    pick = st.sampled_from
    return st.one_of(
        st.builds("{} {} {}".format, part, pick(OPERATORS), part),
        st.builds("{}({})".format, pick(CALLS), part),
        st.builds("{}({}, {}{})".format, pick(CALLS), part, pick(OPTIONS), part),
        st.builds("({}){}".format, part, pick(METHODS)),
    )


terms = st.recursive(st.sampled_from(ATOMS), grow, max_leaves=5)
tokens = st.sampled_from([*ATOMS, *CALLS, *OPERATORS, *METHODS, *"~()[]{}'`!=#\\\n\0"])
formulas = st.one_of(
    terms.map("y ~ {}".format),
    st.recursive(st.sampled_from("xzwb"), grow, max_leaves=2).map("y ~ g + {}".format),
    st.builds("{} ~ {}".format, terms, terms),
    st.lists(tokens, max_size=8).map(lambda parts: "y ~ " + "".join(parts)),
    st.text(max_size=8).map("y ~ x + {}".format),
)


def test_any_formula():
    tried, accepted = set(), set()

    @runs
    @given(formulas)
    def check(formula):
        tried.add(formula)
        with contextlib.suppress(penreg.PenregError):
            res = penreg.gam(formula, DATA).fit(1)
            assert np.isfinite(res.fittedvalues).all()
            accepted.add(formula)
            fitted = res.fittedvalues[:3]
            close(res.predict(DATA.loc[fitted.index]), fitted, 1e-6)

    check()
    assert len(accepted) >= len(tried) / 50


# Pairs of an expression and its value, worked out in plain floats.
X, Z, B = DATA[["x", "z", "b"]].to_numpy(float).T
UNARY = {
    "(-{})": np.negative,
    "abs({})": np.abs,
    "sin({})": np.sin,
    "np.arctan({})": np.arctan,
    "log1p(abs({}))": lambda v: np.log1p(np.abs(v)),
    "({}^2)": np.square,
    "(!{})": lambda v: 1.0 * (v == 0),
    "({} > 0.3)": lambda v: 1.0 * (v > 0.3),
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "np.maximum({}, {})": np.maximum,
    "({} > 0.3 | {} < 0.3)": lambda u, v: 1.0 * ((u > 0.3) | (v < 0.3)),
}


def applied(functions, *parts):
    def apply(form, *pairs):
        codes, values = zip(*pairs, strict=True)
        return form.format(*codes), functions[form](*values)

    return st.builds(apply, st.sampled_from(list(functions)), *parts)


@settings(runs, max_examples=runs.max_examples // 2)
@given(
    st.recursive(
        st.sampled_from([("b", B), ("(x > 5)", 1.0 * (X > 5)), ("x", X), ("z", Z)]),
        lambda part: applied(UNARY, part) | applied(BINARY, part, part),
        max_leaves=5,
    )
)
def test_any_arithmetic_is_accepted_and_has_its_value(pair):
    code, value = pair
    found = penreg.ridge(f"y ~ I({code} + w)", DATA).exog[:, 1]
    close(found, value + DATA.w, 1e-12)


FILES = sorted((ROOT / "tests" / "storage").glob("format*/*.penreg"))
values = st.recursive(
    st.sampled_from([None, True, -1, 0, 3, 1e300, 10**12, "", "gam", "range", "x"]),
    lambda v: (
        st.lists(v, max_size=3)
        | st.dictionaries(
            st.sampled_from(["array", "dict", "index", "float", "tuple"]), v, max_size=1
        )
    ),
    max_leaves=4,
)


def places(node):
    keys = (
        node
        if isinstance(node, dict)
        else range(len(node))
        if isinstance(node, list)
        else ()
    )
    for key in list(keys)[:14]:
        yield node, key
        yield from places(node[key])


@runs
@given(st.sampled_from(FILES), st.integers(0, 10**6), values, st.booleans())
def test_any_damage_to_a_file(path, where, value, in_bytes):
    file = io.BytesIO()
    if in_bytes:
        data = bytearray(path.read_bytes())
        data[where % len(data)] ^= 1 << where % 8
        file.write(data[: None if where % 3 else where % len(data)])
    else:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(file, "w") as new:
            parts = {name: old.read(name) for name in old.namelist()}
            manifest = json.loads(parts["penreg.json"])
            found = list(places(manifest))
            node, key = found[where % len(found)]
            node[key] = value
            for name, part in {**parts, "penreg.json": json.dumps(manifest)}.items():
                new.writestr(name, part)
    with contextlib.suppress(penreg.PenregError):
        assert isinstance(
            penreg.load(file), penreg.results.Results | penreg.results.Model
        )
