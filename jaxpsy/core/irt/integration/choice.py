"""Which integrator a job gets."""

from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.integration.points import Points
from jaxpsy.core.irt.integration.product_grid import ProductGrid
from jaxpsy.core.irt.integration.propagation import Propagation
from jaxpsy.core.irt.integration.several_slopes import bifactor, is_nested, scattered
from jaxpsy.core.irt.nodes import Survey, require_room
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population

# Up to this many nodes in all, the exact grid is affordable in every pass of a calibration.
_SMALL_GRID = 48**3


def axes_of(items: TiledItems, independent: bool) -> Annotated[ndarray, "items"]:
    """Which items share their nodes. `independent` says that the traits are."""
    if items.simple:
        return items.trait
    nested = independent and is_nested(items)
    return np.array([max(own[-1] - 1, 0) * nested for own in items.traits])


def on_even_nodes(nodes: Annotated[ndarray, "traits nodes"], rule: str, large: bool) -> Integrator:
    """The rule "grid" or "ep"."""
    traits, count = nodes.shape
    if rule == "ep":
        return Propagation(nodes)
    if traits == 1:
        return Points(nodes, np.log(nodes[0, 1] - nodes[0, 0]), large)
    # A tile of people keeps a few numbers each for all but one axis of the grid.
    require_room("grid", count, traits, 3 * traits + 256 // count)
    return ProductGrid(nodes)


def for_calibration(
    items: TiledItems, found: Survey, cov: ndarray, rule: str, large: bool
) -> tuple[Integrator, Annotated[ndarray, "traits"]]:
    """An integrator that suits a survey, and the spacing of its nodes."""
    traits = len(found.low)
    if traits > len(cov):  # the rest are specific, and standard
        return bifactor(found, Population(np.zeros(traits - 1)))
    if not items.simple:
        return scattered(found, Population(cov=cov).correlation)
    nodes = found.nodes(fewest=64 if traits == 1 else 32)
    if rule == "auto" or traits == 1:
        rule = "grid" if nodes.shape[1] ** traits <= _SMALL_GRID else "ep"
    return on_even_nodes(nodes, rule, large), nodes[:, 1] - nodes[:, 0]
