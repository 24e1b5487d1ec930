"""Maps and reductions over row blocks, on all cores."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from penreg import _thresholds
from penreg._types import Array

T = TypeVar("T")
R = TypeVar("R")

_BLOCK_CELLS = 2**16  # a block and its product stay in a core's cache
_SHARES = 8  # fixed, so that sums do not depend on the number of cores
_busy = threading.Lock()


@functools.cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Serial:
    """Holds BLAS to one thread. Uses may nest, and overlap between threads."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self.workers = 1  # as many as BLAS had, so that one setting governs both

    def __enter__(self) -> "_Serial":
        with self._lock:
            if not self._depth:
                # threadpoolctl's limit() would describe every library on each entry.
                allowed = [library.num_threads for library in _blas()]
                self.workers = min(_SHARES, *(allowed or [os.cpu_count() or 1]))
                self._allowed = list(zip(_blas(), allowed, strict=True))
                for library in _blas():
                    library.set_num_threads(1)
            self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                for library, threads in self._allowed:
                    library.set_num_threads(threads)


_serial = _Serial()


def _after_fork() -> None:
    """Renew the locks in a child, which lacks the threads that may hold them."""
    global _busy, _serial
    _busy, _serial = threading.Lock(), _Serial()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def small_algebra(side: int) -> contextlib.AbstractContextManager[Any]:
    """A context that holds BLAS to one thread if matrices of this side are small."""
    return _serial if side <= _thresholds.SERIAL_SIDE else contextlib.nullcontext()


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map in threads, with BLAS held to one. A nested call runs serially."""
    if len(items) < 2 or not _busy.acquire(blocking=False):
        return [function(item) for item in items]
    try:
        with _serial:
            return _shared(function, items, min(_serial.workers, len(items)))
    finally:
        _busy.release()


def _shared(function: Callable[[T], R], items: Sequence[T], workers: int) -> list[R]:
    """Map over a shared queue. The caller works too, so a short job never waits."""
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}

    def work() -> None:
        while not errors:
            try:
                i, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[i] = function(item)
            except BaseException as error:
                errors[i] = error

    # The context holds numpy's handling of floating-point errors.
    others = [
        threading.Thread(target=contextvars.copy_context().run, args=[work])
        for _ in range(workers - 1)
    ]
    for thread in others:
        thread.start()
    try:
        work()
    finally:
        waiting.clear()
        for thread in others:
            thread.join()
    if errors:
        raise errors[min(errors)]
    return results


def slices(n: int, size: int) -> list[slice]:
    return [slice(i, min(i + size, n)) for i in range(0, n, max(size, 1))]


def _shares(n: int, width: int, stretch: int = 1) -> list[list[slice]]:
    """Cut n rows into blocks, and deal the blocks into shares for the threads.

    `stretch` lengthens the blocks, for work that has a high cost for each block.
    """
    cells = stretch * _BLOCK_CELLS
    blocks = slices(n, max(cells // max(width, 1), min(4 * width, 1024, n // 8), 1))
    # Very wide blocks keep BLAS's own threads busy, and their sums are large.
    if stretch * n * width < _thresholds.THREADED_CELLS or width > 1024:
        return [blocks]
    return [blocks[part] for part in slices(len(blocks), -(-len(blocks) // _SHARES))]


def map_blocks(function: Callable[[slice], R], n: int, width: int) -> list[R]:
    """Apply `function` to each block of `n` rows that are `width` numbers wide."""
    with small_algebra(width):
        shares = in_threads(lambda share: list(map(function, share)), _shares(n, width))
    return [result for share in shares for result in share]


def reduce_blocks(
    function: Callable[[slice], Array],
    n: int,
    width: int,
    combine: Callable[[Array, Array], Array] = np.add,
    stretch: int = 1,
) -> Array:
    """Combine `function` of each block; by default, their sum."""

    def reduce(share: list[slice]) -> Array:
        return functools.reduce(combine, map(function, share))

    with small_algebra(width):
        return functools.reduce(combine, in_threads(reduce, _shares(n, width, stretch)))


def fill_blocks(function: Callable[[slice], Array], out: Array, width: int) -> Array:
    """Write `function` of each block into those rows of `out`."""

    def write(block: slice) -> None:
        out[block] = function(block)

    map_blocks(write, len(out), width)
    return out
