"""Tables from the new form's sum scores to the old form's."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, family
from jaxpsy.api.bank.points import ladder
from jaxpsy.api.linking.anchors import as_names
from jaxpsy.api.linking.delta_method import (
    Influence,
    Selection,
    covariance,
    linearise,
    standard_errors,
    total_influences,
)
from jaxpsy.api.notes import choose, listing
from jaxpsy.core import linking
from jaxpsy.core.irt.nodes import node_count
from jaxpsy.errors import InputError

METHODS = ("true-score", "observed-score")
_GRID_WIDTH_IN_SDS = 12
_SPACING_IN_ERRORS = 1.2
# Differentiating the recursion stores items × abilities × scores numbers, a few times over.
_MOST_STORED = 5e7


def _true_scores(new: Any, old: Any, constants: Any) -> tuple[Any, Any]:
    return linking.equate_true_scores(new, old, constants[0], constants[1])


class _ObservedScores(NamedTuple):
    nodes: int

    def __call__(self, new: Any, old: Any, constants: Any, options: Any) -> tuple[Any, None]:
        A, B = constants
        return linking.equate_observed_scores(new, old, A, B, nodes=self.nodes, **options), None


def form(bank: Bank, names: Any, argument: str) -> Selection:
    """The items that count towards a form's sum score."""
    items = bank.items if names is None else bank.select(as_names(names, argument)).items
    return Selection(bank, items, ladder(items).steps)


def equating_table(
    new: Selection,
    old: Selection,
    constants: np.ndarray,
    influences: Sequence[Influence],
    method: str,
    new_share: float,
    se: bool,
) -> pd.DataFrame:
    """score, equated and se; and for true scores, theta."""
    by_true_scores = choose("equating method", method, METHODS) == "true-score"
    if not (isinstance(new_share, Real) and 0 <= new_share <= 1):
        raise InputError(f"new_share must be a number from 0 to 1, not {new_share!r}.")
    se = se and any(influence.bank.parameter_cov is not None for influence in influences)
    if by_true_scores:
        _require_rising([*new.items, *old.items])
        found = linearise(_true_scores, new, old, constants, differentiate=se)
    else:
        groups = {"population": old.bank.population, "new_population": new.bank.population}
        options = {**groups, "new_share": float(new_share)}
        estimator = _ObservedScores(_nodes(new, old, constants[0]))
        if se:
            _require_room(new, old, estimator.nodes)
        found = linearise(estimator, new, old, constants, options, differentiate=se)
    errors = standard_errors(covariance(total_influences(found, influences))) if se else np.nan
    ours, theirs = ladder(new.items), ladder(old.items)
    table = pd.DataFrame(
        {
            "score": ours.totals(np.arange(ours.top + 1)),
            "equated": theirs.lowest + theirs.unit * found.estimates,
            "se": theirs.unit * errors,
        }
    )
    table = table.assign(theta=found.extra) if by_true_scores else table
    return table.iloc[ours.attainable()].reset_index(drop=True)


def _require_rising(items: list[Item]) -> None:
    ordered = (item for item in items if family(item.model).ordered)
    if falling := dict.fromkeys(i.name for i in ordered if list(i.points) != sorted(i.points)):
        raise InputError(
            f"True-score equating needs curves that rise, but the points of {listing(falling)} "
            "fall from one category to the next. Correct them, or use observed-score equating."
        )
    if falling := dict.fromkeys(item.name for item in items if item.parameters.get("a", 1) <= 0):
        raise InputError(
            f"True-score equating needs curves that rise, but the slopes of {listing(falling)} "
            "aren't positive. Correct their keys, leave them out with new_items= and old_items= "
            "(--new-items, --old-items), or use observed-score equating."
        )


def _require_room(new: Selection, old: Selection, nodes: int) -> None:
    sizes = [len(each.items) * ladder(each.items).top for each in (new, old)]
    if 2 * nodes * max(sizes) > _MOST_STORED:
        raise InputError(
            f"Forms of {len(new.items):,} and {len(old.items):,} items are too long for standard "
            "errors of observed-score equating. Give se=False (--no-se), or name a pool's form "
            "with new_items= or old_items= (--new-items, --old-items)."
        )


def _nodes(new: Selection, old: Selection, A: float) -> int:
    """Enough to resolve the narrowest range of abilities that one sum score can have."""

    def most_information(items: Sequence[Item]) -> float:
        return sum((i.D * i.parameters.get("a", 2) * (i.categories - 1)) ** 2 / 4 for i in items)

    precision = max(most_information(new.items) / A**2, most_information(old.items))
    sd = max(A * new.bank.population.sd[0], old.bank.population.sd[0])
    return node_count(max(_GRID_WIDTH_IN_SDS * sd * precision**0.5 / _SPACING_IN_ERRORS, 64))
