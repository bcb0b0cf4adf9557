"""One person's adaptive test: an immutable state, which goes to JSON and back."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from jaxpsy.api.adaptive.answers import category_of
from jaxpsy.api.adaptive.settings import Settings
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import model_name
from jaxpsy.api.bank.reporting_scale import NoScale, reported
from jaxpsy.api.notes import counted
from jaxpsy.core.adaptive import steps
from jaxpsy.errors import InputError

FORMAT = "jaxpsy adaptive state"
FORMAT_VERSION = 1
_LONGEST_TEXT = 2**22


@dataclass(frozen=True)
class AdaptiveState:
    """Where one person stands. `AdaptiveTest.start` and `resume` make one.

    Attributes:
        next_item: The name of the item to give, or None once the test is done.
        theta: The EAP score so far.
        se: Its standard error.
        items: The items answered, in order.
        categories: The answers to them, counted from 0.
        reason: Why the test ended: length, se, decision or pool; "" until then.
        pass_probability: The posterior probability of an ability above the cut, if there is one.
        seed: What decides the items that exposure control keeps from this person.
    """

    next_item: str | None
    theta: float
    se: float
    items: tuple[str, ...]
    categories: tuple[int, ...]
    reason: str
    pass_probability: float | None
    seed: int
    _plan: tuple[int, ...] = field(repr=False)  # the kinds of item that could follow `next_item`
    _proctor: Proctor = field(repr=False, compare=False)

    @property
    def done(self) -> bool:
        """Whether the test has ended."""
        return self.next_item is None

    @property
    def passed(self) -> bool | None:
        """Whether the ability is more likely above the cut than below; None without a cut."""
        return None if self.pass_probability is None else self.pass_probability >= 0.5

    @property
    def scaled(self) -> float:
        """The score so far on the bank's reporting scale."""
        return float(self._on_the_scale("scaled"))

    @property
    def scaled_se(self) -> float:
        """Its standard error."""
        return float(self._on_the_scale("scaled_se"))

    @property
    def level(self) -> str:
        """The highest cut that it reaches, or "" if none."""
        return str(self._on_the_scale("level"))

    def _on_the_scale(self, name: str) -> np.ndarray:
        if (scale := self._proctor.bank.scale) is None:
            raise NoScale(name)
        return reported(scale, self.theta, self.se)[name]

    def answer(self, response: Any) -> AdaptiveState:
        """The state after this response to `next_item`: one of its codes, or a raw choice."""
        if self.next_item is None:
            raise InputError(
                f"The test ended after {counted(len(self.items), 'item')}, and takes no more "
                "answers. Check state.done before answering, or begin again with test.start()."
            )
        category = category_of(self._proctor.bank[self.next_item], response)
        items, categories = (*self.items, self.next_item), (*self.categories, category)
        return self._proctor.after(self.seed, items, categories, self._plan)

    def to_json(self) -> str:
        """The state as text, which `resume` takes back. It is neither secret nor signed."""
        record = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            **self._proctor.fingerprints,
            "seed": self.seed,
            "items": self.items,
            "categories": self.categories,
            "next_item": self.next_item,
            "plan": self._plan,
        }
        return json.dumps({**record, "check": _digest(record)}, separators=(",", ":"))


@dataclass(frozen=True, eq=False)
class Proctor:
    """Makes the states of one test."""

    bank: Bank
    settings: Settings
    rules: steps.Rules

    def first(self, seed: int) -> AdaptiveState:
        content = self.rules.content
        return self.after(seed, (), (), () if content is None else _listed(content.first_plan))

    def after(
        self, seed: int, items: tuple[str, ...], categories: tuple[int, ...], plan: Sequence[int]
    ) -> AdaptiveState:
        """The state after these answers."""
        given = np.array([self._positions[name] for name in items], int)
        one = steps.midway(self.rules, seed, given, np.array(categories, int), self._tally(plan))
        now = steps.step(self.rules, one, len(items))
        theta, se, above = (float(part[0]) for part in now[:3])
        if not items:
            theta, se = float(self.bank.population.mean[0]), float(self.bank.population.sd[0])
        going = now.stop[0] == steps.GOING
        return AdaptiveState(
            next_item=self.bank.names[now.item[0]] if going else None,
            theta=theta,
            se=se,
            items=items,
            categories=categories,
            reason=steps.REASONS[now.stop[0]],
            pass_probability=None if self.settings.cut is None else above,
            seed=seed,
            _plan=_listed(now.plan[0]) if going else tuple(plan),
            _proctor=self,
        )

    def resume(self, text: Any) -> AdaptiveState:
        """The state in `to_json`'s text."""
        record = _parsed(text)
        for part, what in (("bank", "another bank"), ("rules", "a test with other rules")):
            if record.get(part) != self.fingerprints[part]:
                raise InputError(
                    f"The state was saved by {what}. Resume it with the bank and the options "
                    "that began it, or begin again with test.start()."
                )
        if not self._is_possible(record):
            raise _damaged("no test under these rules has such a history")
        items, categories = tuple(record["items"]), tuple(record["categories"])
        shown, plan = record["next_item"], tuple(record["plan"])
        ahead = plan
        if shown is not None and self.rules.content is not None:
            ahead += (int(self.rules.content.kind[self._positions[shown]]),)
        state = self.after(record["seed"], items, categories, ahead)
        if shown is None and not state.done:
            raise _damaged("it ends before the test does")
        if shown is None:
            return state
        # The item on the screen stands, even if another machine would break a tie otherwise.
        return replace(state, next_item=shown, reason="", _plan=plan)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Digests of all that a state depends on, in the bank and in the options."""
        bank, population = self.bank, self.bank.population
        items = [
            [
                i.name,
                model_name(i.model),
                i.D,
                *i.parameters.values(),
                list(map(str, i.codes)),
                i.key,
            ]
            for i in bank
        ]
        moments = [float(population.mean[0]), float(population.sd[0])]
        if bank.histogram is not None:
            moments += bank.histogram.share.tolist()
        return {"bank": _digest([items, moments]), "rules": _digest(self.settings)}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.bank.names)}

    def _tally(self, kinds: Sequence[int]) -> np.ndarray:
        content = self.rules.content
        return np.bincount(np.array(kinds, int), minlength=len(content.stock) if content else 0)

    def _is_possible(self, record: dict[str, Any]) -> bool:
        items, categories, plan = (record.get(part) for part in ("items", "categories", "plan"))
        if not (_all_of(items, str) and _all_of(categories, int) and _all_of(plan, int)):
            return False
        shown, seed = record.get("next_item", 0), record.get("seed")
        seen = items if shown is None else [*items, shown]
        sound = (
            type(seed) is int
            and 0 <= seed < 2**64
            and all(type(name) is str and name in self.bank for name in seen)
            and len(set(seen)) == len(seen) <= self.rules.longest
            and len(items) == len(categories)
            and all(
                0 <= k < self.bank[i].categories for i, k in zip(items, categories, strict=True)
            )
        )
        if not sound or (content := self.rules.content) is None:
            return sound and not plan
        kinds = [*content.kind[[self._positions[name] for name in seen]], *plan]
        if len(kinds) != self.rules.longest or not all(0 <= k < len(content.stock) for k in plan):
            return False
        whole = self._tally(kinds)
        return bool(content.met(whole[None])[0] and (whole <= content.stock).all())


def _parsed(text: Any) -> dict[str, Any]:
    if not isinstance(text, str | bytes):
        raise InputError(f"resume takes the text from state.to_json(), not {type(text).__name__}.")
    try:
        record = json.loads(text) if len(text) <= _LONGEST_TEXT else None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise _damaged("it isn't an adaptive test's state")
        if (version := record.get("format_version")) != FORMAT_VERSION:
            raise _damaged(f"its format version is {version!r:.20}, not {FORMAT_VERSION}")
        if record.pop("check", None) != _digest(record):
            raise _damaged("it has changed since it was saved")
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise _damaged("it isn't whole JSON") from None
    return record


def _damaged(cause: str) -> InputError:
    return InputError(
        f"The state is damaged: {cause}. Give resume the text from state.to_json() unchanged, or "
        "begin again with test.start()."
    )


def _all_of(values: Any, kind: type) -> TypeGuard[list[Any]]:
    return isinstance(values, list) and all(type(value) is kind for value in values)


def _listed(plan: np.ndarray) -> tuple[int, ...]:
    return tuple(np.repeat(np.arange(len(plan)), plan.astype(int)).tolist())


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
