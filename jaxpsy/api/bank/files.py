"""Banks from files and back."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpsy.api.bank import document as bank_json
from jaxpsy.api.bank import tables as bank_tables
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.item_table import to_table
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item
from jaxpsy.api.notes import Notes, placed
from jaxpsy.api.tables import as_table
from jaxpsy.core.irt import ItemModel
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.io import json_files, vendor_banks
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.output import FilePath
from jaxpsy.io.reader import file_kind, read_source
from jaxpsy.io.source import open_source, read_text
from jaxpsy.io.typed_files import table_from_json


def save_bank(bank: BankContents, path: FilePath, inputs: Iterable[object] = ()) -> None:
    """Write a bank atomically: as JSON, or as a table in the format that the extension names."""
    if str(path).lower().endswith(".json"):
        json_files.write_json(bank_json.to_document(bank), path, inputs)
    else:
        from jaxpsy.io.writers import write_table

        write_table(to_table(bank), path, inputs)


def read_contents(
    path: Any, D: float | None, model: str | None, custom: Mapping[str, ItemModel]
) -> BankContents:
    """What a frame, or a file of any kind, says of a bank."""
    if not isinstance(path, str | os.PathLike):
        return bank_tables.from_table(as_table(path), D, model, custom)
    with open_source(path) as source:
        kind = file_kind(source)
        if kind == "json":
            document = json_files.parse_json(read_text(source), source.name)
            if bank_json.is_saved(document):
                return bank_json.from_document(document, source.name, custom)
            table = table_from_json(document, source)
        else:
            if kind == "text" and (read := vendor_banks.vendor_reader(text := read_text(source))):
                return _from_vendor(read(text, source.name), source.name, D)
            (table,) = read_source(source, ReadOptions())
    return bank_tables.from_table(table, D, model, custom)


def _from_vendor(found: vendor_banks.VendorBank, source: str, D: float | None) -> BankContents:
    scale = found.D or bank_tables.required_scale(D, f"{source}, a {found.program} file,")
    traits = list(dict.fromkeys(record.trait for record in found.items))
    items = []
    for place, name, model, parameters, se, trait in found.items:
        dimension = f"F{trait + 1}" if len(traits) > 1 else DEFAULT_TRAIT
        with placed(place):
            items.append(Item(name, model, parameters, scale, dimension, se=se))
    population = Population()
    with placed(source):
        if found.mean is not None and found.cov is not None and traits:
            if max(traits) >= len(found.mean):
                raise InputError("the items have more factors than the group.")
            population = Population(found.mean[traits], cov=found.cov[np.ix_(traits, traits)])
        bank = BankContents(tuple(items), population)
    for caution in found.cautions:
        Notes().warn(caution)
    return bank
