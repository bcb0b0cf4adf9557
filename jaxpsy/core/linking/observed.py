"""Equating by observed scores alone (Kolen and Brennan, 2014, chapters 2 to 5).

Each method is a function of two groups' counts. Its standard errors follow by the delta method,
through any smoothing too.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.solver import Stopping

# Without an anchor, everyone has the anchor score 0.
Counts = Annotated[Any, "totals anchors"]
Distribution = Annotated[Any, "scores"]

# Percentile ranks that are this near are the same.
_TIE = 1e-10
_SCORES_AT_ONCE = 32


class Design(NamedTuple):
    """What a method needs beside the counts.

    Attributes:
        top: The old form's highest score.
        anchor_top: The anchor's.
        weight: The new group's share of the synthetic population.
        internal: Whether the anchor counts towards the totals.
    """

    top: Any
    anchor_top: Any
    weight: Any
    internal: Any


class LogLinear(NamedTuple):
    """A model for counts. A term that is 0 everywhere only pads."""

    terms: Annotated[Any, "totals anchors terms"]
    possible: Annotated[Any, "totals anchors"]

    def fitted(self, counts: Counts) -> tuple[Counts, Array]:
        """The likeliest counts, which have the terms' observed means; and whether they are."""
        spare = ~self.terms.any(axis=(0, 1))

        def log_shares(coefficients: Array) -> Array:
            logits = jnp.where(self.possible, matmul(self.terms, coefficients), -1e30)
            return logits - jax.nn.logsumexp(logits)

        def loss(coefficients: Array) -> Array:
            loglik = jnp.sum(counts * jnp.where(self.possible, log_shares(coefficients), 0))
            return jnp.sum(spare * coefficients**2) - loglik / counts.sum()

        solution = newton(loss, jnp.zeros(len(spare)), stopping=Stopping(200, 1e-9))
        return counts.sum() * jnp.exp(log_shares(solution.params)), solution.converged


class Moments(NamedTuple):
    """One group's. Variances divide by one less than the people."""

    mean: Array
    variance: Array
    anchor_mean: Array
    anchor_variance: Array
    covariance: Array

    @classmethod
    def of(cls, counts: Counts) -> "Moments":
        people = counts.sum()
        totals, anchors = jnp.indices(counts.shape, sparse=True)
        mean = jnp.sum(counts * totals) / people
        anchor_mean = jnp.sum(counts * anchors) / people

        def covariance(left: Array, right: Array) -> Array:
            return jnp.sum(counts * left * right) / (people - 1)

        total, anchor = totals - mean, anchors - anchor_mean
        return cls(
            mean,
            covariance(total, total),
            anchor_mean,
            covariance(anchor, anchor),
            covariance(total, anchor),
        )


def by_means(new: Counts, old: Counts, design: Design) -> Array:
    return jnp.arange(len(new)) - Moments.of(new).mean + Moments.of(old).mean


def linear(new: Counts, old: Counts, design: Design) -> Array:
    ours, theirs = Moments.of(new), Moments.of(old)
    slope = jnp.sqrt(theirs.variance / ours.variance)
    return theirs.mean + slope * (jnp.arange(len(new)) - ours.mean)


def equipercentile(new: Counts, old: Counts, design: Design) -> Array:
    ranks = percentile_ranks(new.sum(axis=1), jnp.arange(len(new)))
    return percentiles(old.sum(axis=1), ranks, design.top)


def tucker(new: Counts, old: Counts, design: Design) -> Array:
    """The regression of a total on the anchor is the same in both populations."""
    return _synthetic_line(new, old, design, lambda own: own.covariance / own.anchor_variance)


def levine(new: Counts, old: Counts, design: Design) -> Array:
    """The observed-score method, under the classical congeneric model."""

    def effective_length(own: Moments) -> Array:
        shared = jnp.where(design.internal, 0, 1)
        above = own.variance + shared * own.covariance
        return above / (own.covariance + shared * own.anchor_variance)

    return _synthetic_line(new, old, design, effective_length)


def chained_linear(new: Counts, old: Counts, design: Design) -> Array:
    ours, theirs = Moments.of(new), Moments.of(old)
    standard = (jnp.arange(len(new)) - ours.mean) / jnp.sqrt(ours.variance)
    anchor = ours.anchor_mean + jnp.sqrt(ours.anchor_variance) * standard
    slope = jnp.sqrt(theirs.variance / theirs.anchor_variance)
    return theirs.mean + slope * (anchor - theirs.anchor_mean)


def frequency_estimation(new: Counts, old: Counts, design: Design) -> Array:
    """Given the anchor, a total has the same distribution in both populations."""
    on_anchor = design.weight * new.sum(axis=0) / new.sum()
    on_anchor += (1 - design.weight) * old.sum(axis=0) / old.sum()

    def synthetic(counts: Counts) -> Counts:
        people = counts.sum(axis=0)
        return counts * on_anchor / jnp.where(people > 0, people, 1)

    return equipercentile(synthetic(new), synthetic(old), design)


def chained(new: Counts, old: Counts, design: Design) -> Array:
    ranks = percentile_ranks(new.sum(axis=1), jnp.arange(len(new)))
    anchor = percentiles(new.sum(axis=0), ranks, design.anchor_top)
    return percentiles(old.sum(axis=1), percentile_ranks(old.sum(axis=0), anchor), design.top)


METHODS: dict[str, Callable[[Counts, Counts, Design], Array]] = {
    "mean": by_means,
    "linear": linear,
    "equipercentile": equipercentile,
    "tucker": tucker,
    "levine": levine,
    "chained-linear": chained_linear,
    "frequency": frequency_estimation,
    "chained": chained,
}


def percentile_ranks(counts: Distribution, scores: Array) -> Array:
    """The share of people below each score, with each one spread evenly over a unit."""
    covered = jnp.clip(scores[:, None] + 0.5 - jnp.arange(len(counts)), 0, 1)
    return matmul(covered, counts) / counts.sum()


def percentiles(counts: Distribution, ranks: Array, top: Array) -> Array:
    """The inverse of `percentile_ranks`: the middle of any stretch that nobody is in.

    The ranks 0 and 1 go to the very ends of the scale.
    """
    shares = counts / counts.sum()
    up_to = jnp.cumsum(shares)

    def within(score: Array) -> Array:
        share = shares[score]
        return score + 0.5 - (up_to[score] - ranks) / jnp.where(share > 0, share, 1)

    last = len(counts) - 1
    lowest = jnp.sum(up_to < ranks[:, None] - _TIE, axis=1).clip(max=last)
    highest = jnp.sum(up_to <= ranks[:, None] + _TIE, axis=1).clip(max=last)
    inside = (within(lowest) + within(highest)) / 2
    return jnp.where(ranks < _TIE, -0.5, jnp.where(ranks > 1 - _TIE, top + 0.5, inside))


class Equated(NamedTuple):
    """The old form's equivalent of each new score; and whether any smoothing converged."""

    scores: Array
    se: Array
    converged: Array


@kernel(light=True)
def equated(
    method: str, counts: tuple[Counts, Counts], design: Design, models: tuple[LogLinear, ...]
) -> Equated:
    """The groups are independent multinomial samples. `models` smooths each, or is empty."""

    def convert(counts: tuple[Counts, Counts]) -> tuple[Array, Array]:
        converged = jnp.bool(True)
        if models:
            counts, fitted = jax.vmap(LogLinear.fitted)(_stacked(models), jnp.stack(counts))
            converged = jnp.all(fitted)
        return METHODS[method](counts[0], counts[1], design), converged

    scores, pull_back, converged = jax.vjp(convert, counts, has_aux=True)

    def variance(chosen: Array) -> Array:
        (slopes,) = pull_back(chosen)
        return sum(map(_multinomial_variance, counts, slopes))  # type: ignore[return-value]

    variances = jax.lax.map(variance, jnp.eye(len(scores)), batch_size=_SCORES_AT_ONCE)
    return Equated(scores, jnp.sqrt(variances), converged)


def _stacked(models: tuple[LogLinear, ...]) -> LogLinear:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *models)


def _multinomial_variance(counts: Counts, slopes: Counts) -> Array:
    centred = slopes - jnp.sum(counts * slopes) / counts.sum()
    return jnp.sum(jnp.where(counts > 0, counts * centred**2, 0))


def _synthetic_line(
    new: Counts, old: Counts, design: Design, slope_of: Callable[[Moments], Array]
) -> Array:
    """Linear equating in the synthetic population, given how each total follows the anchor."""
    ours, theirs = Moments.of(new), Moments.of(old)
    shift = ours.anchor_mean - theirs.anchor_mean
    widening = ours.anchor_variance - theirs.anchor_variance
    between = design.weight * (1 - design.weight) * shift**2

    def synthetic(own: Moments, others: Array) -> tuple[Array, Array]:
        """`others` is the other group's share; negative where that group is the old one."""
        slope = slope_of(own)
        variance = own.variance + slope**2 * (others * widening + between)
        return own.mean + others * slope * shift, jnp.sqrt(variance)

    new_mean, new_sd = synthetic(ours, design.weight - 1)
    old_mean, old_sd = synthetic(theirs, design.weight)
    return old_mean + old_sd / new_sd * (jnp.arange(len(new)) - new_mean)
