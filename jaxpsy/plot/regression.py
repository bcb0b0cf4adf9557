"""Pictures of a regression's coefficients, random effects and losses."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_MOST_LABELS = 30
_MOST_MARKERS = 40


def coefficients(
    terms: Sequence[str],
    estimate: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """A point and an interval for each term, with the first at the top."""
    ax = _intervals(terms[::-1], estimate[::-1], lower[::-1], upper[::-1], ax)
    if len(terms) > _MOST_LABELS:
        ax.set_yticks(np.arange(len(terms), 0, -1), [literal(term) for term in terms], fontsize=5)
    has_intervals = np.isfinite(lower).any()
    ax.set_xlabel("Coefficient" + (f", with {100 * level:g}% interval" if has_intervals else ""))
    return ax


def caterpillar(
    levels: Sequence[object],
    effect: np.ndarray,
    reach: np.ndarray,
    *,
    group: str,
    term: str,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """A grouping's random effects in rising order, each ± its `reach`."""
    order = np.argsort(effect)
    effect, reach = effect[order], reach[order]
    ax = _intervals([levels[index] for index in order], effect, effect - reach, effect + reach, ax)
    ax.set_xlabel(f"Effect on {literal(term)}, with {100 * level:g}% interval")
    ax.set_ylabel(literal(group) + (", by rank" if len(order) > _MOST_LABELS else ""))
    return ax


def loss_curves(
    steps: np.ndarray, curves: Mapping[str, np.ndarray], *, unit: str, ax: Axes | None = None
) -> Axes:
    """Draw each labelled mean loss against `steps`, which count `unit`s."""
    ax = axes(ax)
    marker = "o" if len(steps) <= _MOST_MARKERS else None
    for (label, losses), colour in zip(curves.items(), COLOURS, strict=False):
        ax.plot(steps, losses, color=colour, marker=marker, markersize=4, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel=unit, ylabel="Mean loss")
    ax.legend(frameon=False)
    return ax


def _intervals(
    labels: Sequence[object],
    estimate: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    ax: Axes | None,
) -> Axes:
    ax = axes(ax)
    heights = np.arange(1, len(labels) + 1)
    few = len(labels) <= _MOST_LABELS
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(
        heights,
        lower,
        upper,
        color=COLOURS[0 if few else 5],
        linewidth=1.5 if few else 0.5,
        zorder=1,
    )
    ax.plot(estimate, heights, "o", color=COLOURS[0], markersize=5 if few else 1.5)
    if few:
        ax.set_yticks(heights, [literal(label) for label in labels])
        ax.set_ylim(0.4, len(labels) + 0.6)
    return ax
