"""Caching that survives a user's edits, and pickling by recipe."""

import copy
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, Self, TypeVar, overload

import pandas as pd

from penreg._arguments import known_keywords
from penreg._dask.partitions import is_dask
from penreg._data.frames import COPY_ON_WRITE

P = ParamSpec("P")
T = TypeVar("T")
V = TypeVar("V", bound="View")


class cached(functools.cached_property[T]):
    """A cached pandas value. If the user edits it, the next use gets a fresh one."""

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        cache = vars(instance).setdefault("_cache", {})
        kept, lent = cache.get(self.attrname) or (self.func(instance), None)
        if not _same(kept, lent):
            lent = _lend(kept)
            cache[self.attrname] = kept, lent
        return lent


def _lend(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_lend, value))
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=not COPY_ON_WRITE)
    return value


def _same(kept: Any, lent: Any) -> bool:
    if isinstance(kept, tuple):
        return lent is not None and all(map(_same, kept, lent))
    if COPY_ON_WRITE and isinstance(kept, pd.DataFrame) and kept.size > 2**22:
        return False  # lending anew costs nothing, and comparing takes much memory
    return (
        kept.equals(lent)
        if isinstance(kept, pd.Series | pd.DataFrame)
        else kept is lent
    )


class Frozen:
    """An object whose internals never change, so that copies can share them."""

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _cache={})
        return twin

    def __deepcopy__(self, memo: Any) -> Self:
        return self.__copy__()


class View(Frozen):
    """Something that a method of a model or fit made; it is pickled as that call."""

    _origin: tuple[Callable[..., Any], tuple[Any]]

    def __reduce__(self) -> Any:
        return self._origin

    def __repr__(self) -> str:
        names = [name for name in dir(type(self)) if not name.startswith("_")]
        return f"<penreg {type(self).__name__}: {', '.join(names)}>"


def made_by(view: V, parent: Any, method: str, *args: Any, **kwargs: Any) -> V:
    # A Dask collection has no data to protect, and some cannot be deep-copied.
    lazy = {id(v): v for v in (*args, *kwargs.values()) if is_dask(v)}
    args, kwargs = copy.deepcopy((args, kwargs), lazy)
    call = operator.methodcaller(method, *args, **kwargs)
    view._origin = call, (parent,)
    return view


def makes_view(method: Callable[P, V]) -> Callable[P, V]:
    """Check a method's keywords, and record the call on the view that it returns."""
    checked: Any = known_keywords(method)

    def settled(value: Any) -> Any:
        return list(value) if isinstance(value, Iterator | type({}.keys())) else value

    @functools.wraps(method)
    def recorded(*args: P.args, **kwargs: P.kwargs) -> V:
        parent, *rest = map(settled, args)
        named = {key: settled(value) for key, value in kwargs.items()}
        view: V = checked(parent, *rest, **named)
        if hasattr(view, "_origin"):  # the method handed its work to another call
            return view
        return made_by(view, parent, method.__name__, *rest, **named)

    return recorded
