"""An encoding as plain values, to build new rows without the fitted ones."""

from collections.abc import Iterable, Mapping
from typing import Any

from penreg._bases.frozen import frozen, thawed
from penreg._formulas.evaluation import Evaluator
from penreg._formulas.learning import Encoding
from penreg._formulas.parametric import Block, Dummies, Parametric
from penreg._formulas.parsing import Plan, SmoothCall
from penreg._formulas.sites import Covariates
from penreg._formulas.smooths import Smooth
from penreg._formulas.transforms import Cut, NaturalSpline, Poly
from penreg._formulas.variables import ValueSummary, Variable

# The learned state of our own transforms, as {saved key: attribute}. The keys are
# part of the file format. patsy's transforms are saved under patsy's names.
_LEARNED: dict[type, dict[str, str]] = {
    Poly: {k: k for k in ("_degree", "_raw", "_mean", "_size", "_steps")},
    NaturalSpline: {k: k for k in ("_ends", "_spline")},
    Cut: {k: k for k in ("_breaks", "_right", "_closed", "_labels")},
}


def _attributes(transform: object, saved: Iterable[str]) -> dict[str, str]:
    return _LEARNED.get(type(transform)) or {key: key for key in saved}


class FrozenSmooth(Smooth):
    """A smooth that is restored from saved values, and not learned from data."""

    def __init__(
        self, call: SmoothCall, inputs: Covariates, saved: Mapping[str, Any]
    ) -> None:
        self._describe(call, inputs)
        self.basis, self.could_grow = thawed(saved["basis"]), False
        self.mixing, self.weights = saved["mixing"], saved["weights"]
        self.kept, self.size = saved["kept"], self.weights.shape[1]


def _variable(variable: Variable) -> dict[str, Any]:
    evaluate = variable.evaluate
    learned = {
        name: {key: getattr(t, own) for key, own in _attributes(t, vars(t)).items()}
        for name, t in evaluate.transforms.items()
    }
    return {
        "width": variable.width,
        "levels": variable.levels,
        "random": variable.random,
        "as_dates": evaluate.as_dates,
        "learned": learned,
    }


def freeze(encoding: Encoding) -> dict[str, Any]:
    """The learned state of an encoding, as plain values. The keys are the format's."""
    used = [*encoding.offsets, *(v for part in encoding.parts for v in part.factors)]
    place = {e: j for j, e in enumerate(encoding.plan.predictors)}

    def block(factors: Block) -> list[Any]:
        return [
            [place[v.expression], c and c.matrix, c and list(c.column_suffixes)]
            for v, c in factors
        ]

    return {
        "variables": {place[v.expression]: _variable(v) for v in used},
        "plain": [
            [[place[v.expression] for v in part.factors], list(map(block, part.blocks))]
            for part in encoding.parts
            if isinstance(part, Parametric)
        ],
        "smooths": [
            {
                "basis": frozen(part.basis),
                "mixing": part.mixing,
                "weights": part.weights,
                "kept": part.kept,
            }
            for part in encoding.parts
            if isinstance(part, Smooth)
        ],
    }


def thaw(plan: Plan, saved: Mapping[str, Any]) -> Encoding:
    """Restore the encoding that `freeze` saved, given the plan of its formula."""
    variables = {}
    for j, own in saved["variables"].items():
        evaluate = Evaluator(plan.predictors[j], own["as_dates"])
        for name, state in own["learned"].items():
            transform = evaluate.transforms[name]
            for key, attribute in _attributes(transform, state).items():
                setattr(transform, attribute, state[key])
        variables[j] = Variable(
            evaluate, ValueSummary(0, True, own["width"]), own["random"]
        )
        variables[j].levels = own["levels"]
    parametric = [
        Parametric(
            [variables[j] for j in factors],
            [
                [
                    (variables[j], None if m is None else Dummies(m, names))
                    for j, m, names in block
                ]
                for block in blocks
            ],
        )
        for factors, blocks in saved["plain"]
    ]
    known = {v.expression: v for v in variables.values()}
    smooths = [
        FrozenSmooth(call, Covariates(call, known), own)
        for call, own in zip(plan.smooths, saved["smooths"], strict=True)
    ]
    return Encoding(
        plan,
        Evaluator(plan.response),
        None,
        [known[e] for e in plan.offsets],
        [*parametric, *smooths],
    )
