"""Pictures of assembled forms, and of simulated adaptive tests."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_MOST_BARS = 150


def form_information(
    theta: np.ndarray,
    forms: Sequence[np.ndarray],
    points: np.ndarray,
    target: ArrayLike | None,
    ax: Axes | None = None,
) -> Axes:
    """Each form's information, with the target's points, or lines where it was maximised."""
    ax = axes(ax)
    for number, (values, colour) in enumerate(zip(forms, cycle(COLOURS)), 1):
        ax.plot(theta, values, color=colour, label=f"Form {number}")
    if target is None:
        for point in points:
            ax.axvline(point, color=GREY, linewidth=0.6, linestyle=":")
    else:
        ax.plot(points, target, "o", color="black", fillstyle="none", label="Target")
    ax.set(xlabel="Ability", ylabel="Information", xlim=(theta[0], theta[-1]), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return ax


def curve_misses(
    theta: np.ndarray,
    forms: Sequence[np.ndarray],
    points: np.ndarray,
    within: float | None,
    ax: Axes | None = None,
) -> Axes:
    """Each form's test curve less an earlier form's, with any tolerance at the points compared."""
    ax = axes(ax)
    for number, (values, colour) in enumerate(zip(forms, cycle(COLOURS)), 1):
        ax.plot(theta, values, color=colour, label=f"Form {number}")
    ax.axhline(0, color="black", linewidth=0.8, label="Earlier form")
    for point in points:
        ax.axvline(point, color=GREY, linewidth=0.6, linestyle=":")
    if within is not None:
        ends = np.tile([-within, within], len(points))
        ax.plot(points.repeat(2), ends, "_", color="black", markersize=12, label="Tolerance")
    ax.set(xlabel="Ability", ylabel="Points above the earlier form", xlim=(theta[0], theta[-1]))
    ax.legend(frameon=False, fontsize="small")
    return ax


def by_ability(
    theta: np.ndarray, lines: Mapping[str, np.ndarray], x_label: str, y_label: str, ax: Axes | None
) -> Axes:
    """Figures for bands of ability, joined by lines."""
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    for (label, values), colour, marker in zip(lines.items(), COLOURS, "os^", strict=False):
        ax.plot(theta, values, marker=marker, markersize=4, color=colour, label=label)
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    if len(lines) > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax


def exposure(shares: np.ndarray, cap: float | None, ax: Axes | None = None) -> Axes:
    """Each item's share of people, from the most seen to the least."""
    ax = axes(ax)
    ax.stairs(np.sort(shares)[::-1], fill=True, color=COLOURS[0])
    if cap is not None:
        ax.axhline(cap, color=COLOURS[1], linestyle="--", label="Cap")
        ax.legend(frameon=False, fontsize="small", loc="upper right")
    ax.set(xlabel="Items, the most seen first", ylabel="Share of people", xlim=(0, len(shares)))
    ax.set_ylim(0, 1.15 * max(shares.max(), cap or 0))
    return ax


def conversion_table(
    raw: np.ndarray,
    scaled: np.ndarray,
    csem: np.ndarray,
    cuts: Mapping[str, float],
    ax: Axes | None,
) -> Axes:
    """Each raw score's scaled score, with one standard error on either side."""
    ax = axes(ax)
    ax.plot(raw, scaled, color=COLOURS[0], marker=".")
    limits = ax.get_ylim()
    ax.fill_between(raw, scaled - csem, scaled + csem, color=COLOURS[0], alpha=0.2, linewidth=0)
    for level, cut in cuts.items():
        ax.axhline(cut, color=GREY, linestyle="--", linewidth=1)
        ax.annotate(literal(level), (0.01, cut), xycoords=("axes fraction", "data"), va="bottom")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Raw score", ylabel="Scaled score", ylim=limits)
    return ax


def scaled_scores(scaled: np.ndarray, cuts: Mapping[str, float], ax: Axes | None) -> Axes:
    """How many people have each score; in bins, where the scores are very many."""
    ax = axes(ax)
    values, people = np.unique(scaled, return_counts=True)
    if len(values) > _MOST_BARS:
        ax.hist(scaled, _MOST_BARS // 3, color=COLOURS[0])
    else:
        ax.vlines(values, 0, people, color=COLOURS[0], linewidth=3)
    for level, cut in cuts.items():
        ax.axvline(cut, color=GREY, linestyle="--", linewidth=1)
        ax.annotate(f" {literal(level)}", (cut, 1), xycoords=("data", "axes fraction"), va="top")
    ax.set(xlabel="Scaled score", ylabel="People", ylim=(0, 1.1 * ax.get_ylim()[1]))
    return ax
