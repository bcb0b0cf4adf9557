"""A bank as a table with one row an item."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import Item, family, loading_name, model_name
from jaxpsy.api.bank.loading_columns import population_columns
from jaxpsy.api.bank.reporting_scale import to_record
from jaxpsy.api.responses.answer_keys import right_choices
from jaxpsy.io.cells import values_of
from jaxpsy.io.json_files import parse_json


def to_frame(bank: BankContents) -> pd.DataFrame:
    """Each item's model, parameters, codes and standard errors."""
    rows = [_row(item) for item in bank.items]
    used = dict.fromkeys(
        name
        for item in bank.items
        for name in (*item.parameters, *map(loading_name, item.loadings))
    )
    parameters = list({"a": None, "b": None, "c": None, **used})
    columns = ["item", "model", "dimension", "D", *parameters, "codes"]
    columns += ["points"] * any(item.points for item in bank.items)
    return pd.DataFrame(rows, columns=columns + [f"se_{name}" for name in parameters])


def _row(item: Item) -> dict[str, object]:
    no_guessing = {"c": 0.0} if family(item.model).three_parameter else {}
    return {
        "item": item.name,
        "model": model_name(item.model),
        "dimension": item.dimension,
        "D": item.D,
        **no_guessing,
        **item.parameters,
        **{loading_name(trait): value for trait, value in item.loadings.items()},
        "codes": _spelled(item.codes, " ", codes_in),
        "points": " ".join(map(str, item.points)),
        **{f"se_{name}": value for name, value in item.se.items()},
    }


def to_table(bank: BankContents) -> pd.DataFrame:
    """`to_frame()`, with the answer key, the population and the scale that scoring also needs."""
    traits = [bank.traits.index(item.dimension) for item in bank.items]
    population = bank.population
    added: dict[str, Any] = {
        "key": [_spelled(item.key or (), "|", key_in) for item in bank.items],
        "population_mean": population.mean[traits],
        "population_sd": population.sd[traits],
    }
    several = any(item.loadings for item in bank)
    if several:
        added |= population_columns(bank)
    if any(item.declared for item in bank.items):
        added["declared_codes"] = [_spelled(item.declared, " ", codes_in) for item in bank.items]
    if bank.scale is not None:
        added["reporting_scale"] = json.dumps(to_record(bank.scale), ensure_ascii=False)
    if len(bank.traits) > 1 and not several:
        correlations = population.correlation[traits].T
        added |= {f"correlation_{t}": r for t, r in zip(bank.traits, correlations, strict=True)}
    return to_frame(bank).assign(**added)


def _spelled(values: Sequence[Any], separator: str, parse: Callable[[str], Any]) -> str:
    """Values joined plainly, or as a JSON list where that wouldn't read back."""
    text = separator.join(map(str, values))
    if not text.startswith("[") and parse(text) == tuple(values):
        return text
    return json.dumps(np.array(values, object).tolist(), ensure_ascii=False)


def codes_in(text: str) -> tuple[Any, ...]:
    """The codes in a cell such as "1 2 3 5"."""
    listed = text.startswith("[")
    return tuple(values_of(parse_json(text, "codes") if listed else text.split()))


def key_in(text: str) -> tuple[str, ...]:
    """The right choices in a cell such as "A|C"."""
    return right_choices(parse_json(text, "key") if text.startswith("[") else text)
