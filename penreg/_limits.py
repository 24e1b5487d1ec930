"""Every size limit, and the checks that refuse a request before memory is taken."""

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


def check(what: str, size: int, limit: int, unit: str, instead: str) -> None:
    """Refuse `what` if its `size` is past `limit`, and name the alternative."""
    if size > limit:
        asked = f"{size:,}" if size < 10**18 else "over 10^18"
        raise LimitError(
            f"{what} needs {asked} {unit}, past the limit of {limit:,}. {instead}"
        )


def check_cells(what: str, rows: int, columns: int, instead: str) -> None:
    shape = f"{what} ({rows:,} by {columns:,})"
    check(shape, int(rows) * int(columns), CELLS, "numbers", instead)


def check_side(what: str, side: int, instead: str) -> None:
    check(f"{what}, a square matrix,", side, SIDE, "rows", instead)
