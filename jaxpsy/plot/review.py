"""The pictures of an item review."""

from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot import curves
from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_MOST_NAMED = 40
# Along a heat map's side: the most names, the points that each takes, and the inches left over.
_MOST_ON_A_SIDE = 64
_PITCH = 9.5
_MARGIN = 1.5
_LONGEST_NAME = 24


def options(
    shares: np.ndarray,
    labels: Sequence[str],
    right: Sequence[bool],
    rival: str | None,
    title: str,
    ax: Axes | None,
    dotted: Collection[str] = (),
) -> Axes:
    """Each option's share at each level, named at its end. The key and its rival stand out.

    The `dotted` labels are no options of the item's own.
    """
    ax = curves.frame(ax, "Score on the other items, in fifths", "Share choosing", title)
    levels = np.flatnonzero(~np.isnan(shares).any(axis=1))
    top = min(1.03, 1.15 * shares[levels].max(initial=0.1))
    ends = _apart(shares[levels[-1]] if len(levels) else np.zeros(len(labels)), top / 12)
    keyed = any(right)
    for own, label, key, end, colour in zip(shares.T, labels, right, ends, cycle(COLOURS)):
        strong = key or label == rival
        if keyed:
            colour = COLOURS[0] if key else COLOURS[1] if strong else GREY
        line = "o:" if label in dotted else "o-"
        ax.plot(
            levels + 1, own[levels], line, color=colour, linewidth=1 + strong, markersize=2 + strong
        )
        name = literal(label) + " (key)" * bool(key)
        ax.text(len(shares) + 0.12, end, name, color=colour, va="center", fontsize="small")
    beside = np.clip(0.2 * max(map(len, labels), default=0), 1.1, 2.8)
    ax.set(xlim=(0.8, len(shares) + beside), ylim=(-0.05 * top, max([top, *(ends + top / 20)])))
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


def size_of_pairs(count: int) -> tuple[float, float]:
    """In inches, of a heat map that has room for its names."""
    height = _MARGIN + min(count, _MOST_ON_A_SIDE) * _PITCH / 72
    return height + 1, height


def pairs(
    matrix: np.ndarray, names: Sequence[str], label: str, ax: Axes | None, first: Sequence[str] = ()
) -> Axes:
    """A heat map without its diagonal. If not all names fit, it has the `first`, or else a few."""
    if ax is None:
        ax = axes()
        figure: Any = ax.figure
        figure.set_size_inches(np.maximum(figure.get_size_inches(), size_of_pairs(len(names))))
    shown = np.where(np.eye(len(matrix)), np.nan, matrix)
    reach = np.nan_to_num(abs(shown)).max(initial=0.3)
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-reach, vmax=reach)
    pixels = np.multiply(ax.figure.bbox.size, ax.get_position(original=True).size)
    width, height = pixels / ax.figure.dpi * 72
    side = min(0.9 * width, height)  # in points, beside the colour bar
    ax.figure.colorbar(image, ax=ax, label=label)
    room = int(np.clip(side / 6, _MOST_NAMED, _MOST_ON_A_SIDE))
    places = np.arange(len(names))
    if len(names) > room:
        place_of = {name: at for at, name in enumerate(names)}
        places = np.sort([place_of[name] for name in dict.fromkeys(first)][:room])
        if not len(places):
            places = np.linspace(0, len(names) - 1, room // 3).round().astype(int)
    size = min(9, 0.9 * side / min(len(names), room))
    texts = [literal(_shortened(str(names[at]))) for at in places.tolist()]
    # Neighbours' names move apart, and down again if that took them past the last row.
    gap = max(1, len(names) / room)
    ceilings = len(names) - 1 - gap * np.arange(len(places))[::-1]
    ticks = np.minimum(_apart(places.astype(float), gap), ceilings)
    ax.set_xticks(ticks, texts, rotation=90, fontsize=size)
    ax.set_yticks(ticks, texts, fontsize=size)
    if len(names) > room:
        _lead(ax, ticks, places, 0.04 * side)
    return ax


def _lead(ax: Axes, ticks: np.ndarray, places: np.ndarray, points: float) -> None:
    """In place of tick marks, a line from each name to its row, and one to its column."""
    ax.tick_params(length=0, pad=points + 2)
    line: Any = {"color": GREY, "linewidth": 0.6, "clip_on": False, "in_layout": False}
    line |= {"scalex": False, "scaley": False}
    for ends in zip(ticks, places, strict=True):
        ax.plot(ends, (-0.035, 0), transform=ax.get_xaxis_transform(), **line)
        ax.plot((-0.035, 0), ends, transform=ax.get_yaxis_transform(), **line)


def _shortened(name: str) -> str:
    """Long names tend to differ at an end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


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
