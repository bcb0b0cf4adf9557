"""A keyed item's choices as a reviewer reads them: options, multiple marks and blanks."""

import re
from collections.abc import Collection, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.review.sampling import Sampling
from jaxpsy.core.review.classical import options_of
from jaxpsy.core.review.pairs import ratio

OMITTED, MULTIPLE = "omitted", "multiple marks"


class Marks(NamedTuple):
    """What a keyed item's column holds. `chosen` counts the `labels` from 0, with −1 for none."""

    labels: list[str]
    chosen: Annotated[np.ndarray, "people"]
    multiple: Annotated[np.ndarray, "labels"]
    unscored: Annotated[np.ndarray, "labels"]  # those that `missing=` lists

    def answers(self) -> tuple[list[str], np.ndarray]:
        """The labels that count as answers, and each person's."""
        numbers = np.where(self.unscored, -1, np.cumsum(~self.unscored) - 1)
        labels = [label for label, out in zip(self.labels, self.unscored, strict=True) if not out]
        return labels, np.append(numbers, -1).astype(self.chosen.dtype)[self.chosen]


class Choices(NamedTuple):
    """An item's rows of `ItemAnalysis.choices`, and their shares from the weakest people up."""

    option: list[str]
    key: np.ndarray
    people: np.ndarray
    share: np.ndarray
    ability: np.ndarray
    by_level: Annotated[np.ndarray, "levels options"]


def is_asterisk(label: str) -> bool:
    """Scanners write one for more than one mark."""
    return set(label) == {"*"}


def multiple_marks(
    labels: Sequence[str], key: Collection[str], letters: Collection[str]
) -> Annotated[np.ndarray, "labels"]:
    """Which of an item's labels are several marks. `letters` are the whole test's options."""
    options = {*labels, *letters}
    # IV is a numeral, and not I with V.
    numerals = "II" in labels

    def several(label: str) -> bool:
        if re.search(r"[|;]", label):
            parts = [part.strip() for part in re.split(r"[|;]", label)]
        else:  # but 12, 1,2 and 1/2 may well be numbers
            parts = list(re.sub(r"[\s,/+&]", "", label))
            if numerals or not all(map(str.isalpha, parts)):
                return False
        return 1 < len(parts) == len(set(parts)) and options.issuperset(parts)

    # Where the key is itself a combination or a word, so are the item's options.
    combined = any(several(right) or (len(right) > 1 and right[0] in letters) for right in key)
    return np.array(
        [label not in key and (is_asterisk(label) or (not combined and several(label)))
         for label in labels], bool,
    )  # fmt: skip


def choices_of(
    marks: Marks,
    key: Collection[str],
    rival: str | None,
    sampling: Sampling,
    sat: Annotated[np.ndarray, "people"],
    rest: tuple[np.ndarray, np.ndarray],
) -> Choices:
    """Among those who `sat` the test. `rest` holds the rows that have a rest score, and theirs."""
    # A combination that looks like the right answer must be seen by itself.
    pooled = marks.multiple & np.array([label != rival for label in marks.labels])
    labels = [label for label, out in zip(marks.labels, pooled, strict=True) if not out]
    numbers = np.where(pooled, len(labels), np.cumsum(~pooled) - 1)
    chosen = np.where(sat, np.append(numbers, len(labels) + 1)[marks.chosen], -1)
    labels += [MULTIPLE, OMITTED]
    found = options_of(chosen, len(labels), sampling.weights, *rest)
    heads = np.bincount(chosen + 1, sampling.heads, len(labels) + 1)[1:]
    shown = np.append(np.ones(len(labels) - 2, bool), heads[-2:] > 0)
    return Choices(
        [label for label, kept in zip(labels, shown, strict=True) if kept],
        np.isin(labels, list(key))[shown],
        heads[shown],
        _shares(found.people)[shown],
        found.ability[shown],
        _shares(found.by_level)[:, shown],
    )


def _shares(counts: np.ndarray) -> np.ndarray:
    """The blanks, which come last, are a share of everyone, and the others of those who marked.

    So an item that only some were given keeps its options' shares.
    """
    marked, blank = counts[..., :-1], counts[..., -1:]
    total = marked.sum(axis=-1, keepdims=True)
    return np.concatenate([ratio(marked, total), ratio(blank, total + blank)], axis=-1)
