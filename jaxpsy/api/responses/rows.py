"""Any data as rows of people: one table, or parts that are never held all at once."""

import os
from typing import Any

from jaxpsy.api.notes import Notes
from jaxpsy.api.scale.parts import in_parts_if_dask
from jaxpsy.api.tables import Table, as_table
from jaxpsy.errors import InputError
from jaxpsy.io.answer_strings import split_strings, strings_column
from jaxpsy.io.cells import is_several
from jaxpsy.io.long import evident_long_columns, widen
from jaxpsy.io.parts import Parts


def opened(data: Any) -> Any:
    """A large file or a Dask collection as `Parts`, a small file as a table; the rest as it is."""
    if not isinstance(data, str | os.PathLike):
        return in_parts_if_dask(data)
    from jaxpsy.api.scale.stream import open_file

    return open_file(data)


def wide_table(data: Any, id: Any, notes: Notes) -> Table:
    """The table with a row a person, or the head of `Parts`."""
    if isinstance(data, Parts) and is_several(id):
        raise InputError("For a Dask collection or a large file, id= must name a column.")
    table = data.head if isinstance(data, Parts) else as_table(data)
    if len(table) and (long := evident_long_columns(table)):
        table = widen(table, *long)
    elif len(table) and (strings := strings_column(table)):
        table = split_strings(table, strings)
    notes.extend(table.notes)
    if not len(table):
        raise InputError(f"There are no rows of answers in {table.source}.")
    return table
