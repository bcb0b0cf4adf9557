"""Which items can be tested in which groups, and why the others can't."""

from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.items import choice_scores
from jaxpsy.api.joins import positions_named
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.review.sampling import Sampling
from jaxpsy.api.sample.labels import Labels
from jaxpsy.core.review.classical import contrary_items
from jaxpsy.errors import InputError

FEWEST_IN_A_GROUP = 30
_FEWEST_ANSWERS = 10
# A reversal shows in a sample of this many people by items.
_MOST_LOOKED_AT = 2**19
_ENOUGH_PEOPLE = 1000


class Design:
    """The answers of two or more groups.

    Attributes:
        names: The groups', the reference first.
        scores: Categories, with −1 for no answer and throughout a group that is too small.
        answered: Whether a group has enough answers to an item.
        whole: Whether it also chose every category.
        keyed: For an item that keeps its raw choices, what each category scores.
        ranges: Each item's highest score.
        reasons: Why an item has no test in a group, or "".
        sampling: What each of these people counts for.
        reversed: Which items go against the rest, once a method has looked.
        design_df: Under a survey's design, the most degrees of freedom that each group's
            comparison with the reference has; or NaN where either lies in a single cluster.
    """

    def __init__(self, data: Responses, groups: Labels, sampling: Sampling, notes: Notes) -> None:
        rows = (groups.numbers >= 0) & (data.values.max(axis=1) >= 0) & (sampling.weights > 0)
        self.items, self._codes, self.names = (
            data.items,
            [own.codes for own in data.codings],
            groups.names,
        )
        self.categories = np.array([len(coding.codes) for coding in data.codings])
        self.scores, self.group = data.values[rows], groups.numbers[rows]
        self.sampling = sampling.take(rows)
        self._notes = notes
        heads = self.sampling.heads
        self.keyed, self.ranges = dict[int, list[int]](), self.categories - 1
        self._put_right_choices_last(data)
        self.people = np.bincount(self.group, heads, len(self.names))
        self.reasons = np.full((len(self.names), len(self.items)), "", object)
        self._check_sizes()
        self.scores[self.people[self.group] < FEWEST_IN_A_GROUP] = -1
        width = self.categories.max() + 1
        self._counts = np.stack(
            [
                np.bincount(self.group * width + own + 1, heads, len(self.names) * width).reshape(
                    -1, width
                )[:, 1:]
                for own in self.scores.T
            ],
            axis=1,
        )
        self.answered = (self._counts.sum(axis=2) >= _FEWEST_ANSWERS) & (self.categories > 1)
        self.whole = self.answered & (np.count_nonzero(self._counts, axis=2) == self.categories)
        self.reversed = np.zeros(len(self.items), bool)
        self.design_df = self._degrees_of_freedom()

    def testable(self, every_category: bool) -> Annotated[np.ndarray, "groups items"]:
        """Where there can be a test. Everything that stands in the way is named."""
        usable, found = self.whole if every_category else self.answered, list[str]()
        self.rule_out(self.categories < 2, "its scores don't vary")
        large = self.people >= FEWEST_IN_A_GROUP
        for group, item in np.argwhere(~self.whole & large[:, None] & (self.categories > 1)):
            found.append(f"{self.items[item]} ({(reason := self._lack(group, item))})")
            if not usable[group, item]:
                affected = self.reasons[
                    slice(None) if group == 0 else slice(group, group + 1), item
                ]
                affected[affected == ""] = reason
        if found:
            outcome = "those groups have no test" if every_category else "a test is weak or absent"
            self._notes.warn(f"Some groups lack answers, so {outcome} of {listing(found, 20)}.")
        testable = usable & usable[0]
        testable[0] = False
        if not testable.any():
            raise InputError(
                f"No item can be tested: none has {_FEWEST_ANSWERS} or more answers, in each of "
                f"its categories, both from {self.names[0]} and from another group."
            )
        return testable

    def rule_out(self, where: Any, reason: str) -> None:
        """Give a reason wherever there is none yet."""
        self.reasons[where & (self.reasons == "")] = reason

    def contrary(self) -> Annotated[np.ndarray, "items"]:
        """The items that go against the rest, judged without a model."""
        rows = np.arange(len(self.scores))
        if len(rows) > (most := max(_MOST_LOOKED_AT // len(self.items), _ENOUGH_PEOPLE)):
            rows = np.random.default_rng(0).choice(rows, most, replace=False)
        scores, sampling = self.scores[rows], self.sampling.take(rows)
        people = sampling.effective(scores >= 0)
        return contrary_items(np.where(scores < 0, np.nan, scores), sampling.weights, people)

    def set_reversed(self, items: Annotated[np.ndarray, "items"]) -> None:
        """Such an item seems to differ between any groups whose abilities do."""
        self.reversed = items
        if items.any():
            self.rule_out(items, "it looks reversed")
            self._notes.warn(
                f"Abler people do worse on {listing(np.array(self.items)[items])}. A reversed or "
                "miskeyed item shows DIF where there is none, so it gets no flag, and it distorts "
                "the other items' tests. Correct the answer key, or run dif or calibrate with "
                "codes= (--codes) that list its codes in reverse, or without it."
            )

    def chosen(self, anchors: Any) -> Annotated[np.ndarray, "items"]:
        """Which items a list of anchors names."""
        positions = positions_named(anchors, self.items, "anchors= (--anchors)")
        if not 0 < len(set(positions)) < len(self.items):
            raise InputError(
                "anchors= (--anchors) must name some of the items, and leave some to test."
            )
        return np.isin(np.arange(len(self.items)), np.array(positions))

    def _put_right_choices_last(self, data: Responses) -> None:
        """So that a higher ability means more right answers, for items that keep their choices."""
        for item, coding in enumerate(data.codings):
            if coding.keeps_choices:
                points = choice_scores(coding.codes, coding.key)
                order = np.argsort(points, kind="stable")
                self.scores[:, item] = np.append(order.argsort(), -1)[self.scores[:, item]]
                self._codes[item] = tuple(coding.codes[at] for at in order)
                self.keyed[item], self.ranges[item] = sorted(points), 1

    def _lack(self, group: int, item: int) -> str:
        counts, name = self._counts[group, item], self.names[group]
        if not counts.any():
            return f"nobody in {name} answered it"
        if not self.answered[group, item]:
            return f"only {counts.sum():g} in {name} answered it"
        codes = (code for code, count in zip(self._codes[item], counts, strict=False) if not count)
        return f"nobody in {name} has category {listing(codes)}"

    def _degrees_of_freedom(self) -> Annotated[np.ndarray, "groups"]:
        if not self.sampling.testable:
            self.rule_out(True, "the survey's design wasn't given")
            return np.full(len(self.names), np.nan)
        if (units := self.sampling.units) is None:
            return np.full(len(self.names), np.inf)
        present = np.zeros((len(self.names), len(units.stratum), 1), bool)
        present[self.group, units.unit] = True
        df = np.array([units.design_df(own) for own in present])
        if (alone := np.isnan(df) & (self.people >= FEWEST_IN_A_GROUP)).any():
            self.rule_out((alone | alone[0])[:, None], "a group lies in a single cluster")
            self._notes.warn(
                f"Comparisons with {listing(np.array(self.names)[alone])} have effects but no "
                "p-values: a group that lies in a single cluster has no sampling variance. Merge "
                "groups, or leave out cluster= (--cluster) to compare these very clusters."
            )
        # Welch's rule, for variances that fall with the number of units.
        counts = present.sum(axis=(1, 2))
        share = counts[0] / (counts[0] + counts)
        return 1 / (share**2 / df + (1 - share) ** 2 / df[0])

    def _check_sizes(self) -> None:
        small = self.people < FEWEST_IN_A_GROUP
        sizes = [
            f"{name} ({count:,.10g})" for name, count in zip(self.names, self.people, strict=True)
        ]
        if (~small).sum() < 2:
            raise InputError(
                f"DIF needs two groups of {FEWEST_IN_A_GROUP} or more people, and the groups are "
                f"{listing(sizes) or 'none'}. Check groups= (--groups), or merge small groups."
            )
        if small[0]:
            raise InputError(
                f"The reference group, {sizes[0]}, has fewer than {FEWEST_IN_A_GROUP} people. "
                "Choose another with reference= (--reference)."
            )
        if small.any():
            self.rule_out(small[:, None], "the group is too small")
            self._notes.warn(
                f"{counted(int(small.sum()), 'group is', 'groups are')} too small to test, with "
                f"fewer than {FEWEST_IN_A_GROUP} people: {listing(np.array(sizes)[small])}."
            )
