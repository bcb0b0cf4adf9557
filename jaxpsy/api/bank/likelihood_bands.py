"""The limits of items' curves that their answers' likelihood allows."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import numpy as np
from scipy.special import chdtri

from jaxpsy.api.bands.ellipsoids import factored
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.ellipsoids import covariance_blocks
from jaxpsy.api.bank.items import Item, require_one_slope, scale_factors
from jaxpsy.api.bank.observed import Observed, Sample
from jaxpsy.api.bank.problem import Settings, problem_of
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.bands.deviance import (
    LEVELS,
    NODES,
    Evidence,
    Local,
    Surface,
    counts_by_level,
    without_own_answer,
)
from jaxpsy.core.bands.item_curves import worth_of
from jaxpsy.core.bands.likelihood_search import extremes
from jaxpsy.core.bands.logistic import Limits
from jaxpsy.core.irt.item_loss import Setting
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.priors import as_numbers
from jaxpsy.core.irt.problem import HELD
from jaxpsy.errors import ConvergenceWarning, InputError

# In standard deviations from the mean.
_LAST_NODE, _LAST_LEVEL = 5.0, 2.45
# Another sample of the same size would lower the deviance by 2 for each parameter.
_FOREIGN_FALL, _FOREIGN_STEP = 0.5, 0.02


class Likelihoods:
    """The deviances of some of a bank's items, for those that anyone answered.

    Args:
        bank: It has a covariance for these items.
        samples: The answers that it was calibrated on, apart for each of its groups.
        known: The calibration's settings, if it is at hand.

    Attributes:
        foreign: Whether the bank's values plainly aren't the best ones for these answers.
    """

    @in_float64
    def __init__(
        self,
        bank: BankContents,
        items: Sequence[Item],
        samples: Sequence[Sample],
        known: Settings | None,
    ) -> None:
        require_one_slope(bank, "A band from the likelihood")
        self._bank, self._guessed = bank, known is None
        self._problem = problem_of(bank, People(samples[0].values), known)
        self._free, labels = self._problem.to_free(self._problem.values), self._problem.labels
        self._own = (labels != HELD) & (np.bincount(labels + 1)[labels + 1] == 1)
        self._places = {name: k for k, name in enumerate(bank.names)}
        self._surfaces: dict[str, tuple[Surface, int]] = {}
        blocks, unrest = covariance_blocks(bank, items), []
        for trait in dict.fromkeys(item.dimension for item in items):
            own = [item for item in items if item.dimension == trait]
            for item, nodes, people in _spread(own, [s.of_trait(trait) for s in samples]):
                local, entries = self._local(item, nodes, people)
                unrest.append(local.unrest(self._own[entries]))
                if np.isinf(unrest[-1][0]):
                    raise InputError(
                        f"The bank's values for '{item.name}' give these responses no likelihood. "
                        "Give the responses that it was calibrated on."
                    )
                root, df = factored(blocks[item.name], f"The covariance of '{item.name}'")
                root, estimated = root * scale_factors([item])[:, None], labels[entries] != HELD
                self._surfaces[item.name] = local.adjusted(root, estimated), df
        self._unanswered = [item.name for item in items if item.name not in self]
        if not self._surfaces:
            raise InputError(
                f"Nobody in these responses answered {listing(self._unanswered)}, so there is no "
                "likelihood to follow. Give the responses that the bank was calibrated on, or none."
            )
        fall, step = np.mean(unrest, axis=0)
        self.foreign = bool(fall > _FOREIGN_FALL and step > _FOREIGN_STEP)

    def warn(self, notes: Notes) -> None:
        if self._unanswered:
            notes.warn(
                f"Nobody answered {listing(self._unanswered)}, whose bands are the ellipsoid's."
            )
        if self.foreign:
            notes.warn(
                "The bank's values aren't the best ones for these responses, so the bands from "
                "their likelihood are rough. Give the calibration's own responses, missing= and "
                "weights=. If it had priors of your own, give the calibration, since a saved bank "
                "lacks them."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._surfaces

    @in_float64
    def limits(
        self, item: Item, kind: str, theta: np.ndarray, level: float, pointwise: bool, notes: Notes
    ) -> Limits:
        """With a warning wherever the search is in doubt."""
        (surface, df), worth = self._surfaces[item.name], worth_of(kind, item.scores)
        top, limit = worth.max(), chdtri(1 if pointwise else max(df, 1), 1 - level)
        with one_blas_thread():
            *found, converged = extremes(surface, limit, theta, np.atleast_2d(worth) / top)
        if restless := int((~converged).any(axis=1).sum()):
            notes.warn(
                f"The search for the limits of '{item.name}' didn't converge at "
                f"{counted(restless, 'point')} of {len(theta):,}, so the band may be too narrow.",
                ConvergenceWarning,
            )
        return Limits(
            *(top * part.reshape(len(theta), *worth.shape[:-1]).clip(0, 1) for part in found)
        )

    def _local(self, item: Item, nodes: np.ndarray, people: np.ndarray) -> tuple[Local, slice]:
        problem, place = self._problem, self._places[item.name]
        entries, trait = (
            slice(*problem.items.first_entry[place : place + 2]),
            problem.items.trait[place],
        )
        population, priors = self._bank.population, problem.prior_numbers[entries]
        walls = np.full(len(priors), population.sd[trait])
        setting = Setting(
            np.int64(item.categories), problem.direct[place], walls, population.mean[trait]
        )
        choices = [priors]
        if self._guessed and priors[:, 0].any():
            # A saved bank doesn't say whether the default priors were used, but its values do.
            choices.append(np.tile(np.array([*as_numbers(None), 1.0]), (len(priors), 1)))
        family, free = problem.items.families[place].curves, self._free[entries]
        found = [Local.at(family, Evidence(nodes, people, setting, one), free) for one in choices]
        return min(found, key=lambda local: local.unrest(self._own[entries])), entries


def _spread(
    items: Sequence[Item], samples: Sequence[Sample]
) -> Iterator[tuple[Item, np.ndarray, Annotated[np.ndarray, "categories levels nodes"]]]:
    """Each item's people over the abilities. A group counts if it shares the item's values."""
    samples = [sample for sample in samples if sample.weights.any()]
    if not samples:
        return
    mean, sd = np.array([(s.bank.population.mean[0], s.bank.population.sd[0]) for s in samples]).T
    nodes, edges = (
        np.linspace(min(mean - reach * sd), max(mean + reach * sd), count)
        for reach, count in ((_LAST_NODE, NODES), (_LAST_LEVEL, LEVELS - 1))
    )
    totals = {item.name: np.zeros((item.categories, LEVELS, NODES)) for item in items}
    for sample in samples:
        seen, cuts = Observed(sample), sample.bank._tiled[0].first_cell[1:-1]
        people = without_own_answer(
            seen.total(counts_by_level, edges), seen.log_probs, seen.nodes, nodes
        )
        by_name = dict(zip(sample.bank.names, np.split(people, cuts), strict=True))
        for item in items:
            if sample.bank[item.name].parameters == item.parameters:
                totals[item.name] += by_name[item.name]
    yield from ((item, nodes, totals[item.name]) for item in items if totals[item.name].any())
