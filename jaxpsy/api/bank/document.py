"""The bank's own format: a JSON document that keeps everything."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.attributes import plain_value
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item, model_name
from jaxpsy.api.notes import placed
from jaxpsy.core.irt import Family
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.io import limits

FORMAT = "jaxpsy bank"
FORMAT_VERSION = 1
_NUMBER = (int, float)
_REQUIRED = object()


def to_document(bank: BankContents) -> dict[str, Any]:
    """A bank in the types that `write_json` takes."""
    cov = bank.parameter_cov
    population = bank.population
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "population": {"traits": bank.traits, "mean": population.mean, "cov": population.cov},
        "items": [_item_record(item) for item in bank.items],
        "parameter_cov": None if cov is None else {"labels": list(cov.index), "matrix": cov.values},
    }


def _item_record(item: Item) -> dict[str, Any]:
    return {
        "name": item.name,
        "model": model_name(item.model),
        **({"custom": True} if isinstance(item.model, Family) else {}),
        "dimension": item.dimension,
        "D": item.D,
        "parameters": item.parameters,
        "se": item.se,
        "codes": item.codes,
        **({"declared": item.declared} if item.declared else {}),
        "key": item.key,
        **({"attributes": _attributes(item)} if item.attributes else {}),
    }


def _attributes(item: Item) -> dict[str, Any]:
    return {name: plain_value(value) for name, value in item.attributes.items()}


def is_saved(document: Any) -> bool:
    """Whether a document is one of jaxpsy's own, and not a table in JSON."""
    return isinstance(document, dict) and not {"format_version", "items"}.isdisjoint(document)


def from_document(
    document: dict[str, Any], source: str, custom: Mapping[str, Family]
) -> BankContents:
    """The bank in a document, every part of which is checked."""
    with placed(source):
        version = _member(document, "format_version", _NUMBER)
        if (kind := document.get("format", FORMAT)) != FORMAT:
            raise InputError(f"this is a {kind!r} file, where a bank is needed.")
        if version != FORMAT_VERSION:
            raise InputError(
                f"its format version is {version}, and this jaxpsy reads {FORMAT_VERSION}."
                + " A newer one wrote it: upgrade jaxpsy." * (version > FORMAT_VERSION)
            )
        records = _member(document, "items", list, of=dict)
        bank = BankContents(
            tuple(_item(record, at, custom) for at, record in enumerate(records, 1))
        )
        population = _population(_member(document, "population", dict), bank.traits)
        cov = _member(document, "parameter_cov", dict, default=None)
        return BankContents(bank.items, population, None if cov is None else _covariance(cov))


def _member(
    record: dict[str, Any], name: str, kind: Any, *, of: Any = None, default: Any = _REQUIRED
) -> Any:
    """A record's member, which must be of `kind`, with any entries of the kind `of`."""
    value: Any = record.get(name)
    if value is None and default is not _REQUIRED:
        return default
    fits = isinstance(value, kind) and (kind is bool or not isinstance(value, bool))
    if fits and of:
        entries = value.values() if isinstance(value, dict) else value
        fits = all(isinstance(entry, of) and not isinstance(entry, bool) for entry in entries)
    if not fits:
        state = "missing" if value is None else f"damaged ({str(value)[:80]})"
        raise InputError(f"'{name}' is {state}. Restore the file, or save the bank again.")
    return value


def _item(record: dict[str, Any], number: int, custom: Mapping[str, Family]) -> Item:
    with placed(f"item {record.get('name', number)!r}"):
        name, model = _member(record, "name", str), _member(record, "model", str)
        if _member(record, "custom", bool, default=False):
            if model not in custom:
                raise InputError(
                    f"it has the custom model '{model}', whose function no file can hold. "
                    "Open the bank in Python with jp.read_bank(path, models=[the_model])."
                )
            model = custom[model]
        parameters = _member(record, "parameters", dict, of=_NUMBER)
        if len(parameters) > 2 * limits.CATEGORIES:
            raise InputError(f"it has more categories than the limit of {limits.CATEGORIES}.")
        scale = _member(record, "D", _NUMBER)
        dimension = _member(record, "dimension", str, default=DEFAULT_TRAIT)
        codes = _member(record, "codes", list, of=(*_NUMBER, str), default=())
        key = _member(record, "key", list, of=str, default=None)
        se = _member(record, "se", dict, of=(*_NUMBER, type(None)), default={})
        se = dict(zip(se, _array(list(se.values()), "se", (len(se),)).tolist(), strict=True))
        further = {
            "attributes": _member(record, "attributes", dict, default={}),
            "declared": _member(record, "declared", list, of=(*_NUMBER, str), default=()),
        }
    key = tuple(key) if key else None
    return Item(name, model, parameters, scale, dimension, codes, key, se, **further)


def _array(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"'{name}' is damaged: it must hold only numbers.") from None
    if array.shape != shape and (array.size or all(shape)):
        raise InputError(f"'{name}' is damaged: its shape is {array.shape}, and not {shape}.")
    return array.reshape(shape)


def _population(record: dict[str, Any], traits: tuple[str, ...]) -> Population:
    with placed("population"):
        names = _member(record, "traits", list, of=str)
        if absent := [trait for trait in traits if trait not in names]:
            raise InputError(f"it lacks the trait '{absent[0]}', which some items measure.")
        mean = _array(_member(record, "mean", list), "mean", (len(names),))
        cov = _array(_member(record, "cov", list), "cov", (len(names), len(names)))
    order = [names.index(trait) for trait in traits]
    return Population(mean[order], cov=cov[np.ix_(order, order)])


def _covariance(record: dict[str, Any]) -> pd.DataFrame:
    with placed("parameter_cov"):
        labels = _member(record, "labels", list, of=list)
        if any(list(map(type, label)) != [str, str] for label in labels):
            raise InputError("'labels' is damaged: each must be an item and a parameter.")
        matrix = _array(_member(record, "matrix", list), "matrix", (len(labels), len(labels)))
    index = pd.MultiIndex.from_tuples(map(tuple, labels), names=["item", "parameter"])
    return pd.DataFrame(matrix, index, index)
