"""What is known of people beside their answers: groups, predictors and a survey's design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from jaxpsy.api.bank.groups import group_named
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.core.irt.people import People
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_value, comparable

if TYPE_CHECKING:
    from jaxpsy.api.regression.columns import Rows
    from jaxpsy.api.regression.design import Design

_COLLINEAR = 1e-10
_BY_PERSON = ("groups", "sampling_weights", "cluster", "strata")


@dataclass(frozen=True)
class Sample:
    """The people of a calibration.

    Attributes:
        people: For the engine. Sampling weights have a mean of 1.
        groups: Their names, with the reference first; none without groups.
        terms: The covariates' names.
        recipe: What makes those covariates, after an intercept, for other people.
        surveyed: Whether the standard errors must follow a survey's design.
    """

    people: People
    groups: tuple[Value, ...] = ()
    terms: tuple[str, ...] = ()
    recipe: Design | None = None
    surveyed: bool = False


@dataclass(frozen=True)
class Background:
    """The options of `calibrate` that speak of people. Most are a column, or a value a person."""

    groups: Any = None
    reference: Any = None
    regress: str | None = None
    sampling_weights: Any = None
    cluster: Any = None
    strata: Any = None

    def positions(self, table: Table) -> list[int]:
        """The columns that these options name, which are no items."""
        found = list(self._named(table).values())
        if self.regress is not None:
            from jaxpsy.api.regression.formulas import predictor_columns

            found += map(table.names.index, predictor_columns(self.regress, table.names))
        return list(dict.fromkeys(found))

    def read(self, data: Responses, notes: Notes) -> Sample:
        """Check and code it all. Nobody is left out."""
        people = People(data.values, data.weights)
        if self.groups is None and self.reference is not None:
            raise InputError("reference= (--reference) needs groups= (--groups).")
        if self.regress is None and all(getattr(self, name) is None for name in _BY_PERSON):
            return Sample(people)
        rows, columns = self.rows(data)
        sample = Sample(with_design(people, rows, columns), surveyed=bool({*columns} - {"groups"}))
        if "groups" in columns:
            sample = _with_groups(sample, rows, columns["groups"], self.reference, notes)
        if self.regress is not None:
            sample = _with_covariates(sample, rows, self.regress, notes)
        return sample

    def _named(self, table: Table) -> dict[str, int]:
        named = {
            name: given for name in _BY_PERSON if isinstance(given := getattr(self, name), str)
        }
        return {
            name: find_columns(table, [given], _option(name))[0] for name, given in named.items()
        }

    def rows(self, data: Responses) -> tuple[Rows, dict[str, str]]:
        """The background, and the column of each option that was given."""
        from jaxpsy.api.regression.columns import read_rows
        from jaxpsy.api.tables import as_table

        frame = data.background
        frame = pd.DataFrame(index=range(len(data.values))) if frame is None else frame
        rows = read_rows(frame.assign(**{"(row)": 0}) if frame.columns.empty else frame)
        rows = replace(rows, locate=lambda row: f"{data.source}, row {row + 1}")
        named = self._named(as_table(rows.frame))
        columns = {name: rows.frame.columns[at] for name, at in named.items()}
        for name in _BY_PERSON:
            if getattr(self, name) is not None and name not in columns:
                rows, columns[name] = rows.attach(getattr(self, name), name)
        return rows, columns


def _option(name: str) -> str:
    return f"{name}= (--{name.replace('_', '-')})"


def labels_in(
    rows: Rows, column: str, what: str
) -> tuple[Annotated[np.ndarray, "people"], list[Value]]:
    """Each person's number among a column's sorted labels, and those. A gap is an error."""
    codes, cells = pd.factorize(rows.frame[column])
    values = [*map(cell_value, cells), None]
    labels = sorted({v for v in values if v is not None}, key=lambda v: (isinstance(v, str), v))
    numbers = {label: number for number, label in enumerate(labels)}
    found = np.array([numbers.get(value, -1) for value in values], np.int32)[codes]  # type: ignore[arg-type]
    if len(gaps := np.flatnonzero(found < 0)):
        raise InputError(
            f"{rows.place(gaps[0])}: the {what} is missing in '{column}', as it is for "
            f"{counted(len(gaps), 'person', 'people')} in all. Fill it in, or remove those rows."
        )
    return found, labels


def _with_groups(sample: Sample, rows: Rows, column: str, reference: Any, notes: Notes) -> Sample:
    group, labels = labels_in(rows, column, "group")
    spellings: dict[Value, Value] = {}
    for label in labels:
        if (other := spellings.setdefault(comparable(label), label)) != label:
            raise InputError(
                f"The groups '{other}' and '{label}' in '{column}' differ only in letter case or "
                "spaces. Spell them alike if they are one, or rename one."
            )
    sizes = np.bincount(
        group, sample.people.weighing() > 0 if sample.surveyed else sample.people.weights
    )
    if tiny := [label for label, size in zip(labels, sizes, strict=True) if size < 2]:
        raise InputError(
            f"A group needs at least two people, for its mean and its variance, and these in "
            f"'{column}' have fewer: {listing(tiny)}. Correct a misspelt name, or merge or remove "
            "the group."
        )
    if small := [
        f"{label} ({size:g})" for label, size in zip(labels, sizes, strict=True) if size < 20
    ]:
        notes.warn(f"These groups are too small for their spreads to mean much: {listing(small)}.")
    lack = f"{_option('reference')}: the column '{column}' has no group"
    first = 0 if reference is None else labels.index(group_named(reference, labels, lack))
    order = [first, *(at for at in range(len(labels)) if at != first)]
    people = sample.people._replace(group=np.argsort(order).astype(np.int32)[group])
    return replace(sample, people=people, groups=tuple(labels[at] for at in order))


def with_design(people: People, rows: Rows, columns: dict[str, str]) -> People:
    """The people with the sampling weights, strata and clusters that these columns hold."""
    by_person = "strata" in columns and "cluster" not in columns
    if people.weights is not None and ("sampling_weights" in columns or by_person):
        raise InputError(
            "weights= (--weights) counts each row as so many people, which doesn't go with "
            "sampling weights, or with strata of single people. Give a row a person."
        )
    if "sampling_weights" in columns:
        people = people._replace(weights=sampling_weights_in(rows, columns["sampling_weights"]))
    stratum, names = np.zeros(people.rows, np.int32), ["the sample"]
    if "strata" in columns:
        stratum, names = labels_in(rows, columns["strata"], "stratum")  # type: ignore[assignment]
        people = people._replace(stratum=stratum)
    if "cluster" in columns:
        # Clusters may be numbered anew within each stratum.
        own, labels = labels_in(rows, columns["cluster"], "cluster")
        pairs, cluster = np.unique(stratum * np.int64(len(labels)) + own, return_inverse=True)
        people, stratum = people._replace(cluster=cluster), pairs // len(labels)
    if lonely := [names[at] for at in np.flatnonzero(np.bincount(stratum) == 1)]:
        raise InputError(
            f"A variance needs two clusters or more in each stratum, and these have one: "
            f"{listing(lonely)}. Merge each such stratum with a like one."
        )
    return people


def sampling_weights_in(rows: Rows, column: str) -> np.ndarray:
    """A column's weights, with a mean of 1."""
    weights = rows.numbers(column)
    if (negative := weights < 0).any():
        raise InputError(
            f"{rows.place(int(negative.argmax()))}: the weight in '{column}' is "
            f"{weights[negative][0]:g}. Sampling weights can't be negative: correct it."
        )
    if not weights.any():
        raise InputError(f"All the weights in '{column}' are zero. At least one must be positive.")
    return weights / weights.mean()


def _with_covariates(sample: Sample, rows: Rows, formula: str, notes: Notes) -> Sample:
    from jaxpsy.api.regression.formulas import predictor_columns, predictors

    for column in predictor_columns(formula, list(rows.frame)):
        if len(gaps := np.flatnonzero(~rows.complete([column]))):
            raise InputError(
                f"{rows.place(gaps[0])}: the predictor '{column}' is missing, as it is for "
                f"{counted(len(gaps), 'person', 'people')} in all. Impute it, give the gaps a "
                "level or an indicator of their own, or remove those rows."
            )
    found = predictors(formula, rows)
    notes.extend(found.notes)
    if not found.design.intercept:
        raise InputError(f"The formula '{formula}' must keep its intercept, which sets the scale.")
    terms, people = tuple(found.design.names[1:]), sample.people
    if not terms:
        return replace(sample, recipe=found.design)
    people = people._replace(covariates=np.ascontiguousarray(found.x[:, 1:]))
    require_full_rank(people, terms)
    return replace(sample, people=people, terms=terms, recipe=found.design)


def require_full_rank(people: People, terms: tuple[str, ...]) -> None:
    """Refuse covariates that earlier ones and the groups determine."""
    assert people.covariates is not None
    x, weights = people.covariates.copy(), people.weighing()
    for own in (
        [slice(None)]
        if people.group is None
        else (people.group == k for k in np.unique(people.group))
    ):
        x[own] -= np.average(x[own], axis=0, weights=weights[own])
    gram, idle = x.T * weights @ x, []
    limits = _COLLINEAR * gram.diagonal() + 1e-24 * (weights @ people.covariates**2)
    for k, term in enumerate(terms):
        if gram[k, k] <= limits[k]:
            idle.append(term)
        else:
            gram[k:, k:] -= np.outer(gram[k:, k], gram[k, k:] / gram[k, k])
    if idle:
        raise InputError(
            f"These predictors are constant, or collinear with earlier ones or with the groups: "
            f"{listing(idle)}. Remove them from the formula, or merge their levels."
        )
