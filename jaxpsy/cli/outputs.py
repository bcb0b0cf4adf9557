"""For a command that writes several tables and a picture."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxpsy.cli import common
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check(tables: Sequence[Path | None], plot: Path | None, inputs: Sequence[Any]) -> None:
    """Refuse, before the work, what couldn't be written after it."""
    from jaxpsy.io import check_output

    for path in tables:
        common.check_table_output(path, inputs)
    if plot is not None:
        check_output(plot, inputs)
        if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"Can't draw to {plot}: name a .png, .svg or .pdf file.")
    named = [path for path in tables if path is not None]
    places = [path.resolve() for path in named]
    if shared := [path for path in named if places.count(path.resolve()) > 1]:
        raise InputError(f"Two outputs would both go to {shared[0]}. Give each its own file.")


def draw(path: Path, size: tuple[float, float], fill: "Callable[[Figure], object]") -> None:
    from matplotlib.figure import Figure

    from jaxpsy.io import atomic_write

    fill(figure := Figure(figsize=size, layout="constrained"))
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=150)
