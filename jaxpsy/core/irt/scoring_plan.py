"""How a bank is scored by each method: on which nodes, from which table, by which estimator.

The nodes depend on the bank alone, so a person's score does too.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt import modes
from jaxpsy.core.irt.integration.choice import axes_of
from jaxpsy.core.irt.integration.integrator import Estimator, Integrator, Priors, rows_at_once
from jaxpsy.core.irt.integration.points import tile_shape
from jaxpsy.core.irt.integration.propagation import Propagation
from jaxpsy.core.irt.integration.rules import Asked, adaptive_rule, for_scoring, is_independent
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.nodes import (
    Survey,
    one_sided,
    survey,
    survey_within,
    wide_node_count,
    wide_nodes,
)
from jaxpsy.core.irt.people import Layout, Table
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.irt.tiles import Curves, TiledItems
from jaxpsy.core.population import Population, log_density_at

METHODS = ("EAP", "MAP", "ML", "WLE")
_STATIC = {"static": True}


class Model(NamedTuple):
    """A bank's numbers. For one trait, a `histogram` takes the place of the normal prior."""

    items: TiledItems
    values: Annotated[ndarray, "entries"]
    population: Population
    histogram: Weights | None = None


class Job(NamedTuple):
    """What is known of the people in advance.

    Attributes:
        complete: Whether nobody will lack an answer.
        large: Whether they will be enough to repay compiling for this bank's nodes.
        most: The most answers that anyone will have.
        reach: How far anyone's own prior mean lies from the population's, for draws.
        differentiated: Whether their scores need derivatives.
        own_shape: Whether they also repay compiling for its number of items.
    """

    complete: bool = False
    large: bool = False
    most: int | None = None
    reach: Annotated[ndarray, "traits"] | float = 0.0
    differentiated: bool = False
    own_shape: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Plan:
    """A score is `estimator.score` of the products of a person's answers and the `table`.

    Attributes:
        points: Where the items' curves are needed.
        rows: The people that the estimator takes at a time.
        width: The numbers that it takes of each on each axis, padding included.
        rule: The name of the rule of integration.
        nodes: On each axis, or the number of draws.
        offset: What the prior adds to the table's base.
        integrator: For draws.
    """

    method: str = field(metadata=_STATIC)
    items: TiledItems = field(metadata=_STATIC)
    layout: Layout = field(metadata=_STATIC)
    points: Annotated[ndarray, "axes traits nodes"]
    estimator: Estimator
    rows: int = field(metadata=_STATIC)
    width: int = field(metadata=_STATIC)
    rule: str = field(metadata=_STATIC)
    nodes: int = field(metadata=_STATIC)
    offset: Annotated[ndarray, "nodes"]
    integrator: Integrator | None = field(default=None, metadata=_STATIC)

    def table(self, values: ndarray | Array) -> Table:
        """At these entries of the items, which may be traced."""
        orders = {"ML": 2, "WLE": 3}.get(self.method, 1)
        curves = self.items.curves(values, self.points, self.layout.axes, orders)
        xp = namespace(curves)
        if self.method == "ML":
            return self.layout.table(xp.hstack([curves[0], one_sided(curves[1])]))
        if self.method == "WLE":
            return self.layout.table(xp.hstack([curves[0], *self._warm_sums(Curves(*curves))]))
        table = self.layout.table(curves[0])
        return table._replace(base=table.base + self.offset.astype(table.base.dtype))

    def _warm_sums(self, curves: Curves) -> list[ndarray]:
        """Whatever the answer, an item adds its part of Warm's J and of the information."""
        owners = np.repeat(np.arange(len(self.items)), self.items.categories)
        parts = [self.items.by_item(part)[owners] for part in (curves.skew(), curves.information())]
        # Tiny numbers far out would become subnormal ones, which are slow.
        return [part * (abs(part) > 1e-30) for part in parts]


def plan(model: Model, method: str, asked: Asked = Asked(), job: Job = Job()) -> Plan:
    """For one of `METHODS`, or "draws" for plausible values."""
    items, values, population, _ = model
    if method in ("ML", "WLE"):
        count = asked.nodes or wide_node_count(items, values, population)
        # Far out, where these look, the layout without category 0 would lose digits.
        return _one_mode(model, method, wide_nodes(population, count), job._replace(complete=False))
    bounds = _survey(model, job)
    if (method == "EAP" and asked.rule != "adaptive") or not items.simple:
        integrator, count = for_scoring(items, bounds, population, asked, job.large)
        return replace(_integrated(model, method, integrator, job), nodes=count)
    if method == "MAP" and len(population.mean) == 1:
        return _one_mode(model, method, bounds.mode_nodes(asked.nodes)[0], job)
    if method == "MAP":
        start = _propagated(model, method, bounds.mode_nodes(asked.nodes, finer=2), 16, job)
        return replace(start, estimator=modes.JointMode(start.estimator, job.differentiated))  # type: ignore[arg-type]
    if method == "EAP":
        rule, count = adaptive_rule(len(population.mean), asked.nodes)
        start = _propagated(model, method, bounds.mode_nodes(), len(rule.weights), job)
        estimator = modes.Recentred(start.estimator, rule)  # type: ignore[arg-type]
        return replace(start, estimator=estimator, rule="adaptive", nodes=count)
    return _integrated(model, method, Propagation(bounds.nodes()), job)


def _survey(model: Model, job: Job) -> Survey:
    items, values, population, histogram = model
    bounds = survey(items, values, population, job.most)
    if np.any(job.reach):
        low, high = bounds.low - job.reach, bounds.high + job.reach
        precision = np.linalg.inv(population.cov).diagonal()
        bounds = survey_within(items, values, low, high, precision, job.most)
    return bounds if histogram is None else histogram.resolved_by(bounds)


def _integrated(model: Model, method: str, integrator: Integrator, job: Job) -> Plan:
    items, population, points = model.items, model.population, integrator.points
    axes = axes_of(items, is_independent(population)) * (len(points) > 1)
    return Plan(
        method,
        items,
        Layout(items.categories, axes, job.complete),
        points,
        integrator.integral(Priors(population), np.float64),
        integrator.rows,
        integrator.width,
        integrator.name,
        points.shape[2],
        _departure(model, points[0, 0]),
        integrator,
    )


def _propagated(model: Model, method: str, nodes: ndarray, work: int, job: Job) -> Plan:
    """Expectation propagation, for an estimator that does `work` for each trait after it."""
    rows = rows_at_once(nodes.size + 8 * len(nodes) * work, 512)
    return _integrated(model, method, Propagation(nodes, rows), job)


def _one_mode(model: Model, method: str, nodes: ndarray, job: Job) -> Plan:
    """One trait's MAP, ML or WLE."""
    items, count = model.items, len(nodes)
    rows, width = tile_shape(count, job.large, 128 if method == "MAP" else 256)
    # Padding repeats the last node, which makes no new peak.
    nodes = np.pad(nodes, (0, width - count), mode="edge")
    concave = model.histogram is None and all(family.log_concave for family in items.families)
    return Plan(
        method,
        items,
        Layout(items.categories, complete=job.complete),
        np.broadcast_to(nodes, (1, items.trait.max() + 1, width)),
        modes.Mode(nodes, method, 1 if concave and method != "WLE" else 2, not job.large),
        rows,
        {"MAP": width, "ML": width + 2, "WLE": 3 * width}[method],
        "none",
        count,
        log_density_at(nodes[None], model.population) + _departure(model, nodes),
    )


def _departure(model: Model, nodes: ndarray) -> ndarray:
    """A histogram is the normal prior times one more item, which everyone answers alike."""
    if model.histogram is None:
        return np.zeros(len(nodes))
    return model.histogram.log_ratio(nodes, model.population)
