"""Bases as plain values and back, for fits that are saved without their rows.

The names here are part of the saved format. Only `local` works on a thawed basis.
"""

from typing import Any

from penreg._bases import Basis, Rebased
from penreg._bases.bspline import BSplines
from penreg._bases.products import LevelBasis, LevelCurves, TensorBasis
from penreg._bases.thinplate import ThinPlateBasis

# For each kind, the attributes that `local` reads.
_KINDS: dict[str, tuple[type[Basis], str]] = {
    "bsplines": (BSplines, "low span cyclic _raw _breaks _pieces"),
    "thin plate": (
        ThinPlateBasis,
        "_order _power _centre _unit _knots _to_free _to_shrunk _correction penalties",
    ),
    "rebased": (Rebased, "_base"),
    "tensor": (TensorBasis, "_margins"),
    "levels": (LevelBasis, "_counts mixing"),
    "curves": (LevelCurves, "curve _levels _which mixing"),
}


def frozen(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(frozen, value))
    for name, (kind, fields) in _KINDS.items():
        if isinstance(value, kind):
            return {
                "kind": name,
                **{f.lstrip("_"): frozen(getattr(value, f)) for f in fields.split()},
            }
    return value


def thawed(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(thawed, value))
    if not isinstance(value, dict):
        return value
    kind, fields = _KINDS[value["kind"]]
    basis = object.__new__(kind)
    vars(basis).update({f: thawed(value[f.lstrip("_")]) for f in fields.split()})
    return basis
