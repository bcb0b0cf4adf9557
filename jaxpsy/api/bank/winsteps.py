"""Winsteps's items: their measures from its IFILE, and their steps from its SFILE."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpsy.api.bank.layout import Layout
from jaxpsy.api.notes import listing
from jaxpsy.api.tables import as_table
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare, cell_text
from jaxpsy.io.columns import arrow_column
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.reader import file_kind, read_source
from jaxpsy.io.source import open_source, read_text
from jaxpsy.io.winsteps import Steps, read_steps, step_lines

# In logits, a binary item's error is 1 / √(n·p·(1 − p)) times a factor that the people's spread
# raises from 1, and hardly beyond this.
_ERROR_FACTORS = (0.85, 3.0)
_LEAST_BINARY_FACTOR = 0.97
_MOST_RATING_FACTOR = 5.0
# A longer item with a low mean is mostly 0s and 1s, and has much the errors of a binary one. So an
# item tells only from one of these mean scores, and with its factor or more.
_TELLING = ((0.65, 0.85), (0.5, 1.05))
_GIVE_STEPS = (
    "give their steps, which Winsteps writes to another file (SFILE), as read_bank's steps=, or "
    "run `jaxpsy convert IFILE --steps SFILE -o bank.json`."
)


def not_winsteps(source: str) -> InputError:
    return InputError(
        f"steps= goes with Winsteps's item file (IFILE), and {source} isn't one. Leave it out."
    )


def read_winsteps(layout: Layout, model: str | None, steps: Any) -> None:
    """An item file holds Rasch measures. All else, DISCRIM and UPPER too, describes their fit."""
    layout.columns["b"] = layout.take(layout.find("measure")[0])
    for name in layout.find("error|modlse|modelse|realse")[:1]:
        layout.columns["se_b"] = layout.take(name)
    for name in layout.find("name")[:1]:
        layout.used.add(name)
        layout.columns["item"] = layout.texts(name)
    layout.columns |= {
        "model": ["Rasch"] * len(layout.table),
        "scaling": np.ones(len(layout.table)),
    }
    ours = layout.find("item|codes|key|dimension|population(?:mean|sd)")
    layout.attributes += [name for name in layout.table.names if name not in {*layout.used, *ours}]
    _check_statuses(layout)
    if steps is None:
        _require_binary_logits(layout, model)
    else:
        _add_steps(layout, *_scales_in(steps))


def _scales_in(steps: Any) -> tuple[dict[int | None, Steps], str]:
    if isinstance(steps, str | os.PathLike):
        with open_source(steps) as source:
            if file_kind(source) == "text":
                return read_steps(step_lines(read_text(source)), source.name), source.name
            (steps,) = read_source(source, ReadOptions(header=False))
    table = as_table(steps)
    name = table.source if table.path else "steps="
    cells = zip(*(arrow_column(column).to_pylist() for column in table.columns), strict=True)
    lines = range(1, len(table) + 1) if table.lines is None else table.lines
    rows = zip(lines, (list(map(cell_text, row)) for row in cells), strict=True)
    return read_steps(rows, name), name


def _add_steps(layout: Layout, scales: dict[int | None, Steps], source: str) -> None:
    """Each threshold is the item's measure plus a step."""
    own = _scale_of_each(layout, scales, source)
    measures, lengths = layout.columns["b"], np.array([len(one.thresholds) for one in own])
    _check_scores(layout, own, source)
    offsets = np.full((len(own), lengths.max()), np.nan)
    for row, one in zip(offsets, own, strict=True):
        row[: len(one.thresholds)] = one.thresholds
    thresholds, longer = measures[:, None] + offsets, lengths > 1
    layout.columns["b"] = np.where(longer, np.nan, thresholds[:, 0])
    if "se_b" in layout.columns:  # it is the measure's, and none of the thresholds'
        layout.columns["se_b"] = np.where(longer, np.nan, layout.columns["se_b"])
    if longer.any():
        layout.thresholds(dict(enumerate(np.where(longer, thresholds.T, np.nan), 1)))
    shared = "RSM" if len(scales) == 1 < len(own) else "PCM"
    layout.columns["model"] = [shared if is_longer else "Rasch" for is_longer in longer]
    layout.columns["codes"] = [" ".join(map(str, one.codes)) for one in own]


def _scale_of_each(layout: Layout, scales: dict[int | None, Steps], source: str) -> list[Steps]:
    """One item stands for its group in the SFILE. In group 0, each has a scale of its own."""
    table, groups = layout.table, _groups(layout)
    if None in scales:
        if groups and (len(set(groups)) > 1 or (groups[0] == "0" and len(groups) > 1)):
            raise InputError(
                f"{source} has one scale for all items, but {table.source} has the item groups "
                f"{listing(dict.fromkeys(groups))}. Give the SFILE of the same analysis."
            )
        return [scales[None]] * len(table)
    numbered = layout.find("entry")
    if not numbered:
        raise InputError(f"{table.source} needs Winsteps's ENTRY, by which {source} names items.")
    entries = layout.numbers(numbered[0]).tolist()
    groups = groups or ["1" if len(scales) == 1 else "0"] * len(table)
    pairs = list(zip(entries, groups, strict=True))
    by_group = {group: scales[entry] for entry, group in pairs if entry in scales and group != "0"}
    found = [scales.get(entry) or by_group.get(group) for entry, group in pairs]
    if lacking := [name for name, one in zip(_names(layout), found, strict=True) if one is None]:
        raise InputError(
            f"{source} has no steps for {listing(lacking)}. Give the SFILE of the same analysis, "
            f"and keep in {table.source} the item that it lists for each group."
        )
    return [one for one in found if one is not None]


def _groups(layout: Layout) -> list[str]:
    """Each item's ISGROUPS= code; none if the file doesn't say."""
    return next(map(layout.texts, layout.find("g|group|grouping")), [])


def _names(layout: Layout) -> np.ndarray:
    return np.array(layout.columns.get("item", range(1, len(layout.table) + 1)))


def _counts_and_means(layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    headers = layout.find("score")[:1] + layout.find("count")[:1]
    if len(headers) < 2:
        return None
    score, count = map(layout.numbers, headers)
    return count, score / np.maximum(count, 1)


def _check_scores(layout: Layout, scales: Sequence[Steps], source: str) -> None:
    """Refuse steps that belong to another analysis, and measures that aren't logits."""
    if (counted := _counts_and_means(layout)) is None:
        return
    count, mean = counted
    lowest, highest = np.array([(one.codes[0], one.codes[-1]) for one in scales]).T
    if (outside := (mean < lowest) | (mean > highest)).any():
        raise InputError(
            f"{layout.table.source}: the mean scores of {listing(_names(layout)[outside])} lie "
            f"outside their categories in {source}. Give the SFILE of the same analysis."
        )
    spread = np.sqrt(count * (mean - lowest) * (highest - mean) / (highest - lowest))
    errors = layout.columns.get("se_b", np.zeros(len(mean)))
    if np.median(np.maximum(errors - _rounding(errors), 0) * spread) > _MOST_RATING_FACTOR:
        raise InputError(
            f"{layout.table.source}: the errors aren't those of measures in logits. If the "
            "measures were rescaled, write both files with USCALE=1."
        )


def _rounding(errors: np.ndarray) -> float:
    """Half a unit in the last decimal place; Winsteps writes two unless it is told otherwise."""
    places = (k for k in (2, 3) if np.allclose(errors, errors.round(k), 0, 1e-9, equal_nan=True))
    return 0.5 * 10.0 ** -next(places, 4)


def _check_statuses(layout: Layout) -> None:
    for header in layout.find("st|status")[:1]:
        status = layout.numbers(header)
        names = _names(layout)
        if (status < -1).any():
            raise InputError(
                f"{layout.table.source}: the status of {listing(names[status < -1])} says deleted, "
                "unanswered or inestimable, so Winsteps has no measure. Remove their lines."
            )
        if (status < 1).any():
            layout.cautions.append(
                f"Everyone gave the same answer to {listing(names[status < 1])}, so the measures "
                "in Winsteps's file are only its stand-ins for infinite ones."
            )


def _require_binary_logits(layout: Layout, model: str | None) -> None:
    """The file records neither the categories nor the unit, but its counts may betray them."""
    source, counted = layout.table.source, _counts_and_means(layout)
    tops = [layout.numbers(name) for name in layout.find("upper")]
    if any((top > 1).any() for top in [*tops, *(counted or ())[1:]]):
        raise InputError(
            f"{source}: the scores show items with more than two categories, so {_GIVE_STEPS}"
        )
    groups = set(_groups(layout))
    if counted is None or "se_b" not in layout.columns:
        doubt = "it lacks Winsteps's COUNT, SCORE or ERROR"
    elif not _errors_show_two_categories(layout, *counted):
        doubt = "rarely chosen ratings could give the same scores and rounded errors"
    elif len(groups) > 1 or "0" in groups:
        doubt = "they were analysed with several rating scales (ISGROUPS=)"
    elif model is not None:
        doubt = f"model= says {model}"
    else:
        return
    if bare(model or "") not in ("rasch", "1pl"):
        layout.cautions.append(
            f"The items of {source} were read as having two categories and measures in logits, "
            f"though {doubt}. If that is right, give read_bank's model='Rasch'. If some have more, "
            f"{_GIVE_STEPS}"
        )


def _errors_show_two_categories(layout: Layout, count: np.ndarray, mean: np.ndarray) -> bool:
    """Whether they do, or leave it open. Errors that rule it out are refused."""
    errors, spread = layout.columns["se_b"], np.sqrt(count * mean * (1 - mean))
    least, most = ((errors + sign * _rounding(errors)) * spread for sign in (-1, 1))
    # An anchored item's error belongs to its given measure, and not to its score.
    statuses = [layout.numbers(name) for name in layout.find("st|status")[:1]]
    free = np.all([most > 0, *(status == 1 for status in statuses)], axis=0)
    too_small = (most[free] < _ERROR_FACTORS[0]).any()
    if too_small or ((most > 0).any() and np.median(least[most > 0]) > _ERROR_FACTORS[1]):
        raise InputError(
            f"{layout.table.source}: the errors aren't those of binary items in logits. If the "
            "measures were rescaled, write the file with USCALE=1. If the items have more than "
            f"two categories, {_GIVE_STEPS}"
        )
    telling = any(((mean >= score) & (least >= factor)).any() for score, factor in _TELLING)
    return bool(telling and (most[free] >= _LEAST_BINARY_FACTOR).all())
