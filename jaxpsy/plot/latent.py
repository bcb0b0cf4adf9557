"""Pictures of the posteriors under any model."""

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot.style import COLOURS, axes

_MOST_DOTS = 5000


def errors_by_score(theta: np.ndarray, se: np.ndarray, ax: Axes | None = None) -> Axes:
    """A dot for each person and trait, from arrays of the shape (people, traits)."""
    ax = axes(ax)
    step = -(-len(theta) // _MOST_DOTS)
    for trait in range(theta.shape[1]):
        colour = COLOURS[trait % len(COLOURS)]
        dots = theta[::step, trait], se[::step, trait]
        ax.scatter(*dots, s=8, alpha=0.5, color=colour, linewidths=0, label=f"θ[{trait}]")
    ax.set(xlabel="Posterior mean", ylabel="Posterior standard deviation", ylim=(0, 1.1 * se.max()))
    if theta.shape[1] > 1:
        ax.legend(frameon=False, markerscale=2)
    return ax


def class_sizes(probabilities: np.ndarray, ax: Axes | None = None) -> Axes:
    """The people expected in each class, from their probabilities (people, classes)."""
    ax = axes(ax)
    ax.bar(range(probabilities.shape[1]), probabilities.sum(axis=0), color=COLOURS[0])
    ax.set(xlabel="Class", ylabel="People expected")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax
