"""The rules of integration that scoring offers."""

import math
from typing import NamedTuple

import numpy as np

from jaxpsy.core.irt.integration.choice import on_even_nodes
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.integration.points import Points
from jaxpsy.core.irt.integration.product_grid import ProductGrid
from jaxpsy.core.irt.integration.several_slopes import bifactor, is_nested, scattered
from jaxpsy.core.irt.nodes import Survey, require_room
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.quadrature import Rule, gauss_hermite, prune, smolyak

# Up to this many nodes in all, the exact grid is no slower than expectation propagation.
_QUICK_GRID = 64**2
# Past this 1 / (1 − R²) of one trait on the others, as with three that correlate 0.7, expectation
# propagation can be 0.003 out, so the grid is worth its time; but not on a test that needs more
# nodes than these, whose posteriors are nearly normal.
_MILD_INFLATION = 2.4
_SHORT_TEST = 64
_AFFORDABLE_GRID = 32**4
_DEFAULT_DRAWS = 2**14
_BATCHES = 16
_MOST_DENSE_TRAITS = 5


class Asked(NamedTuple):
    """A rule's name, its nodes if they were given, its seed and its proposal."""

    rule: str = "auto"
    nodes: int | None = None
    seed: int = 0
    proposal: Population | None = None


def for_scoring(
    items: TiledItems, found: Survey, population: Population, asked: Asked, large: bool
) -> tuple[Integrator, int]:
    """The integrator, and its nodes on each axis or its number of draws."""
    traits, rule = len(population.mean), asked.rule
    if not items.simple and rule in ("auto", "grid"):
        if is_independent(population) and is_nested(items):
            specific = Population(population.mean[1:], sd=population.sd[1:])
            integrator = bifactor(found, specific, asked.nodes)[0]
        else:
            integrator = scattered(found, population.correlation, asked.nodes)[0]
        return integrator, integrator.points.shape[2]
    if rule == "importance":
        return _importance(population, asked)
    numbers_a_node = 2 * int(items.first_cell[-1]) + traits * (traits + 4)
    if rule == "gauss-hermite":
        count = asked.nodes or _count_within(2**16, traits)
        require_room(rule, count, traits, numbers_a_node)
        return rotated(prune(gauss_hermite(count, traits)), population, rule), count
    if rule in ("monte-carlo", "sobol"):
        each = math.ceil((asked.nodes or _DEFAULT_DRAWS) / _BATCHES)
        count = _BATCHES * (2 ** math.ceil(math.log2(each)) if rule == "sobol" else each)
        require_room(rule, count, 1, numbers_a_node)
        draws = Rule(_white_draws(asked, count // _BATCHES, traits), np.full(count, 1 / count))
        return rotated(draws, population, rule, _BATCHES), count
    nodes = found.nodes(asked.nodes)
    count = nodes.shape[1]
    if rule == "auto":
        inflation = np.linalg.inv(population.correlation).diagonal().max()
        worthwhile = inflation > _MILD_INFLATION and count <= _SHORT_TEST
        rule = (
            "grid" if count**traits <= (_AFFORDABLE_GRID if worthwhile else _QUICK_GRID) else "ep"
        )
    return on_even_nodes(nodes, rule, large), count


def is_independent(population: Population) -> bool:
    return not np.triu(population.cov, 1).any()


def rotated(rule: Rule, population: Population, name: str, batches: int = 1) -> Points:
    """A rule for independent standard normals, moved onto a population."""
    points = population.mean[:, None] + np.linalg.cholesky(population.cov) @ rule.nodes.T
    log_volumes = np.log(rule.weights) - log_density_at(points, population)
    return Points(points, log_volumes, len(log_volumes) > 4096, name, batches)


def adaptive_rule(traits: int, count: int | None) -> tuple[Rule, int]:
    """The standard rule that Naylor and Smith's method moves onto each posterior."""
    if traits <= _MOST_DENSE_TRAITS:
        count = count or min(max(_count_within(1000, traits, 2), 5), 21)
        require_room("adaptive", count, traits, 16 * traits)
        return gauss_hermite(count, traits), count
    count = count or (4 if traits <= 10 else 3)
    require_room("adaptive", math.comb(2 * traits + count - 1, count - 1), 1, 16 * traits)
    return smolyak(count, traits), count


def _importance(population: Population, asked: Asked) -> tuple[Integrator, int]:
    """Gauss-Hermite nodes of the proposal, weighted by the prior's density over the proposal's."""
    traits = len(population.mean)
    count = asked.nodes or _count_within(2**18, traits)
    require_room("importance", count, traits, 3 * traits)
    line, proposal = gauss_hermite(count), asked.proposal or population
    nodes = proposal.mean[:, None] + proposal.sd[:, None] * line.nodes
    log_widths = np.log(line.weights * proposal.sd[:, None]) + line.nodes**2 / 2
    return ProductGrid(nodes, log_widths, "importance"), count


def _white_draws(asked: Asked, each: int, traits: int) -> np.ndarray:
    """Independent batches of standard normal draws, one after another."""
    rng = np.random.default_rng(asked.seed)
    if asked.rule != "sobol":
        return rng.standard_normal((_BATCHES * each, traits))
    from scipy.stats.qmc import MultivariateNormalQMC

    batches = [MultivariateNormalQMC(np.zeros(traits), seed=r) for r in rng.spawn(_BATCHES)]
    return np.concatenate([batch.random(each) for batch in batches])


def _count_within(total: int, traits: int, fewest: int = 7) -> int:
    """The nodes an axis that a budget allows. With fewer than `fewest`, scores mean little."""
    return int(np.clip(total ** (1 / traits) + 1e-9, fewest, 101))
