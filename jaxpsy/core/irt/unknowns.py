"""Which of some items' parameters are held or tied, for a calibration under `jit`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.items.family import Parameter
from jaxpsy.core.irt.items.mixed import Mixed
from jaxpsy.core.irt.priors import stem

# A parameter's name, and the columns of some items or None for all that have it.
Selection = tuple[str, tuple[int, ...] | None]


class Constraints(NamedTuple):
    """What is held, each set that is tied, and what is estimated of the population."""

    hold: tuple[Selection, ...] = ()
    equal: tuple[Selection, ...] = ()
    estimate: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        hold: Mapping[str, bool | Sequence[int]],
        equal: Mapping[str, bool | Sequence[Sequence[int]]],
        estimate: str | Sequence[str],
    ) -> "Constraints":
        estimate = (estimate,) if isinstance(estimate, str) else tuple(estimate)
        if not set(estimate) <= {"mean", "sd"}:
            raise ValueError(f'estimate= takes "mean" and "sd", not {estimate}.')
        held = [(name, _columns(columns)) for name, columns in hold.items() if columns is not False]
        tied = [
            (name, _columns(columns))
            for name, sets in equal.items()
            if sets is not False
            for columns in ([True] if sets is True else sets)
        ]
        return cls(tuple(held), tuple(tied), estimate)


class Unknowns(NamedTuple):
    """For each group of items, where its entries lie in a vector of unknowns.

    Attributes:
        places: −1 for an entry that is held. The tied entries' unknowns come first.
        direct: Whether an item's locations are estimated as they are, to be held or tied.
        tied: The number of unknowns that several entries share.
        total: The number of all.
    """

    places: list[Annotated[ndarray, "items parameters"]]
    direct: list[Annotated[ndarray, "items"]]
    tied: int
    total: int

    @classmethod
    def of(cls, items: Mixed, constraints: Constraints) -> "Unknowns":
        entries = [
            (column, parameter)
            for group, columns in zip(items.groups, items.columns, strict=True)
            for column in columns
            for parameter in group.family.parameters(group.categories)
        ]
        labels = np.arange(len(entries))
        for selection in constraints.equal:
            for members in _selected(entries, selection, "equal"):
                labels[np.isin(labels, labels[members])] = labels[members].min()
        held = [k for one in constraints.hold for ks in _selected(entries, one, "hold") for k in ks]
        if (np.bincount(labels)[labels[held]] > 1).any():
            raise ValueError("A parameter can't be both in hold= and in equal=.")
        is_held = np.isin(np.arange(len(entries)), held)
        is_tied = np.bincount(labels)[labels] > 1
        shared, places = np.unique(labels[is_tied]), np.full(len(entries), -1)
        places[is_tied] = np.searchsorted(shared, labels[is_tied])
        alone = ~(is_held | is_tied)
        places[alone] = len(shared) + np.arange(alone.sum())
        pinned = ~alone & [parameter.kind == "location" for _, parameter in entries]

        def by_group(flat: ndarray) -> list[ndarray]:
            shapes = [group.values.shape for group in items.groups]
            parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
            return list(map(np.reshape, parts, shapes))

        direct = [part.sum(axis=1) > 0 for part in by_group(pinned)]
        return cls(by_group(places), direct, len(shared), int(places.max()) + 1)


def _columns(columns: bool | Sequence[int]) -> tuple[int, ...] | None:
    if columns is True:
        return None
    numbers = np.asarray(columns)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise ValueError(f"Items are chosen by True, or by a list of columns; got {columns!r}.")
    return tuple(numbers.tolist())


def _selected(
    entries: Sequence[tuple[int, Parameter]], selection: Selection, argument: str
) -> list[list[int]]:
    """The entries of each parameter that a name covers: `b` covers `b1`, `b2` and so on."""
    name, columns = selection
    by_name: dict[str, list[int]] = {}
    for entry, (column, parameter) in enumerate(entries):
        if name in (parameter.name, stem(parameter.name)) and (
            columns is None or column in columns
        ):
            by_name.setdefault(parameter.name, []).append(entry)
    having = {entries[entry][0] for members in by_name.values() for entry in members}
    if columns is None and not having:
        raise ValueError(f"{argument}= names {name!r}, which is no item's parameter.")
    if lacking := sorted(set(columns or ()) - having):
        raise ValueError(f"{argument}= names {name!r} of the columns {lacking}, which have none.")
    return list(by_name.values())
