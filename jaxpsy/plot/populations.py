"""Pictures of populations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot.style import COLOURS, GREY, axes, literal


def densities(
    theta: np.ndarray,
    curves: np.ndarray,
    names: Sequence[object],
    label: str,
    normal: np.ndarray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A density for each name: together while the colours last, and else in rows by their means."""
    ax = axes(ax)
    ax.set_xlabel(literal(label))
    if len(curves) > len(COLOURS):
        means = curves @ theta / curves.sum(axis=1)
        order = np.argsort(means)
        for floor, at in reversed(list(enumerate(order))):
            top = floor + 1.6 * curves[at] / curves.max()
            ax.fill_between(theta, floor, top, facecolor=COLOURS[5], edgecolor="white", lw=0.5)
        ax.plot(means[order], np.arange(len(order)) + 0.3, ".", color=COLOURS[0])
        labels, size = [literal(names[at]) for at in order], min(10, 240 / len(order))
        ax.set_yticks(np.arange(len(order)) + 0.3, labels, fontsize=size)
        return ax
    lines = []
    for curve, colour in zip(curves, COLOURS, strict=False):
        ax.fill_between(theta, curve, color=colour, alpha=0.15, lw=0)
        lines += ax.plot(theta, curve, color=colour)
    if normal is not None:
        lines += ax.plot(theta, normal, "--", color=GREY)
        names = [*names, "Normal"]
    ax.legend(lines, [literal(name) for name in names], frameon=False)
    ax.set(ylabel="Density", ylim=(0, None))
    return ax
