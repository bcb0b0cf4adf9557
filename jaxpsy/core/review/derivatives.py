"""The derivatives of a problem's log probabilities in its items' entries, item by item."""

from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.item_loss import tile_scores
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.irt.tiles import node_tiles


def log_derivatives(
    problem: Problem, free: ndarray, points: Annotated[ndarray, "axes traits nodes"], axes: ndarray
) -> list[Annotated[ndarray, "categories nodes entries"]]:
    """At entries on the scale of estimation, where each item meets its own axis's points."""
    items, extended, found = problem.items, np.append(free, 0), {}
    for tile, setting in zip(items.tiles, problem.settings, strict=True):
        run, own = tile_scores.given(tile.family, tile.width), extended[tile.entries]
        parts = [run(own, setting, part)[0] for part in node_tiles(tile.points(points, axes))]
        scores = np.concatenate([np.asarray(part)[: tile.count] for part in parts], axis=2)
        for row, item in enumerate(tile.items[: tile.count]):
            real = tile.entries[row] < len(free)
            found[item] = scores[row, : items.categories[item], : points.shape[2]][..., real]
    return [found[item] for item in range(len(items))]
