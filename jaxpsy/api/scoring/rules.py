"""Each rule of integration, set up once for a bank."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import positions_by, to_arrays
from jaxpsy.api.scoring.integration import Integration
from jaxpsy.api.trait_grids import Extent, extent, require_room, structure_of
from jaxpsy.core.irt.likelihood import Layout, arrange, tabulate
from jaxpsy.core.irt.traits import kernels
from jaxpsy.core.irt.traits.kernels import BATCHES
from jaxpsy.core.irt.traits.likelihood import log_table, on_scale
from jaxpsy.core.irt.traits.rules import Columns, Part, grid_weights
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
_MOST_DENSE_TRAITS = 5

_arrange = jax.jit(arrange)


class Plan(NamedTuple):
    """How to score a chunk: `kernel(responses, *shared)` gives a `Scored`.

    Attributes:
        rule: The name of the rule.
        nodes: On each axis, or the number of draws.
        kernel: A jitted function.
        shared: Its further arguments.
        width: About how many numbers it keeps for each person.
    """

    rule: str
    nodes: int
    kernel: Callable[..., kernels.Scored]
    shared: tuple[Any, ...]
    width: int


def plan_for(bank: Bank, method: str, asked: Integration) -> Plan:
    if method == "MAP":
        return _mode(bank, asked)
    return _PLANNERS[asked.rule](bank, asked)


def even_table(bank: Bank, count: int | None = None) -> kernels.Tabulated:
    """The items on even nodes that resolve any person's posterior."""
    return _table(bank, _extent(bank).nodes(count))


def _extent(bank: Bank) -> Extent:
    return extent(bank.to_arrays(), bank.population, structure_of(bank))


def _table(bank: Bank, nodes: np.ndarray) -> kernels.Tabulated:
    structure, population = structure_of(bank), bank.population
    log_probs = log_table(bank.to_arrays(), on_scale(population, nodes), structure)
    return kernels.Tabulated(log_probs, jax.device_put(nodes), structure, population)


def _automatic(bank: Bank, asked: Integration) -> Plan:
    table = even_table(bank, asked.nodes)
    traits, count = table.nodes.shape
    inflation = np.linalg.inv(bank.population.correlation).diagonal().max()
    worthwhile = inflation > _MILD_INFLATION and count <= _SHORT_TEST
    if count**traits <= (_AFFORDABLE_GRID if worthwhile else _QUICK_GRID):
        return _unrotated("grid", table, np.zeros(table.nodes.shape))
    return _propagating(table)


def _ep(bank: Bank, asked: Integration) -> Plan:
    return _propagating(even_table(bank, asked.nodes))


def _propagating(table: kernels.Tabulated) -> Plan:
    traits, count = table.nodes.shape
    return Plan("ep", count, kernels.by_propagation, (table,), traits * (traits + count))


def _mode(bank: Bank, asked: Integration) -> Plan:
    table = even_table(bank, asked.nodes)
    width = table.nodes.size + 4 * sum(table.structure.categories)
    return Plan("none", table.nodes.shape[1], kernels.at_mode, (table, bank.to_arrays()), width)


def _grid(bank: Bank, asked: Integration) -> Plan:
    nodes = _extent(bank).nodes(asked.nodes)
    require_room("grid", nodes.shape[1], len(nodes), 3 * len(nodes))
    return _unrotated("grid", _table(bank, nodes), np.zeros(nodes.shape))


def _importance(bank: Bank, asked: Integration) -> Plan:
    """Gauss-Hermite nodes of the proposal, weighted by the prior's density over the proposal's."""
    traits, population = len(bank.traits), bank.population
    count = asked.nodes or _count_within(2**18, traits)
    require_room("importance", count, traits, 3 * traits)
    line, proposal = gauss_hermite(count), asked.proposal or population
    nodes = (on_scale(proposal, line.nodes) - population.mean[:, None]) / population.sd[:, None]
    log_widths = np.log(line.weights) + line.nodes**2 / 2
    return _unrotated("importance", _table(bank, nodes), np.tile(log_widths, (traits, 1)))


def _unrotated(rule: str, table: kernels.Tabulated, log_widths: np.ndarray) -> Plan:
    traits, count = table.nodes.shape
    weights = grid_weights(table.nodes, log_widths, table.population.correlation)
    return Plan(rule, count, kernels.on_grid, (table, weights), 3 * count ** max(traits - 1, 1))


def _gauss_hermite(bank: Bank, asked: Integration) -> Plan:
    """The triangular factor leaves the first trait Q distinct nodes, the second Q², and so on."""
    traits, population = len(bank.traits), bank.population
    count = asked.nodes or _count_within(2**16, traits)
    groups = list(positions_by(item.dimension for item in bank).values())
    widest = max(sum(bank.items[k].categories for k in members) for members in groups)
    require_room("gauss-hermite", count, traits, 3 * widest + traits * (traits + 4))
    rule, parts = _rotated(prune(gauss_hermite(count, traits)), bank), []
    for members, abilities in zip(groups, on_scale(population, rule.nodes.T), strict=True):
        items = [bank.items[member] for member in members]
        layout = Layout(tuple(item.categories for item in items))
        distinct, copies = np.unique(abilities, return_inverse=True)
        table = tabulate(to_arrays(items), None, distinct, layout)
        parts.append(Part(Columns(members), layout, table, copies.astype(np.int32)))
    shared = (parts, rule, population)
    return Plan("gauss-hermite", count, kernels.on_points, shared, len(rule.weights))


def _monte_carlo(bank: Bank, asked: Integration) -> Plan:
    traits, structure = len(bank.traits), structure_of(bank)
    each = math.ceil((asked.nodes or _DEFAULT_DRAWS) / BATCHES)
    if asked.rule == "sobol":
        each = 2 ** math.ceil(math.log2(each))
    count, layout = each * BATCHES, Layout(structure.categories)
    require_room(asked.rule, count, 1, 2 * layout.width + traits * (traits + 4))
    rule = _rotated(Rule(_white_draws(asked, each, traits), np.full(count, 1 / count)), bank)
    table = _arrange(_table(bank, rule.nodes.T).log_probs, np.zeros(count), layout)
    parts = [Part(Columns(range(len(bank))), layout, table, None)]
    return Plan(asked.rule, count, kernels.on_draws, (parts, rule, bank.population), count)


def _white_draws(asked: Integration, each: int, traits: int) -> np.ndarray:
    """Independent batches of standard normal draws, one after another."""
    rng = np.random.default_rng(asked.seed)
    if asked.rule != "sobol":
        return rng.standard_normal((BATCHES * each, traits))
    from scipy.stats.qmc import MultivariateNormalQMC

    batches = [MultivariateNormalQMC(np.zeros(traits), seed=r) for r in rng.spawn(BATCHES)]
    return np.concatenate([batch.random(each) for batch in batches])


def _rotated(rule: Rule, bank: Bank) -> Rule:
    return rule._replace(nodes=rule.nodes @ np.linalg.cholesky(bank.population.correlation).T)


def _adaptive(bank: Bank, asked: Integration) -> Plan:
    traits, each = len(bank.traits), 2 * sum(item.categories for item in bank)
    if traits <= _MOST_DENSE_TRAITS:
        count = asked.nodes or min(max(_count_within(1000, traits, 2), 5), 21)
        require_room("adaptive", count, traits, each)
        rule = gauss_hermite(count, traits)
    else:
        count = asked.nodes or (4 if traits <= 10 else 3)
        require_room("adaptive", math.comb(2 * traits + count - 1, count - 1), 1, each)
        rule = smolyak(count, traits)
    shared = (even_table(bank), bank.to_arrays(), rule)
    return Plan("adaptive", count, kernels.by_recentring, shared, each * len(rule.weights))


def _count_within(total: int, traits: int, fewest: int = 7) -> int:
    """The nodes an axis that a budget allows. With fewer than `fewest`, scores mean little."""
    return int(np.clip(total ** (1 / traits) + 1e-9, fewest, 101))


_PLANNERS = {
    "auto": _automatic,
    "grid": _grid,
    "ep": _ep,
    "gauss-hermite": _gauss_hermite,
    "importance": _importance,
    "adaptive": _adaptive,
    "monte-carlo": _monte_carlo,
    "sobol": _monte_carlo,
}
