"""`jp.AdaptiveTest`: a pool, with rules for choosing items and for stopping."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from jaxpsy.api.adaptive.result import AdaptiveSimulation
from jaxpsy.api.adaptive.settings import (
    checked_settings,
    drawn,
    require_room,
    rules_for,
    simulated,
    warn_of_idle_rules,
)
from jaxpsy.api.adaptive.state import AdaptiveState, Proctor
from jaxpsy.api.assembly.counts import whole_number
from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.responses import Responses, codings_of, responses_for_bank
from jaxpsy.api.results import Description, Result
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.adaptive.lottery import SEEDS
from jaxpsy.core.adaptive.simulation import Tests, run
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError


class AdaptiveTest(Result):
    """A test that gives each person the unused item of most information at their EAP score.

    It starts at the mean of the bank's population, which is also the prior. It stops at the first
    of `length`, `se` and a sure decision about `cut`, and needs at least one of them. It keeps
    nothing about anyone, so threads and processes may share it.

    Args:
        bank: The pool: a bank of one trait, a calibration, or a path.
        length: The number of items, or the most if `se` or `cut` can stop the test sooner.
        se: Stop once the standard error is at most this.
        cut: Stop once the ability is surely above or below this one, or a level of the
            bank's scale that is named.
        confidence: The posterior probability that counts as sure.
        min_length: The fewest items before `se` or `cut` may stop the test.
        exposure: The largest share of the bank's population that may see any one item. Building
            the test then tunes its acceptance rates by seeded simulation.
        counts: Inclusive limits by attribute, which hold for every person:
            `{"content": {"algebra": (3, 5)}}`.

    Attributes:
        bank: The pool.

    Raises:
        InputError: The counts conflict, or the pool can't meet the length or the exposure.

    Examples:
        >>> pool = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 1.5, "b": b}) for b in range(-2, 3)])
        >>> state = jp.AdaptiveTest(pool, length=3).start()
        >>> state.next_item, state.answer(1).next_item, state.answer(0).next_item
        ('q0', 'q1', 'q-1')
    """

    @in_float64
    def __init__(
        self,
        bank: Any,
        *,
        length: int | None = None,
        se: float | None = None,
        cut: float | str | None = None,
        confidence: float = 0.95,
        min_length: int = 1,
        exposure: float | None = None,
        counts: Mapping[str, Mapping[Any, Any]] | None = None,
    ) -> None:
        self.bank = bank = as_bank(bank)
        self._notes = Notes()
        settings = checked_settings(
            bank, length, min_length, se, cut, confidence, exposure, counts, self._notes
        )
        warn_of_groups(bank, self._notes)
        warn_of_distant_prior(bank, self._notes)
        with one_blas_thread():
            self._proctor = Proctor(bank, settings, rules_for(bank, settings))
        warn_of_idle_rules(settings, len(bank), self._notes)

    def start(self, seed: int | None = None) -> AdaptiveState:
        """A new person's state. Under exposure control each needs their own seed, or None."""
        if seed is None:
            seed = 0 if self._proctor.rules.acceptance is None else secrets.randbelow(SEEDS)
        if (seed := whole_number(seed, "seed=", 0)) >= 2**64:
            raise InputError(f"seed= must be below 2**64, not {seed}.")
        return self._proctor.first(seed)

    def resume(self, text: str | bytes) -> AdaptiveState:
        """The state that `state.to_json()` wrote, if this bank and these options began it."""
        return self._proctor.resume(text)

    @in_float64
    def simulate(
        self,
        people: Any = None,
        *,
        responses: Any = None,
        id: str | None = None,
        missing: Any = None,
        seed: int = 0,
    ) -> AdaptiveSimulation:
        """Give the test to many people at once, by the same rules as one at a time.

        Args:
            people: How many to draw from the bank's population, or a list of their abilities.
            responses: In place of `people`, their answers to the whole pool: a path, a frame or
                an array.
            id: The responses' column that identifies people.
            missing: Further responses that mean "not answered".
            seed: The same seed gives the same people, answers and tests.

        Returns:
            Each person's score and items, with bias, error and length by ability, and exposure.
        """
        if (people is None) == (responses is None):
            raise InputError(
                "Give simulate either people, as a number or a list of abilities, or responses=."
            )
        rng, notes, data = (
            np.random.default_rng(whole_number(seed, "seed=", 0)),
            Notes(self._notes),
            None,
        )
        index = people.index if is_pandas(people, "Series") else None
        with one_blas_thread():
            if responses is None:
                warn_unused(notes, "no responses= are read", {"id=": id, "missing=": missing})
                ability = self._abilities(people, rng)
                tests, seeds = simulated(self.bank, self._proctor.rules, ability, rng)
            else:
                tests, seeds, ability, data = self._replayed(responses, id, missing, rng, notes)
        return AdaptiveSimulation(
            theta=tests.theta,
            se=tests.se,
            ability=ability,
            seeds=seeds.astype(np.int64),
            ids=data and data.ids,
            _index=index if data is None else data.index,
            notes=tuple(notes),
            _tests=tests,
            _bank=self.bank,
            _settings=self._proctor.settings,
            _from_answers=responses is not None,
        )

    def to_frame(self) -> pd.DataFrame:
        """Each item's acceptance rate: the share of people to whom exposure control opens it."""
        rates = self._proctor.rules.acceptance
        return pd.DataFrame(
            {"item": self.bank.names, "acceptance": 1.0 if rates is None else rates}
        )

    def _abilities(self, people: Any, rng: np.random.Generator) -> np.ndarray:
        if isinstance(people, Integral | float):
            count = whole_number(people, "people (a count, where abilities go in a list)", 1)
            require_room(count, self._proctor.rules.longest)
            return drawn(self.bank, count, rng)
        theta = abilities(people, self.bank.population)
        require_room(len(theta), self._proctor.rules.longest)
        return theta.copy()

    def _replayed(
        self, responses: Any, id: Any, missing: Any, rng: np.random.Generator, notes: Notes
    ) -> tuple[Tests, np.ndarray, np.ndarray, Responses]:
        from jaxpsy.api.scoring.bank_scorer import BankScorer
        from jaxpsy.core.irt.integration.rules import Asked

        bank = self.bank
        data = responses_for_bank(responses, codings_of(bank), id=id, missing=missing, notes=notes)
        values = np.asarray(data.values)
        if not len(values):
            raise InputError("The responses have no rows. Give at least one person's answers.")
        require_room(len(values), self._proctor.rules.longest)

        def answering(rows: np.ndarray, items: np.ndarray) -> np.ndarray:
            found = values[rows, items]
            if found[at := found.argmin()] < 0:
                who = "" if data.ids is None else f" ({data.ids.iloc[rows[at]]})"
                raise InputError(
                    f"Person {rows[at] + 1:,}{who} has no answer to '{bank.names[items[at]]}', "
                    "which their test asks for. Give answers to the whole pool, leave that "
                    "person out, or simulate from abilities."
                )
            return found

        seeds = rng.integers(SEEDS, size=len(values), dtype=np.uint64)
        tests = run(self._proctor.rules, seeds, answering)
        whole = BankScorer(bank, "EAP", Asked(), np.float64)(values)["theta"]
        return tests, seeds, whole, data

    def _describe(self) -> Description:
        settings = self._proctor.settings
        stops = [] if settings.length is None else [counted(settings.length, "item")]
        if settings.se is not None:
            stops.append(f"a standard error of {settings.se:g}")
        if settings.cut is not None:
            stops.append(f"{100 * settings.confidence:g}% certainty about {settings.cut:g}")
        facts: dict[str, object] = {"Stops at": ", or ".join(stops)}
        if settings.min_length > 1:
            facts["Fewest items"] = settings.min_length
        if settings.exposure is not None:
            facts["Exposure"] = f"at most {settings.exposure:g}"
        facts |= {f"Count {at}": str(count) for at, count in enumerate(settings.counts, 1)}
        return Description(
            f"Adaptive test on a pool of {counted(len(self.bank), 'item')}",
            facts,
            notes=self._notes,
        )
