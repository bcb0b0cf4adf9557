"""A programme's responses: as they were written, and as its calibration takes them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.calibration.item_map import ItemMap
from jaxpsy.api.joins import join, positions_named, require_labels
from jaxpsy.api.notes import Unheard, counted, listing, suggestion
from jaxpsy.api.programme.settings import Settings
from jaxpsy.api.records import without_folders
from jaxpsy.api.responses.answer_keys import read_key
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.tables import Table, as_table, read_table
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, cell_text, cell_value, comparable, folded, is_several, values_of


def written_answers(settings: Settings) -> Table:
    """Messages call the file by its name alone, since the reports repeat some of them."""
    data = settings["data"]
    path = data["responses"]
    own = ("responses", "id", "missing", "items")
    reading = {name: value for name, value in data.items() if name not in own}
    table = wide_table(read_table(path, **reading), data.get("id"), Unheard())
    table = replace(table, source=path.name, notes=without_folders(table.notes, [path]))
    return table if "items" not in data else _named(table, list(map(cell_text, data["items"])))


def for_calibration(table: Table, settings: Settings, pool: Bank | None) -> Table:
    """Without the excluded columns, and without the codes that no model could fit."""
    items = settings["items"]
    about = ItemMap.of(items.get("map"), None)
    key = items.get("key") if about is None else about.key(items.get("key"))
    keys = {} if key is None else read_key(key, table.names)
    listed = list(keys) if isinstance(keys, Mapping) else []
    if about is not None:
        listed = _counting(about.table, table.names, settings["form"].get("scored"))
    names = list(dict.fromkeys([*table.names, *join(listed, table.names, "the items").spare]))
    excluded = [names[at] for at in positions_named(items.get("exclude", ()), names, "[items]")]
    absent = [name for name in names[len(table.names) :] if name not in excluded]
    if absent and not isinstance(settings["form"].get("scored"), list):
        raise InputError(
            f"{table.source} has no column for {listing(absent)}, which would be scored."
            f"{suggestion(absent[0], table.names)} Add or rename the column; or, for an item that "
            "wasn't on this form, list it under exclude in [items]."
        )
    table = table.without([at for at, name in enumerate(table.names) if name in excluded])
    if not isinstance(keys, Mapping):  # a key in the items' order has them all
        return table
    keyed = [name for name, right in keys.items() if right]
    keyed += [item.name for item in pool or () if item.key is not None]
    positions = {at for at, _ in join(dict.fromkeys(keyed), table.names, "the key").pairs}
    # The columns about people keep their values.
    others = [settings["data"].get("id"), *settings["groups"].get("columns", ())]
    positions |= {at for at, name in enumerate(table.names) if name in others}
    return _without_zeros(table, settings["form"].get("zero", ()), positions)


def _named(table: Table, items: Sequence[str]) -> Table:
    """A scanner's file has no header, so the programme names its answers in order."""
    answers = [at for at, name in enumerate(table.names) if name != "id"]
    if table.named and any(not table.names[at].startswith("item") for at in answers):
        raise InputError(f"{table.source} names its own columns, so leave items out of [data].")
    if len(set(items)) != len(items) or len(items) != len(answers):
        raise InputError(
            f"[data] items needs {counted(len(answers), 'different name')}, one for each answer in "
            f"{table.source}, and has {len(set(items)):,}."
        )
    names = dict(zip(answers, items, strict=True))
    renamed = tuple(names.get(at, name) for at, name in enumerate(table.names))
    key = table.key and {names[table.names.index(old)]: right for old, right in table.key.items()}
    return replace(table, names=renamed, named=True, frame=None, key=key)


def _counting(item_map: Table, columns: Sequence[str], scored: Any) -> list[str]:
    """The map's items, less those that an attribute says aren't scored."""
    names = require_labels(item_map, columns, "the item map").names
    frame = item_map.to_frame()
    counts = [bool(name) for name in names]
    for attribute, wanted in scored.items() if isinstance(scored, Mapping) else ():
        if attribute in frame:
            values = {
                folded(cell_text(one)) for one in (wanted if is_several(wanted) else [wanted])
            }
            cells = zip(counts, frame[attribute], strict=True)
            counts = [so_far and folded(cell_text(cell)) in values for so_far, cell in cells]
    return [name for name, does in zip(names, counts, strict=True) if does]


def _without_zeros(table: Table, zero: Any, kept: Collection[int]) -> Table:
    """A key makes such codes wrong. In a rubric, "off topic" is no category."""
    by_column = dict.fromkeys(range(len(table.names)), zero)
    if isinstance(zero, Mapping):
        positions = positions_named(zero, table.names, "[form] zero", "the columns")
        by_column = dict(zip(positions, zero.values(), strict=True))
    columns = list(table.columns)
    frame = table.to_frame()
    for at, given in by_column.items():
        # A 0 is its item's lowest category.
        codes: set[Value] = {comparable(code) for code in values_of(given) if code != 0}
        cells = frame.iloc[:, at]
        distinct = cells.dropna().unique() if codes and at not in kept else ()
        if len(distinct) > limits.CATEGORIES:  # such as ids
            continue
        if found := [cell for cell in distinct if comparable(cell_value(cell) or 0) in codes]:
            columns[at] = as_table(cells.mask(cells.isin(found)).to_frame()).columns[0]
    return replace(table, columns=columns, frame=None, matrix=None)
