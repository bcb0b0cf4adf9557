"""Pictures of abilities: their distributions, and the traits' correlations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot.style import COLOURS, axes, literal

_MOST_ANNOTATED = 10


def distributions(
    theta: np.ndarray, traits: Sequence[str], label: str, ax: Axes | None = None
) -> Axes:
    """One histogram above another, from abilities with a row for each trait."""
    ax = axes(ax)
    edges = np.histogram_bin_edges(theta[np.isfinite(theta)], np.clip(len(theta.T) // 30, 5, 50))
    counts = np.array([np.histogram(row, edges)[0] for row in theta])
    floors = np.arange(len(traits))[::-1]
    for floor, heights in zip(floors, 0.9 * counts / counts.max(initial=1), strict=True):
        ax.stairs(floor + heights, edges, baseline=floor, fill=True, color=COLOURS[0])
    ax.set_yticks(floors + 0.3, [literal(trait) for trait in traits], fontsize=_size(traits))
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(literal(label))
    return ax


def correlations(matrix: np.ndarray, traits: Sequence[str], ax: Axes | None = None) -> Axes:
    """The correlations as a coloured table."""
    ax, labels, places = axes(ax), [literal(trait) for trait in traits], range(len(traits))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation")
    upright = len(traits) * max(map(len, labels)) > 30
    ax.set_xticks(places, labels, rotation=90 * upright, fontsize=_size(traits))
    ax.set_yticks(places, labels, fontsize=_size(traits))
    if len(traits) <= _MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    return ax


def _size(traits: Sequence[str]) -> float:
    return min(10, 200 / len(traits))


def histogram(theta: np.ndarray, label: str, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    ax.hist(
        theta, bins=int(np.clip(np.sqrt(len(theta)), 5, 60)), color=COLOURS[0], edgecolor="white"
    )
    ax.set(xlabel=literal(label), ylabel="People")
    return ax
