"""A model from tables of parameters that were estimated elsewhere, or saved."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import listing
from jaxpsy.api.tables import Table, as_table, match_names
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import Design, labels, read_design, require_columns
from jaxpsy.api.thurstonian.files import read_document, read_fit, read_groups, read_likert
from jaxpsy.api.thurstonian.inference import StandardErrors
from jaxpsy.api.thurstonian.model import Model
from jaxpsy.api.thurstonian.model_tables import Parameters
from jaxpsy.core.thurstonian.model import Factors
from jaxpsy.errors import InputError
from jaxpsy.io.output import FilePath


def from_parameters(items: Any, pairs: Any = None, correlation: Any = None) -> Model:
    """Build a model from the estimates of another program, such as Mplus or lavaan.

    Args:
        items: A path or frame with the columns block, item, trait, loading and uniqueness (a
            variance). Without a column keyed, the loadings' signs are the keys. Give a loading
            as the utility's: Mplus prints it with the opposite sign in a pair's second place.
        pairs: A path or frame with the columns first, second and threshold, in any order and
            either way round. Without it, `items` needs the utilities' means in a column mean.
        correlation: The traits' correlations: a path or frame with their names as columns, or
            a matrix in the order in which they first appear. By default they are uncorrelated.

    Returns:
        A model that scores and simulates, with no standard errors and no test of fit.

    Raises:
        InputError: A parameter is absent or can't be right.
    """
    table = as_table(items)
    loading, uniqueness = require_columns(table, ["loading", "uniqueness"], "The table of items")
    keyed, mean = match_names(["keyed", "mean"], table.names)
    signs = np.where(_finite(table, loading) < 0, -1, 1).tolist()
    design = read_design(table, keys=signs if keyed is None else None)
    factors = Factors(
        item_values(table, loading, design),
        item_values(table, uniqueness, design, positive=True),
        read_correlation(correlation, design),
    )
    if pairs is not None:
        return assemble(design, factors, _thresholds(as_table(pairs), design))
    if mean is None:
        raise InputError("Give the thresholds in pairs=, or the utilities' means in a column mean.")
    means = item_values(table, mean, design)
    return assemble(design, factors, means[design.layout.second] - means[design.layout.first])


def assemble(design: Design, factors: Factors, thresholds: np.ndarray) -> Model:
    """A model with no record of a fit."""
    near_bound = np.zeros(len(design.items), bool)
    parameters = Parameters(factors, thresholds, StandardErrors.unknown(design), near_bound)
    return Model(design, parameters, Coding())


def item_values(
    table: Table, position: int, design: Design, *, positive: bool = False
) -> np.ndarray:
    """A number for each distinct item, from a column with one for each row of the design."""
    values = _finite(table, position)
    for row in np.flatnonzero(positive & (values <= 0))[:1]:
        raise InputError(
            f"{table.place(row, position)}: a uniqueness is a variance, so {values[row]:g} can't "
            "be right. Refit with a lower bound, or put a small positive value in its place."
        )
    once = values[np.unique(design.item_of_row, return_index=True)[1]]
    for row in np.flatnonzero(values != once[design.item_of_row])[:1]:
        raise InputError(
            f"{table.place(row, position)}: item '{design.rows['item'][row]}' has another value "
            "in an earlier row. A statement has the same parameters in every block."
        )
    return once


def _finite(table: Table, position: int) -> np.ndarray:
    values = table.numbers(position)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{table.place(row, position)} is blank or infinite. Give a number.")
    return values


def _thresholds(table: Table, design: Design) -> np.ndarray:
    """Each pair's threshold. A pair that several blocks share takes its rows in their order."""
    first, second, threshold = require_columns(
        table, ["first", "second", "threshold"], "The table of pairs"
    )
    firsts, seconds, values = labels(table, first), labels(table, second), _finite(table, threshold)
    rows: dict[frozenset[str], list[int]] = {}
    for row, pair in enumerate(zip(firsts, seconds, strict=True)):
        rows.setdefault(frozenset(pair), []).append(row)
    thresholds = []
    for block, one, other in design.pairs.itertuples(index=False):
        if not (candidates := rows.get(frozenset((one, other)))):
            raise InputError(
                f"Block '{block}' compares '{one}' with '{other}', but {table.source} has no "
                "threshold for them. Add a row."
            )
        row = candidates.pop(0)
        thresholds.append(values[row] if firsts[row] == one else -values[row])
    for row in sorted(row for spare in rows.values() for row in spare)[:1]:
        raise InputError(
            f"{table.place(row)}: no block is left that compares '{firsts[row]}' with "
            f"'{seconds[row]}'. Remove the row, or add the block to the items."
        )
    return np.array(thresholds)


def read_correlation(given: Any, design: Design) -> np.ndarray:
    """A checked correlation matrix, in the order of the design's traits."""
    traits = design.traits
    if given is None:
        return np.eye(len(traits))
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
        given = given.loc[given.columns]
        given = given.to_numpy() if isinstance(given.columns, pd.RangeIndex) else given
    table = as_table(given)
    columns = list(range(len(table.names)))
    if table.named:
        columns = require_columns(table, traits, "The correlation matrix")
    if len(table) != len(traits) or len(columns) != len(traits):
        raise InputError(f"The correlation matrix needs a row and a column for {listing(traits)}.")
    # The rows are in the order of the columns, among which may be one of labels.
    rows = np.argsort(np.argsort(columns))
    matrix = np.column_stack([_finite(table, position) for position in columns])[rows]
    if not np.allclose(matrix, matrix.T, atol=1e-6) or not np.allclose(matrix.diagonal(), 1):
        raise InputError("The correlation matrix must be symmetric, with 1 on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-8:
        raise InputError(
            f"The correlation matrix isn't positive definite: its least eigenvalue is {least:.3g}. "
            "Check its entries, or shrink them towards 0."
        )
    return (matrix + matrix.T) / 2


def load(path: FilePath) -> Model:
    """Read a model that `Model.save` or `jaxpsy thurstonian fit` wrote.

    Raises:
        InputError: The file is of another kind, of a later version, or damaged.

    Returns:
        The `Model`.
    """
    document = read_document(path)
    try:
        return _model(document)
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        cause = f"It lacks {error}." if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged; restore it or fit it again. {cause}") from None


def _model(document: dict[str, Any]) -> Model:
    items, pairs = pd.DataFrame(document["items"]), pd.DataFrame(document["pairs"])
    traits = document["traits"]
    model = from_parameters(items, pairs, pd.DataFrame(document["correlation"], columns=traits))
    order = list(model.correlation)
    once = items.drop_duplicates("item")
    correlation_se = pd.DataFrame(document["correlation_se"], index=traits, columns=traits)
    errors = StandardErrors(
        once["se_loading"].to_numpy(float),
        once["se_uniqueness"].to_numpy(float),
        correlation_se.loc[order, order].to_numpy(float),
        pairs["se_threshold"].to_numpy(float),
    )
    return replace(
        model,
        _parameters=model._parameters._replace(
            errors=errors, near_bound=once["near_bound"].to_numpy(bool)
        ),
        _coding=Coding.of(**document["responses"]),
        notes=tuple(map(str, document["notes"])),
        _likert=read_likert(document, model._design),
        _groups=read_groups(document, model._design),
        **read_fit(document, model._design),
    )
