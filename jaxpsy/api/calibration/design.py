"""Whether the answers put every item and group on one scale; and the items that differ by group."""

import dataclasses
from collections.abc import Sequence
from itertools import compress
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.items import family
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.joins import positions_named
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.responses.coding import keeps_every_category
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.connections import separate_parts
from jaxpsy.core.irt.people import Copies
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value

Counts = Annotated[np.ndarray, "groups items categories"]


def warn_if_disconnected(data: Responses, passes: Passes, notes: Notes) -> Sequence[np.ndarray]:
    """The items of each part that shares no person with the others."""
    parts = separate_parts(passes, passes.head(512), data.counts.sum(axis=1) > 0)
    if len(parts) > 1:
        named = "; ".join(f"({listing((data.items[k] for k in part), 6)})" for part in parts)
        notes.warn(
            f"The items fall into separate parts that share no person: {named}. Only the "
            "assumption that each part's people come from one population puts them on one scale, "
            "and nothing shows how they correlate. Unless people were assigned at random, add "
            "common items, or calibrate the parts apart."
        )
    return parts


def apart(
    parts: Sequence[np.ndarray], structure: Structure
) -> Annotated[np.ndarray, "pairs"] | None:
    """The pairs of traits that no chain of people connects, if there are any."""
    count = structure.population_traits
    linked = np.eye(len(structure.traits), dtype=bool)
    for part in parts:
        own = np.asarray(linked[[t for k in part for t in structure.of_item[k]]].any(axis=0))
        linked |= own & own[:, None]
    pairs = ~linked[np.tril_indices(count, -1)]
    return pairs if len(parts) > 1 and pairs.any() else None


def positions_of(wanted: Any, names: Sequence[str], option: str) -> list[int]:
    """Where the items that an option lists stand."""
    listed = [wanted] if isinstance(wanted, str) else wanted
    return positions_named(listed, names, option, "the items to calibrate")


def require_common_items(
    counts: Counts,
    freed: Sequence[int],
    anchors: np.ndarray,
    traits: np.ndarray,
    groups: Sequence[Value],
) -> None:
    """On each trait, every group must be linked to the reference or to fixed items."""
    seen = counts.sum(axis=2) > 0
    seen[:, list(freed)] = False
    for trait in np.unique(traits):
        own = seen & (traits == trait)
        if not own.any():
            raise InputError(
                "differ= (--differ) frees every item of a trait, so nothing puts the groups on "
                "one scale. Leave some items in common."
            )
        linked = (own & anchors).any(axis=1) if (own & anchors).any() else np.arange(len(own)) == 0
        for _ in groups:
            linked = linked | own[:, own[linked].any(axis=0)].any(axis=1)
        if not linked.all():
            apart, rest = (listing(compress(groups, side)) for side in (~linked, linked))
            raise InputError(
                f"The groups {apart} share no item{' of a trait' * bool(traits.any())} with {rest}"
                f"{', apart from those that differ' * bool(freed)}, so their means can't be "
                "compared. Add common items, or calibrate those groups apart."
            )


def with_copies(
    data: Responses,
    counts: Counts,
    freed: Sequence[int],
    groups: Sequence[Value],
    spec: Specification,
    notes: Notes,
) -> tuple[Responses, Copies]:
    """An item for each group that answered a freed one. The first keeps its place."""
    column, group = list(range(len(data.items))), [-1] * len(data.items)
    for k in freed:
        name, codes, seen = data.items[k], data.codings[k].codes, counts[:, k].sum(axis=1) > 0
        if spec.held(name) is not None:
            raise InputError(f"'{name}' is fixed, so it can't differ by group. Choose one.")
        unchosen = seen[:, None] & (counts[:, k, : len(codes)] == 0)
        if keeps_every_category(family(spec.model_of(name)), codes):
            unchosen &= np.count_nonzero(counts[:, k], axis=1)[:, None] < 2
        for at, category in np.argwhere(unchosen)[:1]:
            raise InputError(
                f"Nobody in the group {groups[at]} chose {codes[category]} for '{name}', so that "
                "group can't have parameters of its own. Merge the category with its neighbour, "
                "or leave the item out of differ= (--differ)."
            )
        group[k], *others = np.flatnonzero(seen).tolist()
        column, group = column + [k] * len(others), group + others
        if not seen.all():
            absent = listing(compress(groups, ~seen))
            notes.warn(
                f"Nobody in {absent} answered '{name}', so it is as in {groups[group[k]]} there."
            )
    own = np.where(np.array(group)[:, None] < 0, counts.sum(axis=0)[column], counts[group, column])
    items, codings = tuple(data.items[k] for k in column), tuple(data.codings[k] for k in column)
    copies = Copies(np.array(column), np.array(group))
    return dataclasses.replace(data, items=items, codings=codings, counts=own), copies
