"""What Stocking-Lord and Haebara minimise: the mean squared gap between two forms' curves.

Stocking-Lord compares one curve, the anchors' expected sum score, and Haebara each anchor's own.
`curve_methods` takes the curves from arrays of items, and `one_link` from a form's tables.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jax import Array

from jaxpsy.core.irt.items.family import namespace
from jaxpsy.numerics.quadrature import Rule
from jaxpsy.numerics.solver import Stopping

X = TypeVar("X", Array, np.ndarray)

# Newton's error is about the square of its last step.
STOPPING = Stopping(parameters=1e-6)


def from_free(free: X) -> tuple[X, X]:
    """A and B from log A and B, in which a search keeps A positive."""
    return namespace(free).exp(free[0]), free[1]


def on_other_scale(constants: X | tuple[X, X], theta: X, from_new: X | bool) -> X:
    """Abilities of the old scale on the new one, or where `from_new` the other way."""
    A, B = constants
    return namespace(A, B, theta).where(from_new, A * theta + B, (theta - B) / A)


def distances(
    constants: Array | tuple[Array, Array],
    squared_gaps: Callable[[Array], Array],
    rule: Rule,
    from_new: Array | bool,
) -> Array:
    """The weighted squared gap at each of a rule's abilities. Their sum is the loss.

    One form's curves stay at those abilities. `squared_gaps` is given the same abilities on the
    other form's scale.
    """
    return rule.weights * squared_gaps(on_other_scale(constants, rule.nodes, from_new))


def first_compared(scores: Sequence[int]) -> int:
    """Haebara compares the curve of each category, but a right-or-wrong item has only one."""
    return int(len(scores) == 2 and scores[0] == 0)
