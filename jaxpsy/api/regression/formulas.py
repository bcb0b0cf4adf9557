"""From an R-style formula and a table to the arrays of a fit."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.regression.columns import Rows, is_numeric, names_in, read_rows, require_columns
from jaxpsy.api.regression.design import Design
from jaxpsy.api.regression.expressions import Expression
from jaxpsy.api.regression.syntax import Node, read_sides
from jaxpsy.api.regression.terms import Terms, expand
from jaxpsy.api.tables import match_names
from jaxpsy.errors import InputError
from jaxpsy.io.cells import look_alikes


@dataclass(frozen=True)
class Predictors:
    """The complete rows of a table, as a formula's right side sees them.

    Attributes:
        formula: The formula as written.
        design: The recipe of `x`, which names its columns and makes them for new data.
        x: The float64 predictors, (rows, terms), with the intercept first if there is one.
        rows: The rows used, with the formula's columns and the extra ones.
        dropped: The positions of the rows left out, from 0.
        notes: What to tell the user, so far.
    """

    formula: str
    design: Design
    x: np.ndarray
    rows: Rows
    dropped: np.ndarray
    notes: Notes


@dataclass(frozen=True)
class ModelData(Predictors):
    """Predictors with their outcome.

    Attributes:
        left: The recipe of `outcome`.
        outcome: The left side's values, which may be labels.
    """

    left: Expression
    outcome: pd.Series

    @property
    def y(self) -> np.ndarray:
        """The outcome as finite float64 numbers."""
        return self.rows.numbers(str(self.outcome.name), self.outcome)


def model_data(
    formula: str,
    data: Any,
    *,
    extra: Iterable[str] = (),
    weights: str | None = None,
    clusters: Sequence[str] = (),
    header: Sequence[str] | None = None,
) -> ModelData:
    """Read `data`, leave out and report its incomplete rows, and build the design matrix.

    Args:
        formula: Such as "y ~ x * group + log(z)". A dot stands for every other column.
        data: A path, a frame, or `Rows` already read.
        extra: Further columns that the fit needs, such as groupings. A dot leaves them out.
        weights: One more such column, whose zeros leave rows out.
        clusters: More such columns, whose labels the caller checks.
        header: The whole table's columns, if `data` has only those that the fit needs.
    """
    require_text(formula)
    extra = [*extra, *clusters] if weights is None else [*extra, *clusters, weights]
    table = _table(data, formula, extra)
    left, design = parse(formula, header or list(table.frame), extra)
    used = table.select([*left.columns, *design.columns, *extra])
    rows, dropped, notes = _usable_rows(used, weights, set(clusters) - set(design.columns))
    _warn_of_removed_gaps(table, rows, design, notes)
    values = left.evaluate(rows.frame)
    if np.ndim(values) != 1:
        raise InputError(f"The outcome '{left.text}' must have one value for each row.")
    for warning in left.warnings:
        notes.warn(warning)
    outcome = pd.Series(values, index=rows.frame.index, name=left.text)
    return ModelData(
        formula, design, design.learn(rows, notes), rows, dropped, notes, left, outcome
    )


def predictors(formula: str, data: Any, *, extra: Iterable[str] = ()) -> Predictors:
    """Like `model_data`, for a formula with no outcome, such as "~ female + factor(school)".

    The matrix is `x`, `design.names` names its columns, and `rows.positions` says whose its rows
    are. `design.matrix(read_rows(other))` gives the same columns for other people.
    """
    require_text(formula)
    table = _table(data, formula, extra := [*extra])
    columns = list(table.frame)
    with reading(formula):
        left, right = read_sides(formula, set(columns))
        if left is not None:
            raise InputError(f"'{formula}' takes no outcome. Start it with ~, as in '~ x + z'.")
        design = _design(formula, right, columns, extra)
    rows, dropped, notes = _usable_rows(table.select([*design.columns, *extra]), None)
    return Predictors(formula, design, design.learn(rows, notes), rows, dropped, notes)


def predictor_columns(formula: str, columns: Sequence[str]) -> list[str]:
    """The columns that `predictors` would read, as the data spell them."""
    require_text(formula)
    names, own = names_in(formula, columns), {name: name for name in columns}
    for name, at in zip(names, match_names(names, columns), strict=True):
        if at is not None and name not in own:
            own[name] = own.pop(columns[at], columns[at])
    with reading(formula):
        design = _design(formula, read_sides(formula, set(own))[1], list(own), ())
    return [own[name] for name in design.columns]


def parse(
    formula: str, columns: Sequence[str], extra: Collection[str] = ()
) -> tuple[Expression, Design]:
    """A formula's outcome and right side. A dot stands for the `columns` that aren't `extra`."""
    require_text(formula)
    with reading(formula):
        left, right = read_sides(formula, set(columns))
        outcome = None if left is None else Expression(left)
        if outcome is None or not outcome.columns or outcome.source == ".":
            raise InputError(
                f"The formula '{formula}' needs one outcome before a ~, as in 'y ~ x'."
            )
        require_columns(outcome.columns, columns)
        design = _design(formula, right, columns, [*outcome.columns, *extra])
    if outcome.text in design.terms_sharing(outcome.text):
        raise InputError(f"'{outcome.text}' is on both sides of '{formula}'. Remove it from one.")
    return outcome, design


def require_named_columns(terms: Terms, columns: Sequence[str]) -> None:
    """Refuse a name that is no column's, even one that the formula only removes."""
    known = dict.fromkeys(columns)
    for expression in terms.expressions.values():
        require_columns(expression.columns, known)


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Turn a fault in the grammar of a formula, or of a part of one, into an InputError."""
    try:
        yield
    except RecursionError:
        raise InputError(
            "The formula has an expression too long to read. Compute it as a column of the data."
        ) from None
    except SyntaxError as error:
        hint = ""
        if error.msg.startswith("'|'"):
            hint = (
                " Random effects such as (1 | school) need `lmm`, and go in brackets. A logical "
                "or goes inside I()."
            )
        elif "isn't allowed" in error.msg:
            hint = " Put a name with spaces or symbols in backticks, as in `last year`."
        raise InputError(f"Can't read the formula '{text}': {error.msg}.{hint}") from None


def _table(data: Any, formula: str, extra: Sequence[str]) -> Rows:
    """The rows, with their columns spelled as the call spells them."""
    rows = data if isinstance(data, Rows) else read_rows(data)
    return rows.for_formula(" ".join([formula, *(f"`{name}`" for name in extra)]))


def _design(formula: str, right: Node, columns: Sequence[str], used: Collection[str]) -> Design:
    terms = expand(right, [name for name in columns if name not in used])
    require_named_columns(terms, columns)
    if not (terms.products or terms.intercept):
        raise InputError(f"The formula '{formula}' has no terms. For a mean alone, write 'y ~ 1'.")
    return Design(terms)


def require_text(formula: object) -> None:
    """Refuse anything but a string, such as arguments in the wrong order."""
    if not isinstance(formula, str):
        raise InputError(
            f"The first argument is a formula such as 'y ~ x', not a {type(formula).__name__}. "
            "The data come second."
        )


def _usable_rows(
    table: Rows, weights: str | None, checked: Collection[str] = ()
) -> tuple[Rows, np.ndarray, Notes]:
    notes = Notes(table.notes)
    complete = _complete_rows(table, notes)
    for name, values in table.frame.items():
        if not is_numeric(values) and name not in checked:
            _warn_of_look_alikes(str(name), values.dropna().unique().tolist(), notes)
    if weights is not None:
        complete[complete] = _weighted_rows(table.take(complete), weights, notes)
    return table.take(complete), table.positions[~complete], notes


def _warn_of_look_alikes(name: str, labels: list[Any], notes: Notes) -> None:
    if text := look_alikes(f"'{name}'", labels):
        return notes.warn(text)
    numbers = pd.to_numeric(pd.Series(labels, dtype=object).astype(str), errors="coerce")
    twins = numbers[numbers.duplicated(keep=False) & (numbers.abs() < 2**53)]
    if len(twins):
        spellings = " and ".join(repr(labels[at]) for at in twins.index[twins == twins.iloc[0]])
        notes.warn(
            f"'{name}' has one number in several spellings, such as {spellings}. They count as "
            "different. If they mean the same, spell them alike."
        )
    return None


def _warn_of_removed_gaps(table: Rows, used: Rows, design: Design, notes: Notes) -> None:
    """R drops a row for a gap even in a column that the formula takes out."""
    removed = [name for name in table.frame if name in design.removed and name not in used.frame]
    if not removed:
        return
    gaps = table.frame[removed].isna()[np.isin(table.positions, used.positions)]
    if count := int(gaps.any(axis=1).sum()):
        notes.warn(
            f"The fit keeps {counted(count, 'row')} with missing values only in "
            f"{listing(gaps.columns[gaps.any()])}, which the formula takes out. R would drop them. "
            "The two agree once the data lack such columns."
        )


def _weighted_rows(rows: Rows, weights: str, notes: Notes) -> np.ndarray:
    positive = rows.nonnegative(weights, "weight") > 0
    if not positive.any():
        raise InputError(f"Every weight in '{weights}' is 0, so there are no rows to fit.")
    if not positive.all():
        notes.append(f"Dropped {counted(int((~positive).sum()), 'row')} of weight 0.")
    return positive


def _complete_rows(table: Rows, notes: Notes) -> np.ndarray:
    if not len(table):
        raise InputError("The data have no rows.")
    complete = table.complete(table.frame.columns)
    if complete.all():
        return complete
    gaps = table.frame.isna().sum()
    where = listing(f"{name} ({count:,})" for name, count in gaps[gaps > 0].items())
    if not complete.any():
        raise InputError(
            f"No row is complete: values are missing in {where}. Leave out the emptiest column."
        )
    notes.warn(
        f"Dropped {(~complete).sum():,} of {counted(len(table), 'row')} for missing values in "
        f"{where}."
    )
    return complete
