"""One live response as its item's category."""

from typing import Any

from jaxpsy.api.bank.items import Item
from jaxpsy.api.notes import listing
from jaxpsy.api.responses import codings_of
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_value, choice, comparable, is_several, values_of


def category_of(item: Item, response: Any) -> int:
    """Read a response as a cell of a response file is read."""
    value = None if is_several(response) else cell_value(response)
    coding = codings_of([item])[item.name]
    if coding.right_or_wrong:
        return _marked(item, None if value is None else choice(value), response)
    meanings = {code: code for code in item.codes} | coding.merged
    for code, meant in meanings.items():
        own = cell_value(code)
        if value is not None and own is not None and comparable(own) == comparable(value):
            return item.codes.index(meant)
    raise InputError(
        f"Item '{item.name}' has no answer {response!r:.40}. Give one of its codes: "
        f"{listing(item.codes)}."
    )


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
