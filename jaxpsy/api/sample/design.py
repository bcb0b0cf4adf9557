"""One object for the sample's design, and the one function that reads it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.sample.columns import column_of, in_order_of, option
from jaxpsy.api.sample.labels import Labels, group_named, read_labels
from jaxpsy.api.sample.replicates import Replicates, ReplicateWeights, read_replicates
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.core.sampling import Units
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError

_BY_PERSON = ("groups", "weights", "sampling_weights", "cluster", "strata")


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleOptions:
    """The arguments that describe a sample. Most are a column's name, or a value a person."""

    groups: Any = None
    reference: Any = None
    weights: Any = None
    sampling_weights: Any = None
    cluster: Any = None
    strata: Any = None
    replicate_weights: Replicates | None = None

    def __post_init__(self) -> None:
        if self.groups is None and self.reference is not None:
            raise InputError("reference= (--reference) needs groups= (--groups).")
        by_person = self.strata is not None and self.cluster is None
        if self.weights is not None and (self.sampling_weights is not None or by_person):
            raise InputError(
                "weights= (--weights) counts each row as so many people, which doesn't go with "
                "sampling weights, or with strata of single people. Give a row a person."
            )
        if self.replicate_weights is None:
            return
        if not isinstance(self.replicate_weights, Replicates):
            raise InputError(
                "replicate_weights= needs its method too, as in "
                'jp.Replicates(["rw1", "rw2", ...], method="jk1").'
            )
        if self.cluster is not None or self.strata is not None:
            raise InputError(
                "Replicate weights already hold the clusters and the strata. Give either "
                "replicate_weights= (--replicate-weights), or cluster= and strata=."
            )

    @property
    def surveyed(self) -> bool:
        """Whether standard errors and tests must follow a survey's design."""
        parts = (self.sampling_weights, self.cluster, self.strata, self.replicate_weights)
        return any(part is not None for part in parts)

    def positions(self, table: Table) -> list[int]:
        """The columns that the options name, or that they are, as a Series. They are no items."""
        found = []
        for name in _BY_PERSON:
            given = getattr(self, name)
            if isinstance(given, str):
                found += find_columns(table, [given], option(name))
            elif _is_column_of(table, given):
                found.append(table.names.index(given.name))
        if self.replicate_weights is not None:
            found += self.replicate_weights._positions(table)
        return list(dict.fromkeys(found))

    def removed_from(self, table: Table) -> Table:
        """The table without those columns. One that `weights=` names stays, for the coding."""
        aside = set(replace(self, weights=None).positions(table))
        if getattr(self.groups, "name", None) in table.names:  # recoded, as by Series.map
            aside.add(table.names.index(self.groups.name))
        return table.without(aside) if aside else table


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """How some people were sampled.

    Attributes:
        people: The number of rows.
        weights: Frequencies; or sampling weights, with a mean of 1; or None for all ones.
        groups: With the reference first, if there are any.
        cluster: Each person's, numbered from 0 across strata.
        stratum: Each person's, numbered from 0.
        replicates: A survey's replicate weights, in place of those two.
        surveyed: Whether standard errors and tests must follow a survey's design.
        frequencies: Whether a row stands for as many people as its weight says.
    """

    people: int
    weights: Annotated[np.ndarray, "people"] | None = None
    groups: Labels | None = None
    cluster: Annotated[np.ndarray, "people"] | None = None
    stratum: Annotated[np.ndarray, "people"] | None = None
    replicates: ReplicateWeights | None = None
    surveyed: bool = False
    frequencies: bool = False

    def weighing(self) -> Annotated[np.ndarray, "people"]:
        return np.ones(self.people) if self.weights is None else self.weights

    @cached_property
    def units(self) -> Units:
        return Units(self.people, self.cluster, self.stratum)

    def sampling_units(self) -> Annotated[np.ndarray, "people"]:
        """Each person's cluster, as given or as replicates show it; or else a unit of their own."""
        if self.replicates is not None:
            return self.replicates.clusters(self.weighing())
        return np.arange(self.people) if self.cluster is None else self.cluster

    @property
    def df(self) -> float:
        """Of `variance`: the units less the strata, or infinite without a survey's design."""
        if self.replicates is not None:
            return self.replicates.df
        return self.units.df if self.surveyed else np.inf

    @property
    def errors(self) -> str:
        """What a summary calls the standard errors."""
        if self.replicates is not None:
            return self.replicates.description
        if not self.surveyed:
            return "observed information"
        parts = ["sandwich"]
        if self.cluster is not None:
            parts.append(counted(len(self.units.strata), "cluster"))
        if (strata := len(self.units.sizes)) > 1:
            parts.append(f"{strata:,} strata")
        return ", ".join(parts)

    def variance(self, scores: Annotated[np.ndarray, "people values"]) -> np.ndarray:
        """The covariance of the weighted total of people's scores, which hold no weights yet."""
        weights = self.weighing()
        if self.replicates is not None:
            centred = scores - np.average(scores, axis=0, weights=weights)
            totals = self.replicates.weights.T @ centred
            return self.replicates.method.variance(weights @ centred, totals)
        if self.frequencies and self.cluster is None:
            centred = scores - np.average(scores, axis=0, weights=weights)
            return centred.T * weights @ centred * (weights.sum() / (weights.sum() - 1))
        return self.units.variance(weights[:, None] * scores)


def read_sample(
    options: SampleOptions, table: Table, notes: Notes, *, strict: bool = True
) -> SampleDesign:
    """Check and code what the options say of a table's rows.

    `strict` refuses a blank label, and labels that differ only in letter case. Otherwise both get
    a warning: someone without a group has the group −1, and someone without a cluster or a
    stratum has that and a weight of 0.
    """
    columns = {
        name: column_of(table, given, name)
        for name in _BY_PERSON
        if (given := getattr(options, name)) is not None
    }
    labels = {
        name: read_labels(columns[name], kind, notes, strict)
        for name, kind in (("groups", "group"), ("strata", "stratum"), ("cluster", "cluster"))
        if name in columns
    }
    groups = labels.pop("groups", None)
    if groups is not None and options.reference is not None:
        lack = f"{option('reference')}: the column '{columns['groups'].name}' has no group"
        groups = groups.starting_with(group_named(options.reference, groups.names, lack))
    weighed = columns.get("weights") or columns.get("sampling_weights")
    weights = None if weighed is None else weighed.weights()
    placed = np.logical_and.reduce([own.numbers >= 0 for own in labels.values()], initial=True)
    if not np.all(placed):
        weights = placed * (1.0 if weights is None else weights)
        if not weights.any():
            raise InputError("Nobody has a weight, a cluster and a stratum. Fill them in.")
        if groups is not None:
            groups = groups._replace(numbers=np.where(placed, groups.numbers, np.int32(-1)))
    if weights is not None and "sampling_weights" in columns:
        weights = weights / (weights.sum() / np.broadcast_to(placed, len(table)).sum())
    cluster, stratum = _units(labels.get("cluster"), labels.get("strata"), placed, len(table))
    design = SampleDesign(
        len(table), weights, groups, cluster, stratum, None, options.surveyed, "weights" in columns
    )
    if options.replicate_weights is None:
        return design
    full = design.weighing() if weighed is None else weighed.weights()
    own = None if weighed is None else weighed.name
    replicates = read_replicates(options.replicate_weights, table, full, own, notes)
    return replace(design, replicates=replicates)


def _units(
    clusters: Labels | None, strata: Labels | None, placed: np.ndarray, people: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each person's cluster and stratum. Whoever lacks either weighs 0, and borrows them."""
    if clusters is None and strata is None:
        return None, None
    rows = np.where(placed, np.arange(people), placed.argmax())
    names: list[Any] = ["the sample"]
    stratum: np.ndarray = np.zeros(people, np.int32)
    if strata is not None:
        present, stratum = np.unique(strata.numbers[rows], return_inverse=True)
        names = [strata.names[at] for at in present]
    cluster = None
    sizes = np.bincount(stratum[placed])
    if clusters is not None:
        # Clusters may be numbered anew within each stratum.
        count = np.int64(len(clusters.names))
        pairs, cluster = np.unique(stratum * count + clusters.numbers[rows], return_inverse=True)
        sizes = np.bincount(pairs // count)
    if lonely := [names[at] for at in np.flatnonzero(sizes == 1)]:
        remedy = "Merge each such stratum with a like one."
        raise InputError(
            f"A variance needs two clusters or more in each stratum, and these have one: "
            f"{listing(lonely)}. {remedy if strata else 'Choose another column for cluster=.'}"
        )
    return cluster, None if strata is None else stratum


def _is_column_of(table: Table, given: Any) -> bool:
    if not (is_pandas(given, "Series") and given.name in table.names and len(given) == len(table)):
        return False
    own = table.columns[table.names.index(given.name)]
    return is_pandas(own, "Series") and in_order_of(given, table.index).equals(own)
