"""Writing a file so that a failure leaves the old one."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from penreg.errors import ArgumentError, StorageError


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` once it is completely written."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file name; got {type(path).__name__}.")
    if "\0" in str(path):
        raise ArgumentError("path must be a file name; it holds a null character.")
    # Path.expanduser would raise for a name such as "~fit".
    target = Path(os.path.expanduser(path)).resolve()
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        reason = error.strerror or error
        raise StorageError(f"{path} cannot be written: {reason}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
