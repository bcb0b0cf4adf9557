"""`jp.assemble`: the best forms that a blueprint allows."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.assembly import blueprint
from jaxpsy.api.assembly.counts import (
    checked_counts,
    checked_length,
    is_number,
    warn_of_idle_counts,
    whole_number,
)
from jaxpsy.api.assembly.item_sets import positions
from jaxpsy.api.assembly.matching import matching_of
from jaxpsy.api.assembly.passages import passages_of
from jaxpsy.api.assembly.result import Assembly
from jaxpsy.api.assembly.totals import total_demands
from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups, with_population
from jaxpsy.api.memory import require_memory
from jaxpsy.api.notes import Notes, Unheard, counted
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.assembly.rules import Goal, stacked
from jaxpsy.core.assembly.search import BRIEF_SECONDS, Solution, best_forms
from jaxpsy.errors import ConvergenceWarning, InputError

# The search has this share of the time limit, even if reading and compiling took all of it.
_LEAST_SHARE = 0.15
_SMALLER = "Ask for fewer forms= (--forms), lower overlap= (--overlap), or relax the blueprint."


def assemble(
    bank: Any,
    length: int,
    *,
    theta: Any = None,
    target: Any = None,
    counts: Mapping[str, Mapping[Any, Any]] | None = None,
    include: Iterable[str] | None = None,
    exclude: Iterable[str] | None = None,
    enemies: str | Iterable[Iterable[str]] | None = None,
    enemies_listed: str | Mapping[str, Any] | None = None,
    together: str | Iterable[Iterable[str]] | None = None,
    totals: Mapping[str, Any] | None = None,
    passage: str | None = None,
    passages: Any = None,
    items_per_passage: Any = None,
    passage_counts: Mapping[str, Mapping[Any, Any]] | None = None,
    passage_totals: Mapping[str, Any] | None = None,
    match: Any = None,
    match_theta: Any = None,
    match_within: float | None = None,
    objective: str | None = None,
    forms: int = 1,
    overlap: int = 0,
    gap: float = 0.005,
    time_limit: float = 60.0,
) -> Assembly:
    """Choose forms from a pool, so that their least information over `theta` is highest.

    Args:
        bank: The pool: a bank of one trait, a calibration, or a path.
        length: The number of items in each form.
        theta: The abilities that matter. By default they are the population's mean and one
            standard deviation to each side, which is −1, 0 and 1 for a standard normal.
        target: The information wanted at each of `theta`. The largest miss is then minimised.
        counts: Inclusive limits by attribute: `{"content": {"algebra": (3, 5)}}`. One number is
            an exact count, and None leaves an end open.
        include: Items that every form has. They don't count as overlap.
        exclude: Items that no form has.
        enemies: Sets of which a form has at most one item: lists of names, or an attribute
            whose equal values mark them.
        enemies_listed: An attribute whose cells name each item's enemies, as "q2, q7" does, or a
            dict of those by item. No form has an item beside one that it lists.
        together: Sets, such as passages, of which a form has all or none; given like `enemies`.
        totals: Inclusive limits on the sums of numeric attributes: `{"minutes": (None, 45)}`.
            `points` needs no attribute: it is the most that each item can earn.
        passage: The attribute that names each item's passage, for the next four. An item with no
            value stands alone.
        passages: The number of passages in a form, or its least and most.
        items_per_passage: The same for the items from each passage that a form has.
        passage_counts: Like `counts`, but of passages: `{"genre": {"fiction": 1}}`.
        passage_totals: Like `totals`, with each passage's value added once: `{"words": (0, 900)}`.
        match: An earlier form on the pool's ability scale, whose test curve the forms follow: a
            `jp.Form`, a bank, or the path of either.
        match_theta: The abilities at which the curves are compared. By default they are `theta`.
        match_within: The most, in points, by which a form's curve may miss the earlier one.
        objective: With `match`, what is optimised: `curve`, the largest miss of it and of any
            `target`; or `information`, which is the default with `match_within`.
        forms: The number of parallel forms. The worst of them is made as good as possible.
        overlap: The most items that any two forms share.
        gap: Stop once no forms can be better by more than this share. A small pool's search goes
            on a little longer, which usually proves the very best.
        time_limit: Stop this many seconds after the call, with a warning and the best forms so far.

    Returns:
        The forms as `banks`, with the `blueprint` as met and the `gap` to the optimum.

    Raises:
        InputError: Rules conflict, in which case it names them, or no forms were found in time.

    Examples:
        >>> pool = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 1.5, "b": b}) for b in range(-2, 3)])
        >>> jp.assemble(pool, 2, theta=[1.2], exclude=["q2"]).banks[0].names
        ('q0', 'q1')
    """
    began = time.monotonic()
    bank = as_bank(bank)
    notes = Notes()
    curves.require_one_trait(bank, "Assembly")
    size, population = len(bank), bank.population
    length, forms = checked_length(length, size), whole_number(forms, "forms= (--forms)", 1)
    overlap = whole_number(overlap, "overlap= (--overlap)", 0)
    if theta is None:
        warn_of_groups(bank, notes)
        warn_of_distant_prior(bank, notes)
        theta = population.mean[0] + population.sd[0] * np.array([-1, 0, 1])
    else:  # only the groups' own items then matter
        warn_of_groups(with_population(bank, population, Unheard()), notes)
    theta = curves.abilities(theta, population)
    target = None if target is None else _checked_target(target, len(theta))
    _check_effort(gap, time_limit)
    require_memory(
        forms * (16.0 * size + 8.0 * forms),
        f"Assembling {counted(forms, 'form')} from {counted(size, 'item')}",
        "Ask for fewer forms= (--forms).",
    )
    names = bank.names
    included = positions(names, include, "include")
    excluded = positions(names, exclude, "exclude")
    limits = checked_counts(bank, counts, notes)
    demands = blueprint.content_demands(size, length, limits)
    demands += blueprint.item_demands(bank, included, excluded)
    demands += blueprint.set_demands(bank, enemies, enemies_listed, together, notes)
    sets = passages_of(
        bank, passage, passages, items_per_passage, passage_counts, passage_totals, excluded, notes
    )
    demands += total_demands(bank, totals, length, excluded, sets.members, notes)
    demands += sets.demands
    matching = matching_of(bank, match, match_theta, match_within, objective, theta, notes)
    demands += matching.demands() if matching else ()
    rules = [demand.rule for demand in demands]
    if forms > 1:
        demands.append(blueprint.overlap_demand(bank, forms, overlap, included))
    if _overlap_binds(forms, overlap, length - len(included), notes):
        rules.append(demands[-1].rule)

    information = curves.information(bank, theta)
    deadline = max(began + time_limit, time.monotonic() + _LEAST_SHARE * time_limit)
    aims_at_curve = matching is not None and matching.is_objective
    goal = Goal(information, target)
    if matching and aims_at_curve:
        goal = matching.goal(goal, length)
    goal = goal._replace(information=np.pad(goal.information, [(0, 0), (0, len(sets.members))]))
    width = size + len(sets.members)
    with one_blas_thread():
        every = stacked([*rules, *sets.definition], forms, width)
        found = best_forms(goal, every, length, gap, deadline)
    if found.stop in ("refuted", "impossible"):
        # Naming the rules is worth a moment, but what counting refutes should need no wait.
        grace = _LEAST_SHARE * time_limit
        left = max(deadline - time.monotonic(), grace)
        deadline = time.monotonic() + (BRIEF_SECONDS if found.stop == "refuted" else left)
        raise blueprint.impossible(demands[: len(rules)], forms, width, deadline, sets.definition)
    if found.chosen is None:
        raise _nothing_found(found, forms, time_limit)
    warn_of_idle_counts(limits, size, length, length, notes)
    if found.gap > gap + 1e-5:
        notes.warn(_why_short(found, forms, time_limit), ConvergenceWarning)
    with_passages = np.broadcast_to(found.chosen, (forms, width))
    chosen = with_passages[:, :size]
    reached = information @ chosen.T
    figure = reached.min() if target is None else abs(reached - target[:, None]).max()
    aim = "Least information" if target is None else "Largest miss of the target"
    if matching and aims_at_curve:
        aim, figure = matching.outcome(chosen, None if target is None else figure / target.max())
    numbers = [f"form_{number}" for number in range(1, forms + 1)]
    table = pd.DataFrame(reached, pd.Index(theta, name="theta"), numbers)
    return Assembly(
        banks=[bank.select([names[at] for at in np.flatnonzero(own)]) for own in chosen],
        blueprint=blueprint.as_met(demands, with_passages, numbers),
        information=table if target is None else table.assign(target=target),
        test_curve=matching.table(chosen, numbers) if matching else None,
        objective=float(figure),
        gap=round(float(found.gap), 9),
        notes=tuple(notes),
        _aim=aim,
        _matching=matching,
    )


def _overlap_binds(forms: int, overlap: int, free_places: int, notes: Notes) -> bool:
    """Whether the overlap ties the forms together. One that was given in vain gets a warning."""
    if forms == 1 and overlap:
        notes.warn(
            "overlap= (--overlap) constrains nothing, since there is one form. Give forms= "
            "(--forms), or leave it out."
        )
    elif forms > 1 and overlap >= free_places >= 0:
        notes.warn(
            f"An overlap of {overlap} constrains nothing, since a form has only "
            f"{counted(free_places, 'item')} to choose, so the forms are all the same. Lower "
            "overlap= (--overlap), or raise length= (--length)."
        )
        return False
    return forms > 1


def _nothing_found(found: Solution, forms: int, time_limit: float) -> InputError:
    if found.stop == "size":
        return InputError(
            f"Choosing {forms:,} forms one by one found none that keep every rule, and they are "
            f"too many to search together, nor were the rules shown to conflict. {_SMALLER}"
        )
    return InputError(
        f"No forms were found in {time_limit:g} seconds, nor were the rules shown to conflict. "
        "Raise time_limit= (--time-limit), or relax the blueprint."
    )


def _why_short(found: Solution, forms: int, time_limit: float) -> str:
    """The warning for forms that weren't shown to be within the gap that was asked for."""
    outcome = f"The forms keep every rule, but others may be up to {found.gap:.2%} better."
    if found.stop == "time":
        return (
            f"The search stopped at its limit of {time_limit:g} seconds. {outcome} Raise "
            "time_limit= (--time-limit)."
        )
    if found.stop == "size":
        return (
            f"The search stopped early, since {forms:,} forms are too many to search together "
            f"over this pool. {outcome} Ask for fewer forms= (--forms), or accept a wider gap= "
            "(--gap)."
        )
    return (
        f"The search stopped at the precision of the solver. {outcome} Choose theta= (--theta) "
        "where the pool has information, or accept a wider gap= (--gap)."
    )


def _checked_target(target: Any, points: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(target, float), points)
        if np.isfinite(values).all() and values.min() >= 0 and values.max() > 0:
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"target= (--target) needs the information wanted at the {counted(points, 'point')} of "
        f"theta= (--theta), as positive numbers; got {target!r}."
    )


def _check_effort(gap: Any, time_limit: Any) -> None:
    if not (is_number(gap) and 0 <= gap < 1):
        raise InputError(f"gap= (--gap) takes a share from 0 to 1, such as 0.005, not {gap!r}.")
    if not (is_number(time_limit) and time_limit > 0):
        raise InputError(
            f"time_limit= (--time-limit) takes a positive number of seconds, not {time_limit!r}."
        )
