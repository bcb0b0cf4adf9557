"""Long data, with one row for each answer, to one row for each person."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpsy.deferred import pa, pc
from jaxpsy.errors import InputError, warn
from jaxpsy.io import limits
from jaxpsy.io.cells import (
    MISSING_MARKS,
    bare,
    cell_text,
    folded,
    look_alikes,
    names_a_person,
    names_an_id,
)
from jaxpsy.io.columns import arrow_column, as_text, is_text
from jaxpsy.io.table import Table, check_width

_ITEM = {"item", "itemid", "itemname", "itemno", "itemcode", "question", "questionid", "variable"}
_RESPONSE = {"response", "resp", "answer", "score", "itemscore", "value", "correct", "rating"}
_WAREHOUSE = ("id", "item", "resp")  # the Item Response Warehouse's, among any number of others
_OCCASIONS = ("wave", "rater", "occasion", "attempt", "trial", "session")
_FIRST_PEOPLE = 100


def evident_long_columns(table: Table) -> tuple[int, int, int] | None:
    """The person, item and response columns, if the headers leave no doubt that it is long."""
    if table.named and set(_WAREHOUSE) <= set(table.names):
        person, item, response = map(table.names.index, _WAREHOUSE)
        return person, item, response
    if not table.named or len(table.names) > 30:
        return None
    positions = range(len(table.names))
    items = [at for at in positions if bare(table.names[at]) in _ITEM]
    responses = [at for at in positions if bare(table.names[at]) in _RESPONSE]
    if not (items and responses):
        return None
    others = [at for at in positions if at not in items + responses]
    people = [at for at in others if names_a_person(table.names[at])]
    people = people or [at for at in others if names_an_id(table.names[at])] or others
    if not people:
        return None
    if len(people) == len(items) == len(responses) == 1:
        return people[0], items[0], responses[0]
    raise InputError(
        f"{table.source} looks like long data, but several columns could be the person, the item "
        "or the response. Name the three with read_table's long= (--long)."
    )


def long_columns(table: Table, given: bool | Sequence[str]) -> tuple[int, int, int]:
    """The positions of the person, item and response columns that `long=` means."""
    if isinstance(given, bool):
        if found := evident_long_columns(table) or (len(table.names) == 3 and (0, 1, 2)):
            return found
        given = ()
    wanted = [folded(name) for name in (given.split(",") if isinstance(given, str) else given)]
    known = [folded(name) for name in table.names]
    if len(wanted) != 3 or len(set(wanted) & set(known)) != 3:
        raise InputError(
            "long= (--long) takes the names of the person, item and response columns. "
            f"{table.source} has {', '.join(table.names[:20])}."
        )
    person, item, response = map(known.index, wanted)
    return person, item, response


@dataclass(frozen=True, eq=False)
class LongColumns(Sequence["pa.ChunkedArray"]):
    """The ids, a column for each item, which is only built when it is asked for, and the rest.

    Attributes:
        people: The ids.
        answers: A SciPy CSR array of people by items. It numbers the labels from 1.
        labels: The distinct responses.
        about: The columns that have one value for each person.
    """

    people: pa.Array
    answers: Any
    labels: pa.Array
    source: str
    about: tuple[pa.ChunkedArray, ...] = ()

    def __len__(self) -> int:
        return 1 + self.answers.shape[1] + len(self.about)

    def __getitem__(self, position: Any) -> Any:
        position = range(len(self))[position]
        if isinstance(position, range):
            return [self[at] for at in position]
        if position == 0:
            return pa.chunked_array([self.people])
        people, items = self.answers.shape
        if position > items:
            return self.about[position - 1 - items]
        if people * items > limits.PIVOTED_CELLS:
            raise InputError(
                f"{self.source} has {people:,} people and {items:,} items, and the limit "
                f"for long data is {limits.PIVOTED_CELLS:,} pairs. Split it by person."
            )
        column = self.numbers(position).astype(np.min_scalar_type(-len(self.labels) - 1)) - 1
        indices = pa.array(column, mask=column < 0)
        return pa.chunked_array([pa.DictionaryArray.from_arrays(indices, self.labels)])

    def keeping(self, positions: Sequence[int]) -> LongColumns | None:
        """Those at some rising positions, if they include the ids and all the items."""
        start = 1 + self.answers.shape[1]
        if list(positions[:start]) != list(range(start)):
            return None
        return replace(self, about=tuple(self.about[at - start] for at in positions[start:]))

    def numbers(self, position: int) -> np.ndarray:
        """Each person's number in the column at a position from 1, or 0 for no answer."""
        by_item = self._by_item
        entries = slice(*by_item.indptr[position - 1 : position + 1])
        column = np.zeros(len(self.people), by_item.dtype)
        column[by_item.indices[entries]] = by_item.data[entries]
        return column

    @cached_property
    def _by_item(self) -> Any:
        return self.answers.tocsc()


def widen(table: Table, person: int, item: int, response: int) -> Table:
    """One row for each person and one column for each item, in order of first appearance.

    The other columns follow, if they have one value for each person.
    """
    from scipy.sparse import csr_array

    person_of, people = _numbered(table, person)
    item_of, labels = _numbered(table, item)
    names: dict[str, str] = {}
    spelled = [names.setdefault(folded(text), text) for text in map(cell_text, labels.to_pylist())]
    number = {name: at for at, name in enumerate(names.values())}
    item_of = np.array([number[name] for name in spelled], np.int32)[item_of]
    check_width(len(names), table.source)
    answer_of, labels = _encoded(table, response)
    numbers = (answer_of + 1).astype(np.min_scalar_type(len(labels)))
    del answer_of
    pa.default_memory_pool().release_unused()
    answers = csr_array((numbers, (person_of, item_of)), shape=(len(people), len(names)))
    if answers.nnz < len(table):
        raise _answered_twice(table, person_of, item_of, people, list(number))

    id_name = table.names[person] if names_a_person(table.names[person]) else "id"
    id_name = "person_id" if id_name in number or id_name in _others(table, person) else id_name
    about, left_out = _about_people(table, (person, item, response), person_of, people)
    for name in about.keys() & {id_name, *number}:
        del about[name]
        left_out[name] = f"an item of {table.source} has that name too. Rename the column."
    wide_names = (id_name, *number, *about)

    def locate(row: int, column: int) -> str:
        if column == 0 or column > len(number):
            first = int((person_of == row).argmax())
            return table.place(first, wide_names[column] if column else person)
        rows = np.flatnonzero((person_of == row) & (item_of == column - 1))
        place = table.place(int(rows[0]), response) if len(rows) else table.source
        return f"{place} (item '{wide_names[column]}')"

    note = f"Read {table.source} as long data: {len(people):,} people and {len(names):,} items."
    if left_out:
        note += f" Left out, as they aren't one value for each person: {', '.join(left_out)}."
    alike = _alike_people(people, table.place(column=person))
    value_labels = table.labels.get(table.names[response])
    return Table(
        wide_names,
        LongColumns(people, answers, labels, table.source, tuple(about.values())),
        table.source,
        (*table.notes, *alike, note),
        table.path,
        typed=table.typed,
        decimal=table.decimal,
        locate=locate,
        id_name=id_name,
        about=frozenset(about),
        labels=dict.fromkeys(number, value_labels) if value_labels else {},
        left_out=left_out,
    )


def _others(table: Table, position: int) -> list[str]:
    return [name for at, name in enumerate(table.names) if at != position]


def _about_people(
    table: Table, used: Sequence[int], person_of: np.ndarray, people: pa.Array
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
    """The columns in which each person has one value, blanks aside; and why the rest aren't."""
    about, left_out = {}, {}
    others = [at for at in range(len(table.names)) if at not in used]
    few = np.flatnonzero(person_of < _FIRST_PEOPLE) if others else None
    for at in others:
        name, column = table.names[at], arrow_column(table.columns[at])
        if pa.types.is_nested(column.type):
            left_out[name] = f"{table.place(column=at)} holds neither numbers nor text."
            continue
        # A few people show that response times vary, which spares numbering millions of them.
        for rows in (few, None):
            owners = person_of if rows is None else person_of[rows]
            numbers = _value_numbers(column if rows is None else column.take(rows))
            given = np.flatnonzero(numbers >= 0)
            chosen = np.full(len(people), -1)
            chosen[owners[given[::-1]]] = given[::-1]
            if len(unlike := given[numbers[given] != numbers[chosen[owners[given]]]]):
                row = int(unlike[0] if rows is None else rows[unlike[0]])
                left_out[name] = (
                    f"it isn't one value for each person: {table.place(row, at)} differs from an "
                    f"earlier row of '{people[person_of[row]]}'. Give each person one value."
                )
                break
        else:
            about[name] = column.take(pa.array(chosen, mask=chosen < 0))
    return about, left_out


def _value_numbers(column: pa.ChunkedArray) -> np.ndarray:
    """Each row's number among the distinct values, or -1 for a missing one."""
    numbers, values = _encoded(Table(("",), [column]), 0)
    if is_text(values):
        blank = pc.is_in(values, pa.array(MISSING_MARKS)).to_numpy(zero_copy_only=False)
    else:
        blank = pc.is_null(values, nan_is_null=True).to_numpy(zero_copy_only=False)
    return np.where(np.append(blank, True)[numbers], -1, numbers)


def _alike_people(people: pa.Array, place: str) -> list[str]:
    """Warn where one person's answers may have been split between two spellings of the id."""
    if not is_text(people):
        return []
    plain = pc.replace_substring(pc.utf8_lower(people), " ", "")
    if len(plain.unique()) == len(people) or not (text := look_alikes(place, people.to_pylist())):
        return []
    warn(text)
    return [text]


def _encoded(table: Table, position: int) -> tuple[np.ndarray, pa.Array]:
    """Each row's number among the column's distinct values, or -1 for none; and those values."""
    column = arrow_column(table.columns[position])
    try:
        if pa.types.is_dictionary(column.type):
            column = column.cast(pa.dictionary(pa.int32(), column.type.value_type))
        written = column.dictionary_encode().combine_chunks()
        # Only the distinct values are cleaned, which spares several copies of all the text.
        values = written.dictionary
        if is_text(values):
            values = pc.utf8_trim_whitespace(as_text(values))
            values = pc.if_else(pc.equal(values, ""), None, values)
        cleaned = values.dictionary_encode()
    except pa.ArrowException:
        raise InputError(
            f"{table.place(column=position)} holds neither numbers nor text."
        ) from None
    in_order = cleaned.indices.take(written.indices).dictionary_encode()
    return in_order.indices.fill_null(-1).to_numpy(), cleaned.dictionary.take(in_order.dictionary)


def _numbered(table: Table, position: int) -> tuple[np.ndarray, pa.Array]:
    numbers, values = _encoded(table, position)
    if (numbers < 0).any():
        raise InputError(
            f"{table.place(int(numbers.argmin()), position)} is empty. "
            "Each row of long data needs its person and its item."
        )
    return numbers, values


def _answered_twice(
    table: Table, person_of: np.ndarray, item_of: np.ndarray, people: pa.Array, items: list[str]
) -> InputError:
    pairs = person_of.astype(np.int64) * len(items) + item_of
    repeats = np.ones(len(pairs), bool)
    repeats[np.unique(pairs, return_index=True)[1]] = False
    second = int(repeats.argmax())
    first = int((pairs == pairs[second]).argmax())
    occasions = [
        name
        for name, column in zip(table.names, table.columns, strict=True)
        if bare(name) in _OCCASIONS and len(arrow_column(column).take([first, second]).unique()) > 1
    ]
    remedy = "Keep one."
    if occasions:
        remedy = f"Keep one value of '{occasions[0]}', or add it to the items' or people's names."
    return InputError(
        f"{table.place(second)}: person '{people[person_of[second]]}' answers item "
        f"'{items[item_of[second]]}' twice; the first answer is at "
        f"{table.place(first).removeprefix(table.source + ', ')}. {remedy}"
    )
