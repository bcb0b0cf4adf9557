"""The bank's own format: a JSON document that keeps everything."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank import reporting_scale
from jaxpsy.api.bank.attributes import plain_value
from jaxpsy.api.bank.contents import BankContents, checked_population
from jaxpsy.api.bank.groups import Groups
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item, model_name
from jaxpsy.api.notes import placed
from jaxpsy.core.irt import Family
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.io import limits

FORMAT = "jaxpsy bank"
FORMAT_VERSION = 3
NUMBER = (int, float)
_REQUIRED = object()


def to_document(bank: BankContents) -> dict[str, Any]:
    """A bank in the types that `write_json` takes."""
    # What version 1 can hold is saved as that, so that earlier releases read it too.
    later = {
        "groups": bank.groups and _groups_record(bank.groups, bank.traits),
        "histogram": bank.histogram and bank.histogram._asdict(),
        "scale": bank.scale and reporting_scale.to_record(bank.scale),
    }
    later = {name: record for name, record in later.items() if record is not None}
    version = 2 if later or any(item.loadings or item.points for item in bank) else 1
    # A record changes no score, so an earlier release may pass over it.
    about = {"record": bank.record, "history": bank._history}
    return {
        "format": FORMAT,
        "format_version": 3 if bank._history else version,
        "population": _population_record(bank.population, bank.traits),
        "items": [_item_record(item) for item in bank.items],
        "parameter_cov": _covariance_record(bank.parameter_cov),
        **later,
        **{name: entries for name, entries in about.items() if entries},
    }


def _population_record(population: Population, traits: tuple[str, ...]) -> dict[str, Any]:
    return {"traits": traits, "mean": population.mean, "cov": population.cov}


def _covariance_record(cov: pd.DataFrame | None) -> dict[str, Any] | None:
    return None if cov is None else {"labels": list(cov.index), "matrix": cov.values}


def _groups_record(groups: Groups, traits: tuple[str, ...]) -> dict[str, Any]:
    each = [
        {
            "name": name,
            "population": _population_record(population, traits),
            "items": [_item_record(item) for item in groups.items.get(name, ())],
        }
        for name, population in groups.populations.items()
    ]
    return {"each": each, "parameter_cov": _covariance_record(groups.parameter_cov)}


def _item_record(item: Item) -> dict[str, Any]:
    return {
        "name": item.name,
        "model": model_name(item.model),
        **({"custom": True} if isinstance(item.model, Family) else {}),
        "dimension": item.dimension,
        "D": item.D,
        "parameters": item.parameters,
        **({"loadings": item.loadings} if item.loadings else {}),
        "se": item.se,
        "codes": item.codes,
        **({"declared": item.declared} if item.declared else {}),
        "key": item.key,
        **({"points": item.points} if item.points else {}),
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
        version = member(document, "format_version", NUMBER)
        if (kind := document.get("format", FORMAT)) != FORMAT:
            raise InputError(f"this is a {kind!r} file, where a bank is needed.")
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"its format version is {version}, and this jaxpsy reads 1 to {FORMAT_VERSION}."
                + " A newer one wrote it: upgrade jaxpsy." * (version > FORMAT_VERSION)
            )
        records = member(document, "items", list, of=dict)
        bank = BankContents(
            tuple(_item(record, at, custom) for at, record in enumerate(records, 1))
        )
        population = _population(member(document, "population", dict), bank.traits)
        groups, histogram, scale = (
            member(document, n, dict, default=None) for n in ("groups", "histogram", "scale")
        )
        return BankContents(
            bank.items,
            population,
            _covariance(document, ["item", "parameter"]),
            groups=None if groups is None else _groups(groups, bank, custom),
            histogram=None if histogram is None else _histogram(histogram, bank),
            scale=None if scale is None else reporting_scale.from_record(scale),
            record=tuple(member(document, "record", list, of=dict, default=())),
            _history=_history(document),
        )


def _history(document: dict[str, Any]) -> tuple[dict[str, Any], ...]:
    events = member(document, "history", list, of=dict, default=())
    with placed("history"):
        for event in events:
            for name in ("item", "label", "event", "model"):
                member(event, name, str)
    return tuple(events)


def _groups(record: dict[str, Any], bank: BankContents, custom: Mapping[str, Family]) -> Groups:
    populations, items = {}, {}
    for own in member(record, "each", list, of=dict):
        with placed(f"group {own.get('name')!r}"):
            name = member(own, "name", (*NUMBER, str))
            population = _population(member(own, "population", dict), bank.traits)
            populations[name] = checked_population(population, bank.traits)
            records = member(own, "items", list, of=dict, default=())
            items[name] = tuple(_item(one, at, custom) for at, one in enumerate(records, 1))
            for item in items[name]:
                if (item.traits, item.codes) != (bank[item.name].traits, bank[item.name].codes):
                    raise InputError(
                        f"its '{item.name}' has other traits or codes than the bank's."
                    )
    if len(populations) != len(record["each"]) or not populations:
        raise InputError("'groups' is damaged: it must name each group once.")
    return Groups(populations, items, _covariance(record, ["group", "item", "parameter"]))


def _histogram(record: dict[str, Any], bank: BankContents) -> Weights:
    with placed("histogram"):
        count = len(member(record, "theta", list))
        theta, share = (_array(member(record, n, list), n, (count,)) for n in Weights._fields)
        steps = np.diff(theta)
        even = count > 10 and steps[0] > 0 and np.allclose(steps, steps[0])
        if not (
            even and (share > 0).all() and np.isclose(share.sum(), 1) and len(bank.traits) == 1
        ):
            raise InputError(
                "it needs one trait, even nodes, and positive shares that add up to 1."
            )
    return Weights(theta, share)


def member(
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
        name, model = member(record, "name", str), member(record, "model", str)
        if member(record, "custom", bool, default=False):
            if model not in custom:
                raise InputError(
                    f"it has the custom model '{model}', whose function no file can hold. "
                    "Open the bank in Python with jp.read_bank(path, models=[the_model])."
                )
            model = custom[model]
        parameters = member(record, "parameters", dict, of=NUMBER)
        if len(parameters) > 2 * limits.CATEGORIES:
            raise InputError(f"it has more categories than the limit of {limits.CATEGORIES}.")
        scale = member(record, "D", NUMBER)
        dimension = member(record, "dimension", str, default=DEFAULT_TRAIT)
        codes = member(record, "codes", list, of=(*NUMBER, str), default=())
        key = member(record, "key", list, of=str, default=None)
        se = member(record, "se", dict, of=(*NUMBER, type(None)), default={})
        se = dict(zip(se, _array(list(se.values()), "se", (len(se),)).tolist(), strict=True))
        further = {
            "attributes": member(record, "attributes", dict, default={}),
            "declared": member(record, "declared", list, of=(*NUMBER, str), default=()),
            "loadings": member(record, "loadings", dict, of=NUMBER, default={}),
            "points": member(record, "points", list, of=NUMBER, default=()),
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
        names = member(record, "traits", list, of=str)
        if absent := [trait for trait in traits if trait not in names]:
            raise InputError(f"it lacks the trait '{absent[0]}', which some items measure.")
        mean = _array(member(record, "mean", list), "mean", (len(names),))
        cov = _array(member(record, "cov", list), "cov", (len(names), len(names)))
    order = [names.index(trait) for trait in traits]
    return Population(mean[order], cov=cov[np.ix_(order, order)])


def _covariance(owner: dict[str, Any], names: list[str]) -> pd.DataFrame | None:
    if (record := member(owner, "parameter_cov", dict, default=None)) is None:
        return None
    with placed("parameter_cov"):
        labels = member(record, "labels", list, of=list)
        if any(list(map(type, label)) != [str] * len(names) for label in labels):
            raise InputError("'labels' is damaged: each must be an item and a parameter.")
        matrix = _array(member(record, "matrix", list), "matrix", (len(labels), len(labels)))
    index = pd.MultiIndex.from_tuples(map(tuple, labels), names=names)
    return pd.DataFrame(matrix, index, index)
