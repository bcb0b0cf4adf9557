"""One scorer for every bank and method: compiled a tile of people at a time, or under a trace."""

from __future__ import annotations

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.booklets import Booklets
from jaxpsy.core.irt.draws import draw
from jaxpsy.core.irt.e_step import Items
from jaxpsy.core.irt.integration.integrator import (
    Estimator,
    Posterior,
    Priors,
    Scored,
    in_dtype,
)
from jaxpsy.core.irt.integration.propagation import Propagation
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.metropolis import metropolis
from jaxpsy.core.irt.people import Indicators, People, is_sparse
from jaxpsy.core.irt.placement import OWN_SHAPE, Blocks, Tiling
from jaxpsy.core.irt.scoring_plan import Job, Model, plan
from jaxpsy.core.irt.statistic import (
    ByStratum,
    Knots,
    Lines,
    has_statistic,
    interpolated_moments,
    moment_polynomials,
    moments_at,
)
from jaxpsy.core.population import log_density_at
from jaxpsy.numerics.kernels import kernel, padded
from jaxpsy.numerics.linear import off_the_host


class Scorer:
    """`scorer(responses)` scores up to `rows` people.

    Args:
        model: The bank's items and prior.
        method: One of `METHODS`, or "draws" for plausible values.
        asked: How to integrate.
        dtype: Of the work on each person.
        job: What is known of the people.
    """

    def __init__(
        self,
        model: Model,
        method: str,
        asked: Asked = Asked(),
        dtype: DTypeLike = np.float64,
        job: Job = Job(),
    ) -> None:
        self.model = model
        self.plan = plan(model, method, asked, job)
        self.rows = self.plan.rows
        self.table = self.plan.table(model.values).astype(dtype)
        self._estimator = in_dtype(self.plan.estimator, dtype)
        self._base: Any = padded(self.table.base, len(self.table.base), self.plan.width)
        self._no_pulls: Any = np.zeros((1, len(model.population.mean)), dtype)
        self._placed: dict[jax.Device | None, tuple[Items, Estimator]] = {}
        self._large = job.large
        self._tiling = Tiling.of(self.plan.layout, self.rows, job.own_shape)._replace(tiles=1)

    def __call__(self, responses: Annotated[Any, "people items"]) -> Scored:
        layout = self.plan.layout
        if is_sparse(responses) or not (self._large or off_the_host()):
            # As in the E-step, these products are quicker on the host.
            products = self.table.times(self._indicators(responses), self.rows, self.plan.width)
            scored = self._estimator.score(products, self._base, self._no_pulls)
        else:
            layout.require_width(responses)
            (answers,) = self._tiling.answers(responses)
            scored = _tile_scores(answers, *self._on_device())
        return jax.tree.map(lambda part: np.asarray(part)[: responses.shape[0]], scored)

    def draws(
        self, responses: Any, rows: ndarray, seed: int, count: int, means: ndarray | None = None
    ) -> Annotated[ndarray, "people count traits"]:
        """Draws from the posteriors of the people with these row numbers and prior means."""
        integrator, prior = self.plan.integrator, self.model.population
        assert integrator is not None
        priors = Priors(prior, means)
        answers = self._indicators(responses)
        if not isinstance(integrator, Propagation):
            moments = integrator.score(self.table, answers, priors).posterior
            moments = Posterior(*(part[: len(rows)] for part in moments))
            model = self.model.items, self.model.values, priors
            return metropolis(*model, responses, moments, rows, seed, count)
        arguments = integrator.arguments(self.table, answers, priors)
        keys = padded(rows.astype(np.uint32), self.rows), np.int64(seed)
        each = [draw(*arguments, *keys, np.uint32(number)) for number in range(count)]
        return prior.mean + prior.sd * np.stack(jax.device_get(each), axis=1)[: len(rows)]

    def _indicators(self, responses: Any) -> Indicators:
        """A whole tile's, since a product's last bits depend on its shape."""
        whole = responses if is_sparse(responses) else padded(responses, self.rows)
        return self.plan.layout.indicators(whole, self._base.dtype)

    def _on_device(self) -> tuple[Items, Estimator]:
        device = jax.default_device.value
        if device not in self._placed:
            blocks = Blocks(self._tiling, self.plan.width)
            items = Items(blocks.columns, *blocks.blocked(self.table))  # type: ignore[arg-type]
            self._placed[device] = jax.device_put((items, self._estimator), device)
        return self._placed[device]


@kernel
def _tile_scores(
    answers: Annotated[Array, "slabs rows items"], items: Items, estimator: Estimator
) -> Scored:
    products = items.products(lambda slab: answers[slab])
    return estimator.score(products, items.base, jnp.zeros((1, 1), products.dtype))


class StatisticScorer:
    """A `Scorer`'s EAP by the sufficient `statistic`, for many people in a few booklets."""

    def __init__(self, placement: ByStratum, knots: Knots, nodes: ndarray) -> None:
        self.rows = placement.chunk_rows
        self._placement = placement
        self._ruler = knots.ruler
        mean, variance = moments_at(knots, nodes - nodes.mean())
        self._moments = jax.device_get(moment_polynomials(mean + nodes.mean(), variance))

    @staticmethod
    def suits(scorer: Scorer) -> bool:
        return scorer.plan.method == "EAP" and has_statistic(scorer.model.items)

    @classmethod
    def of(cls, scorer: Scorer, booklets: Booklets, people: int) -> StatisticScorer | None:
        """None if these people don't repay it."""
        nodes, prior = scorer.plan.points[0, 0], scorer.model.population
        lines = Lines.of(scorer.table, scorer.plan.layout, nodes, booklets)
        if lines is None:
            return None
        placement = ByStratum.of(booklets, people * len(scorer.model.items) >= OWN_SHAPE)
        log_prior = log_density_at(nodes[None], prior)[None]
        knots = Knots.of(lines, log_prior, prior.sd[0], placement, people, scorer.table.base.dtype)
        return None if knots is None else cls(placement, knots, nodes)

    def __call__(self, responses: Annotated[ndarray, "people items"]) -> Scored:
        (rows,) = self._placement.chunks(People(responses))
        moments = np.asarray(interpolated_moments(rows, self._ruler, self._moments))
        moments = moments.astype(self._ruler.slopes.dtype, copy=False)
        mean, variance = (moments[:, k].ravel()[: len(responses)] for k in range(2))
        return Scored(Posterior(mean[:, None], variance[:, None, None]))
