"""An adaptive test's options, checked and turned into the rules of `core.adaptive`."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.assembly.counts import (
    Count,
    checked_counts,
    checked_length,
    is_number,
    warn_of_idle_counts,
    whole_number,
)
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.curves import require_one_trait
from jaxpsy.api.memory import require_memory
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.core.adaptive import exposure, simulation
from jaxpsy.core.adaptive.content import Content, by_kind
from jaxpsy.core.adaptive.lottery import SEEDS
from jaxpsy.core.adaptive.pool import tabulate
from jaxpsy.core.adaptive.steps import Rules
from jaxpsy.errors import InputError

_SECONDS_FOR_A_PLAN = 60.0
_FARTHEST_CUT = 8  # in the population's standard deviations
USUAL_CONFIDENCE = 0.95
_BYTES_A_PERSON, _BYTES_AN_ANSWER = 550, 6
_LOOSER = "Raise exposure= (--exposure), shorten the test, or add items to the pool."


class Settings(NamedTuple):
    """The options of `AdaptiveTest`, with the cut as an ability."""

    length: int | None
    min_length: int
    se: float | None
    cut: float | None
    confidence: float
    exposure: float | None
    counts: tuple[Count, ...]


def checked_settings(
    bank: Bank,
    length: Any,
    min_length: Any,
    se: Any,
    cut: Any,
    confidence: Any,
    cap: Any,
    counts: Any,
    notes: Notes,
) -> Settings:
    require_one_trait(bank, "An adaptive test")
    if length is None and se is None and cut is None:
        raise InputError(
            "An adaptive test needs a rule for stopping. Give length= (--length), se= (--se), "
            "cut= (--cut), or several."
        )
    if se is not None and not (is_number(se) and se > 0):
        raise InputError(f"se= (--se) takes a positive standard error such as 0.3, not {se!r}.")
    cut = None if cut is None else _cut_ability(bank, cut)
    if not (is_number(confidence) and 0.5 < confidence < 1):
        raise InputError(
            f"confidence= (--confidence) takes a probability between 0.5 and 1, not {confidence!r}."
        )
    if cap is not None and not (is_number(cap) and 0 < cap <= 1):
        raise InputError(
            f"exposure= (--exposure) takes the largest share of people who may see an item, "
            f"above 0 and at most 1, not {cap!r}."
        )
    return Settings(
        None if length is None else checked_length(length, len(bank)),
        whole_number(min_length, "min_length= (--min-length)", 1),
        None if se is None else float(se),
        cut,
        float(confidence),
        None if cap is None else float(cap),
        tuple(checked_counts(bank, counts, notes)),
    )


def warn_of_idle_rules(settings: Settings, pool_size: int, notes: Notes) -> None:
    """Name the options that can't affect anyone's test."""
    length = settings.length
    stops_early = settings.se is not None or settings.cut is not None
    shortest = length if length and not stops_early else settings.min_length
    warn_of_idle_counts(settings.counts, pool_size, shortest, length or pool_size, notes)
    if settings.exposure == 1:
        notes.warn(
            "An exposure of 1 constrains nothing, since it lets everyone see an item. Give "
            "exposure= (--exposure) a share such as 0.3, or leave it out."
        )
    if settings.min_length > 1 and not stops_early:
        notes.warn(
            f"min_length= (--min-length) constrains nothing, since every test has {length} "
            "items. Give se= (--se) or cut= (--cut), or leave it out."
        )
    if settings.se is not None and settings.min_length == length:
        notes.warn(
            f"se= (--se) constrains nothing, since every test has {counted(shortest, 'item')}. "
            "Lower min_length= (--min-length), or raise length= (--length)."
        )
    if settings.confidence != USUAL_CONFIDENCE and settings.cut is None:
        notes.warn(
            "confidence= (--confidence) constrains nothing without a cut to decide on. Give cut= "
            "(--cut), or leave it out."
        )


def require_room(people: int, longest: int) -> None:
    """Refuse a simulation whose record of the tests can't fit in memory."""
    require_memory(
        float(people) * (_BYTES_A_PERSON + _BYTES_AN_ANSWER * longest),
        f"Simulating {people:,} tests of up to {counted(longest, 'item')}",
        "Simulate fewer people at a time, each batch with its own seed= (--seed), or give the "
        "test a shorter length= (--length).",
    )


def _cut_ability(bank: Bank, cut: Any) -> float:
    """An ability as it is, or the one from which a level of the bank's scale is reported."""
    levels = {} if bank.scale is None else bank.scale.thresholds
    levels = {name: theta for name, theta in levels.items() if np.isfinite(theta)}
    if isinstance(cut, str) and cut in levels:
        return levels[cut]
    remedy = f", or one of the scale's levels ({listing(levels)})" if levels else ""
    if not is_number(cut):
        raise InputError(f"cut= (--cut) takes an ability{remedy}, not {cut!r}.")
    mean, sd = bank.population.mean[0], bank.population.sd[0]
    if abs(cut - mean) > _FARTHEST_CUT * sd:
        raise InputError(
            f"cut= (--cut) is {cut:g}, but abilities have mean {mean:.3g} and sd {sd:.3g}. Give "
            f"an ability and not a scaled score{remedy}."
        )
    return float(cut)


def rules_for(bank: Bank, settings: Settings) -> Rules:
    """The pool's tables, with a first plan for the counts and tuned acceptance rates."""
    content = _content(len(bank), settings.length, settings.counts) if settings.counts else None
    longest = (settings.length or len(bank)) if content is None else int(content.first_plan.sum())
    if settings.min_length > longest:
        raise InputError(
            f"min_length= (--min-length) is {settings.min_length}, but no test can have more than "
            f"{longest} items. Lower it, or allow a longer test."
        )
    rules = Rules(
        tabulate(*bank._tiled, bank.population, bank.histogram, longest, settings.cut),
        shortest=settings.min_length,
        longest=longest,
        open_ended=settings.length is None,
        se=settings.se or 0.0,
        confidence=np.inf if settings.cut is None else settings.confidence,
        content=content,
    )
    if settings.exposure is None or settings.exposure == 1:
        return rules
    _check_cap(settings, settings.exposure, len(bank))
    return rules._replace(acceptance=_acceptance(bank, rules, settings.exposure))


def drawn(bank: Bank, people: int, rng: np.random.Generator) -> np.ndarray:
    """The abilities of people from the bank's population."""
    if bank.histogram is not None:
        return bank.histogram.draw(people, rng)
    return rng.normal(bank.population.mean[0], bank.population.sd[0], people)


def simulated(
    bank: Bank, rules: Rules, theta: np.ndarray, rng: np.random.Generator
) -> tuple[simulation.Tests, np.ndarray]:
    """The tests of people with these abilities, and their seeds."""
    seeds = rng.integers(SEEDS, size=len(theta), dtype=np.uint64)
    answering = simulation.at_abilities(*bank._tiled, rules.pool.slope, theta, seeds)
    return simulation.run(rules, seeds, answering), seeds


def _content(size: int, length: int | None, counts: Sequence[Count]) -> Content:
    from jaxpsy.api.assembly.blueprint import content_demands, impossible
    from jaxpsy.core.assembly.counting import spread_evenly
    from jaxpsy.core.assembly.rules import stacked

    demands = content_demands(size, length, counts)
    blueprint = stacked([demand.rule for demand in demands], 1, size)
    deadline = time.monotonic() + _SECONDS_FOR_A_PLAN
    status, plan = spread_evenly(blueprint, np.zeros(size), deadline, longest=True)
    if status == "impossible":
        raise impossible(demands, 1, size, deadline)
    if plan is None:
        raise InputError("No test that keeps all the counts was found in a minute. Relax some.")
    attributes, _, members, least, most = zip(*counts, strict=True)
    table = np.stack([np.isin(np.arange(size), own) for own in members], axis=1)
    return by_kind(table, np.array(attributes), np.array(least), np.array(most), plan[0])


def _check_cap(settings: Settings, cap: float, size: int) -> None:
    """Refuse a cap that the items would pass even if they were used evenly."""
    fixed = settings.se is None and settings.cut is None
    fewest = settings.length if fixed and settings.length else settings.min_length
    needs: list[tuple[float, int, str]] = [(fewest, size, "items")]
    needs += [(c.least, len(c.members), f"items with {c.label}") for c in settings.counts]
    for attribute in {count.attribute for count in settings.counts}:
        for count in (c for c in settings.counts if c.attribute == attribute):
            others = size - len(count.members)
            needs.append((fewest - min(count.most, fewest), others, f"items without {count.label}"))
    needed, available, which = max(needs, key=lambda need: need[0] / max(need[1], 1))
    if needed > cap * available * (1 + 1e-9):
        raise InputError(
            f"The pool can't meet an exposure of {cap:g}. Everyone sees at least {needed:g} of its "
            f"{available:,} {which}, so the cap can't be below {needed / available:.3f}. {_LOOSER}"
        )


def _acceptance(bank: Bank, rules: Rules, cap: float) -> np.ndarray:
    # A stream of its own, so that no simulation meets the people on whom the rates were tuned.
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[1]))

    def seen(rates: np.ndarray, people: int) -> np.ndarray:
        theta = drawn(bank, people, rng)
        return simulated(bank, rules._replace(acceptance=rates), theta, rng)[0].exposure(len(bank))

    rates, shares = exposure.tune(seen, len(bank), cap)
    if len(over := np.flatnonzero(exposure.exceeds(shares, cap))):
        raise InputError(
            f"The pool can't meet an exposure of {cap:g} under these rules. After tuning, tests "
            f"have {shares.sum():.1f} of its {len(bank):,} items on average, and up to "
            f"{shares.max():.2f} of people see {listing((bank.names[at] for at in over), 5)}. "
            + _LOOSER
        )
    return rates
