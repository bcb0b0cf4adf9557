"""Designs and responses to try things on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.memory import require_memory
from jaxpsy.api.results import Description, Result
from jaxpsy.api.tables import as_table, match_names
from jaxpsy.api.thurstonian.columns import Coding, require_count, slots
from jaxpsy.api.thurstonian.design import Design, read_design
from jaxpsy.api.thurstonian.likert import MOST_CATEGORIES, Likert, LikertItems
from jaxpsy.api.thurstonian.model import Model
from jaxpsy.api.thurstonian.parameters import assemble, item_values, read_correlation
from jaxpsy.api.thurstonian.profiles import trait_levels
from jaxpsy.core.thurstonian.model import Factors
from jaxpsy.core.thurstonian.ratings import Ratings
from jaxpsy.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """Simulated responses, and the truth behind them.

    Attributes:
        responses: A frame that `fit` and `score` read.
        theta: The people's traits, of shape (people, traits).
        model: The model that they answered by.
        likert: Their ratings, if the model has Likert items.
    """

    responses: pd.DataFrame
    theta: np.ndarray
    model: Model
    likert: pd.DataFrame | None = None

    def to_frame(self) -> pd.DataFrame:
        """The responses."""
        return self.responses

    def _describe(self) -> Description:
        facts = {"people": len(self.theta), "format": self.model._coding.format}
        return Description("Simulated forced-choice responses", facts, {"": self.responses})


def make_design(
    traits: int | Sequence[str], blocks: int, size: int | Sequence[int] = 3, *, seed: int = 0
) -> pd.DataFrame:
    """A design that uses the traits equally often, and no trait twice in a block.

    Every other block has one negatively keyed item. The traits first appear in the order
    given, which is then the order of a model's correlations and scores.

    Args:
        traits: The traits' names, or their number.
        blocks: The number of blocks.
        size: The items in a block, or several sizes to take in turn.
        seed: For the choice of traits that share a block.

    Returns:
        A frame with the columns block, item, trait and keyed.
    """
    if not pd.api.types.is_list_like(traits):
        require_count("traits", traits, least=2)
    names = [f"trait{n + 1}" for n in range(traits)] if isinstance(traits, int) else list(traits)
    require_count("blocks", blocks)
    require_count("seed", seed, least=0)
    sizes = np.resize(size, blocks).tolist()
    if not all(isinstance(n, Integral) and 2 <= int(n) <= len(names) for n in sizes):
        raise InputError(f"size must be from 2 to the number of traits, {len(names)}; got {size}.")
    random = np.random.default_rng(seed)
    uses, negatives = np.zeros((2, len(names)))
    rows: list[tuple[str, str, str, int]] = []
    order: dict[int, int] = {}
    for block, count in enumerate(sizes):
        chosen = random.permutation(np.argsort(uses + random.uniform(0, 1.5, len(uses)))[:count])
        negative = chosen[negatives[chosen].argmin()] if block % 2 else None
        uses[chosen] += 1
        for trait in chosen:
            negatives[trait] += trait == negative
            key = -1 if trait == negative else 1
            name = names[order.setdefault(trait, len(order))]
            rows.append((f"b{block + 1:02}", f"s{len(rows) + 1:02}", name, key))
    return pd.DataFrame(rows, columns=["block", "item", "trait", "keyed"])


def simulate(
    design: Any,
    people: int,
    format: str = "most-least",
    *,
    correlation: Any = None,
    seed: int = 0,
    mean: Any = None,
    sd: Any = None,
    likert: int | None = None,
) -> Simulation:
    """Simulate people's forced choices.

    Args:
        design: A design, or a `Model`. A design's columns loading, uniqueness and mean are used
            if it has them. Otherwise loadings are drawn from 0.6 to 1.2 with their keys' signs,
            uniquenesses from 0.5 to 1.2 but for those that `fit` fixes, and means from ±0.7.
        people: How many.
        format: Of the responses, as in `fit`. One seed gives the same choices in every format.
        correlation: Of the traits, as in `from_parameters`; by default the model's, or none.
        seed: For the parameters and the people.
        mean: The traits' means, in order or by name, for a group that differs from the model's.
        sd: Their standard deviations: one number, or one for each trait in order.
        likert: A number of categories, to have people rate every statement too, with drawn
            loadings and thresholds. A model's own Likert items are rated without it.

    Returns:
        The responses, with the people's traits and the model behind them.
    """
    coding = Coding.of(format, "most")
    require_count("people", people)
    require_count("seed", seed, least=0)
    random = np.random.default_rng(seed)
    rated = design._likert if isinstance(design, Model) else None
    if isinstance(design, Model):
        correlation = design.correlation if correlation is None else correlation
        design = design.items
    table = as_table(design)
    design = read_design(table)
    values = _drawn_parameters(design, random)
    for name, position in zip(values, match_names(list(values), table.names), strict=True):
        if position is not None:
            values[name] = item_values(table, position, design, positive=name == "uniqueness")
    loadings, uniquenesses, means = values.values()
    factors = Factors(loadings, uniquenesses, read_correlation(correlation, design))
    trait, first, second = design.layout

    require_memory(
        8.0 * people * (len(design.traits) + 4 * len(design.items)),
        f"Simulating {people:,} people",
        "Simulate fewer at a time, each batch with its own seed=.",
    )
    theta = random.standard_normal((people, len(design.traits)))
    theta = theta @ np.linalg.cholesky(factors.correlation).T
    if sd is not None:
        sds = trait_levels([sd] * theta.shape[1] if np.isscalar(sd) else sd, design.traits, "sd")
        if sds.ndim > 1 or (sds <= 0).any():
            raise InputError("sd takes one positive number, or one for each trait.")
        theta *= sds
    if mean is not None:
        theta += trait_levels(mean, design.traits, "mean")
    unique = random.standard_normal((people, len(design.items)))
    errors = unique * np.sqrt(uniquenesses)
    responses = _responses(means + loadings * theta[:, trait] + errors, design, coding.format)
    model = assemble(design, factors, means[second] - means[first])
    rated = rated if likert is None else _drawn_likert(design, likert, random)
    ratings = None if rated is None else _ratings(rated, theta, unique, random)
    return Simulation(responses, theta, replace(model, _coding=coding, _likert=rated), ratings)


def _drawn_likert(design: Design, categories: int, random: np.random.Generator) -> Likert:
    require_count("likert", categories, least=2)
    if categories > MOST_CATEGORIES:
        raise InputError(f"A Likert item may have {MOST_CATEGORIES} categories; got {categories}.")
    count, trait = len(design.items), design.layout.trait
    codes = (tuple(range(1, categories + 1)),) * count
    items = LikertItems(design.items, trait, design.keys, np.arange(count), codes)
    loadings, links = design.keys * random.uniform(0.5, 1, count), random.uniform(0.2, 0.6, count)
    cuts = np.linspace(-2.4, 2.4, categories + 1)[1:-1] + random.uniform(-0.4, 0.4, (count, 1))
    ratings = Ratings(trait, loadings, cuts, items.statement, links)
    unknown = Ratings(trait, loadings * np.nan, cuts * np.nan, items.statement, links * np.nan)
    return Likert(items, ratings, unknown)


def _ratings(
    likert: Likert, theta: np.ndarray, unique: np.ndarray, random: np.random.Generator
) -> pd.DataFrame:
    trait, loadings, thresholds, statement, links = likert.ratings
    own = random.standard_normal((len(theta), len(trait))) * np.sqrt(1 - links**2)
    levels = loadings * theta[:, trait] + links * unique[:, statement] + own
    categories = np.sum(levels[..., None] > thresholds, axis=2).T
    columns = map(np.take, likert.items.codes, categories)
    return pd.DataFrame(dict(zip(likert.items.names, columns, strict=True)))


def _drawn_parameters(design: Design, random: np.random.Generator) -> dict[str, np.ndarray]:
    items = len(design.items)
    uniquenesses = np.where(
        design.reference == np.arange(items), 1, random.uniform(0.5, 1.2, items)
    )
    return {
        "loading": design.keys * random.uniform(0.6, 1.2, items),
        "uniqueness": np.where(design.lone_pair, 0.5, uniquenesses),
        "mean": random.uniform(-0.7, 0.7, items),
    }


def _responses(utilities: np.ndarray, design: Design, format: str) -> pd.DataFrame:
    columns = []
    for block in design.blocks:
        order = np.argsort(-utilities[:, [design.items.index(item) for item in block.items]])
        ranks = np.argsort(order)
        first, second = np.triu_indices(block.size, 1)
        by_format = {
            "most-least": order[:, [0, -1]] + 1,
            "ranks": ranks + 1,
            "order": order + 1,
            "pairs": ranks[:, first] < ranks[:, second],
        }
        columns.append(by_format[format].astype(np.int8))
    return pd.DataFrame(np.hstack(columns), columns=[s.names[-1] for s in slots(design, format)])
