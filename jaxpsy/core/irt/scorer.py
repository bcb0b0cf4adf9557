"""One scorer for every bank: its items on nodes that depend on the bank alone, and a method."""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import numpy as np
from numpy import ndarray

from jaxpsy.core.irt import modes
from jaxpsy.core.irt.draws import draw
from jaxpsy.core.irt.integration.choice import axes_of
from jaxpsy.core.irt.integration.integrator import (
    Integrator,
    Posterior,
    Priors,
    Scored,
    rows_at_once,
    unpadded,
)
from jaxpsy.core.irt.integration.points import tile_shape
from jaxpsy.core.irt.integration.propagation import Propagation
from jaxpsy.core.irt.integration.rules import Asked, adaptive_rule, for_scoring, is_independent
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.metropolis import metropolis
from jaxpsy.core.irt.nodes import one_sided, survey, survey_within, wide_node_count, wide_nodes
from jaxpsy.core.irt.people import Indicators, Layout, Table
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.kernels import padded

METHODS = ("EAP", "MAP", "ML", "WLE")


class Scorer:
    """`scorer(responses)` scores up to `rows` people, or any number under a trace.

    Args:
        items: The bank's.
        values: Their entries.
        population: The prior.
        method: One of `METHODS`, or "draws" for plausible values.
        asked: How to integrate.
        dtype: Of the work on each person.
        complete: Whether nobody will lack an answer.
        large: Whether there will be people enough to repay compiling for this very bank.
        most: The most answers that anyone will have.
        histogram: For one trait, the prior in place of the normal of the same moments.
        reach: How far anyone's own prior mean lies from the population's, for `draws`.

    Attributes:
        rule: The name of the rule of integration.
        nodes: On each axis, or the number of draws.
    """

    rows: int
    _score: Callable[[Indicators], Scored]

    def __init__(
        self,
        items: TiledItems,
        values: Annotated[ndarray, "entries"],
        population: Population,
        method: str,
        asked: Asked = Asked(),
        dtype: Any = np.float64,
        *,
        complete: bool = False,
        large: bool = False,
        most: int | None = None,
        histogram: Weights | None = None,
        reach: Annotated[Any, "traits"] = 0.0,
    ) -> None:
        self._histogram = histogram
        self._items, self._values, self._dtype, self._large = items, values, dtype, large
        self._priors, self.rule, axes = (
            Priors(population),
            "none",
            axes_of(items, is_independent(population)),
        )
        if method in ("ML", "WLE"):
            # Far out, where these look, the layout without category 0 would lose digits.
            self._layout = Layout(items.categories)
            self._modes(
                method,
                wide_nodes(population, asked.nodes or wide_node_count(items, values, population)),
            )
            return
        found = survey(items, values, population, most)
        if np.any(reach):
            ends, precision = (found.low - reach, found.high + reach), np.linalg.inv(population.cov)
            found = survey_within(items, values, *ends, precision.diagonal(), most)
        if histogram is not None:
            found = histogram.resolved_by(found)
        if (method == "EAP" and asked.rule != "adaptive") or not items.simple:
            integrator, self.nodes = for_scoring(items, found, population, asked, large)
            self._layout = Layout(items.categories, axes * (len(integrator.points) > 1), complete)
            self._use(integrator)
            self._score = lambda answers: integrator.score(self._table, answers, self._priors)
            return
        self._layout = Layout(items.categories, axes, complete)
        if method == "MAP" and len(population.mean) == 1:
            self._modes(method, found.mode_nodes(asked.nodes)[0])
        elif method == "MAP":
            self._from_propagation(found.mode_nodes(asked.nodes, finer=2), 16, modes.at_joint_mode)
        elif method == "EAP":
            rule, count = adaptive_rule(len(population.mean), asked.nodes)
            rule = type(rule)(*(part.astype(dtype) for part in rule))
            self._from_propagation(found.mode_nodes(), len(rule.weights), modes.by_recentring, rule)
            self.rule, self.nodes = "adaptive", count
        else:
            self._use(Propagation(found.nodes()))

    def __call__(self, responses: Annotated[Any, "people items"]) -> Scored:
        if not isinstance(responses, ndarray):
            return self._score(self._layout.indicators(responses, self._dtype))
        return jax.tree.map(lambda part: part[: len(responses)], self._score(self._full(responses)))

    def draws(
        self, responses: Any, rows: ndarray, seed: int, count: int, means: ndarray | None = None
    ) -> Annotated[ndarray, "people count traits"]:
        """Draws from the posteriors of the people with these row numbers and prior means."""
        answers, prior = self._full(responses), self._priors.shared
        if not isinstance(self._integrator, Propagation):
            priors = Priors(prior, means)
            moments = self._integrator.score(self._table, answers, priors).posterior
            moments = Posterior(*(part[: len(responses)] for part in moments))
            model = self._items, self._values, priors
            return metropolis(*model, responses, moments, rows, seed, count)
        standard = self._integrator.standard(self._table, answers, Priors(prior, means))
        given = standard, padded(rows.astype(np.uint32), self.rows), np.int64(seed)
        found = unpadded([draw(*given, np.uint32(number)) for number in range(count)], answers)
        return prior.mean + prior.sd * np.stack(found, axis=1)[: len(rows)]

    def _full(self, responses: ndarray) -> Indicators:
        """A whole tile, since a product's last bits depend on its shape."""
        return self._layout.indicators(padded(responses, self.rows), self._dtype)

    def _use(self, integrator: Integrator) -> None:
        (log_probs,) = self._items.curves(self._values, integrator.points, self._layout.axes, 1)
        table = self._shaped(self._layout.table(log_probs), integrator.points[0, 0])
        self._integrator, self._table = integrator, table.astype(self._dtype)
        self.rows, self.rule = integrator.rows, integrator.name

    def _shaped(self, table: Table, nodes: ndarray) -> Table:
        """A histogram is the normal prior times one more item, which everyone answers alike."""
        if self._histogram is None:
            return table
        ratios = self._histogram.log_ratio(nodes, self._priors.shared)
        return table._replace(base=table.base + ratios)

    def _from_propagation(
        self, nodes: ndarray, work: int, run: Callable[..., Scored], *more: Any
    ) -> None:
        """A kernel that takes over where expectation propagation ends."""
        integrator = Propagation(nodes, rows_at_once(nodes.size + 8 * len(nodes) * work, 512))
        self._use(integrator)
        self.nodes = nodes.shape[1]

        def score(answers: Indicators) -> Scored:
            found = unpadded(
                run(integrator.standard(self._table, answers, self._priors), *more), answers
            )
            return found._replace(posterior=found.posterior.on_scale_of(self._priors.shared))

        self._score = score

    def _modes(self, method: str, nodes: ndarray) -> None:
        """One trait's MAP, ML or WLE."""
        self.nodes, layout, items = len(nodes), self._layout, self._items
        self.rows, width = tile_shape(len(nodes), self._large, 128 if method == "MAP" else 256)
        # Padding repeats the last node, which makes no new peak.
        nodes = np.pad(nodes, (0, width - len(nodes)), mode="edge")
        curves, at = items.at(self._values, nodes), nodes.astype(self._dtype)
        table, sides = layout.table(curves.log_probs), layout.table(one_sided(curves.slopes))
        if method == "MAP":
            normal = log_density_at(nodes[None], self._priors.shared)
            table = self._shaped(table._replace(base=table.base + normal), nodes)
        if method == "WLE":
            each = (
                np.repeat(items.by_item(part), items.categories, axis=0)
                for part in (curves.skew(), curves.information())
            )
            # Tiny numbers far out would become subnormal ones, which are slow.
            odds = [
                *table.odds,
                *(layout.table(part * (abs(part) > 1e-30)).odds[0] for part in each),
            ]
            table = Table(odds, np.zeros((3, width)))
        table, sides = table.astype(self._dtype), sides.astype(self._dtype)
        concave = self._histogram is None and all(family.log_concave for family in items.families)
        highest = modes.highest.given(1 if concave else 2)
        warm, highest = (run.on_small_arrays(not self._large) for run in (modes.warm, highest))

        def score(answers: Indicators) -> Scored:
            products = table.times([*answers] * len(table.odds), self.rows)
            found = warm(products, at) if method == "WLE" else highest(products, table.base, at)
            theta, cov = unpadded(found, answers)
            if method == "ML":
                xp, exists = namespace(theta), (sides.times(answers)[0] > 0).all(axis=1)[:, None]
                theta, cov = (
                    xp.where(exists, theta, np.nan),
                    xp.where(exists[..., None], cov, np.nan),
                )
            return Scored(Posterior(theta, cov))

        self._score = score
