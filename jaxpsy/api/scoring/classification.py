"""How often the level that a test reports is the true one, and the same on a second sitting."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy.special import roots_legendre

from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import Bank, as_bank, is_form
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups, with_population
from jaxpsy.api.bank.reporting_scale import Scale
from jaxpsy.api.notes import Notes, Unheard, choose, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.scoring.bank_scorer import BankScorer
from jaxpsy.api.unused import refuse_unused, warn_unused
from jaxpsy.core.irt.curves import responses_at
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

METHODS = ("EAP", "MAP", "WLE", "sum")
_FEWEST_NODES = 24
_FEWEST_PEOPLE = 1000
_PEOPLE = 50_000

Shares = Annotated[np.ndarray, "levels levels"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Classification(Result):
    """How well a form sorts its population into levels. `jp.classification` makes one.

    Attributes:
        table: The population's shares by true level (rows) and reported level (columns).
        retest: Its shares by the levels reported at two independent sittings.
        method: The score that the level is read from: EAP, MAP, WLE or sum.
        notes: Everything that was reported on the way.
    """

    table: pd.DataFrame
    retest: pd.DataFrame
    method: str
    notes: tuple[str, ...]
    _scale: Scale

    @property
    def accuracy(self) -> float:
        """The share of people who are given their true level, among all the levels."""
        return float(np.trace(self.table))

    @property
    def consistency(self) -> float:
        """The share of people who would be given the same level twice."""
        return float(np.trace(self.retest))

    def to_frame(self) -> pd.DataFrame:
        """A row a cut: level, cut, theta, the share that is reported to have reached it,
        accuracy, false_positive, false_negative, consistency and Cohen's kappa.
        """
        table, retest, rows = self.table.to_numpy(), self.retest.to_numpy(), []
        for k, (level, theta) in enumerate(self._scale.thresholds.items(), 1):
            too_high, too_low = table[:k, k:].sum(), table[k:, :k].sum()
            differ = 2 * retest[:k, k:].sum()
            by_chance = 2 * retest[:k].sum() * retest[k:].sum()
            rows.append(
                {
                    "level": level,
                    "cut": self._scale.cuts[level],
                    "theta": theta,
                    "reached": table[:, k:].sum(),
                    "accuracy": 1 - too_high - too_low,
                    "false_positive": too_high,
                    "false_negative": too_low,
                    "consistency": 1 - differ,
                    "kappa": 1 - differ / by_chance if by_chance else np.nan,
                }
            )
        return pd.DataFrame(rows)

    def _describe(self) -> Description:
        facts = {"Accuracy": self.accuracy, "Consistency": self.consistency}
        below = {"": f"below {self.table.index[1]}"}
        tables = {
            "At each cut": self.to_frame(),
            "Shares of people": self.table.rename(index=below, columns=below),
        }
        title = f"Classification by {self.method} scores at {counted(len(self.table) - 1, 'cut')}"
        return Description(title, facts, tables, self.notes)


@in_float64
def classification(
    bank: Any,
    method: str = "EAP",
    *,
    people: int = _PEOPLE,
    seed: int = 0,
    population: Population | None = None,
) -> Classification:
    """The accuracy and consistency of a form's levels, in the bank's population.

    Everyone is taken to answer every item, as the model says. A person's true level is that of
    their true ability's scaled score.

    Args:
        bank: A bank of one trait whose scale has cuts, or its path; or a `jp.Form`, which is
            taken as it is scored.
        method: The score that is reported: EAP, MAP or WLE, as in `jp.score`, or "sum" for the
            sum-score table. Figures for sum scores are exact, and the others are simulated.
        people: About how many sittings to simulate. The default is good to about 0.003.
        seed: For the simulated answers.
        population: The people who are classified, if not the bank's. Scores keep the bank's prior.

    Returns:
        The figures over all levels, and in `to_frame()` at each cut.

    Examples:
        >>> form = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 1.5, "b": b}) for b in range(-2, 3)])
        >>> found = jp.classification(form.with_scale(jp.Scale(50, 10, cuts={"Pass": 48})), "sum")
        >>> round(found.accuracy, 3), round(found.consistency, 3)
        (0.777, 0.714)
    """
    form = bank if is_form(bank) else None
    bank, method, notes = as_bank(bank), choose("method", method, METHODS), Notes()
    if form is not None:
        refuse_unused("a form fixes how it is scored", {"method= (--method)": method != "EAP"})
        method = form.pattern_method if form.pattern else "sum"
    curves.require_one_trait(bank, "Classification")
    if (scale := bank.scale) is None or not scale.cuts:
        raise InputError(
            "Classification needs a scale with cuts. Give the bank one, as in "
            'bank.with_scale(jp.Scale(500, 100, cuts={"Pass": 480})) (--cuts of jaxpsy scale).'
        )
    for name, value, least in (("people", people, _FEWEST_PEOPLE), ("seed", seed, 0)):
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name}= takes a whole number from {least:,} up, not {value!r}.")
    warn_of_groups(bank, notes)
    warn_of_distant_prior(bank, notes)
    theta, weights = _abilities(with_population(bank, population, Unheard()), scale)
    if method == "sum":
        simulation = {"people=": people != _PEOPLE, "seed=": seed != 0}
        warn_unused(notes, "the figures for sum scores are exact", simulation)
        given = _by_sum_scores(bank, scale, theta, form)
        twice = given[:, :, None] * given[:, None]
    else:
        sittings = np.ceil(people * weights).astype(int).clip(2)
        counts = _simulated(bank, scale, method, theta, sittings, seed)
        given = counts / sittings[:, None]
        # Pairs of different sittings, or a sitting would agree with itself.
        pairs = counts[:, :, None] * (counts[:, None] - np.eye(counts.shape[1]))
        twice = pairs / (sittings * (sittings - 1))[:, None, None]
    levels = ["", *scale.cuts]
    true = np.eye(len(levels))[scale._reached(theta)]

    def labelled(shares: Shares, rows: str, columns: str) -> pd.DataFrame:
        return pd.DataFrame(shares, pd.Index(levels, name=rows), pd.Index(levels, name=columns))

    return Classification(
        table=labelled((true.T * weights) @ given, "true", "reported"),
        retest=labelled(np.tensordot(weights, twice, 1), "first", "second"),
        method=method,
        notes=tuple(notes),
        _scale=scale,
    )


def _abilities(bank: Bank, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and the population's shares, by Gauss-Legendre between cuts, where true levels jump."""
    even = curves.posterior_nodes(bank)
    edges = np.unique(np.clip([even[0], *scale.thresholds.values(), even[-1]], even[0], even[-1]))
    nodes, widths = [], []
    for low, high in pairwise(edges):
        points, weights = roots_legendre(
            _FEWEST_NODES + int(2 * (high - low) / (even[1] - even[0]))
        )
        nodes.append(low + (high - low) * (points + 1) / 2)
        widths.append((high - low) * weights)
    theta = np.concatenate(nodes)
    shares = curves.prior_shares(bank, theta) * np.concatenate(widths)
    return theta, shares / shares.sum()


def _by_sum_scores(
    bank: Bank, scale: Scale, theta: np.ndarray, form: Any
) -> Annotated[np.ndarray, "abilities levels"]:
    sums = curves.sum_score_abilities(bank)
    if form is not None:
        sums["theta"] = np.interp(sums["score"], form._table["raw"], form._table["theta"])
    levels = scale._reached(sums["theta"])
    return curves.sum_score_shares(bank, theta).T @ np.eye(len(scale.cuts) + 1)[levels]


def _simulated(
    bank: Bank, scale: Scale, method: str, theta: np.ndarray, sittings: np.ndarray, seed: int
) -> Annotated[np.ndarray, "abilities levels"]:
    """How many of each ability's sittings end at each level."""
    rng, counts = np.random.default_rng(seed), np.zeros((len(theta), len(scale.cuts) + 1))
    shares, scorer = curves.shares(bank, theta), BankScorer(bank, method)
    everyone = np.repeat(np.arange(len(theta)), sittings)
    for rows in np.array_split(everyone, 1 + len(everyone) * shares[0].size // 2**21):
        answers = responses_at(rng.random((len(rows), len(bank))), shares[rows])
        np.add.at(counts, (rows, scale._reached(scorer(answers)["theta"])), 1)
    return counts
