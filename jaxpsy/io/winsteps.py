"""Winsteps's item file (IFILE) in its text form."""

import re

import numpy as np
import pyarrow as pa

from jaxpsy.errors import InputError
from jaxpsy.io.table import Table, check_names

_HEADER = re.compile(r"^; *ENTRY +MEASURE .*$", re.MULTILINE)


def item_file(text: str, source: str) -> Table | None:
    """The table under a line that starts ";ENTRY MEASURE"; None if there is no such line.

    Blanks part the cells, except in the last, which is the item's label. A semicolon starts the
    line of an item with no ordinary measure, which its status says too.
    """
    if not (header := _HEADER.search(text, 0, 100_000)):
        return None
    names, first = header[0][1:].split(), text.count("\n", 0, header.end()) + 1
    check_names(names, f"{source}, line {first}")
    rows = {}
    for number, line in enumerate(text[header.end() :].split("\n"), first):
        if cells := line.removeprefix(";").strip().split(maxsplit=len(names) - 1):
            if len(cells) < len(names) - (names[-1] == "NAME"):
                raise InputError(
                    f"{source}, line {number} has {len(cells)} cells for Winsteps's {len(names)} "
                    "columns. Is the file cut short? If cells run together, write it with CSV=Yes."
                )
            rows[number] = [*cells, ""]
    columns = [
        pa.chunked_array([[cells[at] for cells in rows.values()]], pa.string())
        for at in range(len(names))
    ]
    return Table(tuple(names), columns, source, typed=False, lines=np.array(list(rows)))
