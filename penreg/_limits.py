"""Every size limit, and the checks that refuse a request before memory is taken."""

import contextlib
import gc
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from penreg.errors import LimitError

CELLS = 500_000_000  # numbers in any one array that we build (4 GB)
SIDE = 10_000  # rows of a square matrix that we factorize or return
LEVELS = 500_000  # levels of one factor, and columns of one term
SUBSETS = 2_000_000  # row sets that are listed one by one
SET_SIZE = 20  # rows in one of the sets that worst_sets looks for
REFITS = 10_000  # rows for which lam is chosen again by refitting
EXACT_ROWS = 50_000  # rows of a likelihood fit that are each deleted by a refit
PAIR_ROWS = 5_000  # rows up to which all pairs are tried
WINDOW = 1_000  # rows on either side that are left out with a row
PANELS = 48  # terms in one figure
EXACT_SITES = 4_000  # distinct sites of an exact thin-plate spline

_SMALL = 2**25  # bytes that are taken without asking the system what is free
_WORKSPACE = 2**26  # bytes kept back for blocks of rows, threads and BLAS's buffers


def check(what: str, size: int, limit: int, unit: str, instead: str) -> None:
    """Refuse `what` if its `size` is past `limit`, and name the alternative."""
    if size > limit:
        asked = f"{size:,}" if size < 10**18 else "over 10^18"
        raise LimitError(
            f"{what} needs {asked} {unit}, past the limit of {limit:,}. {instead}"
        )


def check_cells(
    what: str, rows: int, columns: int, instead: str, copies: float = 1, more: float = 0
) -> None:
    """Refuse an array that is too large, or that does not fit in memory.

    At its peak the request holds `copies` of the array, and `more` numbers besides.
    """
    shape, cells = f"{what} ({rows:,} by {columns:,})", int(rows) * int(columns)
    check(shape, cells, CELLS, "numbers", instead)
    check_memory(shape, copies * cells + more, instead)


def check_side(
    what: str, side: int, instead: str, copies: float = 1, more: float = 0
) -> None:
    """Refuse a square matrix, with the arguments of `check_cells`."""
    check(f"{what}, a square matrix,", side, SIDE, "rows", instead)
    check_memory(f"{what} ({side:,} by {side:,})", copies * side**2 + more, instead)


def check_memory(what: str, numbers: float, instead: str) -> None:
    """Refuse `what` if the process has no room for this many more floats."""
    needed = 8 * numbers + _WORKSPACE
    if 8 * numbers < _SMALL or needed <= free_memory():
        return
    gc.collect()  # an earlier table may be held only by a reference cycle
    if needed > (free := max(free_memory(), 0)):
        raise LimitError(
            f"{what} needs {needed / 1e9:.2f} GB of memory at once, and "
            f"{free / 1e9:.2f} GB is free. {instead}"
        )


def free_memory() -> int:
    """The bytes that this process can still have."""
    import psutil

    machine, own = psutil.virtual_memory(), psutil.Process().memory_info()
    if sys.platform != "linux":
        # macOS and Windows make room on demand, by compressing and paging the rest.
        return int(machine.total - own.rss)
    import resource

    swap = 1024 * _entry(Path("/proc/meminfo"), "SwapFree:")
    free = [room + swap for room in (machine.available, *_room_in_cgroups())]
    for kind, used in (resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free.append(cap - used)
    return int(min(free))


def _room_in_cgroups(root: Path = Path("/")) -> Iterator[int]:
    """What the process's control group, and each one above it, has left.

    Cached files count as room, since the kernel drops them when memory is wanted.
    """
    listed = _text(root / "proc/self/cgroup")
    for version_1, path in re.findall(r"(?m)^\d+:(memory|):/(.*)$", listed):
        cap, use, prefix = "memory.max", "memory.current", ""
        if version_1:
            cap, use = "memory.limit_in_bytes", "memory.usage_in_bytes"
            prefix = "total_"
        for group in Path(path), *Path(path).parents:
            at = root / "sys/fs/cgroup" / version_1 / group
            if limit := _entry(at / cap):
                names = f"{prefix}active_file", f"{prefix}inactive_file"
                cached = sum(_entry(at / "memory.stat", name) for name in names)
                yield limit - _entry(at / use) + cached


def _text(file: Path) -> str:
    with contextlib.suppress(OSError):
        return file.read_text(errors="replace")
    return ""


def _entry(file: Path, name: str = "") -> int:
    """The number after `name` on a line of a kernel's file, or 0 if there is none."""
    found = re.search(rf"(?m)^{name} *(\d+)", _text(file))
    return int(found[1]) if found else 0
