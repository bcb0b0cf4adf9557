"""Posterior covariances as series in the polynomials that are orthonormal under a posterior."""

from collections.abc import Iterator
from itertools import chain, combinations_with_replacement
from math import comb
from typing import Annotated, Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.items.family import namespace

# Polynomials in several traits go up to the highest degree that has no more terms than this.
_MOST_POLYNOMIALS = 36


class Polynomials(NamedTuple):
    """Stieltjes's recurrence on even nodes, on the host or under a trace.

    Each polynomial is kept times the root of the posterior. A covariance is the sum of outer
    products of a function's coefficients on them, with no cancellation to fear in float32.
    """

    root: Annotated[Any, "people nodes"]
    current: Annotated[Any, "people nodes"]
    previous: Annotated[Any, "people nodes"]

    @classmethod
    def under(cls, posterior: Annotated[Any, "people nodes"]) -> "Polynomials":
        """At degree 0."""
        xp = namespace(posterior)
        # The offset keeps the far tails from becoming subnormal numbers, which are slow.
        root = xp.sqrt(posterior) + np.finfo(posterior.dtype).tiny ** 0.3
        return cls(root, root, xp.zeros_like(root))

    @property
    def basis(self) -> Annotated[Any, "people nodes"]:
        """The posterior times the present polynomial."""
        return self.current * self.root

    def raised(self) -> "Polynomials":
        """At the next degree. A posterior on too few nodes for it gets zeros."""
        xp = namespace(self.root)
        raised = self.current * np.linspace(-1, 1, self.root.shape[1], dtype=self.root.dtype)
        for earlier in (self.current, self.previous):
            raised -= earlier * _row_products(raised, earlier)[:, None]
        norm = xp.sqrt(_row_products(raised, raised))
        raised *= ((norm > 64 * np.finfo(norm.dtype).eps) / (norm + (norm == 0)))[:, None]
        return Polynomials(self.root, raised, self.current)


class Series(NamedTuple):
    """A sum of terms' outer products. Scores are smooth, so a few terms exhaust them.

    Attributes:
        captured: Each person's sum of squares so far.
        last: The same in the latest term.
        going: Whether they take further terms.
    """

    total: Annotated[Any, "entries entries"]
    captured: Annotated[Any, "people"]
    last: Annotated[Any, "people"]
    going: Annotated[Any, "people"]
    terms: Any
    exhausted: Any

    @classmethod
    def empty(cls, like: Annotated[Any, "people entries"]) -> "Series":
        people, entries = like.shape
        zeros = np.zeros(people, like.dtype)
        total = np.zeros((entries, entries), like.dtype)
        return cls(total, zeros, zeros, np.ones(people, bool), np.int32(0), np.False_)

    def plus(self, term: Annotated[Any, "people entries"], negligible: float) -> "Series":
        term *= self.going[:, None]
        size = _row_products(term, term)
        captured = self.captured + size
        # Over all people the terms fall about geometrically, which foretells the next.
        exhausted = size.sum() ** 2 <= negligible * captured.sum() * self.last.sum()
        # By symmetry one person's term may vanish early, so judge by two. A finished person
        # stops for good, since the recurrence loses its orthogonality in the end.
        going = self.going & (size + self.last > negligible * captured)
        return Series(self.total + term.T @ term, captured, size, going, self.terms + 1, exhausted)


def polynomials(posterior: Annotated[ndarray, "people nodes"]) -> Iterator[ndarray]:
    """The posterior times each polynomial that is orthonormal under it, from degree 1."""
    recurrence = Polynomials.under(posterior)
    for _ in range(posterior.shape[1] - 1):
        recurrence = recurrence.raised()
        yield recurrence.basis


def series(terms: Iterator[Annotated[ndarray, "people entries"]], negligible: float) -> ndarray:
    """The `Series` of as many of these terms as count."""
    first = next(terms)
    sums = Series.empty(first)
    for term in chain([first], terms):
        sums = sums.plus(term, negligible)
        if sums.exhausted:
            break
    return sums.total


def negligible_share(dtype: DTypeLike, exact: bool) -> float:
    """Of a covariance, at which its series may stop."""
    if exact:
        return 1e-12
    return 1e-5 if dtype == np.float32 else 1e-7


def joint_polynomials(posterior: ndarray, points: Annotated[ndarray, "traits nodes"]) -> ndarray:
    """Like `polynomials`, in several traits and to a fixed degree: (terms, people, nodes)."""
    traits = len(points)
    highest = max(d for d in range(2, 6) if d == 2 or comb(traits + d, d) <= _MOST_POLYNOMIALS)
    offsets = points[:, None] - (posterior @ points.T).T[..., None]
    offsets /= np.sqrt(np.vecdot(offsets**2, posterior))[..., None] + np.finfo(float).tiny ** 0.1
    root = np.sqrt(posterior)
    powers: dict[tuple[int, ...], ndarray] = {(): root}
    for degree in range(1, highest + 1):
        for factors in combinations_with_replacement(range(traits), degree):
            powers[factors] = powers[factors[1:]] * offsets[factors[0]]
    columns = np.stack(list(powers.values()), axis=1)
    gram = columns @ columns.mT
    factor = np.linalg.cholesky(
        gram * (1 + 1e-10 * np.eye(len(powers))) + 1e-12 * np.eye(len(powers))
    )
    return (np.linalg.inv(factor)[:, 1:] @ columns).swapaxes(0, 1) * root


def centred_products(weights: ndarray, points: ndarray, means: ndarray) -> ndarray:
    """Weighted sums over nodes of the products in xx′, where x = (1, θ − a person's mean)."""
    xp = namespace(weights)
    extended = xp.vstack([xp.ones_like(points[:1]), points - means[0, :, None]])
    shift = xp.pad(means - means[0], ((0, 0), (1, 0)))
    a, b = np.triu_indices(len(extended))
    raw = weights @ (extended[a] * extended[b]).T.astype(weights.dtype)
    first = raw[:, : len(extended)]
    if len(means) == 1:
        return raw
    return (
        raw - shift[:, a] * first[:, b] - shift[:, b] * (first[:, a] - shift[:, a] * first[:, :1])
    )


def _row_products(left: Any, right: Any) -> Any:
    # XLA fuses a sum of products, and NumPy is quicker without the array between.
    return np.vecdot(left, right) if isinstance(left, ndarray) else (left * right).sum(axis=1)
