"""A plan's scores under a trace, as a function of the items' entries, and their derivatives."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.integration.integrator import Estimator, Posterior
from jaxpsy.core.irt.scoring_plan import Plan
from jaxpsy.core.population import Population
from jaxpsy.numerics.linear import matmul


def traced_scores(
    plan: Plan,
    values: Annotated[Array, "entries"],
    responses: Annotated[Array, "people items"],
    prior: Population,
) -> Posterior:
    """What a `Scorer` gives, for any number of people, as a function of the items' entries.

    Someone with no answers gets the prior, and someone with an impossible answer NaN.
    """
    plan, prior = jax.tree.map(lambda part: jnp.asarray(part, values.dtype), (plan, prior))
    posterior = _posterior(plan.estimator, *_products(plan, values, responses))
    silent = (responses == -1).all(axis=1)
    possible = plan.layout.possible(responses)

    def checked(scores: Array, if_silent: Array) -> Array:
        by_person = tuple(range(1, scores.ndim))
        scores = jnp.where(jnp.expand_dims(silent, by_person), if_silent, scores)
        return jnp.where(jnp.expand_dims(possible, by_person), scores, jnp.nan)

    return Posterior(checked(posterior.theta, prior.mean), checked(posterior.cov, prior.cov))


def score_jacobian(
    plan: Plan, values: Annotated[Array, "entries"], responses: Annotated[Array, "people items"]
) -> Annotated[Array, "people traits entries"]:
    """The Jacobian of `traced_scores`'s abilities; 0 for someone who has no score.

    A score reads one person's products alone, and an entry moves one item's rows of the table
    alone. So a gradient for each trait, and a tangent for each place in an item, give all of it.
    """
    items, layout = plan.items, plan.layout
    products, base = _products(plan, values, responses)
    theta, pull_back = jax.vjp(lambda at: _posterior(plan.estimator, at, base).theta, products)
    traits = jnp.eye(theta.shape[1], dtype=theta.dtype)[:, None] + jnp.zeros_like(theta)
    (gradients,) = jax.vmap(pull_back, out_axes=1)(traits)

    places = np.arange(len(values)) - items.first_entry[items.owners]
    tangents = (places == np.arange(places.max() + 1)[:, None]).astype(values.dtype)
    changes = jax.vmap(lambda tangent: jax.jvp(plan.table, (values,), (tangent,))[1].odds)(tangents)
    by_column = jnp.concatenate(
        [
            matmul(gradient[:, None, :, : change.shape[2]], change.mT)
            for gradient, change in zip(gradients, changes, strict=True)
        ],
        axis=3,
    )
    answers = responses[:, items.owners].astype(int)
    columns = jnp.asarray(np.argsort(np.concatenate(layout.cells)))
    chosen = columns[layout.first_cell[items.owners] + jnp.maximum(answers, 0)]
    jacobian = by_column[:, places, np.arange(len(responses))[:, None], chosen]
    return jnp.where(answers >= 0, jacobian, 0).swapaxes(0, 1)


def _products(plan: Plan, values: Array, responses: Array) -> tuple[Array, Array]:
    """The products and the base, as wide as the estimator takes them."""
    table = plan.table(values)
    spare = (0, plan.width - table.base.shape[1])
    products = table.times(plan.layout.indicators(responses, values.dtype))
    return jnp.pad(products, ((0, 0), (0, 0), spare)), jnp.pad(table.base, ((0, 0), spare))


def _plain_posterior(estimator: Estimator, products: Array, base: Array) -> Posterior:
    return estimator.score(products, base, jnp.zeros((1, 1), base.dtype)).posterior


_posterior = jax.custom_jvp(_plain_posterior)


@_posterior.defjvp
def _posterior_tangent(
    primals: tuple[Estimator, Array, Array], tangents: tuple[Estimator, Array, Array]
) -> tuple[Posterior, Posterior]:
    """Autodiff's own on fixed nodes, but that people with no score spoil nobody's gradient."""
    estimator, products, base = primals
    finite = jnp.isfinite(_plain_posterior(*primals).theta).all(axis=1)
    change = jnp.where(finite[:, None], tangents[1] + tangents[2][:, None], 0)
    return jax.jvp(lambda moved: _plain_posterior(estimator, moved, base), (products,), (change,))
