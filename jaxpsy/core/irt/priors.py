"""Priors on item parameters. Each gives a log density, less its constant."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array


class Normal(NamedTuple):
    """A normal density on the parameter itself."""

    mean: float
    sd: float

    def log_density(self, value: Array) -> Array:
        return -(((value - self.mean) / self.sd) ** 2) / 2


class LogNormal(NamedTuple):
    """A normal density on the parameter's log, with no Jacobian: the mode is taken there."""

    mean: float
    sd: float

    def log_density(self, value: Array) -> Array:
        return Normal(*self).log_density(jnp.log(value))


class LogitNormal(NamedTuple):
    """A normal density on the parameter's logit, with no Jacobian: the mode is taken there."""

    mean: float
    sd: float

    def log_density(self, value: Array) -> Array:
        return Normal(*self).log_density(jnp.log(value) - jnp.log1p(-value))


class Beta(NamedTuple):
    """A beta density on a parameter between 0 and 1."""

    alpha: float
    beta: float

    def log_density(self, value: Array) -> Array:
        return (self.alpha - 1) * jnp.log(value) + (self.beta - 1) * jnp.log1p(-value)


Prior = Normal | LogNormal | LogitNormal | Beta


def stem(name: str) -> str:
    return "a" if name.startswith("a_") else name.rstrip("0123456789")


def prior_on(name: str, priors: Mapping[str, Prior], by_stem: bool) -> Prior | None:
    """A parameter's prior. With `by_stem`, `b` covers `b1`, `b2`…, and `a` the loadings."""
    return priors.get(name) or (priors.get(stem(name)) if by_stem else None)


def as_numbers(prior: Prior | None) -> tuple[float, ...]:
    """A prior as data: its kind, counted from 1, and its two parameters."""
    return (0, 1, 1) if prior is None else (1 + get_args(Prior).index(type(prior)), *prior)


def penalties(numbers: Annotated[Array, "entries 4"], values: Array) -> Annotated[Array, "entries"]:
    """The negative log densities, given `as_numbers` and what to divide each value by first."""
    kinds, first, second, divisors = numbers.T
    total = jnp.zeros_like(values)
    for kind, prior in enumerate(get_args(Prior), 1):
        chosen = kinds == kind
        safe = prior(first, jnp.where(chosen, second, 1))
        total -= chosen * safe.log_density(jnp.where(chosen, values / divisors, 0.5))
    return total
