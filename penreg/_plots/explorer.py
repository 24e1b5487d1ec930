"""The object that ``model.explore`` returns."""

import html
import os

from penreg._storage.atomic import replacing


class Explorer:
    """Linked views of a model along its path, as one self-contained HTML page.

    It shows itself in a notebook. The page needs no server and no network.
    """

    def __init__(self, page: str) -> None:
        self._page = page

    def as_html(self) -> str:
        """The whole page."""
        return self._page

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to a file.

        Parameters
        ----------
        path : str or path
        """
        with replacing(path) as file:
            file.write(self._page.encode())

    def _repr_html_(self) -> str:
        # A frame keeps the page's scripts and styles apart from the notebook's.
        # The page sets the frame's height to its own, where the notebook allows it.
        return (
            f'<iframe srcdoc="{html.escape(self._page)}" title="penreg explorer" '
            'style="width: 100%; height: 900px; border: none"></iframe>'
        )

    def __repr__(self) -> str:
        return "<penreg Explorer: show it in a notebook, or save('file.html')>"
