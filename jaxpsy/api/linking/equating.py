"""Tables from the new form's sum scores to the old form's."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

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
    standard_errors,
    total_influences,
)
from jaxpsy.api.notes import choose, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.core.irt.nodes import node_count
from jaxpsy.core.linking.equating import Mixture
from jaxpsy.core.linking.one_equating import observed_scores, true_scores
from jaxpsy.errors import InputError
from jaxpsy.numerics.quadrature import Rule, even_grid

METHODS = ("true-score", "observed-score")
_GRID_WIDTH_IN_SDS = 12
_SPACING_IN_ERRORS = 1.2
# Of items × abilities × scores. The errors take several passes over so many numbers.
_MOST_WORK = 5e7


def form(bank: Bank, names: Any, argument: str) -> Selection:
    """The items that count towards a form's sum score."""
    items = bank.items if names is None else bank.select(as_names(names, argument)).items
    return Selection(bank, items, ladder(items).steps)


@in_float64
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
    A, B = constants
    if by_true_scores:
        _require_rising([*new.items, *old.items])
        (equated, theta), moves = true_scores(new.form, old.form, A, B, se)
    else:
        standard = even_grid(_nodes(new, old, A))
        if se:
            _require_room(new, old, len(standard.nodes))
        new_group, old_group = (
            Rule(group.mean[0] + group.sd[0] * standard.nodes, standard.weights)
            for group in (new.bank.population, old.bank.population)
        )
        mixture = Mixture.of(new_group, old_group, float(new_share))
        equated, moves = observed_scores(new.form, old.form, A, B, mixture, se)
    errors: Any = np.nan
    if moves is not None:
        errors = standard_errors(covariance(total_influences(moves, new, old, influences)))
    ours, theirs = ladder(new.items), ladder(old.items)
    table = pd.DataFrame(
        {
            "score": ours.totals(np.arange(ours.top + 1)),
            "equated": theirs.lowest + theirs.unit * equated,
            "se": theirs.unit * errors,
        }
    )
    table = table.assign(theta=theta) if by_true_scores else table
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
    if 2 * nodes * max(sizes) > _MOST_WORK:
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
