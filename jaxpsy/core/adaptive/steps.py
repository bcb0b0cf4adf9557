"""One step of an adaptive test: score, stop or choose. A live test is a batch of one person."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.adaptive.content import Content, PerKind
from jaxpsy.core.adaptive.lottery import uniforms
from jaxpsy.core.adaptive.pool import BARRED, USED, Pool

REASONS = ("", "length", "se", "decision", "pool")
GOING, LENGTH, SE, DECISION, POOL = range(len(REASONS))


class Rules(NamedTuple):
    """Everything that decides a test."""

    pool: Pool
    shortest: int
    longest: int
    open_ended: bool  # no length was set, so a test may end for want of items
    se: float = 0.0
    confidence: float = np.inf
    content: Content | None = None
    acceptance: Annotated[ndarray, "items"] | None = None


class Takers(NamedTuple):
    """People who have all answered the same number of items."""

    seeds: Annotated[ndarray, "people"]
    posterior: Annotated[ndarray, "people nodes"]  # in proportion
    closed: Annotated[ndarray, "people items"]  # 0, BARRED or USED
    given: PerKind
    plan: PerKind

    def rows(self, rows: ndarray) -> "Takers":
        return Takers(*(part[rows] for part in self))


class Step(NamedTuple):
    """Where each person stands. `item` and `plan` only mean something while `stop` is GOING."""

    theta: Annotated[ndarray, "people"]
    se: Annotated[ndarray, "people"]
    above: Annotated[ndarray, "people"]
    stop: Annotated[ndarray, "people"]
    item: Annotated[ndarray, "people"]
    plan: PerKind


def begin(rules: Rules, seeds: Annotated[ndarray, "people"]) -> Takers:
    """People before their first item, each with the items that their seed bars."""
    people, pool = len(seeds), rules.pool
    closed = np.zeros((people, pool.ranks.shape[1]), np.uint8)
    if rules.acceptance is not None:
        limited = np.flatnonzero(rules.acceptance < 1)
        barred = uniforms(seeds[:, None], limited) >= rules.acceptance[limited]
        closed[:, limited] = barred * np.uint8(BARRED)
    plan = np.tile(() if rules.content is None else rules.content.first_plan, (people, 1))
    return Takers(seeds, np.tile(np.exp(pool.log_prior), (people, 1)), closed, 0 * plan, plan)


def midway(rules: Rules, seed: int, items: ndarray, categories: ndarray, plan: ndarray) -> Takers:
    """One person, after these answers."""
    one, pool = begin(rules, np.array([seed], np.uint64)), rules.pool
    logs = pool.log_prior + pool.log_probs[pool.first_cell[items] + categories].sum(axis=0)
    one.posterior[0], one.closed[0, items], one.plan[0] = np.exp(logs - logs.max()), USED, plan
    if rules.content is not None:
        np.add.at(one.given[0], rules.content.kind[items], 1)
    return one


def record(rules: Rules, takers: Takers, items: ndarray, categories: ndarray) -> None:
    """Take in one more answer from each person, in place."""
    people, pool = np.arange(len(items)), rules.pool
    takers.posterior[...] *= pool.probs.take(pool.first_cell[items] + categories, axis=0)
    takers.closed[people, items] = USED
    if rules.content is not None:
        takers.given[people, rules.content.kind[items]] += 1


def step(rules: Rules, takers: Takers, answered: int) -> Step:
    """Score everyone, and stop their test or choose their next item."""
    theta, se, above = rules.pool.scores(takers.posterior)
    stop = np.zeros(len(theta), np.int8)
    may_stop: ndarray | bool = answered >= rules.shortest
    if rules.content is not None:
        may_stop &= rules.content.met(takers.given)
    if answered == rules.longest:
        stop[:] = POOL if rules.open_ended else LENGTH
    stop[may_stop & (se <= rules.se)] = SE
    stop[may_stop & (np.maximum(above, 1 - above) >= rules.confidence)] = DECISION
    if answered == rules.longest:
        return Step(theta, se, above, stop, np.full(len(theta), -1), takers.plan)
    item, plan = _choose(rules, takers, theta, rules.longest - answered)
    if rules.open_ended:
        barred = takers.closed[np.arange(len(item)), item] == BARRED
        stop[may_stop & barred & (stop == GOING)] = POOL
    return Step(theta, se, above, stop, item, plan)


def _choose(rules: Rules, takers: Takers, theta: ndarray, left: int) -> tuple[ndarray, PerKind]:
    """The best item after which the content counts can still be met, and the plan to meet them."""
    if (content := rules.content) is None:
        return _best(rules, takers.seeds, theta, takers.closed), takers.plan
    out = content.ruled_out(takers.given, left) * np.uint8(USED)
    item, plan, rows = np.empty(len(theta), np.intp), takers.plan.copy(), np.arange(len(theta))
    while len(rows):  # it ends, since the kinds in a plan are never refused
        closed = takers.closed[rows] | out[rows].take(content.kind, axis=1)
        item[rows] = _best(rules, takers.seeds[rows], theta[rows], closed)
        kind = content.kind[item[rows]]
        plan[rows], kept = content.replanned(takers.given[rows], takers.plan[rows], kind)
        rows = rows[~kept]
        out[rows, kind[~kept]] = USED
    return item, plan


def _best(rules: Rules, seeds: ndarray, theta: ndarray, closed: ndarray) -> ndarray:
    """The most informative open item, or else the barred one that came nearest to acceptance."""
    item = rules.pool.most_informative(theta, closed)
    if rules.acceptance is not None and len(rows := np.flatnonzero(item < 0)):
        misses = uniforms(seeds[rows, None], np.arange(closed.shape[1])) / rules.acceptance
        item[rows] = np.where(closed[rows] == BARRED, misses, np.inf).argmin(axis=1)
    return item
