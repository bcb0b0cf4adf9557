"""Pictures of a whole test: its information, and its items beside its people."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot import curves
from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_MOST_LABELS = 60
_LONGEST_LABEL = 14


def information(
    theta: np.ndarray, values: np.ndarray, x_label: str, ax: Axes | None = None
) -> Axes:
    """A test's information, with its standard error on a second axis at the right."""
    ax = curves.frame(ax, x_label, "Information")
    curves.fitted(ax, theta, values, ["Information"])
    ax.set_ylim(0, 1.25 * values.max() or 1)
    order = np.argsort(theta)
    se = np.maximum(values[order], 1e-12) ** -0.5
    right = ax.twinx()
    right.plot(theta[order], se, color=COLOURS[1], linestyle="--", label="Standard error")
    right.set(ylabel="Standard error", ylim=(0, 1.25 * min(se.max(), 5 * se.min())), xmargin=0)
    right.spines[["top", "left", "bottom"]].set_visible(False)
    handles = [ax.lines[-1], right.lines[-1]]
    ax.legend(handles=handles, frameon=False, fontsize="small", loc="upper center", ncols=2)
    return ax


def person_item_map(
    edges: np.ndarray,
    shares: np.ndarray,
    people_label: str,
    names: Sequence[str],
    locations: Sequence[np.ndarray],
    y_label: str,
    ax: Axes | None = None,
) -> Axes:
    """People's histogram at the left, and each item's thresholds at the right, easiest first.

    A threshold beyond the histogram's `edges` is an arrowhead on the edge.
    """
    ax = axes(ax)
    order = np.argsort([np.mean(own) for own in locations])
    room = max(len(names) / 4, 1)
    widths = -0.95 * room * shares / shares.max()
    ax.barh(
        edges[:-1],
        widths,
        np.diff(edges),
        align="edge",
        color=COLOURS[5],
        edgecolor="white",
        linewidth=0.4,
    )
    ax.axvline(0, color=GREY, linewidth=0.8)
    _thresholds(ax, [locations[k] for k in order], edges[0], edges[-1])
    ax.set(xlim=(-room, len(names) + 0.75), ylabel=literal(y_label), xticks=[])
    if len(names) <= _MOST_LABELS:
        labels = [_short(names[k]) for k in order]
        size = min(9.0, 330 / len(names))
        ax.set_xticks(np.arange(1, len(names) + 1), labels, rotation=90, fontsize=size)
    ax.set_title(people_label, loc="left", fontsize="medium")
    ax.set_title("Items, easiest first", loc="right", fontsize="medium")
    return ax


def _thresholds(ax: Axes, locations: Sequence[np.ndarray], low: float, high: float) -> None:
    places = np.arange(1, len(locations) + 1)
    ends = np.clip([(own.min(), own.max()) for own in locations], low, high)
    ax.vlines(places, *ends.T, color=GREY, linewidth=0.6)
    x, y = np.repeat(places, [len(own) for own in locations]), np.concatenate(locations)
    size = 4.5 if len(locations) <= _MOST_LABELS else 2
    for marker, shown in (("o", (low <= y) & (y <= high)), ("v", y < low), ("^", y > high)):
        ax.plot(x[shown], np.clip(y[shown], low, high), marker, color=COLOURS[0], markersize=size)


def _short(name: str) -> str:
    printable = "".join(char if char.isprintable() else " " for char in name)
    too_long = len(printable) > _LONGEST_LABEL
    return literal(printable[:6] + "…" + printable[7 - _LONGEST_LABEL :] if too_long else printable)


def cuts(ax: Axes, thresholds: Mapping[str, float]) -> None:
    """Mark the ability at which each level begins, if the axes reach it."""
    low, high = ax.get_xlim()
    for level, theta in thresholds.items():
        if low < theta < high:
            ax.axvline(theta, color=GREY, linewidth=0.8, linestyle=":")
            ax.annotate(literal(level), (theta, 0), (2, 3), textcoords="offset points", rotation=90)
