"""A statsmodels formula, read again in penreg's language.

The two languages differ in places, so no reading is trusted until it gives the rows,
the response and the columns that statsmodels fitted.
"""

import ast
import contextlib
import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg._data import columns, frames
from penreg._data.arrays import ArrayDesign
from penreg._data.sample import Dependence, NewRows, Sample, Setter, Term
from penreg._formulas import namespace
from penreg._formulas.design import from_formula
from penreg._formulas.parsing import DIALECT
from penreg._types import Array
from penreg.errors import FormulaError, NotDefinedError, PenregError


def specification(model: Any) -> Any:
    """The DesignInfo of patsy or the ModelSpec of formulaic; None for arrays."""
    given = vars(model.data)
    return given.get("model_spec", given.get("design_info"))


def reread(
    model: Any, kept: Array, by_row: Mapping[str, Any], binary: bool
) -> tuple[Sample, Array] | None:
    """The sample of the model's formula, and where statsmodels has each of its columns.

    `kept` marks the rows of the frame that were fitted, and `by_row` has their weights,
    offset and groups. The answer is None if no reading gives statsmodels' design.
    """
    # A lag needs the dropped rows, but a log that is NaN there refuses them.
    choices: list[Any] = [slice(None)] if kept.all() else [slice(None), kept]
    with contextlib.suppress(PenregError):
        for text, frame, names in _readings(model, kept):
            for rows in choices:
                with contextlib.suppress(PenregError):
                    given = {k: _spread(v, kept, rows) for k, v in by_row.items()}
                    sample = _sample(text, frame.iloc[rows], names, binary, **given)
                    same = np.array_equal(sample.complete_cases.kept, kept[rows])
                    if same and (places := _places(sample, model)) is not None:
                        return sample, places
    return None


def _spread(values: Array | None, kept: Array, rows: Any) -> Array | None:
    """The values at `rows` of the frame. A dropped row repeats its neighbour's."""
    return None if values is None else values[np.cumsum(kept) - 1][rows]


def _sample(
    text: str,
    frame: pd.DataFrame,
    names: dict[str, Any],
    binary: bool,
    weights: Any,
    offset: Any,
    groups: Any,
) -> Sample:
    """Read a formula as a saved one is read: with `names` for the caller's scope."""
    native = {k: kind for k, t in frame.dtypes.items() if (kind := columns.native(t))}
    stored = {"names": names, "dialect": DIALECT, "native": native, "labelled": True}
    return from_formula(
        text, frame, weights, offset, "drop", Dependence(groups), binary, stored=stored
    )


def _places(sample: Sample, model: Any) -> Array | None:
    """The positions of our columns among statsmodels', if they hold the same values."""
    ours, theirs = list(sample.design.names), pd.Index(model.exog_names)
    places = theirs.get_indexer(pd.Index(ours))
    if (places < 0).any():
        if len(ours) != len(theirs):
            return None
        places = np.arange(len(ours))
    # A level that no fitted row has gets no column here. Nothing else may be missing.
    if not all(name.endswith("]") or "]:" in name for name in theirs.delete(places)):
        return None
    pairs = (sample.endog, model.endog), (sample.exog, model.exog[:, places])
    same = all((abs(a - b) <= 1e-10 * abs(b).max(axis=0)).all() for a, b in pairs)
    return places if same else None


def _readings(
    model: Any, kept: Array
) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Formulas that may mean what the model's does, each with its data and names."""
    spec, text = specification(model), model.formula
    frame = frames.as_frame(model.data.frame).copy(deep=False)
    if not isinstance(text, str) or len(frame) != len(kept):
        return
    names = _outside_names(spec, text, frame)
    response, _, terms = text.partition("~")
    if not isinstance(model.endog_names, str):
        # Of two columns, or of two labels, statsmodels counts the first as a success.
        name = response_name(model)
        frame[name] = _spread(model.endog, kept, slice(None))
        response = f"`{name}` "
    logical = [k for k in frame.columns if f"{k}[T.True]" in model.exog_names]
    as_factors = frame.astype(dict.fromkeys(logical, "category")) if logical else frame
    yield f"{response}~{terms}", as_factors, names
    if isinstance(spec, patsy.DesignInfo):
        names = dict(names)
        codes = {f: _explicit(info, names) for f, info in spec.factor_infos.items()}
        written = [":".join(map(codes.__getitem__, t.factors)) for t in spec.terms]
        terms = " + ".join(filter(None, ["0" * ("" not in written), *written]))
        names["~"] = {code: f.name() for f, code in codes.items() if code != f.name()}
        yield f"{response}~ {terms}", frame, names


def response_name(model: Any) -> Any:
    """The response's name. That of two binomial columns is their proportion's."""
    names = model.endog_names
    if not isinstance(names, list):
        return names
    single = (model.n_trials == 1).all()
    return names[0] if single else "{0} / ({0} + {1})".format(*names)


def _outside_names(spec: Any, text: str, frame: pd.DataFrame) -> dict[str, Any]:
    """The user's functions and values that the formula names."""
    words = set(re.findall(r"[^\W\d]\w*", text)) - {*frame.columns, "C", "I", "Q"}
    # formulaic keeps no scope, and patsy keeps none for the response.
    found = namespace.capture(dict.fromkeys(sorted(words), False))
    called = set(re.findall(r"(\w+)\s*\(", text))
    keywords = set(re.findall(r"(\w+)\s*=(?!=)|['\"](\w+)['\"]|\.(\w+)", text))
    for name in {name for groups in keywords for name in groups} - called:
        found.pop(name, None)
    for info in spec.factor_infos.values() if hasattr(spec, "factor_infos") else ():
        scope = info.state["eval_env"].namespace
        for name in filter(scope.__contains__, sorted(words)):
            found[name] = value = scope[name]
            if value is getattr(patsy.builtins, name, None):
                del found[name]
            elif isinstance(value, list | dict | np.ndarray | pd.Series):
                found[name] = copy.deepcopy(value)
    return found


def _explicit(info: Any, names: dict[str, Any]) -> str:
    """A factor's code, with what its transforms learned put among the `names`.

    patsy learns means and knots before it drops incomplete rows, and penreg after.
    """
    transforms = info.state["transforms"]

    def held(value: Any) -> str:
        names[name := f"_learned{len(names)}"] = value
        return name

    class Holding(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            key = ast.unparse(node.func).removesuffix(".transform")
            if key not in transforms:
                return node
            state, name = transforms[key], key.split("__")[1]
            x, kind = ast.unparse(node.args[0]), type(state).__name__
            options = [*map(ast.unparse, [*node.args[1:], *node.keywords])]
            code = f"{name}({', '.join([x, *options])})"
            if kind == "Center":
                code = f"I(({x}) - {held(float(state._sum[0] / state._count))})"
            elif kind == "Standardize" and not options:
                sd = float(np.sqrt(state.current_M2[0] / state.current_n))
                code = f"I((({x}) - {held(float(state.current_mean[0]))}) / {held(sd)})"
            elif kind in ("BS", "CR", "CC"):
                ends = state._degree + 1 if kind == "BS" else 1
                knots = state._all_knots
                given = {
                    "knots": knots[ends:-ends].tolist(),
                    "lower_bound": float(knots[0]),
                    "upper_bound": float(knots[-1]),
                }
                if kind == "BS":
                    given["degree"] = state._degree
                    given["include_intercept"] = info.num_columns == len(knots) - ends
                elif state._constraints is not None:
                    given["constraints"] = state._constraints.tolist()
                code = f"{name}({x}, **{held(given)})"
            return ast.parse(code, mode="eval").body

    code = info.factor.name()
    if transforms:
        tree = ast.parse(info.state["eval_code"], mode="eval")
        code = patsy.EvalFactor(ast.unparse(Holding().visit(tree))).code
    logical = info.categories == (False, True) and code.isidentifier()
    return f"C({code})" if logical else code


class BuiltDesign(ArrayDesign):
    """The columns that statsmodels built, which its formula builds for new rows too.

    It is saved as a plain `ArrayDesign`, since the formula's state cannot be stored.
    """

    def __init__(self, names: Sequence[Any], spec: Any) -> None:
        super().__init__(names, True, {})
        self._spec = spec

    def _built(self, new: Any) -> Any:
        if not frames.is_table(new):
            return new
        new = frames.as_frame(new, "The new data")
        if set(self.names) <= set(new.columns):
            return new
        numbered = new.reset_index(drop=True)
        try:
            if isinstance(self._spec, patsy.DesignInfo):
                x = patsy.dmatrix(self._spec, numbered, return_type="dataframe")
            else:
                x = pd.DataFrame(self._spec.get_model_matrix(numbered))
        except Exception as error:  # the formula runs the user's code
            raise FormulaError(f"The formula fails on the new data: {error}") from error
        return x.reindex(numbered.index).set_axis(new.index)

    def rows(
        self, new: Any, terms: Sequence[Term] | None = None, offset: bool = True
    ) -> NewRows:
        return super().rows(self._built(new), terms, offset)

    def as_frame(self, new: Any) -> pd.DataFrame:
        return super().as_frame(self._built(new))

    def setter(self, name: Any, whole: bool) -> Setter:
        word = re.compile(rf"(?<!\w){re.escape(str(name))}(?!\w)")
        if any(word.search(other) for other in self.names if other != name):
            raise NotDefinedError(
                f"This fit has statsmodels' columns and not its formula, so {name!r} "
                "cannot be moved in every term. Subtract two get_prediction results."
            )
        return super().setter(name, whole)
