"""Compiling with numba, in a way that survives a broken cache or a disabled JIT."""

import contextlib
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_DISABLED, _switch = numba.config.DISABLE_JIT, threading.RLock()


@contextlib.contextmanager
def _enabled() -> Iterator[None]:
    """Lift NUMBA_DISABLE_JIT, since the SIMD intrinsics have no Python form."""
    with _switch if _DISABLED else contextlib.nullcontext():
        before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = before


class compiled:
    """Compile a function that Python calls, and cache it on disk where possible."""

    def __init__(self, function: Callable[..., Any]) -> None:
        with _enabled():
            self._fresh = self._current = numba.njit(nogil=True, **_OPTIONS)(function)
            with contextlib.suppress(RuntimeError, OSError):  # nowhere to write
                self._current = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)

    def __call__(self, *args: Any) -> Any:
        with _enabled():
            try:
                return self._current(*args)
            except (OSError, EOFError, pickle.UnpicklingError):
                self._current = self._fresh
                return self._current(*args)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._current, name)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that is inlined into other compiled functions."""
    with _enabled():
        return numba.njit(forceinline=True, **_OPTIONS)(function)
