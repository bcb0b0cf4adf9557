"""Banks from files and back."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsy.api.bank import document as bank_json
from jaxpsy.api.bank import tables as bank_tables
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item
from jaxpsy.api.notes import Notes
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

__all__ = ["read_bank"]


def read_bank(
    path_or_frame: Any,
    *,
    D: float | None = None,
    population: Population | None = None,
    model: str | None = None,
    models: Iterable[ItemModel] = (),
) -> Bank:
    """Read a bank that jaxpsy saved, a table of parameters, or another program's file.

    Args:
        path_or_frame: jaxpsy's JSON; a table with one row an item, as a path or a frame;
            flexMIRT's `-prm.txt`; or PARSCALE's or BILOG-MG's `.PAR`.
        D: The scaling constant, where the source neither records nor implies one.
        population: Replaces the source's own, which is standard normal if it has none.
        model: "GRM" or "GPCM", for a table's items that have thresholds but name no model.
        models: The custom models that the bank's items name.

    Raises:
        InputError: The source is damaged or ambiguous, or holds an impossible value.
    """
    models = [models] if isinstance(models, ItemModel) else models
    custom = {one.name: one for one in models}
    if isinstance(path_or_frame, Bank):
        bank = path_or_frame
    elif isinstance(path_or_frame, str | os.PathLike):
        bank = _from_file(path_or_frame, D, model, custom)
    else:
        bank = bank_tables.from_table(as_table(path_or_frame), D, model, custom)
    if D is not None:
        _check_agreement(bank, D)
    return bank if population is None else replace(bank, population=population)


def save_bank(bank: Bank, path: FilePath, inputs: Iterable[object] = ()) -> None:
    """Write a bank atomically: as JSON, or as a table in the format that the extension names."""
    if str(path).lower().endswith(".json"):
        json_files.write_json(bank_json.to_document(bank), path, inputs)
    else:
        from jaxpsy.io.writers import write_table

        write_table(bank_tables.to_table(bank), path, inputs)


def _from_file(
    path: FilePath, D: float | None, model: str | None, custom: Mapping[str, ItemModel]
) -> Bank:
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


def _from_vendor(found: vendor_banks.VendorBank, source: str, D: float | None) -> Bank:
    scale = found.D or bank_tables.required_scale(D, f"{source}, a {found.program} file,")
    traits = list(dict.fromkeys(record.trait for record in found.items))
    items = []
    for place, name, model, parameters, se, trait in found.items:
        dimension = f"F{trait + 1}" if len(traits) > 1 else DEFAULT_TRAIT
        with bank_json.placed(place):
            items.append(Item(name, model, parameters, scale, dimension, se=se))
    population = Population()
    with bank_json.placed(source):
        if found.mean is not None and found.cov is not None and traits:
            if max(traits) >= len(found.mean):
                raise InputError("the items have more factors than the group.")
            population = Population(found.mean[traits], cov=found.cov[np.ix_(traits, traits)])
        bank = Bank(tuple(items), population)
    for caution in found.cautions:
        Notes().warn(caution)
    return bank


def _check_agreement(bank: Bank, D: float) -> None:
    for item in bank.items:
        if isinstance(item.model, str) and item.D != D:
            raise InputError(
                f"D= (--D) is {D}, but the bank itself has D = {item.D:g} for '{item.name}'. "
                "Leave the option out: it is only for files that don't say."
            )
