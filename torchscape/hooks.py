"""What results can do with the help of later layers. The package root supplies these, so that imports point one way."""

from collections.abc import Callable
from pathlib import Path

as_html: Callable[[object], str]
save_folder: Callable[[object, str | Path], Path]


class ShownAsTable:
    """A result that shows itself in a notebook."""

    def _repr_html_(self) -> str:
        return as_html(self)  # noqa: F821
