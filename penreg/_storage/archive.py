"""A zip file of one JSON document and its arrays."""

import io
import json
import os
import zipfile
from collections.abc import Callable
from typing import IO, Any, TypeVar

import numpy as np

from penreg._storage.atomic import replacing
from penreg._storage.codec import Decoder, Encoder
from penreg._storage.migrations import FORMAT, upgrade
from penreg.errors import ArgumentError, StorageError

_MANIFEST = "penreg.json"

Loader = TypeVar("Loader", bound=Callable[..., object])
_loaders: list[Callable[..., object]] = []


def _dump(state: dict[str, Any], file: IO[bytes], lasting: bool) -> None:
    encoder = Encoder(lasting)
    manifest = json.dumps(
        {"format": FORMAT, "state": encoder.encode(state)}, allow_nan=False
    )
    with zipfile.ZipFile(file, "w") as archive:
        # Bare ZipInfos have a fixed date, so equal states give equal files.
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(encoder.arrays):
            with archive.open(
                zipfile.ZipInfo(f"{i}.npy"), "w", force_zip64=True
            ) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write(state: dict[str, Any], path: Any) -> None:
    """Save a state to a file. A failure leaves any earlier file as it was."""
    with replacing(path) as file:
        _dump(state, file, lasting=True)


def opens_pickles(load: Loader) -> Loader:
    """Register `penreg.load`, which this layer cannot import, for `as_pickle`."""
    # A pickle refers to the function by name, which must be its public, lasting one.
    load.__module__ = "penreg"
    _loaders.append(load)
    return load


def as_pickle(state: dict[str, Any]) -> tuple[Callable[..., object], tuple[IO[bytes]]]:
    """The value of ``__reduce__``: `penreg.load`, and the saved file in memory."""
    file = io.BytesIO()
    _dump(state, file, lasting=False)
    return _loaders[0], (file,)


def read(path: Any) -> dict[str, Any]:
    """Read a saved state, and upgrade it to the current format."""
    if isinstance(path, str | os.PathLike):
        name, path = str(path), os.path.expanduser(path)
    elif hasattr(path, "read"):
        name = "The data"
    else:
        raise ArgumentError(f"path must be a file name; got {type(path).__name__}.")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise StorageError(
                    f"{name} has format {manifest['format']}, which is newer than this "
                    f"release reads (up to {FORMAT}). Upgrade penreg."
                )

            def array(i: int) -> Any:
                return np.load(io.BytesIO(archive.read(f"{i}.npy")), allow_pickle=False)

            return upgrade(Decoder(array).decode(manifest["state"]), manifest["format"])
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"{name} cannot be read: {error.strerror or error}."
        ) from error
    except Exception as error:  # zipfile, json and numpy each raise their own kinds
        raise StorageError(
            f"{name} is truncated or damaged, or was not written by save ({error}). "
            "A pickle is read with pickle.load."
        ) from error
