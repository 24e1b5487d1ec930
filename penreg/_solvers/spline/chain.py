"""The spline's posterior as a Markov chain, for covariances between distant rows.

With P_i the covariance of the state at place i, and Phi_i its regression from i to
i + 1, ``cov(state_j, state_i) = Phi_(j-1) ... Phi_i P_i``. A binary tree holds the
products of the Phi, so that any run of them takes log n steps. `order` is a tuple of
length m, so that m is known when compiling.
"""

from typing import Any

import numpy as np

from penreg import _limits
from penreg._blocks import in_threads, slices
from penreg._jit import compiled_past, inlined
from penreg._matrices.sets import RowSets, Windows
from penreg._solvers.spline.kalman import Order
from penreg._types import Array


class Chain:
    """The posterior of a spline of intensity `q`, from the filter's `states`.

    A *place* is a position in the sorted sequence of x that the filter ran over.
    """

    def __init__(self, states: Array, steps: Array, q: float) -> None:
        n, _, m, _ = states.shape
        self._order, leaves = (0,) * m, 1 << max(n - 1, 1).bit_length()
        self._tree, self._p = np.zeros((2 * leaves, m, m)), np.zeros((n, m))
        self._tree[leaves + n - 1 :] = np.eye(m)
        _build(self._order, states, steps, q, self._tree, self._p)

    def deleted(
        self, places: Array, sets: RowSets, root: Array, m: Array, e: Array
    ) -> Array:
        """Each row's residual when its set S is deleted: (M_SS)^-1 e_S, M = I - H.

        All arrays are in the order of the data. `root` holds the square roots of the
        weights, `m` the diagonal of M, and `e` the whitened residuals.
        """
        out, own = np.empty(len(e)), isinstance(sets, Windows)
        by_place = [v[sets.order] for v in (places, root, m, e)]

        def run(part: slice) -> None:
            which = np.arange(part.start, part.stop)
            chosen = which, sets.starts, sets.stops, own
            _deleted(self._order, self._tree, self._p, *chosen, *by_place, out)

        in_threads(run, slices(len(sets), len(sets) // 8 + 1))
        d = np.empty(len(e))
        d[sets.order] = out
        return d

    def paired(self, places: Array, sets: RowSets, values: Array) -> Array:
        """The sandwich variance of the curve at each place t.

        It is the sum of cov(t, i) cov(t, j) v_i v_j over dependent pairs of rows.
        """
        side = 2 * len(self._order)
        _limits.check_cells(
            "The spline's jackknife", len(self._tree), side**2, "Use gam."
        )
        sums = np.zeros((len(self._tree), side, side))
        data = *sets.runs(), places[sets.order], values[sets.order]
        _scatter(self._order, self._tree, self._p, *data, sums)
        return _gather(self._order, self._tree, self._p, sums)

    def covariances(self, places: Array) -> Array:
        """The posterior covariance matrix of the curve at the given places."""
        sort = np.argsort(places)
        back = np.argsort(sort)
        found = _covariances(self._order, self._tree, self._p, places[sort])
        return found[back][:, back]


@inlined
def _product(m: int, a: Array, b: Array, out: Array) -> None:
    for i in range(m):
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inlined
def _times(m: int, a: Array, v: Array, spare: Array) -> None:
    """Overwrite v with a @ v."""
    for i in range(m):
        spare[i] = 0.0
        for k in range(m):
            spare[i] += a[i, k] * v[k]
    for i in range(m):
        v[i] = spare[i]


@inlined
def _nodes(tree: Array, start: int, stop: int, out: Array) -> int:
    """Write the nodes that cover the steps from start to stop, in order; count them."""
    low, high, left, right = start + len(tree) // 2, stop + len(tree) // 2, 0, len(out)
    while low < high:
        if low & 1:
            out[left], left, low = low, left + 1, low + 1
        if high & 1:
            right, high = right - 1, high - 1
            out[right] = high
        low, high = low >> 1, high >> 1
    for k in range(right, len(out)):
        out[left], left = out[k], left + 1
    return left


@compiled_past(lambda order, states, *_: 20 * len(states) * len(order) ** 2)
def _build(
    order: Order, states: Array, steps: Array, q: float, tree: Array, p: Array
) -> None:
    """Fill `tree` with the Phi and their products, and `p` with each P's column 0."""
    m, leaves = len(order), len(tree) // 2
    noise, power = np.empty((m, m)), np.ones(m)
    gain = np.empty(m)
    for t in range(len(steps)):
        s = states[t, 0]
        for k in range(m):  # the first row of the inverse of U
            power[k] = 1.0 if k == 0 else 0.0
            for i in range(k):
                power[k] -= power[i] * s[i, k]
        for k in range(m - 1, -1, -1):
            p[t, k] = power[k] * s[k, k]
            for i in range(k + 1, m):
                p[t, k] -= s[k, i] * p[t, i]
        if t == 0:
            continue
        step, phi, s = steps[t], tree[leaves + t - 1], states[t, 1]
        power[0] = 1.0
        for k in range(1, m):
            power[k] = power[k - 1] * step / k
        for i in range(m):
            for j in range(m):
                phi[i, j] = power[j - i] if j >= i else 0.0
                noise[i, j] = (
                    q * step * power[m - 1 - i] * power[m - 1 - j] / (2 * m - 1 - i - j)
                )
        for k in range(m):  # condition the step on each equation from the right
            for i in range(m):
                gain[i] = noise[i, k]
                for j in range(k + 1, m):
                    gain[i] += noise[i, j] * s[k, j]
            total = s[k, k] + gain[k]
            for j in range(k + 1, m):
                total += s[k, j] * gain[j]
            for j in range(m):
                seen = phi[k, j]
                for i in range(k + 1, m):
                    seen += s[k, i] * phi[i, j]
                for i in range(m):
                    phi[i, j] -= gain[i] * seen / total
                    noise[i, j] -= gain[i] * gain[j] / total
    for node in range(leaves - 1, 0, -1):
        _product(m, tree[2 * node + 1], tree[2 * node], tree[node])


@inlined
def _carry(
    m: int, tree: Array, start: int, stop: int, nodes: Array, spare: Array, out: Array
) -> None:
    """Write the product of the Phi from place `start` to place `stop` into `out`."""
    for i in range(m):
        for j in range(m):
            out[i, j] = 1.0 if i == j else 0.0
    for k in range(_nodes(tree, start, stop, nodes)):
        _product(m, tree[nodes[k]], out, spare)
        for i in range(m):
            for j in range(m):
                out[i, j] = spare[i, j]


@inlined
def _in_order(places: Array, start: int, stop: int) -> Array:
    """The indices from start to stop, sorted by their places."""
    for k in range(start + 1, stop):
        if places[k] < places[k - 1]:
            return start + np.argsort(places[start:stop])
    return np.arange(start, stop)


def _deleted_work(order: Order, tree: Array, p: Array, *sets: Any) -> float:
    which, starts, stops = sets[:3]
    return 8.0 * (stops[which] - starts[which]).sum() * len(order) ** 2


@compiled_past(_deleted_work)
def _deleted(
    order: Order,
    tree: Array,
    p: Array,
    which: Array,
    starts: Array,
    stops: Array,
    own: bool,
    places: Array,
    root: Array,
    diagonal: Array,
    e: Array,
    out: Array,
) -> None:
    """Solve M_SS d = e_S for each set, by LDL' in linear time: M is semiseparable.

    With `own`, the sets are windows, and only the middle row's d is kept.
    """
    m, most = len(order), (stops[which] - starts[which]).max()
    phi, w, z = np.zeros((most + 1, m, m)), np.empty((most, m)), np.empty(most)
    s, spare, nodes = np.empty((m, m)), np.empty((m, m)), np.empty(128, np.int64)
    f = np.empty(m)
    for chosen in which:
        rows = _in_order(places, starts[chosen], stops[chosen])
        s[:], f[:] = 0.0, 0.0
        for a, row in enumerate(rows):
            if a:
                _carry(m, tree, places[rows[a - 1]], places[row], nodes, spare, phi[a])
                _product(m, phi[a], s, spare)
                _product(m, spare, phi[a].T, s)
                _times(m, phi[a], f, spare[0])
            r = root[row]
            pivot = diagonal[row] - r * r * s[0, 0]
            pivot = pivot if pivot > 1e-12 * diagonal[row] else np.nan
            z[a] = (e[row] + r * f[0]) / pivot
            for i in range(m):
                w[a, i] = r * (p[places[row], i] + s[i, 0]) / pivot
            for i in range(m):
                f[i] += w[a, i] * z[a] * pivot
                for j in range(m):
                    s[i, j] += pivot * w[a, i] * w[a, j]
        f[:] = 0.0
        for a in range(len(rows) - 1, -1, -1):
            d = z[a]
            for i in range(m):
                d -= w[a, i] * f[i]
            if not own or rows[a] == chosen:
                out[rows[a]] = d
            f[0] -= root[rows[a]] * d
            _times(m, phi[a].T, f, spare[0])


def _scatter_work(order: Order, tree: Array, p: Array, *sets: Any) -> float:
    starts, stops = sets[:2]
    return 15.0 * (stops - starts + 1).sum() * len(order) ** 2


@compiled_past(_scatter_work)
def _scatter(
    order: Order,
    tree: Array,
    p: Array,
    starts: Array,
    stops: Array,
    signs: Array,
    places: Array,
    values: Array,
    sums: Array,
) -> None:
    """Add each set's term of the sandwich to the nodes that span its rows' gaps.

    For t within a gap, the set's sum of cov(t, i) v_i is linear in two vectors of
    length m, one from the rows on each side. A node sums their outer products.
    """
    m, leaves = len(order), len(tree) // 2
    nodes, spare, z = np.empty(128, np.int64), np.empty(m), np.empty(2 * m)
    back, from_right = np.empty((128, m)), np.empty(((stops - starts).max() + 1, m))
    for chosen in range(len(starts)):
        rows = _in_order(places, starts[chosen], stops[chosen])
        size = len(rows)
        from_right[size] = 0.0
        for a in range(size - 1, -1, -1):
            for i in range(m):
                from_right[a, i] = from_right[a + 1, i]
            if a + 1 < size:
                count = _nodes(tree, places[rows[a]], places[rows[a + 1]], nodes)
                for k in range(count - 1, -1, -1):
                    _times(m, tree[nodes[k]].T, from_right[a], spare)
            from_right[a, 0] += values[rows[a]]
        z[:] = 0.0
        for a in range(size + 1):
            start = places[rows[a - 1]] if a else 0
            count = _nodes(tree, start, places[rows[a]] if a < size else leaves, nodes)
            for k in range(count - 1, -1, -1):
                for i in range(m):
                    back[k, i] = from_right[a, i]
                _times(m, tree[nodes[k]].T, from_right[a], spare)
            for k in range(count):
                for i in range(m):
                    z[m + i] = back[k, i]
                for i in range(2 * m):
                    for j in range(2 * m):
                        sums[nodes[k], i, j] += signs[chosen] * z[i] * z[j]
                _times(m, tree[nodes[k]], z, spare)
            for i in range(m if a < size else 0):
                z[i] += p[places[rows[a]], i] * values[rows[a]]


@compiled_past(lambda order, tree, *_: 7 * len(tree) * len(order) ** 3)
def _gather(order: Order, tree: Array, p: Array, sums: Array) -> Array:
    """Push the sums down to the leaves, and read the curve's variance at each."""
    m, leaves = len(order), len(tree) // 2
    step, half = np.empty((2 * m, 2 * m)), np.empty((2 * m, 2 * m))
    whole, v, out = np.empty((2 * m, 2 * m)), np.zeros(2 * m), np.zeros(len(p))
    for child in range(2, leaves + len(p)):
        for i in range(2 * m):
            for j in range(2 * m):
                step[i, j] = 1.0 if i == j else 0.0
        for i in range(m):
            for j in range(m):
                if child & 1:
                    step[i, j] = tree[child - 1, i, j]
                else:
                    step[m + i, m + j] = tree[child + 1, j, i]
        _product(2 * m, step, sums[child >> 1], half)
        _product(2 * m, half, step.T, whole)
        for i in range(2 * m):
            for j in range(2 * m):
                sums[child, i, j] += whole[i, j]
    v[0] = 1.0
    for t in range(len(p)):
        for i in range(m):
            v[m + i] = 0.0
            for j in range(m):
                v[m + i] += tree[leaves + t, i, j] * p[t, j]
        for i in range(2 * m):
            for j in range(2 * m):
                out[t] += v[i] * sums[leaves + t, i, j] * v[j]
    return out


@compiled_past(lambda order, tree, p, places: (len(order) * len(places)) ** 2)
def _covariances(order: Order, tree: Array, p: Array, places: Array) -> Array:
    m, k = len(order), len(places)
    phi, spare, nodes = np.empty((m, m)), np.empty((m, m)), np.empty(128, np.int64)
    out, carried = np.empty((k, k)), p[places]
    for b in range(k):
        _carry(m, tree, places[max(b - 1, 0)], places[b], nodes, spare, phi)
        for a in range(b + 1):
            if a < b:
                _times(m, phi, carried[a], spare[0])
            out[a, b] = out[b, a] = carried[a, 0]
    return out
