"""A form's curves as tables on the host, so that a new test compiles nothing.

The released functions of `core.linking` compile for each shape, and repay it over many links. One
link is the chain rule on these tables, and tests hold it equal to them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.sensitivities import own_cells, sensitivities
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.numerics.kernels import kernel


class Derivatives(NamedTuple):
    """Of some estimates, by each form's entries, and by A and B where those are given."""

    new: Annotated[ndarray, "estimates entries"]
    old: Annotated[ndarray, "estimates entries"]
    constants: Annotated[ndarray, "estimates 2"] | None = None


@dataclass(frozen=True)
class Form:
    """Items of one trait, their values with D in the slopes, and what each cell scores."""

    items: TiledItems
    values: Annotated[ndarray, "entries"]
    scores: Annotated[ndarray, "cells"]

    @cached_property
    def tops(self) -> Annotated[ndarray, "items"]:
        return self.items.by_item(self.scores, np.maximum)

    @cached_property
    def cells(self) -> Annotated[ndarray, "entries categories"]:
        """Those that each entry moves."""
        return own_cells(self.items)

    def shares(self, theta: ndarray) -> Annotated[ndarray, "3 cells nodes"]:
        """Probabilities, and their two derivatives in ability."""
        log_probs, slopes, bends = self.items.at(self.values, theta)
        shares = np.exp(log_probs)
        return np.array([shares, shares * slopes, shares * (bends + slopes**2)])

    def expected(self, theta: ndarray) -> Annotated[ndarray, "2 items nodes"]:
        """Expected scores, and their slopes."""
        earned = self.scores[:, None] * self.shares(theta)[:2]
        return np.add.reduceat(earned, self.items.first_cell[:-1], axis=1)

    def moves(self, theta: ndarray) -> Annotated[ndarray, "2 entries categories nodes"]:
        """The derivatives, in each entry, of its item's probabilities and of their slopes."""
        shares, slopes, _ = self.shares(theta)[:, self.cells]
        of_logs, of_slopes = sensitivities(self.items, self.values, theta)
        return np.array([shares * of_logs, slopes * of_logs + shares * of_slopes])

    def expected_moves(self, theta: ndarray) -> Annotated[ndarray, "entries nodes"]:
        """The derivative, in each entry, of its item's expected score."""
        return np.einsum("ek,ekq->eq", self.scores[self.cells], self.moves(theta)[0])


@kernel(light=True)
def _jacobian(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.jacrev(function)(*arguments)


def jacobian(function: Callable[..., Any], *arguments: Any) -> Any:
    """That of a module-level function in its first argument. Pad the arguments to few shapes."""
    return jax.tree.map(np.asarray, _jacobian.given(function)(*arguments))
