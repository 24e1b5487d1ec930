"""Progress bars and notices that show to a person and stay out of logs."""

import sys
from collections.abc import Collection, Iterable
from typing import TypeVar

T = TypeVar("T")

DELAY = 2.0  # seconds of work before a bar appears


def _watched() -> bool:
    """Whether output goes to a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def notice(text: str) -> None:
    """Explain a wait that has no steps to count, on a terminal or in a notebook."""
    if _watched():
        print(f"penreg: {text}", file=sys.stderr, flush=True)


def progress(items: Collection[T], what: str) -> Iterable[T]:
    """Iterate over `items`, with a bar on a terminal or in a notebook."""
    if len(items) < 2 or not _watched():
        return items
    # The text bar works in notebooks too, and needs no widgets.
    from tqdm import tqdm

    return tqdm(items, desc=what, delay=DELAY, leave=False)
