"""Bases as plain values and back, for fits that are saved without their rows.

The names here are part of the saved format. Only `local` works on a thawed basis.
"""

from typing import Any

from penreg._bases import Basis, Reparameterized
from penreg._bases.bspline import BSplines
from penreg._bases.products import FactorSmoothBasis, RandomEffectBasis, TensorBasis
from penreg._bases.thinplate import ThinPlateBasis

# For each kind, the attributes that `local` reads. An attribute is saved under its
# name without the underscore, unless `_KEYS` gives its key.
_KINDS: dict[str, tuple[type[Basis], str]] = {
    "bsplines": (BSplines, "low span cyclic _raw _breaks _pieces"),
    "thin plate": (
        ThinPlateBasis,
        "_order _power _centre _unit _knots _to_null _to_range _correction penalties",
    ),
    "rebased": (Reparameterized, "_base"),
    "tensor": (TensorBasis, "_margins"),
    "levels": (RandomEffectBasis, "_counts mixing"),
    "curves": (FactorSmoothBasis, "curve _levels _which mixing"),
}
_KEYS = {"_to_null": "to_free", "_to_range": "to_shrunk"}


def _key(attribute: str) -> str:
    return _KEYS.get(attribute, attribute.lstrip("_"))


def frozen(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(frozen, value))
    for name, (kind, fields) in _KINDS.items():
        if isinstance(value, kind):
            return {
                "kind": name,
                **{_key(f): frozen(getattr(value, f)) for f in fields.split()},
            }
    return value


def thawed(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(thawed, value))
    if not isinstance(value, dict):
        return value
    kind, fields = _KINDS[value["kind"]]
    basis = object.__new__(kind)
    vars(basis).update({f: thawed(value[_key(f)]) for f in fields.split()})
    return basis
