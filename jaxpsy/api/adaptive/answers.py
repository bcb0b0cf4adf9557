"""One live response as its item's category."""

from typing import Any

from jaxpsy.api.bank.items import Item
from jaxpsy.api.notes import listing
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_value, choice, comparable, is_several, values_of


def category_of(item: Item, response: Any) -> int:
    """Read a response as a cell of a response file is read."""
    value = None if is_several(response) else cell_value(response)
    if item.key is not None:
        return _marked(item, None if value is None else choice(value), response)
    codes = [cell_value(code) for code in item.codes]
    known = [None if code is None else comparable(code) for code in codes]
    if value is None or comparable(value) not in known:
        raise InputError(
            f"Item '{item.name}' has no answer {response!r:.40}. Give one of its codes: "
            f"{listing(item.codes)}."
        )
    return known.index(comparable(value))


def _marked(item: Item, given: str | None, response: Any) -> int:
    # The message may reach the person being tested, so it keeps the key to itself.
    right = set(map(choice, values_of(item.key)))
    numbered = {entry.isdigit() for entry in right}
    if given in ("0", "1") and True not in numbered:
        return int(given)
    if given is None or (given.isalnum() and given.isdigit() not in numbered):
        kind = "number" if True in numbered else "letter or word, or 0 or 1 if already scored"
        raise InputError(
            f"Item '{item.name}' has no answer {response!r:.40}. Give the choice's {kind}."
        )
    return int(given in right)
