"""Finds the columns that are sums of others, and so no items."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.sparse import is_sparse
from jaxpsy.api.responses.survey import survey
from jaxpsy.api.tables import Table
from jaxpsy.io.cells import Value
from jaxpsy.io.packing import storage

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 1_000_000
_MOST_SUSPECTS, _MOST_COMPARISONS = 40, 20_000
# With fewer telling rows, one of the many runs of columns could match by chance.
_ROWS_FOR_A_RUN, _ROWS_FOR_ALL = 20, 6


def summed_columns(
    columns: Sequence[Answers],
    table: Table,
    positions: Mapping[str, int],
    missing: Collection[Value],
) -> dict[str, str]:
    """The columns that follow from a sum of narrower ones, and a phrase that says which.

    A sum is of neighbouring columns, or of those whose names differ only in their numbers. It may
    have a constant added or be taken from one, as a count of wrong answers is.
    """
    spans = {one.name: span for one in columns if (span := _span(one)) is not None}
    varied = sorted(filter(None, spans.values())) or [0]
    # Totals are few, and wider than the narrower items.
    usual = max([varied[(len(varied) - 1) // 4], *varied[:-_MOST_SUSPECTS][-1:]])
    suspects = sorted((name for name in spans if spans[name] > usual), key=spans.__getitem__)
    if not suspects or is_sparse(table, [positions[name] for name in spans]):
        return {}
    counts = {one.name: one.counts for one in columns if one.name in spans}
    sample = dict(zip(spans, _sample(table, positions, counts, missing).T, strict=True))
    found: dict[str, str] = {}
    for name in suspects[-max(_MOST_COMPARISONS // len(spans), 2) :]:
        parts = [other for other in spans if spans[other] < spans[name] and other not in found]
        if phrase := _as_sum(sample[name], {other: sample[other] for other in parts}):
            found[name] = phrase
    return found


def _span(answers: Answers) -> int | None:
    """The range of a column of small counts; None for any other column."""
    values = [value for value in answers.counts if isinstance(value, int) and 0 <= value < 128]
    return max(values) - min(values) if values and len(values) == len(answers.counts) else None


def _sample(
    table: Table,
    positions: Mapping[str, int],
    counts: Mapping[str, Collection[Value]],
    missing: Collection[Value],
) -> np.ndarray:
    """Evenly spaced rows of some columns, with −1 for no answer."""
    size = min(_SAMPLE_ROWS, max(_SAMPLE_CELLS // len(counts), 2 * _ROWS_FOR_A_RUN))
    rows = np.arange(0, len(table), max(len(table) // size, 1))[:size]
    own = (storage(table.columns[positions[name]]) for name in counts)
    taken = [column.take(rows) for column in own]
    few = replace(table, names=tuple(counts), columns=taken, matrix=None, locate=None)
    _, cells = survey(few, {name: at for at, name in enumerate(counts)}, missing)
    return cells.recoded({name: {value: value for value in counts[name]} for name in counts})


def _as_sum(total: np.ndarray, parts: Mapping[str, np.ndarray]) -> str | None:
    given = total >= 0
    values = total[given].astype(np.int64)
    telling = len(values) - np.bincount(values, minlength=1).max()
    if len(parts) < 2 or telling < _ROWS_FOR_ALL:
        return None
    # Random weights that sum to 0 give each column a number that adds as the columns do, and that
    # no constant changes. So runs of columns are compared in one step each.
    weights = np.random.default_rng(0).integers(-(2**28), 2**28, len(values))
    weights[0] -= weights.sum()
    wanted = int(weights @ values)
    stacked = np.stack(list(parts.values()))[:, given].clip(0)
    keys = dict(zip(parts, np.einsum("ij,j->i", stacked, weights).tolist(), strict=True))
    by_stem = sorted(keys, key=lambda name: re.sub(r"\d+", "", name))
    for names in (list(keys), by_stem):
        running, starts = 0, {0: 0}
        for stop, name in enumerate(names, 1):
            running += keys[name]
            for sign, words in ((1, "the sum"), (-1, "a constant less the sum")):
                start = starts.get(running - sign * wanted, stop)
                if stop - start > 1 and (telling >= _ROWS_FOR_A_RUN or stop - start == len(names)):
                    return f"{words} of {names[start]} to {name}"
            starts.setdefault(running, stop)
    return None
