"""A model of one person, mapped over classes, nodes and people."""

from collections.abc import Callable, Collection, Iterable
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from jaxpsy.core.latent import posteriors
from jaxpsy.numerics.solver import PyTree

# log p(one person's data, their latent values), from the parameters, those values and the data.
Model = Callable[[PyTree, Any, PyTree], Array]

# A chunk of about this many numbers stays in a core's cache.
_CELLS = 2**18
_MOST_CELLS = 2**20
_MOST_ROWS = 4096
# With this many people, the table that they share costs little beside their product with it.
_ROWS_FOR_A_TABLE = 512


class Space(NamedTuple):
    """The latent values: so many traits, and one of so many classes, or 0 for none."""

    traits: int = 1
    classes: int = 0

    def values(self, theta: Annotated[Any, "... traits"], member: Any) -> Any:
        """As a model takes them."""
        if not self.traits:
            return member
        theta = theta[..., 0] if self.traits == 1 else theta
        return (theta, member) if self.classes else theta

    def class_numbers(self) -> Array:
        """A model without classes has one, which it never sees."""
        return jnp.arange(max(self.classes, 1))


class Nodes(NamedTuple):
    """Points, and the log of the volume that each stands for."""

    points: Annotated[Array, "nodes traits"]
    log_volumes: Annotated[Array, "nodes"]


class Rule(Protocol):
    """A way to integrate over traits. It is a pytree, which all people share."""

    @property
    def size(self) -> int:
        """The nodes that a person has in each class."""

    @property
    def shared(self) -> bool:
        """Whether everyone has the same nodes."""

    def nodes(self, log_density: Callable[[Array], Array], row: Array) -> Nodes:
        """The nodes for one person in one class, given their log density of θ and their row."""

    def survey(self, posterior: Annotated[Array, "people classes nodes"], present: Array) -> Any:
        """Sums over the people present, which show whether the nodes suit them; or None."""


class Integrand(NamedTuple):
    """A model, and the space of its latent values."""

    model: Model
    space: Space

    def density(self, params: PyTree, theta: Array, member: Array, person: PyTree) -> Array:
        return self.model(params, self.space.values(theta, member), person)

    def forgiving(self) -> "Integrand":
        """With no weight where the model is NaN, as it may be far out while nodes are placed."""

        def model(*arguments: PyTree) -> Array:
            density = self.model(*arguments)
            return jnp.where(jnp.isnan(density), -jnp.inf, density)

        return self._replace(model=model)

    def log_joint(
        self, params: PyTree, rule: Rule, person: PyTree, row: Array
    ) -> tuple[Annotated[Array, "classes nodes"], Annotated[Array, "classes nodes traits"]]:
        """One person's log joint on their nodes, and those nodes."""

        def in_class(member: Array) -> tuple[Array, Array]:
            def log_density(theta: Array) -> Array:
                return self.density(params, theta, member, person)

            nodes = rule.nodes(log_density, row)
            return jax.vmap(log_density)(nodes.points) + nodes.log_volumes, nodes.points

        return jax.vmap(in_class)(self.space.class_numbers())

    def integrate(
        self, params: PyTree, rule: Rule, data: PyTree, rows: Array
    ) -> tuple[Annotated[Array, "people"], Annotated[Array, "people classes nodes"]]:
        """Each person's log evidence, and their posterior on the nodes."""

        def one(person: PyTree, row: Array) -> tuple[Array, Array]:
            return _evidence_and_posterior(self.log_joint(params, rule, person, row)[0])

        return jax.vmap(one)(data, rows)

    def summarise(self, params: PyTree, rule: Rule, data: PyTree, rows: Array) -> "Posterior":
        """Each person's posterior moments, with an axis for the traits however many they are."""

        def one(person: PyTree, row: Array) -> Posterior:
            log_joint, points = self.log_joint(params, rule, person, row)
            log_evidence, posterior = _evidence_and_posterior(log_joint)
            theta, cov = posteriors.moments(
                posterior.ravel(), points.reshape(log_joint.size, self.space.traits)
            )
            return Posterior(
                theta, jnp.sqrt(cov.diagonal()), cov, posterior.sum(axis=1), log_evidence
            )

        return jax.vmap(one)(data, rows)


def _evidence_and_posterior(log_joint: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda table: posteriors.log_evidence(table.ravel()))(log_joint)


class Posterior(NamedTuple):
    """What the data say of each person's latent values.

    Attributes:
        theta: The means: (people,) for one trait, (people, traits) for several, None for none.
        se: The standard deviations, likewise.
        cov: The covariances, (people, traits, traits); None without traits.
        classes: Each class's probability, (people, classes); None without classes.
        log_evidence: The log probability of each person's data.
    """

    theta: Any
    se: Any
    cov: Any
    classes: Any
    log_evidence: Any

    def shaped_for(self, space: Space) -> "Posterior":
        """Without the parts and the axes that the space lacks."""
        shaped = self if space.classes else self._replace(classes=None)
        if not space.traits:
            return shaped._replace(theta=None, se=None, cov=None)
        if space.traits == 1:
            return shaped._replace(theta=self.theta[:, 0], se=self.se[:, 0])
        return shaped


def dependents(program: Jaxpr, sources: Iterable[Var]) -> set[Var]:
    """The values of a traced program that may depend on some of its inputs."""
    reached = set(sources)
    for step in program.eqns:
        if any(is_among(operand, reached) for operand in step.invars):
            reached.update(step.outvars)
    return reached


def is_among(value: Var | Literal, values: Collection[Var]) -> bool:
    return not isinstance(value, Literal) and value in values


def widths(program: Jaxpr, latent: Iterable[Var], data: Iterable[Var]) -> "Widths":
    """How much a model keeps for each person at each node."""
    by_node = dependents(program, latent)
    by_both = by_node & dependents(program, data)
    shared, own = (max((x.aval.size for x in values), default=1) for values in (by_node, by_both))  # type: ignore[attr-defined]
    return Widths(own, shared)


class Widths(NamedTuple):
    """The largest array of a model's that a person has at a node.

    Attributes:
        on_shared_nodes: Where what depends on the node alone is a table that all people share.
        on_own_nodes: Where each person has their own nodes.
    """

    on_shared_nodes: int
    on_own_nodes: int

    def rows(self, rule: Rule, space: Space) -> int:
        """How many people to take at a time."""
        nodes = rule.size * max(space.classes, 1)
        shared = rule.shared
        width = nodes * (self.on_shared_nodes if shared else self.on_own_nodes)
        table = shared and self.on_own_nodes > self.on_shared_nodes
        fewest = min(_MOST_CELLS // width, _ROWS_FOR_A_TABLE if table else 16)
        return max(min(_CELLS // width, _MOST_ROWS), fewest, 1)
