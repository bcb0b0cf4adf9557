"""Nodes for items that load on several traits."""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.integration.bifactor import Bifactor
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.integration.points import Points
from jaxpsy.core.irt.nodes import SPAN, Survey
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.quadrature import even_grid

# Nodes multiply here, so they lie this much further apart, and reach this many deviations.
_WIDER = 1.3
_REACH = 5.0
_MOST_GENERAL, _MOST_SPECIFIC = 96, 48
_MOST_POINTS = 2**14
_SOBOL_POINTS = 2**13
# Beyond this many traits, an affordable lattice is coarser than the posteriors.
_MOST_LATTICE_TRAITS = 4
_PROPOSAL_SD = 1.2


def is_nested(items: TiledItems) -> bool:
    """Whether every item has the first trait, and at most one other."""
    return not items.simple and all(own[0] == 0 and len(own) <= 2 for own in items.traits)


def bifactor(
    found: Survey, specific: Population, count: int | None = None
) -> tuple[Integrator, ndarray]:
    """The integrator, and the spacing of each trait's nodes."""
    widths = np.append(found.high[0] - found.low[0], 2 * _REACH * specific.sd)
    needed = 8 * np.ceil((widths / (_WIDER * found.spacing) + 1) / 8).astype(int)
    general = count or int(np.clip(needed[0], 24, _MOST_GENERAL))
    own = count or int(np.clip(needed[1:].max(), 16, _MOST_SPECIFIC))
    nodes = np.linspace(found.low[0], found.high[0], general)
    spacing = widths / (np.append(general, np.full(len(specific.mean), own)) - 1)
    return Bifactor(nodes, even_grid(own, _REACH), specific), spacing


def scattered(
    found: Survey, correlation: ndarray, count: int | None = None
) -> tuple[Integrator, ndarray]:
    """Points that all items share: a lattice within a ball, or Sobol's for many traits."""
    traits, sd = len(correlation), (found.high - found.low) / (2 * SPAN)
    around = Population((found.high + found.low) / 2, cov=correlation * sd * sd[:, None])
    factor = np.linalg.cholesky(around.cov)
    if traits > _MOST_LATTICE_TRAITS:
        points = (
            around.mean[:, None] + _PROPOSAL_SD * factor @ _sobol(traits, count or _SOBOL_POINTS).T
        )
        proposal = Population(around.mean, cov=_PROPOSAL_SD**2 * around.cov)
        log_volumes = -log_density_at(points, proposal) - math.log(points.shape[1])
        return Points(points, log_volumes, True, "sobol"), 2 * found.spacing
    # The prior's part of the sharpness is 1 in every direction once the nodes follow it.
    items = np.maximum(found.precision - np.linalg.inv(around.cov).diagonal(), 0)
    whitened = found._replace(
        precision=1 + items @ factor**2, slope=found.slope * factor.diagonal()
    )
    ball = math.pi ** (traits / 2) / math.gamma(traits / 2 + 1) * _REACH**traits
    step = max(_WIDER * whitened.spacing.min(), (ball / _MOST_POINTS) ** (1 / traits))
    step = 2 * _REACH / (count - 1) if count else min(step, 0.6) if traits < 4 else step
    points = around.mean[:, None] + factor @ _lattice(traits, step)
    log_volume = traits * math.log(step) + np.log(factor.diagonal()).sum()
    return Points(points, log_volume, False), step * sd


def _lattice(traits: int, step: float) -> Annotated[ndarray, "traits nodes"]:
    line = step * np.arange(-(_REACH // step), _REACH // step + 1)
    every = np.stack(np.meshgrid(*[line] * traits)).reshape(traits, -1)
    return every[:, np.sum(every**2, axis=0) <= _REACH**2]


def _sobol(traits: int, count: int) -> Annotated[ndarray, "nodes traits"]:
    from scipy.stats.qmc import MultivariateNormalQMC

    half = MultivariateNormalQMC(np.zeros(traits), seed=0).random(1 << (count - 1).bit_length() - 1)
    return np.vstack([half, -half])
