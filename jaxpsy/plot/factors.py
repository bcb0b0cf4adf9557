"""Pictures of a factor analysis: its loadings, and the scree plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_SALIENT = 0.3
_MOST_EIGENVALUES = 20


def loadings(
    matrix: np.ndarray, items: Sequence[str], factors: Sequence[str], ax: Axes | None = None
) -> Axes:
    """A coloured table, with the figures of the loadings that matter."""
    if ax is None:
        ax = axes()
        ax.figure.set_figheight(np.clip(1 + 0.2 * len(items), 3, 14))  # type: ignore[union-attr]
    size = min(9, 600 / len(items))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="Standardised loading")
    ax.set_xticks(range(len(factors)), [literal(name) for name in factors])
    ax.set_yticks(range(len(items)), [literal(name) for name in items], fontsize=size)
    for (row, column), value in np.ndenumerate(matrix):
        if abs(value) >= _SALIENT:
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=size)
    return ax


def scree(eigenvalues: np.ndarray, chance: np.ndarray, ax: Axes | None = None) -> Axes:
    ax, numbers = axes(ax), np.arange(min(len(chance), _MOST_EIGENVALUES))
    ax.plot(numbers + 1, eigenvalues[numbers], "o-", color=COLOURS[0], label="The answers")
    ax.plot(numbers + 1, chance[numbers], "--", color=GREY, label="Shuffled, 95th percentile")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Factor", ylabel="Eigenvalue")
    ax.legend(frameon=False)
    return ax
