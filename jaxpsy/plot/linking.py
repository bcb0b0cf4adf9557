"""Pictures of a link: its test curves, its anchors, and a chain's trend."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.plot.style import COLOURS, GREY, axes, literal

_MOST_LABELS = 40


class Marks(NamedTuple):
    """Each anchor's name, whether the link uses it, and whether it drifts."""

    names: np.ndarray
    used: np.ndarray
    drifting: np.ndarray

    def kinds(self) -> list[tuple[np.ndarray, dict[str, str]]]:
        """Each kind of anchor that occurs: its members and its style."""
        kinds = [
            (self.used & ~self.drifting, {"label": "Used", "color": COLOURS[0], "marker": "o"}),
            (self.used & self.drifting, {"label": "Drifting", "color": COLOURS[1], "marker": "D"}),
            (~self.used, {"label": "Dropped", "color": COLOURS[1], "marker": "x"}),
        ]
        return [kind for kind in kinds if kind[0].any()]


def curves(
    theta: np.ndarray, old: np.ndarray, before: np.ndarray, after: np.ndarray, ax: Axes | None
) -> Axes:
    """The anchors' test curve in the old bank, and in the new one before and after linking."""
    ax = axes(ax)
    ax.plot(theta, old, color=COLOURS[0], linewidth=2.5, label="Old")
    ax.plot(theta, before, color=GREY, linestyle=":", label="New, before linking")
    ax.plot(theta, after, color=COLOURS[4], linestyle="--", label="New, after linking")
    ax.set(xlabel="Ability on the old scale", ylabel="Expected score on the anchors")
    ax.legend(frameon=False)
    return ax


def parameters(
    old: np.ndarray, linked: np.ndarray, label: str, marks: Marks, ax: Axes | None
) -> Axes:
    """One parameter of each anchor, linked against old, with the suspects named."""
    ax = axes(ax)
    _scatter(ax, old, linked, marks)
    centre = float(np.mean(ax.get_xlim()))
    ax.axline((centre, centre), slope=1, color=GREY, linewidth=1, zorder=0)
    _name_suspects(ax, old, linked, marks)
    ax.set(xlabel=f"{label} in the old bank", ylabel=f"{label} in the new bank, linked")
    return ax


def drift(rmsd: np.ndarray, limit: float, marks: Marks, ax: Axes | None) -> Axes:
    """Each anchor's distance between its two curves, against the limit."""
    ax, places = axes(ax), np.arange(1, len(rmsd) + 1)
    ax.vlines(places, 0, rmsd, color=GREY, linewidth=1, zorder=0)
    ax.axhline(limit, color=GREY, linestyle="--", linewidth=1)
    _scatter(ax, places, rmsd, marks)
    if len(rmsd) <= _MOST_LABELS:
        ax.set_xticks(places, [literal(name) for name in marks.names], rotation=90)
    else:
        _name_suspects(ax, places, rmsd, marks)
    ax.set(xlabel="Anchor", ylabel="RMSD between its curves", ylim=(0, None))
    return ax


def trend(
    forms: Sequence[str], means: Sequence[float], se: Sequence[float], ax: Axes | None
) -> Axes:
    """Each form's mean ability on the first form's scale, with 95% intervals."""
    ax, places = axes(ax), np.arange(len(forms))
    ax.errorbar(places, means, 1.96 * np.nan_to_num(se), color=COLOURS[0], marker="o", capsize=4)
    ax.set_xticks(places, [literal(form) for form in forms])
    ax.set(xlabel="Form", ylabel=f"Mean ability on the scale of {literal(forms[0])}")
    return ax


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, marks: Marks) -> None:
    for members, style in marks.kinds():
        ax.plot(x[members], y[members], linestyle="", **style)  # type: ignore[arg-type]
    ax.margins(0.1)
    if (marks.drifting | ~marks.used).any():
        ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)


def _name_suspects(ax: Axes, x: np.ndarray, y: np.ndarray, marks: Marks) -> None:
    for k in np.flatnonzero(marks.drifting | ~marks.used)[:_MOST_LABELS]:
        name, place = literal(marks.names[k]), (x[k], y[k])
        ax.annotate(name, place, (-5, 3), textcoords="offset points", ha="right", fontsize="small")


def differences(score: np.ndarray, equated: np.ndarray, se: np.ndarray, ax: Axes | None) -> Axes:
    """Each total's equivalent less the total itself, with a 95% band."""
    ax = axes(ax)
    difference = equated - score
    band = difference - 1.96 * se, difference + 1.96 * se
    ax.fill_between(score, *band, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(score, difference, color=COLOURS[0])
    ax.axhline(0, color=GREY, linewidth=1, zorder=0)
    ax.set(xlabel="Total on the new form", ylabel="Equivalent on the old form, less the total")
    return ax
