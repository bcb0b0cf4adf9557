"""Pictures to embed in a page, made without pyplot so that no window opens."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Layout(NamedTuple):
    """A size in inches, and fixed margins, which save half the time of working them out."""

    size: tuple[float, float]
    box: tuple[float, float, float, float] | None = None


SMALL = Layout((3.2, 2.5), (0.185, 0.19, 0.79, 0.72))
SMALL_FITTED = Layout(SMALL.size)
SQUARE = Layout((5.2, 4.2))
HALF = Layout((5.2, 3.2))
WIDE = Layout((10.4, 4.2))

# The browser draws the text, in whatever script; a fixed salt makes the same bytes each time.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxpsy"}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def new_axes(layout: Layout) -> Axes:
    figure = Figure(layout.size, layout=None if layout.box else "constrained")
    ax = figure.add_axes(layout.box) if layout.box else figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def key_above(ax: Axes, curves: int) -> None:
    """Name the first curves in one row over the axes."""
    ax.legend(
        handles=ax.lines[:curves],
        loc="lower center",
        bbox_to_anchor=(0.5, 0.97),
        ncols=curves,
        frameon=False,
        fontsize=min(8.5, 48 / curves),
        handlelength=1,
        handletextpad=0.4,
        columnspacing=0.9,
        borderaxespad=0,
    )


def data_uri(ax: Axes) -> str:
    """The axes' figure as an SVG image for a `src` attribute."""
    svg = io.BytesIO()
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        ax.figure.canvas.print_figure(svg, format="svg", metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
