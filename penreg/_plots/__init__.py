"""Still plots (matplotlib) and the interactive page (Bokeh).

They draw arrays and frames, and know no model. Results import them only to plot.
"""

import importlib
from typing import Any

from penreg.errors import MissingExtraError

# Okabe and Ito's colours, which stay apart under all common colour blindness.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
GREY = "#777777"


def require(module: str) -> Any:
    """Import a plotting module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise MissingExtraError(
            f"This needs {name}, which is part of penreg's plot extra. Install it with "
            'pip install matplotlib bokeh, or in a clone with pip install ".[plot]".'
        ) from error
