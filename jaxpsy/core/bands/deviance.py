"""An item's deviance: how much worse other values of its parameters explain the answers.

With the other items held, a person's likelihood is the item's probability of their answer,
averaged over their posterior from the other items. People who gave the same answer and have about
the same ability are pooled, so the cost doesn't grow with the sample. The deviance is then
adjusted, after Chandler and Bate, to have the curvature of the fit's own covariance. That allows
for the other items' error, for ties between items and for a survey's design.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.e_step import Integrand
from jaxpsy.core.irt.item_loss import Setting, log_probabilities, natural, wall
from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.people import Chunk, Layout
from jaxpsy.core.irt.priors import penalties
from jaxpsy.numerics.chunking import map_rows
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul, modified_inverse

NODES, LEVELS = 64, 16
_ROWS = 32
_TINY = 1e-300
# A parameter that moves less than this with its free entry lies on its bound.
_FOLDED = 1e-3


def counts_by_level(
    chunk: Chunk, integrand: Integrand, edges: Annotated[ndarray, "levels-1"]
) -> Annotated[ndarray, "cells levels nodes"]:
    """The E-step's expected counts of one trait, apart for each level of the posterior mean."""
    table, _, integrator = integrand
    # Every category gets a column: a count that is found by subtraction loses its tails.
    layout, nodes = Layout(chunk.layout.categories), integrator.points[0, 0]
    counts = np.zeros((len(layout.cells[0]), len(edges) + 1, len(nodes)))
    for people, answers, priors in integrand.parts(chunk):
        found = integrator.expect(table, answers, priors, people.weighing())
        shares = np.asarray(found.marginals, np.float64)[0]
        levels = np.searchsorted(edges, shares @ nodes / shares.sum(axis=1).clip(_TINY))
        (given,) = layout.indicators(people.responses, np.float64)
        for level in np.unique(levels):
            counts[layout.cells[0], level] += given[levels == level].T @ shares[levels == level]
    return counts


def without_own_answer(
    counts: Annotated[ndarray, "cells levels given"],
    log_probs: Annotated[ndarray, "cells given"],
    given: Annotated[ndarray, "given"],
    nodes: Annotated[ndarray, "nodes"],
) -> Annotated[ndarray, "cells levels nodes"]:
    """The same people as the other items alone would spread them, on other even nodes."""
    spread = counts * np.exp(-log_probs.clip(-600))[:, None]
    spread /= spread.sum(axis=2, keepdims=True).clip(_TINY)
    distances = abs(given.clip(nodes[0], nodes[-1])[:, None] - nodes) / (nodes[1] - nodes[0])
    return counts.sum(axis=2, keepdims=True) * spread @ (1 - distances).clip(0)


class Evidence(NamedTuple):
    """What one item's penalised likelihood is made of."""

    nodes: Annotated[Any, "nodes"]
    people: Annotated[Any, "categories levels nodes"]  # from `without_own_answer`
    setting: Setting
    priors: Annotated[Any, "entries 4"]


class Chart(NamedTuple):
    """Coordinates z around an estimate, in which the deviance is |z|² to second order.

    Attributes:
        estimate: On the scale of estimation.
        axes: What takes z there.
        least: The item's own deviance at the estimate.
        tilt: Its gradient there, which is 0 unless the item shares a parameter.
        bends: Its curvature along each axis, as a multiple of the covariance's.
    """

    estimate: Annotated[Any, "entries"]
    axes: Annotated[Any, "entries entries"]
    least: Annotated[Any, ""]
    tilt: Annotated[Any, "entries"]
    bends: Annotated[Any, "entries"]


class Expansion(NamedTuple):
    """Of the deviance, and of the logit of a curve at one ability."""

    value: Annotated[Any, "... 2"]
    gradient: Annotated[Any, "... 2 entries"]
    hessian: Annotated[Any, "... 2 entries entries"]


def _log_probs(family: Family, values: Array, setting: Setting, theta: Array) -> Array:
    return log_probabilities(family, len(values), values, setting.categories, theta[None])


def _values(family: Family, chart: Chart, setting: Setting, z: Array) -> Array:
    return natural(family, len(z), chart.estimate + (chart.axes * z).sum(axis=1), setting.direct)


def deviance(family: Family, evidence: Evidence, chart: Chart, z: Array) -> Array:
    """Twice the fall of the penalised log-likelihood from the estimate to z, as adjusted."""
    nodes, people, setting, priors = evidence
    values, sizes = _values(family, chart, setting, z), people.sum(axis=2)
    shares = jnp.exp(_log_probs(family, values, setting, nodes))
    chances = matmul(people, shares[..., None])[..., 0] / jnp.maximum(sizes, _TINY)
    loss = penalties(priors, values).sum() + wall(family, len(z), values, setting)
    loss -= jnp.sum(sizes * jnp.log(jnp.where(sizes > 0, chances, 1)))
    own, squares = 2 * loss - chart.least - jnp.sum(chart.tilt * z), z**2
    # Where the item alone claims too much, it is scaled down. What others know is added.
    excess, lack = jnp.maximum(chart.bends - 1, 0), jnp.maximum(1 - chart.bends, 0)
    share = 1 - jnp.sum(excess * squares) / (jnp.sum(abs(chart.bends) * squares) + 1e-12)
    return share * own + jnp.sum(lack * squares)


@kernel(light=True)
def _expansions(
    family: Family, evidence: Evidence, chart: Chart, z: Array, theta: Array, worth: Array
) -> Expansion:
    def both(z: Array, theta: Array, worth: Array) -> Array:
        values = _values(family, chart, evidence.setting, z)
        shares = jnp.exp(_log_probs(family, values, evidence.setting, theta[None])[:, 0])
        logit = jnp.log(jnp.sum(worth * shares) + 1e-30)
        logit -= jnp.log(jnp.sum((1 - worth) * shares) + 1e-30)
        return jnp.stack([deviance(family, evidence, chart, z), logit])

    def with_gradient(*row: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda *row: (both(*row),) * 2, has_aux=True)(*row)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.vmap(jax.jacfwd(with_gradient, has_aux=True))(z, theta, worth)
    return Expansion(value, gradient, hessian)


@kernel(light=True)
def _deviances(family: Family, evidence: Evidence, chart: Chart, z: Array) -> Array:
    return jax.vmap(lambda z: deviance(family, evidence, chart, z))(z)


@kernel(light=True)
def _shares(family: Family, chart: Chart, setting: Setting, z: Array, theta: Array) -> Array:
    def one(z: Array) -> Array:
        return jnp.exp(_log_probs(family, _values(family, chart, setting, z), setting, theta))

    return jax.vmap(one)(z)


@kernel(light=True)
def _natural_slopes(family: Family, free: Array, direct: Array) -> Array:
    return jax.jacfwd(lambda free: natural(family, len(free), free, direct))(free)


class Surface(NamedTuple):
    """An item's deviance and curves at any number of points z, on the host."""

    family: Family
    evidence: Evidence
    chart: Chart

    def deviances(self, z: ndarray) -> ndarray:
        run = _deviances.given(self.family)
        return map_rows(lambda z: run(self.evidence, self.chart, z), [z], size=4 * _ROWS)

    def expansions(self, z: ndarray, theta: ndarray, worth: ndarray) -> Expansion:
        """With an ability for each point, and what each category is worth there, from 0 to 1."""
        run, rows = _expansions.given(self.family), [z, theta, worth]
        return map_rows(lambda *rows: run(self.evidence, self.chart, *rows), rows, size=_ROWS)

    def shares(self, z: ndarray, theta: ndarray) -> Annotated[ndarray, "abilities z categories"]:
        run, given = _shares.given(self.family), (self.chart, self.evidence.setting)

        def at(theta: ndarray) -> ndarray:
            return map_rows(lambda z: run(*given, z, theta), [z], size=4 * _ROWS).transpose(2, 0, 1)

        return map_rows(at, [theta], size=NODES)


class Local(NamedTuple):
    """An item's own deviance at its estimate, with its derivatives on the scale of estimation."""

    surface: Surface
    value: ndarray
    gradient: Annotated[ndarray, "entries"]
    hessian: Annotated[ndarray, "entries entries"]

    @classmethod
    def at(cls, family: Family, evidence: Evidence, estimate: ndarray) -> "Local":
        none = np.zeros(len(estimate))
        plain = Surface(
            family, evidence, Chart(estimate, np.diag(none + 1), np.zeros(()), none, none + 1)
        )
        found = plain.expansions(none[None], none[:1], np.eye(len(evidence.people))[:1])
        return cls(plain, *(part[0, 0] for part in found))

    def unrest(self, own: Annotated[ndarray, "entries"]) -> tuple[float, float]:
        """Newton's step in these entries: the fall in deviance for each, and its longest part."""
        gradient, hessian = self.gradient[own], self.hessian[np.ix_(own, own)]
        if not (np.isfinite(self.value) and np.isfinite(hessian).all()):
            return np.inf, np.inf
        if not own.any():
            return 0, 0
        step = modified_inverse(hessian) @ gradient
        return gradient @ step / (2 * len(step)), abs(step).max()

    def adjusted(self, root: ndarray, estimated: Annotated[ndarray, "entries"]) -> Surface:
        """With the curvature of root @ root.T, the covariance of the item's parameters."""
        family, evidence, (estimate, *_) = self.surface
        slopes = np.array(_natural_slopes.given(family)(estimate, evidence.setting.direct))
        # The covariance says nothing of a parameter on its bound, so the likelihood decides.
        folded = family.are("bound", len(estimate)) | family.are("other", len(estimate))
        folded = (folded | (not family.scaled)) & (abs(slopes).max(axis=0) < _FOLDED)
        slopes[folded, folded] = 1
        root = np.linalg.solve(slopes, root * ~folded[:, None])
        spare = folded & estimated
        variances = 2 * spare / abs(self.hessian.diagonal()).clip(1)
        vectors, lengths, _ = np.linalg.svd(np.hstack([root, np.diag(variances**0.5)]))
        root = vectors * lengths
        bends, turn = np.linalg.eigh(root.T @ self.hessian @ root / 2)
        axes = root @ turn
        chart = Chart(estimate, axes, self.value, self.gradient @ axes, bends)
        return Surface(family, evidence, chart)
