"""The extremes of an item's curves over all parameters whose deviance is within a limit.

Each is found by sequential quadratic programming, from the best of the points that are known to
lie inside. Only such points count, so a search that stops short leaves the band too narrow, and
says so.
"""

from functools import cache
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import expit

from jaxpsy.core.bands.deviance import NODES, Expansion, Surface
from jaxpsy.numerics.linear import modified_inverse

_RAYS, _RAY_STEPS = 128, 6
_MOST_STEPS = 60
# As shares of the limit, and of a curve's distance from the fitted one.
_SLACK, _TOLERANCE = 1e-3, 1e-3
# Of a curve's range: what no search need gain, and what is worth a warning.
_NEGLIGIBLE, _NOTABLE = 1e-6, 5e-3
_SCOUTS = 8


class Extremes(NamedTuple):
    """Each of shape (abilities, curves)."""

    curve: ndarray
    lower: ndarray
    upper: ndarray
    converged: ndarray


def extremes(
    surface: Surface, limit: float, theta: ndarray, worth: Annotated[ndarray, "curves categories"]
) -> Extremes:
    """A curve is the expectation of a row of `worth`, which lies from 0 to 1."""
    # A curve's lower limit is the upper one of its complement.
    both, nodes = np.vstack([1 - worth, worth]), surface.evidence.nodes
    inside = np.vstack([0 * surface.chart.estimate, _along_rays(surface, limit)])
    # Scouts find the region's far corners, whichever abilities are asked for.
    scouts = np.quantile(nodes, np.linspace(0.15, 0.85, _SCOUTS))
    inside = np.vstack([inside, _search(surface, limit, inside, scouts, both)[0]])
    parts = []
    for piece in np.split(theta, range(2 * NODES, len(theta), 2 * NODES)):
        found, converged = _search(surface, limit, inside, piece, both)
        curves = surface.shares(np.vstack([inside[:1], found]), piece) @ worth.T
        sure = converged.reshape(len(piece), 2, -1).all(axis=1)
        parts.append((curves[:, 0], curves.min(axis=1), curves.max(axis=1), sure))
    return Extremes(*map(np.concatenate, zip(*parts, strict=True)))


@cache
def _directions(size: int) -> ndarray:
    drawn = np.random.default_rng(0).standard_normal((_RAYS // 2, size))
    drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
    return np.vstack([drawn, -drawn])


def _along_rays(surface: Surface, limit: float) -> ndarray:
    """Points inside the region and near its edge, in many directions."""
    rays = _directions(len(surface.chart.estimate)) * limit**0.5
    low, high, length = np.zeros(_RAYS), np.full(_RAYS, np.inf), np.ones(_RAYS)
    for _ in range(_RAY_STEPS):
        share = np.nan_to_num(surface.deviances(length[:, None] * rays) / limit, nan=np.inf)
        low, high = np.where(share <= 1, [length, high], [low, length])
        guess = length * share.clip(1 / 9, 16) ** -0.5 * (1 - _SLACK)
        length = np.where(guess < high, np.maximum(guess, low), (low + high) / 2)
        length = np.where((length > low) | np.isinf(high), length, (low + high) / 2)
    return (low[:, None] * rays)[low > 0]


def _search(
    surface: Surface, limit: float, inside: ndarray, theta: ndarray, worth: ndarray
) -> tuple[ndarray, ndarray]:
    """The point that makes each curve highest at each ability, and whether that is sure."""
    curves = surface.shares(inside, theta) @ worth.T
    fitted, best = curves[:, 0].ravel(), inside[curves.argmax(axis=1).ravel()]
    theta, worth = np.repeat(theta, len(worth)), np.tile(worth, (len(theta), 1))
    z, here = best.copy(), surface.expansions(best, theta, worth)
    height, doubt = expit(here.value[:, 1]), np.zeros(len(z))
    reach, price = np.full(len(z), limit**0.5), np.zeros(len(z))
    going = np.flatnonzero(_finite(here))
    for _ in range(_MOST_STEPS):
        own = Expansion(*(part[going] for part in here))
        step, price[going] = _step(own, limit, price[going])
        hoped = expit(own.value[:, 1] + np.vecdot(own.gradient[:, 1], step))
        doubt[going] = np.maximum(hoped, expit(own.value[:, 1])) - height[going]
        enough = _TOLERANCE * (height[going] - fitted[going]) + _NEGLIGIBLE
        kept = (doubt[going] > enough) & (reach[going] > 1e-6)
        going, step, before = going[kept], step[kept], own.value[kept]
        if not len(going):
            break
        length = np.linalg.norm(step, axis=1)
        taken = np.minimum(length, reach[going])
        trial = z[going] + step * (taken / length)[:, None]
        there = surface.expansions(trial, theta[going], worth[going])
        (deviance, logit), (rise, gain) = there.value.T, (there.value - before).T
        finite = _finite(there)
        higher = finite & (deviance <= limit * (1 + _SLACK)) & (expit(logit) > height[going])
        best[going[higher]], height[going[higher]] = trial[higher], expit(logit[higher])
        better = finite & (price[going] * gain > rise) & (deviance < 2 * limit) | higher
        z[going[better]] = trial[better]
        for whole, part in zip(here, there, strict=True):
            whole[going[better]] = part[better]
        reach[going] = np.where(better, np.maximum(reach[going], 2 * taken), taken / 3)
    return best, doubt <= _NOTABLE


def _step(here: Expansion, limit: float, price: ndarray) -> tuple[ndarray, ndarray]:
    """To the edge of the quadratic model, and the deviance that a unit of the logit is worth."""
    (slope, uphill), (bend, curve_bend) = (part.swapaxes(0, 1) for part in here[1:])
    inverse = modified_inverse(bend - price[:, None, None] * curve_bend)
    back, forth = (np.vecdot(inverse, part[:, None]) for part in (slope, uphill))
    room = (2 * (limit - here.value[:, 0]) + np.vecdot(slope, back)).clip(0)
    price = np.sqrt(room / np.vecdot(uphill, forth).clip(1e-30))
    return price[:, None] * forth - back, price


def _finite(found: Expansion) -> ndarray:
    return np.isfinite(found.value).all(axis=1) & np.isfinite(found.hessian).all(axis=(1, 2, 3))
