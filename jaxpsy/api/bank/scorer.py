"""A bank's scorer as a callable pytree, for `jit`, `vmap` and `grad`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.groups import COMMON
from jaxpsy.api.bank.items import Item, entry_labels, require_one_slope, scale_factors
from jaxpsy.api.bank.prior import warn_of_groups
from jaxpsy.api.notes import Notes, choose, listing, refusing
from jaxpsy.api.precision import in_float64
from jaxpsy.core.irt import Scores
from jaxpsy.core.irt.nodes import GridTooLarge
from jaxpsy.core.irt.scoring_plan import METHODS, Job, Model, Plan, plan
from jaxpsy.core.irt.traced_scorer import score_jacobian, traced_scores
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.numerics.process import under_usual_rules


def model_of(bank: BankContents) -> Model:
    return Model(*bank._tiled, bank.population, bank.histogram)


def checked_method(bank: BankContents, method: str, rule: str = "auto") -> str:
    """The method's name, if it can score this bank by this rule of integration."""
    method = choose("method", method, METHODS)
    if len(bank.traits) > 1 and method not in ("EAP", "MAP"):
        raise InputError(
            f"{method} takes no account of how the traits {listing(bank.traits)} correlate. "
            "Use EAP or MAP, or score one trait at a time with bank.select(trait=...)."
        )
    if method != "EAP" or rule in ("ep", "importance", "adaptive"):
        require_one_slope(bank, f"The rule {rule}" if method == "EAP" else method)
    return method


class GroupScorer(NamedTuple):
    """One group's plan and prior, and how its items' entries follow from the parameters."""

    plan: Plan
    prior: Population
    places: Annotated[np.ndarray, "entries"]
    factors: Annotated[np.ndarray, "entries"]

    def __call__(self, parameters: Array, responses: Array) -> Scores:
        """With an axis for the traits, even for one."""
        posterior = traced_scores(self.plan, self._values(parameters), responses, self.prior)
        return Scores(posterior.theta, posterior.se)

    def jacobian(
        self, parameters: Array, responses: Array
    ) -> Annotated[Array, "people traits entries"]:
        """That of the abilities, in the parameters at `places`."""
        return score_jacobian(self.plan, self._values(parameters), responses) * self.factors

    def _values(self, parameters: Array) -> Array:
        return parameters[self.places] * self.factors.astype(parameters.dtype)


class _Setup:
    """All of a scorer that is no parameter."""

    def __init__(self, bank: BankContents, method: str, job: Job) -> None:
        self.bank = bank
        self.method = checked_method(bank, method)
        self.groups = [] if bank.groups is None else list(bank.groups.populations)
        differing = {} if bank.groups is None else bank.groups.items
        self.items = [(COMMON, item) for item in bank]
        self.items += [(str(group), item) for group in differing for item in differing[group]]
        self.labels = [
            (owner, *label) for owner, item in self.items for label in entry_labels([item])
        ]
        self.scorers = {
            group: self._of_group(group, job) for group in [None, *range(len(self.groups))]
        }

    @in_float64
    def _of_group(self, group: int | None, job: Job) -> GroupScorer:
        bank = self.bank if group is None else self.bank.for_group(self.groups[group])
        owner = COMMON if group is None else str(self.groups[group])
        known = {label: place for place, label in enumerate(self.labels)}
        places = [
            known.get((owner, *label), known.get((COMMON, *label))) for label in entry_labels(bank)
        ]
        factors = [
            np.append(scale_factors([item]), np.ones(len(item.loadings))) for item in bank.items
        ]
        # Kernels choose the nodes, and must run even while the caller is being traced.
        with refusing(GridTooLarge), jax.ensure_compile_time_eval():
            chosen = plan(model_of(bank), self.method, job=job)
        return GroupScorer(
            replace(chosen, integrator=None), bank.population, np.array(places), np.hstack(factors)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Scorer:
    """What `bank.scorer()` returns: `scorer(responses, group=None)` gives `.theta` and `.se`.

    Its one leaf is `parameters`. The nodes were chosen for the bank's own values and stay where
    they are, so make a new scorer once the parameters have moved far.

    Attributes:
        parameters: The items' parameters and loadings as the bank states them, without D.
    """

    parameters: Annotated[Array | np.ndarray, "parameters"]
    _setup: _Setup = field(metadata={"static": True})

    @classmethod
    def of(cls, bank: BankContents, method: str, differentiated: bool = True) -> Scorer:
        setup = _Setup(bank, method, Job(large=True, differentiated=differentiated))
        return cls(np.hstack([_entries(item) for _, item in setup.items]), setup)

    @property
    def labels(self) -> list[tuple[str, ...]]:
        """(item, parameter) for each of the `parameters`, as in the bank's `parameter_cov`.

        Where items differ by group, each begins with the group, which is "" for the bank's own.
        """
        labels = self._setup.labels
        return list(labels) if labels[-1][0] != COMMON else [label[1:] for label in labels]

    def __repr__(self) -> str:
        return f"<{self._setup.method} scorer of {len(self._setup.bank):,} items>"

    @under_usual_rules
    def __call__(self, responses: ArrayLike, group: ArrayLike | None = None) -> Scores:
        """Score people as `jp.score` does, in JAX's present precision.

        Args:
            responses: Categories from 0 of shape (people, items) in the bank's order, with −1
                for missing. A row with an impossible category gets NaN.
            group: A position among the bank's groups, or one for each person.

        Returns:
            Arrays of shape (people,), or (people, traits) for several.
        """
        responses, parameters = jnp.asarray(responses), jnp.asarray(self.parameters)
        if responses.ndim != 2 or responses.shape[1] != len(self._setup.bank):
            raise InputError(
                f"The scorer needs responses of shape (people, {len(self._setup.bank)}), "
                f"not {responses.shape}."
            )
        if group is None:
            remedy = "Say who is in which with group=. "
            warn_of_groups(self._setup.bank, Notes(), remedy)
            scores = _scores(self.of_group(None), parameters, responses)
        else:
            scores = self._by_group(parameters, responses, group)
        return Scores(*(part[:, 0] if part.shape[1] == 1 else part for part in scores))

    def of_group(self, group: int | None) -> GroupScorer:
        return self._setup.scorers[group]

    def _by_group(self, parameters: Array, responses: Array, group: ArrayLike) -> Scores:
        count = len(self._setup.groups)
        if not count:
            raise InputError("group= needs a bank with groups, and this one has none.")
        numbers = group if isinstance(group, Array) else np.asarray(group)
        unknown = numbers.dtype.kind not in "iu" or (
            isinstance(numbers, np.ndarray) and not np.all((numbers >= 0) & (numbers < count))
        )
        if unknown or numbers.shape not in ((), responses.shape[:1]):
            raise InputError(
                f"group= must be a number from 0 to {count - 1}, or one for each person, in the "
                f"order {listing(self._setup.groups)}."
            )
        if isinstance(group, Integral):
            return _scores(self.of_group(int(group)), parameters, responses)
        each = [_scores(self.of_group(k), parameters, responses) for k in range(count)]
        members = [jnp.reshape(numbers == k, (-1, 1)) for k in range(count)]
        return Scores(*(jnp.select(members, parts, jnp.nan) for parts in zip(*each, strict=True)))


@jax.jit
def _scores(scorer: GroupScorer, parameters: Array, responses: Array) -> Scores:
    return scorer(parameters, responses)


def _entries(item: Item) -> list[float]:
    return [*item.parameters.values(), *item.loadings.values()]
