"""The pictures of an item review."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot import curves
from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_MOST_NAMED = 40


def options(
    shares: np.ndarray,
    labels: Sequence[str],
    right: Sequence[bool],
    rival: str | None,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Each option's share at each level, named at its end. The key and its rival stand out."""
    ax = curves.frame(ax, "Score on the other items, in fifths", "Share choosing", title)
    levels = np.flatnonzero(~np.isnan(shares).any(axis=1))
    top = min(1.03, 1.15 * shares[levels].max(initial=0.1))
    ends = _apart(shares[levels[-1]] if len(levels) else np.zeros(len(labels)), top / 12)
    keyed = any(right)
    for own, label, key, end, colour in zip(shares.T, labels, right, ends, cycle(COLOURS)):
        strong = key or label == rival
        if keyed:
            colour = COLOURS[0] if key else COLOURS[1] if strong else GREY
        ax.plot(
            levels + 1, own[levels], "o-", color=colour, linewidth=1 + strong, markersize=2 + strong
        )
        name = literal(label) + " (key)" * bool(key)
        ax.text(len(shares) + 0.12, end, name, color=colour, va="center", fontsize="small")
    ax.set(xlim=(0.8, len(shares) + 1.1), ylim=(-0.03 * top, max([top, *(ends + top / 20)])))
    ax.set_xticks(np.arange(len(shares)) + 1, ["low", *[""] * (len(shares) - 2), "high"])
    return ax


def _apart(heights: np.ndarray, gap: float) -> np.ndarray:
    """Raise labels until none overlaps the one below."""
    order, steps = heights.argsort(), gap * np.arange(len(heights))
    raised = np.empty(len(heights))
    raised[order] = np.maximum.accumulate(heights[order] - steps) + steps
    return raised


def items(
    x: Any, y: Any, table: Mapping[str, Any], labels: tuple[str, str], ax: Axes | None
) -> Axes:
    """A point for each row of a table. Those with a flag are named by their item."""
    ax, flagged = axes(ax), np.asarray(table["flag"]) != ""
    x, y, names = np.asarray(x, float), np.asarray(y, float), np.asarray(table["item"])
    ax.scatter(x, y, s=22, c=np.where(flagged, COLOURS[1], COLOURS[0]))
    for k in np.flatnonzero(flagged & np.isfinite(x + y))[:_MOST_NAMED]:
        ax.annotate(
            literal(names[k]), (x[k], y[k]), (4, 3), textcoords="offset points", fontsize="small"
        )
    ax.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]), xmargin=0.1, ymargin=0.1)
    return ax


def beside_normal(values: np.ndarray, label: str, ax: Axes | None) -> Axes:
    ax, x = curves.frame(ax, label, "Density"), np.linspace(-4, 4, 161)
    ax.hist(values, 40, density=len(values) > 0, color=COLOURS[0], alpha=0.5, label="People")
    ax.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="black", label="Under the model")
    return curves.legend(ax)


def pairs(matrix: np.ndarray, names: Sequence[str], label: str, ax: Axes | None) -> Axes:
    """A heat map without its diagonal."""
    ax, shown = axes(ax), np.where(np.eye(len(matrix)), np.nan, matrix)
    reach = np.nan_to_num(abs(shown)).max(initial=0.3)
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax, label=label)
    if len(names) <= _MOST_NAMED:
        texts, size = list(map(literal, names)), min(9, 200 / len(names))
        ax.set_xticks(range(len(names)), texts, rotation=90, fontsize=size)
        ax.set_yticks(range(len(names)), texts, fontsize=size)
    return ax


def partners(values: Any, names: list[str], partner: str, ax: Axes | None) -> Axes:
    """One item's Q3 with each of the others, in their order. Its partner is named."""
    ax, values = curves.frame(ax, "The other items, in order", "Q3"), np.asarray(values)
    places, top = np.arange(len(values)), names.index(partner)
    ax.vlines(places, 0, values, [COLOURS[int(k == top)] for k in places], linewidth=2)
    ax.axhline(0, color=GREY, linewidth=0.8)
    side = "left" if 2 * top < len(values) else "right"
    ax.text(top, values[top], literal(names[top]), ha=side, va="bottom", color=COLOURS[1])
    ax.set(xticks=[], xlim=(-1, len(values)), ymargin=0.2)
    return ax


def differences(
    theta: np.ndarray, limits: Mapping[str, np.ndarray], title: str, label: str, ax: Axes | None
) -> Axes:
    """Each group's curve, lower and upper limit, about a line at no difference."""
    ax = curves.frame(ax, "Ability (θ)", label, title)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (group, (curve, lower, upper)), colour in zip(limits.items(), cycle(COLOURS)):
        ax.fill_between(theta, lower, upper, color=colour, alpha=0.22, linewidth=0)
        ax.plot(theta, curve, color=colour, linewidth=1.6, label=literal(group))
    return curves.legend(ax)
