"""A pool that lasts: new estimates join it, and every item keeps its history."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import Item, model_name
from jaxpsy.api.notes import Notes, listing
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text

B = TypeVar("B", bound=BankContents)

_FIRST_COLUMNS = ("item", "label", "event", "model")


class Addition(NamedTuple):
    """What a calibration or a link brings to a pool.

    Attributes:
        bank: Its items, on the scale that its anchors set.
        anchors: By their names in that bank, the anchors as the pool should have them.
        aliases: The pool's names of items that the bank names otherwise.
        evidence: By item, further figures for its history.
    """

    bank: BankContents
    anchors: Mapping[str, Item]
    aliases: Mapping[str, str]
    evidence: Mapping[str, Mapping[str, Any]]
    converged: bool


def updated(pool: B, source: Any, label: Any) -> B:
    if not hasattr(source, "_addition"):
        raise InputError(
            "A pool is updated with a calibration that had fixed items, or with a link to it; "
            f"got a {type(source).__name__}."
        )
    addition: Addition = source._addition()
    label = _checked_label(pool, label)
    _check_scale(pool, addition)
    notes = Notes()
    if not addition.converged:
        notes.warn("The estimates that join the pool didn't converge, so they are rough.")
    if addition.bank.groups is not None and any(addition.bank.groups.items.values()):
        notes.warn("The pool takes the reference group's parameters of items that differ by group.")
    items = {item.name: item for item in pool}
    events = list(pool._history) or [_event(item, "", "banked") for item in pool]
    estimated = {}
    for item in addition.bank:
        name = addition.aliases.get(item.name, item.name)
        old = pool._by_name.get(name)
        attributes = {**({} if old is None else old.attributes), **item.attributes}
        if item.name in addition.anchors:
            items[name], event = replace(pool[name], attributes=attributes), "anchor"
            if items[name].key is None and item.key is not None:
                items[name] = replace(items[name], key=item.key, codes=item.codes)
        else:
            items[name] = _as_banked(item, name, old, attributes, notes)
            estimated[item.name], event = name, "new" if old is None else "recalibrated"
        events.append(
            _event(items[name], label, event) | dict(addition.evidence.get(item.name, {}))
        )
    kept = set(pool.names).difference(estimated.values())
    return replace(
        pool,
        items=tuple(items.values()),
        parameter_cov=_covariance(pool, kept, addition.bank, estimated),
        groups=pool.groups and pool.groups.select(kept, range(len(pool.traits))),
        record=(*pool.record, *addition.bank.record, {"step": "update", "label": label}),
        _history=tuple(events),
    )


def founded(bank: B, label: Any) -> B:
    """A first calibration's bank as a pool."""
    label = _checked_label(bank, label)
    return replace(bank, _history=tuple(_event(item, label, "new") for item in bank))


def history_frame(bank: BankContents) -> pd.DataFrame:
    frame = pd.DataFrame(bank._history)
    if frame.empty:
        return pd.DataFrame(columns=list(_FIRST_COLUMNS))
    if "flag" in frame:
        frame["flag"] = frame["flag"].fillna("")
    parameters = dict.fromkeys(name for item in bank for name in item.parameters if name in frame)
    first = [*_FIRST_COLUMNS, *parameters]
    return frame[[*first, *frame.columns.difference(first, sort=False)]]


def _checked_label(pool: BankContents, label: Any) -> str:
    used = dict.fromkeys(event["label"] for event in pool._history if event["label"])
    text = str(len(used) + 1) if label is None else cell_text(label)
    if not text or text in used:
        raise InputError(
            f"label= (--label) must name this update, and differ from the pool's earlier ones "
            f"({listing(used) or 'none'}); got {label!r}."
        )
    return text


def _check_scale(pool: BankContents, addition: Addition) -> None:
    remedy = "Calibrate with this pool as the fixed bank, or link the calibration to it."
    if not addition.anchors:
        raise InputError(f"The calibration had no fixed items, so its scale is its own. {remedy}")
    unlike = [old.name for old in addition.anchors.values() if not _is_in(old, pool)]
    if unlike:
        raise InputError(
            f"The anchors {listing(unlike)} aren't in the pool with the values that set the "
            f"scale, so that scale is another. {remedy}"
        )
    if strange := set(addition.bank.traits).difference(pool.traits):
        raise InputError(
            f"The pool has no trait {listing(sorted(strange))}, only {listing(pool.traits)}."
        )


def _is_in(item: Item, pool: BankContents) -> bool:
    if (own := pool._by_name.get(item.name)) is None or list(own.parameters) != list(
        item.parameters
    ):
        return False
    ours, theirs = (
        [one.D, *one.parameters.values(), *one.loadings.values()] for one in (own, item)
    )
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def _as_banked(
    item: Item, name: str, old: Item | None, attributes: Mapping[str, Any], notes: Notes
) -> Item:
    points = item.points
    if old is not None and old.points and not points:
        if old.codes == item.codes:
            points = old.points
        else:
            notes.warn(f"'{name}' has other categories than before, and so loses its points.")
    return replace(item, name=name, attributes=attributes, points=points)


def _event(item: Item, label: str, event: str) -> dict[str, Any]:
    errors = {f"se_{name}": se for name, se in item.se.items() if math.isfinite(se)}
    first = dict(
        zip(_FIRST_COLUMNS, (item.name, label, event, model_name(item.model)), strict=True)
    )
    return first | dict(item.parameters) | errors


def _covariance(
    pool: BankContents, kept: Collection[str], bank: BankContents, estimated: Mapping[str, str]
) -> pd.DataFrame | None:
    """Estimates from different samples count as independent."""
    blocks: list[tuple[Sequence[Any], np.ndarray]] = []
    for source, names in ((pool, {name: name for name in kept}), (bank, estimated)):
        if (cov := source.parameter_cov) is not None:
            rows = [row for row, (item, _) in enumerate(cov.index) if item in names]
            labels = [(names[item], parameter) for item, parameter in cov.index[rows]]
            blocks.append((labels, cov.to_numpy()[np.ix_(rows, rows)]))
    labels = [label for own, _ in blocks for label in own]
    if not labels:
        return None
    from scipy.linalg import block_diag

    index = pd.MultiIndex.from_tuples(labels, names=["item", "parameter"])
    return pd.DataFrame(block_diag(*(block for own, block in blocks if own)), index, index)
