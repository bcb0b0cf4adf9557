"""Which of a bank's items count."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.joins import positions_named
from jaxpsy.api.notes import Notes, listing
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, folded, is_several


def scored_names(bank: Bank, scored: Any, notes: Notes) -> list[str]:
    """In the bank's order."""
    if scored is None:
        return list(bank.names)
    if isinstance(scored, Mapping):
        chosen = set(range(len(bank)))
        for attribute, wanted in scored.items():
            chosen &= _having(bank, attribute, wanted if is_several(wanted) else [wanted], notes)
    else:
        names = [scored] if isinstance(scored, str) else list(scored)
        chosen = set(positions_named(names, bank.names, "scored= (--scored)"))
    if not chosen:
        raise InputError("scored= (--scored) leaves no item to score.")
    if others := [name for at, name in enumerate(bank.names) if at not in chosen]:
        notes.append(f"These items aren't scored: {listing(others, 30)}.")
    return [bank.names[at] for at in sorted(chosen)]


def _having(bank: Bank, attribute: str, wanted: Iterable[Any], notes: Notes) -> set[int]:
    if attribute not in (columns := bank.attributes):
        raise InputError(
            f"scored= (--scored) names the attribute '{attribute}', but the bank has "
            f"{listing(columns) or 'none'}."
        )
    values = [folded(cell_text(item.attributes.get(attribute))) for item in bank]
    if blank := [name for name, value in zip(bank.names, values, strict=True) if not value]:
        raise InputError(f"{listing(blank)} have no {attribute}, so it can't say if they count.")
    asked = {folded(cell_text(value)) for value in wanted}
    if unknown := sorted(asked.difference(values)):
        raise InputError(
            f"No item's {attribute} is {listing(unknown)}. The values are "
            f"{listing(dict.fromkeys(columns[attribute]))}."
        )
    for value in sorted(set(values) - asked):
        if near := difflib.get_close_matches(value, asked, n=1, cutoff=0.75):
            items = (name for name, own in zip(bank.names, values, strict=True) if own == value)
            notes.warn(
                f"{listing(items)} won't be scored, since their {attribute} is '{value}' and not "
                f"'{near[0]}'. If that is a slip, correct it."
            )
    return {at for at, value in enumerate(values) if value in asked}
