"""The fitted steps of a scikit-learn pipeline, and their saved form."""

import io
import pickle
import sys
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from penreg.errors import DataError, StorageError

_STILL_WORKS = (
    "Only new rows and effects need them. To have those, use the libraries that saved "
    "the file, or call from_fitted again."
)


def transformed(name: str, step: Any, values: Any) -> Any:
    try:
        return step.transform(values)
    except Exception as error:  # a step is the user's code, and may raise anything
        raise DataError(
            f"The step {name!r} of the pipeline cannot transform these rows: {error}"
        ) from error


class _Pickler(pickle.Pickler):
    """A pickler that lists the functions and classes of the running script."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.scripted: list[str] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__ == "__main__":
            self.scripted.append(value.__qualname__)
        return NotImplemented


class Steps:
    """Named transformers, which are applied in order and never refitted.

    A pickle is the only form that holds any transformer, but it may not open under
    other releases. Loaded steps therefore stay `sealed` until they are needed.
    """

    def __init__(
        self,
        fitted: list[tuple[str, Any]] | None = None,
        sealed: dict[str, Any] | None = None,
    ) -> None:
        self._fitted, self._sealed = fitted, sealed

    def transform(self, values: Any) -> Any:
        assert self._fitted is not None
        for name, step in self._fitted:
            values = transformed(name, step, values)
        return values

    def open(self, reproduces: Callable[["Steps"], bool]) -> "Steps":
        """The steps, ready for use. Sealed ones must pass the test `reproduces`."""
        if self._fitted is not None:
            return self
        assert self._sealed is not None
        what = f"The pipeline's steps, saved by scikit-learn {self._sealed['version']},"
        try:
            with warnings.catch_warnings():
                # The test below settles what a warning about releases only suspects.
                warnings.simplefilter("ignore")
                fitted = [
                    (name, pickle.loads(data.tobytes()))
                    for name, data in self._sealed["pickles"]
                ]
                same = reproduces(Steps(fitted))
        except Exception as error:
            raise StorageError(
                f"{what} cannot be run here ({error}). {_STILL_WORKS}"
            ) from error
        if not same:
            raise StorageError(
                f"{what} now give other values than in the fit. {_STILL_WORKS}"
            )
        self._fitted = fitted
        return self

    def sealed(self, lasting: bool) -> dict[str, Any]:
        """The saved form. If `lasting`, another script must be able to open it."""
        sealed = self._sealed or self._seal()
        if lasting and sealed["scripted"]:
            raise StorageError(
                f"The pipeline uses {sealed['scripted'][0]}, which cannot be stored: "
                "it is defined in the running script. Import it from a module."
            )
        return sealed

    def _seal(self) -> dict[str, Any]:
        pickles, scripted = [], []
        for name, step in self._fitted or []:
            pickler = _Pickler(file := io.BytesIO())
            try:
                pickler.dump(step)
            except Exception as error:
                raise StorageError(
                    f"The step {name!r} of the pipeline cannot be stored ({error}). "
                    "In place of a lambda or a local function, use one from a module."
                ) from error
            pickles.append([name, np.frombuffer(file.getvalue(), np.uint8)])
            scripted += pickler.scripted
        version = sys.modules["sklearn"].__version__
        return {"pickles": pickles, "scripted": scripted, "version": version}
