"""Reads a bank from a table with one row an item, under our headers or the customary ones."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.bank import loading_columns
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.item_table import codes_in, key_in
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item, loading_name
from jaxpsy.api.bank.points import points_in
from jaxpsy.api.bank.reporting_scale import Scale, from_record
from jaxpsy.api.bank.rows import CUSTOMARY, item_parameters
from jaxpsy.api.notes import listing, placed
from jaxpsy.api.tables import Table, match_names
from jaxpsy.core.irt import Family
from jaxpsy.core.irt.items.family import FAMILIES
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import MISSING_MARKS, bare, cell_text, folded
from jaxpsy.io.columns import arrow_column
from jaxpsy.io.json_files import parse_json

# Patterns of headers without case and punctuation, and the parameter that each stands for.
_PARAMETERS = {
    r"a(?:par|param|parameter)?|slope|alpha|discrim(?:ination)?|dscrmn": "a1",
    r"b(?:par|param|parameter)?|difficulty|diff|dffclt|location|threshold|measure": "b",
    r"c(?:par|param|parameter)?|g|guess(?:ing)?|pseudoguessing|gussng|(?:lower)?asymptote": "c",
    r"u|upper(?:asymptote)?": "u",
    r"d|intercept": "d",
    r"scaling(?:constant)?": "D",
    r"(?:b|threshold|step|difficulty|extrmt)0*([1-9][0-9]?)": r"b\1",
    r"(?:d|intercept)([0-9]{1,2})": r"d\1",
    r"(ak?[0-9]{1,2})": r"\1",
}
_LABELS = {
    "item": ("item", "itemid", "itemname", "items", "name", "id", "label", "question", "rownames"),
    "model": ("model", "irtmodel", "itemmodel", "itemtype"),
    "dimension": ("dimension", "trait", "factor"),
    "codes": ("codes",),
    "declared": ("declaredcodes",),
    "key": ("key", "answerkey"),
    "points": ("points",),
    "scale": ("reportingscale",),
}


def required_scale(D: float | None, source: str) -> float:
    """The user's D, for a source that has none."""
    if D is None:
        raise InputError(
            f"{source} doesn't record the scaling constant D, and a wrong guess would skew every "
            "score. Give it with jp.read_bank(..., D=) (--D): 1 for the logistic metric, or 1.7 "
            "for the normal one."
        )
    return D


def from_table(
    table: Table, D: float | None, model: str | None, custom: Mapping[str, Family]
) -> BankContents:
    """The bank in a table. `D` and `model` serve the rows that lack their own."""
    labels = label_columns(table)
    values, errors = parameter_columns(table)
    if not table.named or not (values or custom or any(labels["model"])):
        raise InputError(
            f"{table.source} is not an item bank, which needs columns such as item, a, b and c. "
            + (f"It has {listing(table.names)}." if table.named else "It has no header.")
        )
    by_folded = stated_families(labels["model"], custom)
    own = {one: _custom_columns(table, one) for one in by_folded.values()}
    loaded = loading_columns.loaded_traits(table, labels["dimension"])
    loadings, loading_se = (loading_columns.by_row(table, loaded, form) for form in ("", "se_"))
    items = []
    for row, name in enumerate(labels["item"]):
        place = table.place(row)
        if not name:
            raise InputError(f"{place}: the item has no name.")
        stated, trait = labels["model"][row], labels["dimension"][row]
        kind: Any = by_folded.get(folded(stated))
        if kind is not None:
            parameters, se = (_row(columns, row, place) for columns in own[kind])
            scale = 1.0
            if kind.scaled:
                scale = _row(values, row, place).get("D") or required_scale(D, place)
        else:
            numbers, se = _row(values, row, place), _row(errors, row, place)
            if loadings[row]:  # which are then the slopes
                numbers.setdefault("a1", 1.0)
            found = item_parameters(numbers, stated, model, f"{place}, item '{name}'")
            kind, parameters, trait = found.model, found.parameters, trait or found.dimension
            scale = (
                required_scale(D, place if row else table.source) if found.D is None else found.D
            )
            se = {key: se[column] for key, column in found.columns.items() if column in se}
            loadings[row] = loadings[row] or found.loadings
        se |= {loading_name(on): error for on, error in loading_se[row].items()}
        with placed(place):
            codes, key = codes_in(labels["codes"][row]), key_in(labels["key"][row]) or None
            further: dict[str, Any] = {
                "declared": codes_in(labels["declared"][row]),
                "points": points_in(labels["points"][row]),
                "loadings": loading_columns.led_by(trait, loadings[row]),
            }
            trait = trait or DEFAULT_TRAIT
            items.append(Item(name, kind, parameters, scale, trait, codes, key, se, **further))
    population = _population(table, items)
    with placed(table.source):
        return BankContents(tuple(items), population, scale=_reporting_scale(labels["scale"]))


def _reporting_scale(cells: Sequence[str]) -> Scale | None:
    stated = {from_record(parse_json(text, "reporting_scale")) for text in set(cells) if text}
    if len(stated) > 1:
        raise InputError("the items state different scales in reporting_scale. Keep one.")
    return stated.pop() if stated else None


def is_label(header: str, role: str | None = None) -> bool:
    """Whether a header is that of the items' names, models or the like; or of one such role."""
    return any(bare(header) in names for one, names in _LABELS.items() if role in (None, one))


def has_meaning(header: str) -> bool:
    """Whether a header stands for a parameter, its standard error or the population."""
    of_population = re.fullmatch("population(mean|sd)", bare(header))
    return bool(of_population) or any(re.fullmatch(key, bare(_stem(header))) for key in _PARAMETERS)


def understood(table: Table, custom: Mapping[str, Family]) -> set[str]:
    """The headers of the columns that `from_table` reads."""
    labels, names = label_columns(table), table.names
    models = stated_families(labels["model"], custom).values()
    own = [se + name for model in models for name in own_headers(model) for se in ("", "se_")]
    own += [f"correlation_{trait}" for trait in set(labels["dimension"])]
    positions = {*_label_positions(table).values(), *match_names(own, names)}
    positions |= set(map(names.index, _loading_headers(table)))
    if names and labels["item"] == list(map(cell_text, arrow_column(table.columns[0]).to_pylist())):
        positions.add(0)
    return {name for at, name in enumerate(names) if at in positions or has_meaning(name)}


def _loading_headers(table: Table) -> set[str]:
    dimensions = label_columns(table)["dimension"]
    loaded = loading_columns.loaded_traits(table, dimensions)
    return loading_columns.headers(loaded, dimensions).intersection(table.names)


def stated_families(stated: Sequence[str], custom: Mapping[str, Family]) -> dict[str, Family]:
    """By folded name, those families of a table whose columns go by their parameters' own names."""
    named = {name: one for name, one in FAMILIES.items() if name not in CUSTOMARY} | dict(custom)
    used = set(map(folded, stated))
    return {folded(name): one for name, one in named.items() if folded(name) in used}


def own_headers(model: Family) -> list[str]:
    """The parameters of a family's longest item."""
    return [parameter.name for parameter in model.parameters(model.categories or limits.CATEGORIES)]


def _stem(header: str) -> str:
    return re.sub(r"^se[\W_]+|[\W_]se\W?$", "", folded(header))


def _label_positions(table: Table) -> dict[str, int | None]:
    headers = [bare(name) for name in table.names]
    return {
        role: next((headers.index(name) for name in spellings if name in headers), None)
        for role, spellings in _LABELS.items()
    }


def label_columns(table: Table) -> dict[str, list[str]]:
    """The text of each column that describes items; empty where there is none."""
    labels = {}
    for role, at in _label_positions(table).items():
        cells = [None] * len(table) if at is None else arrow_column(table.columns[at]).to_pylist()
        texts = [cell_text(cell) for cell in cells]
        keeps_marks = role in ("item", "dimension")
        labels[role] = [text if keeps_marks or text not in MISSING_MARKS else "" for text in texts]
    if not any(labels["item"]):
        labels["item"] = _unlabelled_names(table)
    return labels


def _unlabelled_names(table: Table) -> list[str]:
    """Row names, or a first column of distinct words, or item1, item2, ..."""
    numbers = [str(number) for number in range(len(table) + 1)]
    if table.row_names is not None:
        names = [cell_text(name) for name in table.row_names]
        if names not in (numbers[1:], numbers[:-1]):
            return names
    elif table.names and not is_label(table.names[0]):
        names = [cell_text(name) for name in arrow_column(table.columns[0]).to_pylist()]
        if len(set(names)) == len(names) and all(name[:1].isalpha() for name in names):
            return names
    return [f"item{number}" for number in numbers[1:]]


Columns = list[tuple[str, np.ndarray]]


def parameter_columns(table: Table) -> tuple[Columns, Columns]:
    """The columns of parameters and of their standard errors, under standard names."""
    values: Columns = []
    errors: Columns = []
    taken = _loading_headers(table)
    for at, name in enumerate(table.names):
        stem = "" if name in taken else _stem(name)
        for pattern, parameter in _PARAMETERS.items():
            if match := re.fullmatch(pattern, bare(stem)):
                column = (match.expand(parameter), table.numbers(at))
                if stem == "d":
                    column = (_meaning_of_d(table, name, column[1]), column[1])
                (values if stem == folded(name) else errors).append(column)
                break
    return values, errors


def _meaning_of_d(table: Table, name: str, column: np.ndarray) -> str:
    """The letter stands for the scaling constant, an intercept or an upper asymptote."""
    if {"d", "D"} <= set(table.names):
        return name
    headers = [bare(other) for other in table.names]
    difficulties = [key for key, parameter in _PARAMETERS.items() if parameter.startswith("b")]
    if not any(re.fullmatch("|".join(difficulties), header) for header in headers):
        return "D" if name == "D" and "d1" in table.names else "d"
    described = not {"model", "dimension"}.isdisjoint(headers)
    own_spelling = name == "D" and not {"A", "B"} <= set(table.names)
    is_scale = own_spelling or (column > 1).any() or (described and not (column < 1).any())
    return "D" if is_scale else "u"


def _custom_columns(table: Table, model: Family) -> tuple[Columns, Columns]:
    def columns(prefix: str) -> Columns:
        positions = match_names([prefix + name for name in names], table.names)
        pairs = zip(names, positions, strict=True)
        return [(name, table.numbers(at)) for name, at in pairs if at is not None]

    names = own_headers(model)
    return columns(""), columns("se_")


def _row(columns: Columns, row: int, place: str) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, column in columns:
        value = float(column[row])
        if value == value and found.setdefault(name, value) != value:
            raise InputError(
                f"{place}: two columns stand for the parameter {name}, and differ "
                f"({found[name]:g} and {value:g}). Remove one."
            )
    return found


def _population(table: Table, items: Sequence[Item]) -> Population:
    traits = tuple(dict.fromkeys(trait for item in items for trait in item.traits))
    if not traits:
        return Population()
    if len(traits) > limits.TRAITS:
        raise InputError(f"{table.source} has more traits than the limit of {limits.TRAITS}.")
    trait_of = np.array([traits.index(item.dimension) for item in items])
    mean = _by_trait(table, "population_mean", trait_of, np.zeros(len(traits)))
    sd = _by_trait(table, "population_sd", trait_of, np.ones(len(traits)))
    if (sd <= 0).any():
        raise InputError(f"{table.source}: population_sd must be positive, not {sd.min():g}.")
    correlation = [
        _by_trait(table, f"correlation_{trait}", trait_of, independent)
        for trait, independent in zip(traits, np.eye(len(traits)), strict=True)
    ]
    found = Population(mean, cov=np.array(correlation) * np.outer(sd, sd))
    several = any(item.loadings for item in items)
    return loading_columns.population_in(table, traits, found) if several else found


def _by_trait(table: Table, name: str, trait_of: np.ndarray, defaults: np.ndarray) -> np.ndarray:
    """The value that each trait's items share in a column."""
    alike = [at for at, other in enumerate(table.names) if bare(other) == bare(name)]
    if not alike:
        return defaults
    at = table.names.index(name) if name in table.names else alike[0]
    column, values = table.numbers(at), defaults.copy()
    rows = np.flatnonzero(~np.isnan(column))
    traits, firsts = np.unique(trait_of[rows], return_index=True)
    values[traits] = column[rows[firsts]]
    if (differs := ~np.isclose(column[rows], values[trait_of[rows]], rtol=1e-6)).any():
        raise InputError(
            f"{table.place(int(rows[differs.argmax()]), at)}: "
            "the items of one trait must state one population."
        )
    return values
