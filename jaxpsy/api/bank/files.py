"""Banks from files and back."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from jaxpsy.api.bank import document as bank_json
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes
from jaxpsy.api.tables import as_table
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.irt import Family
from jaxpsy.errors import InputError
from jaxpsy.io import json_files
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.output import FilePath
from jaxpsy.io.reader import file_kind, read_source
from jaxpsy.io.source import open_source, read_text


def save_bank(bank: BankContents, path: FilePath, inputs: Iterable[object] = ()) -> None:
    """Write a bank atomically: as JSON, or as a table in the format that the extension names."""
    if str(path).lower().endswith(".json"):
        json_files.write_json(bank_json.to_document(bank), path, inputs)
    else:
        from jaxpsy.api.bank.item_table import to_table
        from jaxpsy.api.bank.other_columns import with_attribute_columns
        from jaxpsy.io.writers import write_table

        if bank.groups is not None or bank.histogram is not None:
            raise InputError(
                f"{path} can't hold the bank's groups or histogram. Save it as .json; or save "
                "bank.for_group(...), or bank.to_frame()."
            )
        if bank._history:
            raise InputError(
                f"{path} can't hold the pool's history. Save it as .json; or save bank.to_frame() "
                "and bank.history."
            )
        write_table(with_attribute_columns(to_table(bank), bank), path, inputs)


def check_unused(source: str, **of_tables: Any) -> None:
    """The options that say how to read a table, for a bank that is none."""
    if of_tables.pop("steps", None) is not None:
        from jaxpsy.api.bank.winsteps import not_winsteps

        raise not_winsteps(source)
    options = {f"{name}= (--{name})": value for name, value in of_tables.items()}
    warn_unused(Notes(), f"{source} is no table, and says what its items are", options)


def read_contents(
    data: Any, D: float | None, custom: Mapping[str, Family], **of_tables: Any
) -> BankContents:
    """What a frame, or a file of any kind, says of a bank. `of_tables` are the other `Hints`."""
    if isinstance(data, str | os.PathLike):
        with open_source(data) as source:
            kind = file_kind(source)
            text = read_text(source) if kind in ("json", "text") else ""
            if kind == "json":
                document = json_files.parse_json(text, source.name)
                if bank_json.is_saved(document):
                    check_unused(source.name, **of_tables)
                    return bank_json.from_document(document, source.name, custom)
            from jaxpsy.api.bank.other_programs import from_vendor
            from jaxpsy.io import vendor_banks, winsteps

            if kind == "text" and (read := vendor_banks.vendor_reader(text)):
                check_unused(source.name, **of_tables)
                return from_vendor(read(text, source.name), source.name, D)
            if (data := winsteps.item_file(text, source.name)) is None:
                (data,) = read_source(source, ReadOptions())
    from jaxpsy.api.bank.other_columns import Hints, bank_from_table

    return bank_from_table(as_table(data), Hints(D, custom=custom, **of_tables))
