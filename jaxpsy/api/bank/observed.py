"""What people answered at each level of ability, to set beside a bank's curves.

Nobody's ability is known, so each person is spread over the levels by their posterior, as in the
E-step of calibration. Grouping by estimated abilities would distort the curves at both ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.curves import posterior_nodes
from jaxpsy.api.bank.items import Item
from jaxpsy.api.bank.prior import warn_of_groups
from jaxpsy.api.notes import Notes
from jaxpsy.api.precision import in_float64
from jaxpsy.api.responses import codings_of, responses_for_bank
from jaxpsy.api.responses.column_roles import check_weights, read_weights
from jaxpsy.api.scale.passes import Passes
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.tables import as_table
from jaxpsy.core.irt.e_step import Integrand, e_step
from jaxpsy.core.irt.integration.choice import on_even_nodes
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import one_population
from jaxpsy.core.irt.scorer import Scorer
from jaxpsy.core.irt.scoring_plan import Model
from jaxpsy.errors import InputError

_GROUP_WIDTH_IN_SDS = 0.5
_FEWEST_PEOPLE = 5
# A short test's posteriors need few nodes, but each group should have several.
_FEWEST_NODES = 128


class Proportions(NamedTuple):
    """One item's answers in groups of ability."""

    theta: np.ndarray  # each group's mean
    shares: np.ndarray  # (groups, categories)
    people: np.ndarray


@dataclass(frozen=True)
class Sample:
    """People's answers to a bank's items: categories from 0, with −1 for missing."""

    bank: BankContents
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def read(
        cls,
        bank: BankContents,
        responses: Any,
        notes: Notes,
        *,
        id: Any,
        missing: Any,
        weights: Any,
    ) -> "Sample":
        found = None
        if weights is not None:
            responses = as_table(responses)
            found = read_weights(responses, weights)
            check_weights(found, len(responses))
        warn_of_groups(bank, notes)
        codings = codings_of(bank)
        values = responses_for_bank(responses, codings, id=id, missing=missing, notes=notes).values
        if found is not None and len(found) != len(values):
            raise InputError("weights= (--weights) needs responses with one row a person.")
        return cls(bank, values, np.ones(len(values)) if found is None else found)

    def of_trait(self, trait: str) -> "Sample":
        """The answers to one trait's items, from the people who gave any."""
        own = [k for k, item in enumerate(self.bank) if item.dimension == trait]
        values = self.values[:, own]
        answered = values.max(axis=1) >= 0
        return Sample(self.bank.select(trait=trait), values[answered], self.weights[answered])


class Observed:
    """A sample's posteriors under its bank, which has one trait.

    Attributes:
        sample: The people who answered.
        loglik: Their marginal log-likelihood.
        nodes: Even abilities that resolve every posterior.
        log_probs: Of each cell at each node.
        by_node: The people expected there.
    """

    @in_float64
    def __init__(self, sample: Sample) -> None:
        bank, self.sample = sample.bank, sample
        (items, values), self.nodes = bank._tiled, posterior_nodes(bank, _FEWEST_NODES)
        passes = Passes(People(sample.values, sample.weights), items.categories)
        self.log_probs = items.at(values, self.nodes).log_probs
        table = passes.layout.table(self.log_probs)
        if bank.histogram is not None:
            ratios = bank.histogram.log_ratio(self.nodes, bank.population)
            table = table._replace(base=table.base + ratios)
        grid = on_even_nodes(self.nodes[None], "grid", passes.many)
        self._passes = passes
        self._integrand = Integrand(table, one_population(bank.population), grid)
        sums = e_step(passes, self._integrand)
        self.loglik = float(sums.loglik)
        self.by_node = passes.layout.counts(sums.gradient)
        counts = np.split(self.by_node, items.first_cell[1:-1])
        self._counts = dict(zip(bank.names, counts, strict=True))

    @in_float64
    def total(self, function: Callable[..., Any], *more: Any) -> Any:
        """Add up `function(chunk, integrand, *more)` over the people."""
        with one_blas_thread():
            return self._passes.total(function, self._integrand, *more)

    def counts(self, item: Item) -> np.ndarray:
        """The people in each of an item's categories."""
        return self._counts[item.name].sum(axis=1)

    def proportions(self, item: Item) -> Proportions:
        """An item's answers in groups half a standard deviation wide, but for tiny groups."""
        counts = self._counts[item.name]
        answers = self._groups @ counts.T
        people = answers.sum(axis=1)
        kept = people >= _FEWEST_PEOPLE
        theta = self._groups[kept] @ (counts.sum(axis=0) * self.nodes) / people[kept]
        return Proportions(theta, answers[kept] / people[kept, None], people[kept])

    @in_float64
    def abilities(self) -> np.ndarray:
        """Each person's EAP."""
        bank, values = self.sample.bank, self.sample.values
        scorer = Scorer(Model(*bank._tiled, bank.population, bank.histogram), "EAP")
        pieces = np.split(values, range(scorer.rows, len(values), scorer.rows))
        with one_blas_thread():
            return np.concatenate([scorer(piece).posterior.theta[:, 0] for piece in pieces])

    @cached_property
    def _groups(self) -> np.ndarray:
        """The share of each node's cell that lies in each group, of shape (groups, nodes)."""
        population, spacing = self.sample.bank.population, self.nodes[1] - self.nodes[0]
        width = max(_GROUP_WIDTH_IN_SDS * population.sd[0], spacing)
        first, last = (self.nodes[[0, -1]] - population.mean[0]) / width
        edges = population.mean[0] + width * np.arange(np.floor(first) - 1, np.ceil(last) + 2)
        return np.diff(np.clip((edges[:, None] - self.nodes) / spacing + 0.5, 0, 1), axis=0)
