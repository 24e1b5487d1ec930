"""Compiling with numba, in a way that survives a broken cache or a disabled JIT.

The decorated functions stay plain Python, and numba is imported only when needed.
"""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from penreg import _progress, _thresholds

Function = Callable[..., Any]

_CACHED = "compiling, which takes some seconds. The result is cached for later runs."
_UNCACHED = (
    "compiling, which takes some seconds. Set NUMBA_CACHE_DIR to keep the result."
)

_lock, _announced = threading.RLock(), threading.Event()
# For each function that compiled code may call, the maker of its compiled form.
_makers: dict[Function, Callable[[bool], Any]] = {}


@functools.cache
def _start_numba() -> tuple[Any, bool]:
    """Listen for compiling, and give numba's settings and whether its JIT is off."""
    from numba import config
    from numba.core import event

    class Announcer(event.Listener):
        """Says once that compiling has begun. Loading from the cache is no event."""

        def on_start(self, started: Any) -> None:
            dispatcher = started.data["dispatcher"]
            ours = str(dispatcher.__module__).startswith("penreg.")
            if ours and not _announced.is_set():
                _announced.set()
                _progress.notice(_CACHED if dispatcher.stats.cache_path else _UNCACHED)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
    return config, bool(config.DISABLE_JIT)


@contextlib.contextmanager
def _enabled() -> Iterator[None]:
    """Lift NUMBA_DISABLE_JIT, since large data need compiled code."""
    config, disabled = _start_numba()
    with _lock if disabled else contextlib.nullcontext():
        before, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = before


def _dispatcher(function: Function, fused: bool, **options: bool) -> Any:
    """Give numba a copy of `function` that sees the compiled forms of its callees."""
    import numba

    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(callee := names.get(name), FunctionType) and callee in _makers:
            names[name] = _makers[callee](fused)
    copy = FunctionType(function.__code__, names, argdefs=function.__defaults__)
    fastmath = {"contract"} if fused else False
    return numba.njit(
        copy, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True, **options
    )


def inlined(function: Function) -> Any:
    """Mark a function that is inlined into compiled functions."""
    _makers[function] = functools.cache(
        lambda fused: _dispatcher(
            function, fused, forceinline=True, no_cpython_wrapper=True
        )
    )
    return function


def replace_when_compiling(function: Function, make: Callable[[], Any]) -> None:
    """Have compiled functions call the intrinsic ``make()`` in place of `function`."""
    _makers[function] = lambda fused: make()


class compiled:
    """Compile a function that Python calls, and cache it on disk where possible."""

    _fused = True  # whether a product and a sum may share one rounding

    def __init__(self, function: Function) -> None:
        self.function, self._current = function, None

    def _make(self, cache: bool) -> Any:
        with _enabled():
            return _dispatcher(self.function, self._fused, nogil=True, cache=cache)

    @property
    def dispatcher(self) -> Any:
        if self._current is None:
            with _lock:
                try:
                    self._current = self._current or self._make(cache=True)
                except (RuntimeError, OSError):  # nowhere to write
                    self._current = self._make(cache=False)
        return self._current

    def __call__(self, *args: Any) -> Any:
        with _enabled():
            try:
                return self.dispatcher(*args)
            except (OSError, EOFError, pickle.UnpicklingError):
                self._current = self._make(cache=False)
                return self.dispatcher(*args)


class _Deferred(compiled):
    """A function that is interpreted until compiled code would have paid for itself."""

    _fused = False  # so that both forms round alike, and the switch changes no digit
    _work_of_all = 0.0  # loading numba is a cost that all functions share

    def __init__(self, function: Function, work: Callable[..., float]) -> None:
        super().__init__(function)
        self._estimate, self._work = work, 0.0
        self._on_disk: bool | None = None

    def _cached(self) -> bool:
        """Whether numba has cached the function, for arguments of any type."""
        if self._on_disk is None:
            folder = self.dispatcher.stats.cache_path
            indexes = f"*.{self.function.__name__}-*.nbi"
            self._on_disk = bool(folder) and any(Path(folder).glob(indexes))
        return self._on_disk

    def __call__(self, *args: Any) -> Any:
        work = self._estimate(*args)
        self._work += work
        _Deferred._work_of_all += work
        if self._work >= _thresholds.COMPILED_WORK or (
            _Deferred._work_of_all >= _thresholds.LOADED_WORK and self._cached()
        ):
            return super().__call__(*args)
        with np.errstate(all="ignore"):  # compiled code is silent too
            return self.function(*args)


def compiled_past(work: Callable[..., float]) -> Callable[[Function], compiled]:
    """Like `compiled`, but run the source as it is while the work so far is small.

    `work` takes the function's arguments, and gives about the microseconds that Python
    would need. Both forms give the same bits if the function keeps to + - * and /.
    """
    return lambda function: _Deferred(function, work)
