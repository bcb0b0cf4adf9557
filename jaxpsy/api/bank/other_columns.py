"""Says what each column of a bank's table is, so that no parameter is dropped unseen."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank import tables
from jaxpsy.api.bank.attributes import attribute_frame, described
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import model_name
from jaxpsy.api.bank.layouts import recognise
from jaxpsy.api.bank.points import points_in
from jaxpsy.api.bank.rows import customary_name
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.irt import Family
from jaxpsy.core.irt.items.family import FAMILIES
from jaxpsy.errors import InputError, warn
from jaxpsy.io.cells import bare, cell_text, cell_value, is_several, look_alikes
from jaxpsy.io.columns import arrow_column

# A saved table puts this before an attribute whose name would be read as something else.
_PREFIX = "attribute_"
_SAVED = {"item", "model", "dimension", "codes", "populationmean", "populationsd"}
_SERIES = re.compile(r"(?!unnamed|column).*[a-z][0-9]{1,2}")
_OF_OTHER_MODELS = re.compile(
    r"logs|s|xi|asymmetry|acceleration|slip(?:ping)?|inattention|carelessness|chance|lower"
    r"|.*guess.*|.*asympt.*|tau|delta|lambda|gamma|rho|t"
)
_RASCH = ("rasch", "pcm", "pc", "partialcredit", "rsm", "rs", "ratingscale")


@dataclass(frozen=True)
class Hints:
    """What the caller of `read_bank` says of a table."""

    D: float | None = None
    model: str | None = None
    custom: Mapping[str, Family] = field(default_factory=dict)
    columns: Any = None
    attributes: Any = None
    steps: Any = None


def bank_from_table(given: Table, hints: Hints) -> BankContents:
    """The bank in a table of any layout, with the columns that aren't its own as attributes."""
    declared, meanings = _declared(given, hints)
    declared |= _lone_points(given, declared | meanings)
    free = [name for name in given.names if name not in declared and name not in meanings]
    layout = recognise(_with_columns(given, free, {}), hints.model, hints.steps)
    declared |= {name: name for name in layout.attributes}
    free = [name for name in free if name not in declared and name not in layout.used]
    added = {to: given.columns[given.names.index(name)] for name, to in meanings.items()}
    if twice := [name for name in added if name in free]:
        raise InputError(
            f"columns= (--columns) makes a column '{twice[0]}', and {given.source} has one "
            "already. List that one in attributes= (--attributes)."
        )
    defaults = {name: column for name, column in layout.columns.items() if name not in free}
    if hints.model is not None and bare(hints.model) in _RASCH and hints.steps is None:
        defaults |= _stated_model(given, free, hints.model)
    table = _with_columns(given, free, defaults | added)

    known = tables.understood(table, hints.custom)
    others = [name for name in free if name not in known]
    numeric = [name for name in others if not tables.is_label(name) and _is_numeric(table, name)]
    saved = set(map(bare, given.names)) >= _SAVED
    if table.named and not saved:
        _refuse_parameters(table, numeric, hints.custom)
    bank = tables.from_table(table, hints.D, hints.model, hints.custom)
    if saved:  # whose unknown columns may be those of a custom model, which is then asked for
        _refuse_parameters(table, numeric, hints.custom)
    _refuse_doubtful_intercepts(table, free, hints)
    if hints.model is not None:
        _check_model_was_taken(hints.model, bank, given.source)

    for caution in layout.cautions:
        warn(caution)
    if numeric and not saved:
        warn(
            f"{given.source} has numbers in {listing(numeric)}, which were kept in bank.attributes "
            "and aren't used as parameters. If that is right, give read_bank's "
            f"attributes={numeric!r} (--attributes); if not, say what they are, as in read_bank's "
            f"columns={{{numeric[0]!r}: 'c'}} (--columns)."
        )
    kept = [name for name in given.names if name in declared or name in others]
    columns = {declared.get(name, name): _values(given, name) for name in kept}
    labels = {"dimension": bank.traits} | {name: columns[name] for name in others if not saved}
    for name, cells in labels.items():
        if text := look_alikes(f"{given.source}, column '{name}',", cells):
            warn(text)
    return replace(bank, items=described(bank.items, columns)) if columns else bank


def _check_model_was_taken(model: str, bank: BankContents, source: str) -> None:
    own = {bare(model_name(item.model)) for item in bank}
    wanted = bare(model) if bare(model) in own else bare(customary_name(model))
    if wanted not in own and not (bare(model) in _RASCH and own <= set(_RASCH)):
        reason = f"{source} shows its items to be of other models"
        warn_unused(Notes(), reason, {"model= (--model)": model})


def with_attribute_columns(table: pd.DataFrame, bank: BankContents) -> pd.DataFrame:
    """A bank's table with its attributes added, under names that will read back as attributes."""
    frame = attribute_frame(bank.items).reset_index(drop=True)
    taken = set(map(bare, table.columns))

    def is_safe(name: str) -> bool:
        special = bare(name) in taken or tables.has_meaning(name) or tables.is_label(name)
        plain = name == name.strip() and bare(name) and not name.lower().startswith((_PREFIX, "a_"))
        return bool(plain) and not special and not _could_be_parameter(name)

    names = {name: name if is_safe(name) else _PREFIX + name for name in frame}
    return pd.concat([table, frame.rename(columns=names)], axis=1)


def _declared(table: Table, hints: Hints) -> tuple[dict[str, str], dict[str, str]]:
    """By column: the attribute that it is said to be, and the header that it is said to mean."""

    def columns(wanted: Collection[Any], option: str) -> list[str]:
        return [table.names[at] for at in find_columns(table, list(wanted), option)]

    listed = () if hints.attributes is None else hints.attributes
    named = columns(list(listed) if is_several(listed) else [listed], "attributes= (--attributes)")
    declared = {n: n[len(_PREFIX) :] for n in table.names if re.match(f"(?i){_PREFIX}.", n)}
    asked = {} if hints.columns is None else hints.columns
    if not isinstance(asked, Mapping):
        raise InputError(f"columns= takes a dict such as {{'disc': 'a'}}, not {asked!r:.80}.")
    meanings = dict(
        zip(columns(asked, "columns= (--columns)"), map(str, asked.values()), strict=True)
    )
    families = (*FAMILIES.values(), *hints.custom.values())
    own = {name for model in families for name in tables.own_headers(model)}
    for name, to in meanings.items():
        if not (tables.has_meaning(to) or tables.is_label(to) or to.removeprefix("se_") in own):
            raise InputError(
                f"columns= (--columns) makes '{name}' the column '{to}', which a bank doesn't "
                "have. Choose from item, model, dimension, D, a, b, c, b1, b2, …, the intercepts "
                "d, d1, d2, …, se_a, se_b, …, codes, key and points."
            )
        if list(meanings.values()).count(to) > 1:
            raise InputError(f"columns= (--columns) makes several columns '{to}'. Choose one.")
    return declared | {name: name for name in named}, meanings


def _lone_points(table: Table, settled: Collection[str]) -> dict[str, str]:
    """A column `points` of one number an item doesn't say what each category gets."""
    for name, column in zip(table.names, table.columns, strict=True):
        if name not in settled and tables.is_label(name, "points"):
            cells = arrow_column(column).to_pylist()
            if max((len(points_in(cell_text(cell))) for cell in cells), default=0) == 1:
                warn(
                    f"{table.source}, column '{name}', has one value an item. It was kept in "
                    "bank.attributes, and sum scores don't count it. For that, write each "
                    f"category's points, as in '0 2 5'; if not, give read_bank's "
                    f"attributes={[name]!r} (--attributes)."
                )
                return {name: name}
    return {}


def _with_columns(table: Table, kept: Sequence[str], added: Mapping[str, Any]) -> Table:
    own = [table.columns[table.names.index(name)] for name in kept]
    return replace(table, names=(*kept, *added), columns=[*own, *added.values()], matrix=None)


def _stated_model(table: Table, names: Sequence[str], model: str) -> dict[str, list[str]]:
    """A column that states a model of unit slopes, unless the table has its own."""
    stated = any(tables.is_label(name, "model") for name in names)
    return {} if stated else {"model": [model] * len(table)}


def _is_numeric(table: Table, name: str) -> bool:
    """Whether most cells are numbers: one slip of the hand mustn't hide a column of slopes."""
    cells = arrow_column(table.columns[table.names.index(name)]).to_pylist()
    filled = [cell for cell in cells if cell_value(cell) is not None]
    numbers = [
        cell
        for cell in filled
        if str(cell).lower() not in ("true", "false")
        and (not isinstance(cell_value(cell), str) or re.fullmatch(r"-?[0-9.,]+", str(cell)))
    ]
    return bool(numbers) and 2 * len(numbers) >= len(filled)


def _values(table: Table, name: str) -> list[Any]:
    """A column's cells, with numbers as numbers."""
    column = table.columns[table.names.index(name)]
    alone = replace(table, names=("",), columns=[column], frame=None, row_names=None)
    try:
        return alone.to_frame()[""].tolist()
    except InputError:  # numbers that can be read in two ways stay as they were written
        return arrow_column(column).to_pylist()


def _could_be_parameter(name: str) -> bool:
    return bool(_SERIES.fullmatch(bare(name)) or _OF_OTHER_MODELS.fullmatch(bare(name)))


def _built_in_rows(table: Table, custom: Mapping[str, Family]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's stated model without case and punctuation, and whether it is a customary one."""
    stated = tables.label_columns(table)["model"]
    models = np.array(list(map(bare, stated)), str)
    return models, ~np.isin(models, list(map(bare, tables.stated_families(stated, custom))))


def _rows_with(table: Table, pattern: str) -> np.ndarray:
    """Whether each row has a parameter whose standard name matches."""
    columns = tables.parameter_columns(table)[0]
    given = [~np.isnan(values) for name, values in columns if re.fullmatch(pattern, name)]
    return np.any([np.zeros(len(table), bool), *given], axis=0)


def _refuse_parameters(table: Table, unknown: list[str], custom: Mapping[str, Family]) -> None:
    """Refuse unknown numbers where they could be a parameter."""
    if not unknown:
        return
    models, built_in = _built_in_rows(table, custom)
    series = [name for name in unknown if _SERIES.fullmatch(bare(name))]
    foreign = [name for name in unknown if _OF_OTHER_MODELS.fullmatch(bare(name))]
    if (built_in & ~_rows_with(table, "[bd][0-9]*")).any():
        doubt = "it lacks a difficulty, so it is not an item bank as it stands"
        example = {unknown[-1]: "b"}
    elif series:
        doubt = (
            f"{listing(series)} may be steps or other parameters (from a location and steps, "
            "work out each whole threshold b1, b2, … first)"
        )
        example = {series[0]: "b1"}
    elif (built_in & ~_rows_with(table, "a[0-9]+") & ~np.isin(models, _RASCH)).any():
        doubt = (
            "it lacks a slope and doesn't state a Rasch model, as read_bank's model='Rasch' "
            "(--model) would"
        )
        example = {unknown[0]: "a"}
    elif foreign:
        doubt = f"{listing(foreign)} may belong to a model that jaxpsy lacks"
        example = {foreign[0]: "c"}
    else:
        return
    spelled = repr(example).replace("'", '"'), repr(unknown).replace("'", '"')
    raise InputError(
        f"{table.source} has unknown columns of numbers ({listing(unknown, 30)}), and {doubt}. "
        f"Name those that are parameters, as in read_bank(columns={spelled[0]}) (--columns), and "
        f"list those that aren't, as in read_bank's attributes={spelled[1]} (--attributes)."
    )


def _refuse_doubtful_intercepts(table: Table, own: Sequence[str], hints: Hints) -> None:
    """Programs write d for intercepts, and also for difficulties and steps of the other sign."""
    lettered = [name for name in own if re.fullmatch("d[0-9]*", bare(name))]
    if not lettered:
        return
    models, built_in = _built_in_rows(table, hints.custom)
    models = np.where(models == "", bare(hints.model or ""), models)
    rows = built_in & _rows_with(table, "d[0-9]*") & ~_rows_with(table, "b[0-9]*|d0|ak0")
    partial_credit = np.array(
        [bool(re.match("g?pc|partialcredit|rs|ratingscale", model)) for model in models], bool
    )
    doubtful = rows & (~_rows_with(table, "a[0-9]+") | (partial_credit & _rows_with(table, "d1")))
    if doubtful.any():
        steps = {
            name: "b" + bare(name)[1:] for name in lettered if name != "D" or lettered == ["D"]
        }
        raise InputError(
            f"{table.place(int(doubtful.argmax()))}: {listing(steps)} may be difficulties or "
            f"intercepts, which have the other sign. For difficulties or steps, give "
            f"read_bank(columns={steps!r}) (--columns). For intercepts, add the slope a1, and for "
            "a partial credit item the intercept d0 of its lowest category, as R's mirt does."
        )
