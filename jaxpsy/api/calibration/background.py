"""What is known of people beside their answers: groups, predictors and a survey's design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.sample.columns import table_about
from jaxpsy.api.sample.design import SampleDesign, SampleOptions, read_sample
from jaxpsy.api.sample.replicates import Replicates
from jaxpsy.api.tables import Table
from jaxpsy.core.irt.people import People
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value

if TYPE_CHECKING:
    from jaxpsy.api.regression.columns import Rows
    from jaxpsy.api.regression.design import Design

_COLLINEAR = 1e-10


@dataclass(frozen=True)
class Sample:
    """The people of a calibration.

    Attributes:
        people: For the engine. Sampling weights have a mean of 1.
        design: How they were sampled.
        terms: The covariates' names.
        recipe: What makes those covariates, after an intercept, for other people.
        predictors: The columns that it read.
        groups_left_out: The total weight of each group whose mean has no finite estimate.
        unestimated: Each term that has none, with its trait's number, or None for all of them.
            `terms` lacks those that the fit does without.
    """

    people: People
    design: SampleDesign
    terms: tuple[str, ...] = ()
    recipe: Design | None = None
    predictors: Rows | None = None
    groups_left_out: Mapping[Value, float] = field(default_factory=dict)
    unestimated: tuple[tuple[str, int | None], ...] = ()

    @classmethod
    def plain(cls, data: Responses) -> Sample:
        """People of whom nothing is known but their answers and their frequencies."""
        design = SampleDesign(len(data.values), data.weights, frequencies=data.weights is not None)
        return cls(People(data.values, data.weights), design)

    @property
    def groups(self) -> tuple[Value, ...]:
        """Their names, with the reference first; none without groups."""
        return () if self.design.groups is None else tuple(self.design.groups.names)

    @property
    def conditioned(self) -> bool:
        """Whether people's priors differ."""
        return len(self.groups) > 1 or self.people.covariates is not None

    @property
    def surveyed(self) -> bool:
        """Whether the standard errors must follow a survey's design."""
        return self.design.surveyed


@dataclass
class Background:
    """The options of `calibrate` that speak of people. Most are a column, or a value a person."""

    groups: Any = None
    reference: Any = None
    regress: str | None = None
    sampling_weights: Any = None
    cluster: Any = None
    strata: Any = None
    replicate_weights: Replicates | None = None
    _index: pd.Index | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._options = SampleOptions(
            groups=self.groups,
            reference=self.reference,
            sampling_weights=self.sampling_weights,
            cluster=self.cluster,
            strata=self.strata,
            replicate_weights=self.replicate_weights,
        )

    def positions(self, table: Table) -> list[int]:
        """The columns that these options name, which are no items."""
        # The coded answers don't keep the frame's index, by which a Series is matched to them.
        self._index = table.index
        found = self._options.positions(table)
        if self.regress is not None:
            from jaxpsy.api.regression.formulas import predictor_columns

            found += map(table.names.index, predictor_columns(self.regress, table.names))
        return list(dict.fromkeys(found))

    def read(self, data: Responses, notes: Notes) -> Sample:
        """Check and code it all. Nobody is left out."""
        count = len(data.values)
        if self.regress is None and self.groups is None and not self._options.surveyed:
            return Sample.plain(data)

        def place(row: int) -> str:
            return f"{data.source}, row {row + 1}"

        table = table_about(data.background, count, self._index, place)
        design = read_sample(replace(self._options, weights=data.weights), table, notes)
        people = People(
            data.values,
            design.weights,
            group=None if design.groups is None else design.groups.numbers,
            cluster=design.cluster,
            stratum=design.stratum,
            replicates=None if design.replicates is None else design.replicates.weights,
        )
        sample = Sample(people, design)
        if design.groups is not None:
            _check_group_sizes(sample, self.groups if isinstance(self.groups, str) else None, notes)
        if self.regress is None:
            return sample
        from jaxpsy.api.regression.columns import read_rows

        frame = pd.DataFrame(index=range(count)) if data.background is None else data.background
        rows = replace(read_rows(frame), locate=place)
        return _with_covariates(sample, rows, self.regress, notes)


def _check_group_sizes(sample: Sample, column: str | None, notes: Notes) -> None:
    people = sample.people
    assert people.group is not None
    sizes = np.bincount(people.group, people.weighing() > 0 if sample.surveyed else people.weights)
    named = list(zip(sample.groups, sizes, strict=True))
    if tiny := [label for label, size in named if size < 2]:
        raise InputError(
            f"A group needs at least two people, for its mean and its variance, and these in "
            f"'{column or '(groups)'}' have fewer: {listing(tiny)}. Correct a misspelt name, or "
            "merge or remove the group."
        )
    if small := [f"{label} ({size:g})" for label, size in named if size < 20]:
        notes.warn(f"These groups are too small for their spreads to mean much: {listing(small)}.")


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
    return replace(sample, people=people, terms=terms, recipe=found.design, predictors=found.rows)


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
