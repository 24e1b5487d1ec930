"""From the options of a smooth, spelt as in mgcv, to its basis."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from penreg import _arguments, _limits
from penreg._arguments import listing
from penreg._bases import Basis, Reparameterized
from penreg._bases.products import FactorSmoothBasis, RandomEffectBasis, TensorBasis
from penreg._data import columns, frames
from penreg._formulas.parsing import SmoothCall
from penreg._formulas.sites import Covariates, DistinctPoints, Sites
from penreg._matrices.design import scale_rows
from penreg._types import Array
from penreg.errors import ArgumentError, BasisWarning, DataError, FormulaError

_CURVES = "bs", "cc", "cr", "ps", "tp"
_SHRINKING = "with select=True in gam()"
_NEAREST = {
    "ad": "a larger k, or a transform of x that spreads out the busy part",
    "sos": "te(lon, lat, bs=c('cc', 'cr')), or s(x, y, z) on unit vectors",
    "cs": f"bs='cr' {_SHRINKING}",
    "ts": f"bs='tp' {_SHRINKING}",
    "cp": "bs='cc'",
    "ds": "bs='tp' with m=",
    "gp": "bs='tp'",
    "so": "bs='tp'",
    "sz": "bs='fs'",
    "mrf": "penreg.penalized, with the neighbours' matrix as the penalty",
}


class BasisConstructor:
    """Checks a smooth's options and builds its basis, like mgcv's smooth.construct.

    After `basis`, `could_grow` says whether the data would allow a larger k.
    """

    def __init__(self, call: SmoothCall, inputs: Covariates, sites: Sites) -> None:
        self._call, self._inputs, self._sites = call, inputs, sites
        self._name, self._options = call.name, call.options
        self.could_grow = not call.random

    def basis(self) -> Basis:
        call, inputs = self._call, self._inputs
        if call.function != "s":
            return self._tensor()
        if call.kind == "re":
            self._only("bs")
            counts = [
                None if v.levels is None else len(v.levels) for v in inputs.variables
            ]
            _limits.check(
                self._name,
                math.prod(c or 1 for c in counts),
                _limits.LEVELS,
                "levels",
                "Use factors with fewer.",
            )
            return RandomEffectBasis(counts)
        self._only("k", "bs", "m", "knots", *["xt"] * (call.kind == "fs"))
        places = self._sites.margins[0]
        given = map(self._options.get, ("k", "m", "knots"))
        if call.kind == "fs":
            kind = self._options.get("xt", "tp")
            kind = kind.get("bs", "tp") if isinstance(kind, Mapping) else kind
            curve = self._margin(0, self._kind(kind, 0), given, as_mgcv=True)
            values = scale_rows(curve.evaluate(places.points), np.sqrt(places.counts))
            (which,) = inputs.factors
            levels = len(cast(pd.Index, inputs.variables[which].levels))
            self._check_size(levels * curve.penalties.shape[1])
            return FactorSmoothBasis(Reparameterized(curve, values), levels, which)
        kind = self._kind(self._options.get("bs"), 0, "bs", ("re", "fs"))
        curve = self._margin(0, kind, given, as_mgcv=call.select)
        if kind == "tp" and call.select:
            curve.separate()
        if kind not in ("cr", "ps"):
            return curve
        # The penalty of select=True depends on the parameterization, so use mgcv's.
        values = curve.mixing if kind == "ps" else curve.evaluate(curve.knots)
        return Reparameterized(curve, values, _means(curve, places))

    def _only(self, *allowed: str) -> None:
        """Refuse options other than these and those that every smooth takes."""
        _arguments.reject_unknown(
            self._call.written, self._options, [*allowed, "by", "fx", "sp"]
        )

    def _kind(
        self, kind: Any, j: int, usual: str = "bs", others: tuple[str, ...] = ()
    ) -> str:
        """The checked `bs` of margin j. The default for one variable is `usual`."""
        single = len(self._inputs.margins[j]) == 1
        if isinstance(kind, str) and kind in _NEAREST:
            raise ArgumentError(
                f"There is no bs={kind!r}. The nearest is {_NEAREST[kind]}."
            )
        kind = (usual if single else "tp") if kind is None else kind
        return _arguments.one_of(
            f"bs in {self._name}", kind, (*(_CURVES if single else ["tp"]), *others)
        )

    def _each(self, option: str) -> list[Any]:
        """An option's value for each margin. A single value is recycled."""
        count, value = len(self._inputs.margins), self._options.get(option)
        values = (
            list(value)
            if isinstance(value, list | tuple | np.ndarray)
            else [value] * count
        )
        if len(values) != count:
            raise FormulaError(
                f"{option} in {self._call.written} needs one value or {count}."
            )
        return values

    def _tensor(self) -> Basis:
        self._only("k", "bs", "m", "d", "knots")
        pure, own = self._call.function == "ti", self._inputs.margins
        kinds = [
            self._kind(kind, j, "cr" if pure else "bs")
            for j, kind in enumerate(self._each("bs"))
        ]
        ks = [
            5 ** len(own[j]) if k is None else _arguments.integer("k", k, 3)
            for j, k in enumerate(self._each("k"))
        ]
        self._check_size(math.prod(ks))
        knots = self._options.get("knots")
        if (
            np.iterable(knots)
            and not isinstance(knots, Mapping)
            and all(isinstance(v, numbers.Real) for v in knots)
        ):
            if "cc" not in kinds and len(kinds) > 1:
                raise FormulaError(
                    f"knots in {self._call.written} needs a list for each margin."
                )
            each = [
                knots if kind == "cc" or len(kinds) == 1 else None for kind in kinds
            ]
        else:
            each = self._each("knots")
        margins = []
        for j, (kind, *given) in enumerate(
            zip(kinds, ks, self._each("m"), each, strict=True)
        ):
            curve = self._margin(j, kind, given, as_mgcv=True)
            if pure or not set(kinds) <= {"bs", "cc"}:
                curve = _as_margin(curve, kind, self._sites.margins[j], pure)
            margins.append(curve)
        return TensorBasis(margins, own, pure)

    def _basis_dimension(self, k: Any, least: int, distinct: int, what: str) -> int:
        """The basis dimension k, lowered with a warning to the distinct values."""
        k = _arguments.integer(f"k in {self._name}", k, least)
        if distinct < least:
            raise DataError(
                f"{self._name} needs at least {least} distinct values of {what}; there "
                f"are {distinct}. Use it as an ordinary term."
            )
        if distinct < k:
            _arguments.warn(
                f"{what} has only {distinct} distinct values, so k in {self._name} is "
                f"lowered from {k} to {distinct}.",
                BasisWarning,
            )
        self.could_grow &= k < distinct
        self._check_size(min(k, distinct))
        return min(k, distinct)

    def _check_size(self, k: int) -> None:
        _limits.check_side(f"The penalty of {self._name}", k, "Lower k.", 20)
        _limits.check_cells(
            f"The basis of {self._name}", self._sites.rows, k, "Lower k.", copies=0
        )

    def _knots(self, j: int, own: Any) -> Array | None:
        """The user's knots for margin j, with a column for each variable, or None.

        The term's `own` knots take precedence over those given to gam().
        """
        names = [self._inputs.variables[i].name for i in self._inputs.margins[j]]
        table = own if isinstance(own, Mapping) else self._call.knots
        found: list[Any] = (
            [own]
            if own is not None and table is not own
            else [table.get(v) for v in names]
        )
        if all(v is None for v in found):
            return None
        what = f"knots in {self._call.written}"
        if len(found) != len(names) or any(
            np.ndim(v) != 1 or len(v) != len(found[0]) for v in found
        ):
            raise FormulaError(
                f"{what} needs a list of one length for each of {listing(names)}."
            )
        knots = np.column_stack(
            [columns.as_numbers(frames.vector(v, what), what) for v in found]
        )
        if (
            len(knots) < 2
            or not np.isfinite(knots).all()
            or (len(names) == 1 and np.diff(knots[:, 0]).min() <= 0)
        ):
            raise FormulaError(
                f"{what} must be finite and increasing, such as a period's start and "
                "end."
            )
        return knots

    def _margin(
        self, j: int, kind: str, given: Iterable[Any], as_mgcv: bool = False
    ) -> Any:
        """The basis of margin j. `given` has its options k, m and knots."""
        k, m, knots = given
        sites, knots = self._sites.margins[j].points, self._knots(j, knots)
        k = None if isinstance(k, numbers.Real) and k == -1 else k  # mgcv's default
        if kind == "tp":
            return self._thin_plate(sites if knots is None else knots, k, m, as_mgcv)
        from penreg._bases import bspline

        places = sites[:, 0]
        what = repr(self._inputs.variables[self._inputs.margins[j][0]].name)
        orders = [
            _arguments.integer(f"m in {self._name}", v, 0, 9)
            for v in np.ravel(np.array(2 if m is None else m, object))
        ]
        # A basis of dimension k has k + spare knots, and k is at least `least`.
        if kind == "ps":
            degree = orders[0] + 1
            order = _arguments.integer("A penalty's order m", orders[-1], 1)
            spare, least = degree + 1, max(degree, order) + 1
        elif len(orders) > 2 or orders[:-1] not in ([], [3]):
            raise FormulaError(
                f"m in {self._call.written} is the order of the penalty, one number. "
                "For other degrees, use bs='ps'."
            )
        else:
            order = _arguments.integer(
                f"m in {self._name}", orders[-1], 1, 2 if kind == "cr" else 3
            )
            spare, least = -2 * (kind == "bs"), max(3 + (kind == "cc"), order + 1)
        exact = knots is not None and len(knots) > 2
        if knots is not None and exact:
            if k not in (None, len(knots) - spare):
                raise FormulaError(
                    f"With k={k}, knots in {self._call.written} must be the start and "
                    f"end, or all {k + spare}."
                )
            k = _arguments.integer(f"k in {self._name}", len(knots) - spare, least)
            places = knots[:, 0]
            self._check_size(k)
            self.could_grow = False
        else:
            k = self._basis_dimension(
                max(10, least) if k is None else k, least, len(places), what
            )
        ends = places[[0, -1]] if knots is None else knots[[0, -1], 0]
        if kind == "cc":
            return bspline.cyclic(places, k, order, (ends[0], ends[1]))
        if not exact and (ends[0] > places[0] or ends[1] < places[-1]):
            raise FormulaError(
                f"The two knots of {self._call.written} must enclose {what}."
            )
        places = places if knots is None else np.union1d(places, ends)
        if kind == "ps":
            return bspline.p_spline(places, k, degree, order, exact)
        build = bspline.natural if kind == "cr" or k == 3 else bspline.cubic
        return build(places, k, order)

    def _thin_plate(self, sites: Array, k: Any, m: Any, as_mgcv: bool) -> Basis:
        from penreg._bases import thinplate

        d = sites.shape[1]
        order = thinplate.default_order(d) if m is None else m
        order = _arguments.integer(f"m in {self._name}", order, d // 2 + 1, 10)
        free = thinplate.polynomial_count(d, order)
        k = free + (8, 27, 100)[min(d, 3) - 1] if k is None else k
        k = self._basis_dimension(
            k, free + 1, len(sites), self._name[self._name.index("(") :]
        )
        return thinplate.low_rank(sites, order, k, self._name, as_mgcv)


def _means(curve: Basis, places: DistinctPoints) -> Array:
    """The mean of each basis function over the rows with weight."""
    sums = places.counts @ curve.local(places.points).matrix()
    return sums @ curve.mixing / places.counts.sum()


def _as_margin(curve: Any, kind: str, places: DistinctPoints, centred: bool) -> Basis:
    """Reparameterize a margin of a tensor product, so that its penalty is mgcv's.

    mgcv's coefficients are the function's values at its knots, or on an even grid.
    """
    x = places.points
    if kind in ("cr", "cc"):
        x = curve.knots
    elif x.shape[1] == 1:
        x = np.linspace(x[0], x[-1], curve.penalties.shape[1] - centred)
        # An even grid cannot determine the functions of a very skewed covariate.
        if np.linalg.cond(curve.evaluate(x)[:, int(centred) :]) > 1e6:
            x = places.points
    return Reparameterized(
        curve, curve.evaluate(x), _means(curve, places) if centred else None
    )
