"""An item's ellipsoid, from the fit's covariance, from known abilities, or from the user's."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxpsy.api.bands.ellipsoids import Ellipsoid, as_matrix, as_numbers, factored
from jaxpsy.api.bands.line_counts import checked_count
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import (
    Item,
    engine_values,
    family,
    parameter_labels,
    require_one_slope,
    scale_factors,
)
from jaxpsy.api.notes import choose
from jaxpsy.api.precision import in_float64
from jaxpsy.core import irt
from jaxpsy.core.bands.item_curves import ItemCurve, known_ability_information, worth_of
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import CHUNK_SIZES, sum_rows
from jaxpsy.numerics.quadrature import even_grid

OTHER_SOURCES = (
    "give a covariance as confidence_band's cov=, or take abilities as known with its "
    "known_abilities= (--people)"
)


def curve_of(item: Item, kind: str) -> ItemCurve:
    """The item's curve as a function of the parameters of its ellipsoid."""
    kind_of_item = family(item.model)
    if kind == "boundaries":
        require_order(item)
    curves = irt.ThreePL.family if kind_of_item.three_parameter else kind_of_item.curves
    return ItemCurve(curves, worth_of(kind, item.scores))


def require_order(item: Item) -> None:
    if not family(item.model).ordered:
        raise InputError(
            f"Boundaries need categories in an order, and those of '{item.name}' have none. "
            "Choose the kind 'categories' or 'score'."
        )


def slope_intercept(item: Item) -> tuple[np.ndarray, np.ndarray]:
    """The parameters that `curve_of` takes, and their Jacobian in the item's own."""
    require_one_slope([item], "A confidence band")
    kind, estimate, jacobian = (
        family(item.model),
        engine_values([item]),
        np.diag(scale_factors([item])),
    )
    if kind.scaled:
        located = np.flatnonzero(kind.are("location", len(estimate)))
        jacobian[located, 0], jacobian[located, located] = -item.D * estimate[located], -estimate[0]
        estimate[located] *= -estimate[0]
    lacking = 3 - len(estimate) if kind.three_parameter else 0
    return np.pad(estimate, (0, lacking)), np.pad(jacobian, ((0, lacking), (0, 0)))


def _from_own_scale(item: Item, cov: np.ndarray, what: str) -> Ellipsoid:
    estimate, jacobian = slope_intercept(item)
    root, df = factored(cov, what)
    return Ellipsoid(estimate, _square(jacobian @ root), df)


def _square(root: np.ndarray, size: int | None = None) -> np.ndarray:
    """A root with zeros for the c that a 2PL item lacks."""
    square = np.zeros((size or len(root),) * 2)
    square[: len(root), : root.shape[1]] = root
    return square


def from_fit(bank: BankContents, items: Sequence[Item]) -> dict[str, Ellipsoid]:
    """The ellipsoids of those items that have rows in the bank's covariance."""
    return {
        name: _from_own_scale(bank[name], block, f"The covariance of '{name}'")
        for name, block in covariance_blocks(bank, items).items()
    }


def covariance_blocks(bank: BankContents, items: Sequence[Item]) -> dict[str, np.ndarray]:
    """The covariance of each item that has any, with zeros for its held parameters."""
    cov = bank.parameter_cov
    if cov is None or cov.empty:
        raise InputError(
            "The bank has no covariance of its parameters, which a band needs. Calibrate with "
            "standard errors and save the bank as .json, since a table doesn't keep it. "
            f"Or {OTHER_SOURCES}."
        )
    matrix, found = cov.to_numpy(float), {}
    ends = np.cumsum([len(item.parameters) for item in items])
    positions = np.split(cov.index.get_indexer(parameter_labels(items)), ends[:-1])
    for item, rows in zip(items, positions, strict=True):
        free = rows >= 0
        if free.any():
            found[item.name] = np.where(free & free[:, None], matrix[rows, rows[:, None]], 0)
    return found


def from_user(item: Item, cov: Any, form: str) -> Ellipsoid:
    """The ellipsoid of a covariance in (a, b, c), or in (A, B, c) if `form` is "intercept"."""
    estimate, _ = slope_intercept(item)
    names = list(item.parameters)
    intercept = choose("form", form, ["difficulty", "intercept"]) == "intercept"
    if intercept and family(item.model).scaled:
        names = [name.upper() if name[0] in "ab" else name for name in names]
    if len(names) < len(estimate) and as_numbers(cov, "cov").shape == (3, 3):
        matrix = as_matrix(cov, [*names, "c"])
        if matrix[2].any() or matrix[:, 2].any():
            raise InputError(
                f"'{item.name}' is a {item.model} item, so the row and the column of c in cov "
                "must be zeros, or be left out."
            )
        cov = matrix[:2, :2]
    matrix = as_matrix(cov, names)
    if not intercept:
        return _from_own_scale(item, matrix, "cov")
    root, df = factored(matrix, "cov")
    return Ellipsoid(estimate, _square(root, len(estimate)), df)


@in_float64
def from_abilities(
    bank: BankContents, items: Sequence[Item], abilities: Any
) -> dict[str, Ellipsoid]:
    """The ellipsoids of the Fisher information from people whose abilities are known."""
    people = _people(bank, abilities)
    wanted = {item.name: item for item in items}
    # Every item with a common slope tells of it.
    sharing = [item for item in bank if family(item.model).slope == "common"]
    sharing = sharing if any(item.name in wanted for item in sharing) else []
    information = {i.name: _information(i, *people[i.dimension]) for i in (*items, *sharing)}
    shares = {item.name: _on_slope(information[item.name]) for item in sharing}
    total = sum(shares.values())
    for name, share in shares.items():
        information[name][0, 0] += total - share
    return {name: _inverted(item, information[name]) for name, item in wanted.items()}


def _people(bank: BankContents, abilities: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each trait's abilities and their weights."""
    if isinstance(abilities, Integral):
        rule, population = even_grid(CHUNK_SIZES[0]), bank.population
        theta = population.mean + population.sd * rule.nodes[:, None]
        weights = checked_count("known_abilities (--people)", abilities, 1) * rule.weights
    else:
        theta = as_numbers(getattr(abilities, "theta", abilities), "known_abilities")
        theta, weights = theta.reshape(len(theta), -1), np.ones(len(theta))
    if theta.shape[1] != len(bank.traits):
        raise InputError(
            f"known_abilities needs one row a person and one column for each of the bank's "
            f"{len(bank.traits)} traits; its shape is {theta.shape}."
        )
    return {trait: (theta[:, k], weights) for k, trait in enumerate(bank.traits)}


def _information(item: Item, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    curve, (estimate, _) = curve_of(item, "categories"), slope_intercept(item)
    return sum_rows(
        lambda *chunks: known_ability_information.given(curve.family)(estimate, *chunks),
        [theta, weights],
        size=CHUNK_SIZES[1],
    )


def _on_slope(information: np.ndarray) -> float:
    """What is left for the slope once the intercept is estimated."""
    return information[0, 0] - information[0, 1] ** 2 / information[1, 1]


def _inverted(item: Item, information: np.ndarray) -> Ellipsoid:
    free = slice(1 if family(item.model).slope == "unit" else 0, len(item.parameters))
    what = f"The information on '{item.name}'"
    inverse_root, df = factored(information[free, free], what)
    if df < len(inverse_root):
        raise InputError(
            f"{what} is singular: these abilities don't determine its parameters. "
            "Give more, and more varied ones, in known_abilities."
        )
    root = np.zeros_like(information)
    root[free, free] = np.linalg.inv(inverse_root).T
    return Ellipsoid(slope_intercept(item)[0], root, df)
