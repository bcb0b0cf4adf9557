"""`jp.assemble`: the best forms that a blueprint allows."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.assembly import blueprint
from jaxpsy.api.assembly.counts import checked_counts, checked_length, is_number, whole_number
from jaxpsy.api.assembly.result import Assembly
from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups, with_population
from jaxpsy.api.notes import Notes, Unheard, counted
from jaxpsy.core.assembly import Overlap, best_forms
from jaxpsy.errors import ConvergenceWarning, InputError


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
    together: str | Iterable[Iterable[str]] | None = None,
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
        together: Sets, such as passages, of which a form has all or none; given like `enemies`.
        forms: The number of parallel forms. The worst of them is made as good as possible.
        overlap: The most items that any two forms share.
        gap: Stop once no forms can be better by more than this share. A small pool's search goes
            on a little longer, which usually proves the very best.
        time_limit: Stop after this many seconds, with a warning and the best forms so far.

    Returns:
        The forms as `banks`, with the `blueprint` as met and the `gap` to the optimum.

    Raises:
        InputError: Rules conflict, in which case it names them, or no forms were found in time.

    Examples:
        >>> pool = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 1.5, "b": b}) for b in range(-2, 3)])
        >>> jp.assemble(pool, 2, theta=[1.2], exclude=["q2"]).banks[0].names
        ('q0', 'q1')
    """
    bank, notes = as_bank(bank), Notes()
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
    include = [bank.names[at] for at in blueprint.positions(bank, include, "include")]
    demands = blueprint.content_demands(size, length, checked_counts(bank, counts))
    demands += blueprint.item_demands(bank, include, exclude, enemies, together)
    if forms > 1:
        demands.append(blueprint.overlap_demand(bank, forms, overlap, include))

    information = curves.information(bank, theta)
    found = best_forms(information, target, [d.rule for d in demands], forms, gap, time_limit)
    if found.status == "impossible":
        raise blueprint.impossible(demands, forms, size, time_limit)
    if found.status != "found":
        raise InputError(
            f"No forms were found in {time_limit:g} seconds, nor were the rules shown to conflict. "
            "Raise time_limit= (--time-limit), or relax the blueprint."
        )
    reached = information @ found.chosen.T
    if target is None:
        objective = reached.min()
        left = (found.bound - objective) / max(objective, 1e-300)
    else:
        objective = abs(reached - target[:, None]).max()
        left = (found.bound - (target.max() - objective)) / target.max()
    if left > gap + 1e-5:
        notes.warn(
            f"The search stopped at its limit of {time_limit:g} seconds. The forms keep every "
            f"rule, but others may be up to {left:.2%} better. Raise time_limit= (--time-limit).",
            ConvergenceWarning,
        )
    numbers = [f"form_{number}" for number in range(1, forms + 1)]
    table = pd.DataFrame(reached, pd.Index(theta, name="theta"), numbers)
    return Assembly(
        banks=[bank.select([bank.names[at] for at in np.flatnonzero(own)]) for own in found.chosen],
        blueprint=_as_met(demands, found.chosen, numbers),
        information=table if target is None else table.assign(target=target),
        objective=float(objective),
        gap=max(round(float(left), 9), 0.0),
        notes=tuple(notes),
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


def _as_met(
    demands: Sequence[blueprint.Demand], chosen: np.ndarray, numbers: Sequence[str]
) -> pd.DataFrame:
    rows = []
    for demand in demands:
        own = chosen[:, demand.members]
        met = own.sum(axis=1)
        if isinstance(demand.rule, Overlap):
            met[:] = 0
            for pair in map(list, combinations(range(len(own)), 2)):
                met[pair] = np.maximum(met[pair], own[pair].all(axis=0).sum())
        most = None if demand.most == np.inf else demand.most
        rows.append([demand.label, demand.least, most, *met])
    frame = pd.DataFrame(rows, columns=["rule", "least", "most", *numbers])
    return frame.astype({"most": "Int64"})
