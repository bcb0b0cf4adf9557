"""Pictures of a forced-choice questionnaire: response surfaces, information and profiles."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_LINE_STYLES = ("-", "--", ":", "-.")


def surface(
    levels: np.ndarray,
    heights: np.ndarray,
    traits: Sequence[str],
    label: str,
    *,
    probability: bool,
    ax: Axes | None = None,
) -> Axes:
    """Contours of `heights[up, across]` over two traits, or a curve over one."""
    ax = axes(ax)
    ax.set_xlabel(literal(traits[0]))
    if heights.ndim == 1:
        ax.plot(levels, heights, color=COLOURS[0])
        ax.set(ylabel=literal(label), ylim=(0, 1 if probability else None))
        return ax
    steps = np.linspace(0, 1, 11) if probability else 10
    filled = ax.contourf(levels, levels, heights, levels=steps, cmap="cividis")
    ax.figure.colorbar(filled, ax=ax, label=literal(label))
    ax.set(ylabel=literal(traits[1]), aspect="equal")
    return ax


def information_curves(
    levels: np.ndarray, curves: Mapping[str, np.ndarray], label: str, *, ax: Axes | None = None
) -> Axes:
    """A curve for each trait."""
    ax = axes(ax)
    lines = []
    for number, heights in enumerate(curves.values()):
        style, colour = divmod(number, len(COLOURS))
        linestyle = _LINE_STYLES[style % len(_LINE_STYLES)]
        lines += ax.plot(levels, heights, color=COLOURS[colour], linestyle=linestyle)
    ax.set(xlabel="Trait level", ylabel=label, ylim=(0, None))
    names = [literal(trait) for trait in curves]
    ax.legend(lines, names, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def block_map(
    values: np.ndarray,
    blocks: Sequence[str],
    traits: Sequence[str],
    label: str,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A shade for each of (blocks, traits), with the blocks across. A NaN stays blank."""
    ax = axes(ax)
    image = ax.imshow(values.T, cmap="cividis", vmin=0, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=literal(label))
    ax.set_xticks(range(len(blocks)), [literal(block) for block in blocks], rotation=90)
    ax.set_yticks(range(len(traits)), [literal(trait) for trait in traits])
    ax.set_xlabel("Block")
    return ax


def profile(
    traits: Sequence[str], theta: np.ndarray, se: np.ndarray, title: str, *, ax: Axes | None = None
) -> Axes:
    """One person's scores with 95% intervals, a trait to a line."""
    ax = axes(ax)
    places = np.arange(len(traits))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.errorbar(theta, places, xerr=1.96 * se, fmt="o", color=COLOURS[0], capsize=3)
    ax.set_yticks(places, [literal(trait) for trait in traits])
    reach = max(3, 1.05 * np.max(np.abs(theta) + 1.96 * se))
    ax.set(xlim=(-reach, reach), ylim=(len(traits) - 0.5, -0.5))
    ax.set(xlabel="Score and 95% interval", title=literal(title))
    return ax
