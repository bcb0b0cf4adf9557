"""Long data, with one row for each answer, to one row for each person."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpsy.deferred import pa, pc
from jaxpsy.errors import InputError, warn
from jaxpsy.io import limits
from jaxpsy.io.cells import bare, cell_text, folded, look_alikes, names_a_person, names_an_id
from jaxpsy.io.columns import arrow_column, as_text, is_text
from jaxpsy.io.table import Table, check_width

_ITEM = {"item", "itemid", "itemname", "itemno", "itemcode", "question", "questionid", "variable"}
_RESPONSE = {"response", "resp", "answer", "score", "itemscore", "value", "correct", "rating"}


def evident_long_columns(table: Table) -> tuple[int, int, int] | None:
    """The person, item and response columns, if the headers leave no doubt that it is long."""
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
    """The ids, and then a column for each item, which is only built when it is asked for.

    Attributes:
        people: The ids.
        answers: A SciPy CSR array of people by items. It numbers the labels from 1.
        labels: The distinct responses.
    """

    people: pa.Array
    answers: Any
    labels: pa.Array
    source: str

    def __len__(self) -> int:
        return 1 + self.answers.shape[1]

    def __getitem__(self, position: Any) -> Any:
        position = range(len(self))[position]
        if isinstance(position, range):
            return [self[at] for at in position]
        if position == 0:
            return pa.chunked_array([self.people])
        people, items = self.answers.shape
        if people * items > limits.PIVOTED_CELLS:
            raise InputError(
                f"{self.source} has {people:,} people and {items:,} items, and the limit "
                f"for long data is {limits.PIVOTED_CELLS:,} pairs. Split it by person."
            )
        column = self.numbers(position).astype(np.min_scalar_type(-len(self.labels) - 1)) - 1
        indices = pa.array(column, mask=column < 0)
        return pa.chunked_array([pa.DictionaryArray.from_arrays(indices, self.labels)])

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
    """One row for each person and one column for each item, in order of first appearance."""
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

    def locate(row: int, column: int) -> str:
        rows = np.flatnonzero((person_of == row) & ((item_of == column - 1) | (column == 0)))
        place = table.place(int(rows[0]), response if column else person) if len(rows) else ""
        return f"{place or table.source} (item '{list(number)[column - 1]}')" if column else place

    id_name = table.names[person] if names_a_person(table.names[person]) else "id"
    note = f"Read {table.source} as long data: {len(people):,} people and {len(names):,} items."
    alike = _alike_people(people, table.place(column=person))
    return Table(
        ("person_id" if id_name in number else id_name, *number),
        LongColumns(people, answers, labels, table.source),
        table.source,
        (*table.notes, *alike, note),
        table.path,
        typed=table.typed,
        decimal=table.decimal,
        locate=locate,
    )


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
    return InputError(
        f"{table.place(second)}: person '{people[person_of[second]]}' answers item "
        f"'{items[item_of[second]]}' twice; the first answer is at "
        f"{table.place(first).removeprefix(table.source + ', ')}. Keep one."
    )
