"""What can be seen to be wrong with a model before it is fitted, by reading its program."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxpsy.api.estimation.integral import Integral, Sample
from jaxpsy.api.estimation.model import Density, Program
from jaxpsy.api.estimation.people import People
from jaxpsy.api.notes import Notes, counted
from jaxpsy.core.latent import logp
from jaxpsy.core.latent.integrand import dependents, is_among
from jaxpsy.errors import InputError
from jaxpsy.numerics.compiling import LIGHT_OPTIONS
from jaxpsy.numerics.solver import PyTree

# jp.logp stands in a large number for −inf, so evidence below this is none at all.
IMPOSSIBLE = -1e25
# Any prior falls between this far out and twice as far.
_FAR = 1e6
_NORMALISED = 0.01
_INDEXED_AT_ONCE = 1024


class Reading(NamedTuple):
    """A model's calls of `jp.logp`, and which of its values depend on what."""

    calls: Sequence[JaxprEqn]
    by_latent: set[Any]
    by_data: set[Any]

    @classmethod
    def of(cls, density: Density) -> Reading:
        jaxpr = density.program.traced.jaxpr
        calls = [step for step in jaxpr.eqns if step.params.get("name") in logp.__all__]
        inputs = jaxpr.invars[density.latent_inputs], jaxpr.invars[density.data_inputs]
        return cls(calls, *(dependents(jaxpr, sources) for sources in inputs))

    @property
    def of_answers(self) -> list[JaxprEqn]:
        """The calls whose `y` is data, and no latent value."""
        return [
            call
            for call in self.calls
            if is_among(call.invars[0], self.by_data)
            and not is_among(call.invars[0], self.by_latent)
        ]


def check_prior(density: Density, free: np.ndarray, people: People, notes: Notes) -> None:
    """Less its answers' terms, a model is its latent values' prior, and must integrate to 1."""
    if _has_a_normal_prior(density):
        return
    prior = _without_answers(density)
    blanks = [
        _filled(people, lambda array, code=code: np.full(array.shape[1:], code))
        for code in (-1, -2)
    ]
    if density.space.traits:
        extremes = [
            _filled(people, functools.partial(f.reduce, axis=0)) for f in (np.fmin, np.fmax)
        ]
        _require_falling(prior, free, _stacked([people.take(0), *extremes, blanks[0]]))
    integral = Integral.of(prior, Sample(_stacked(blanks), np.ones(2))).placed(free)
    first, second = integral.look(free)[0]
    jaxpr = prior.program.traced.jaxpr
    # Where answers enter by the user's own formula, blanks show a prior only if they drop out.
    by_hand = is_among(jaxpr.outvars[0], dependents(jaxpr, jaxpr.invars[prior.data_inputs]))
    if abs(first - second) < 1e-9 and (first if by_hand else abs(first)) > _NORMALISED:
        what = "θ" if density.space.traits else "the class"
        notes.warn(
            f"The prior of {what}{' and the class' * all(density.space)} isn't normalised: near "
            f"the start it adds up to {np.exp(min(first, 700)):.3g}, and not to 1. So the "
            "log-likelihood is wrong, and so are any parameters of the prior. Use jp.logp.normal "
            "or jp.logp.multinormal for θ, and add the log of the class's share, from "
            "jp.param.simplex. A prior on the parameters belongs in prior=."
        )


def require_finite(
    integral: Integral, free: np.ndarray, log_evidence: np.ndarray, people: People, when: str
) -> None:
    """Name the first person whose log evidence isn't a number, and the cause if it shows."""
    failed = np.flatnonzero(~(np.isfinite(log_evidence) & (log_evidence > IMPOSSIBLE)))
    if not len(failed):
        return
    row = int(failed[0])
    value = "NaN" if np.isnan(log_evidence[row]) else "inf" if log_evidence[row] > 0 else "−inf"
    others = f", as it is for {counted(len(failed), 'person', 'people')} in all" * (len(failed) > 1)
    raise InputError(
        f"The model is {value} {when} for the person in {people.place(row)}{others}. "
        + _cause(integral, free, people, row)
    )


def check_indices(density: Density, free: np.ndarray, people: People, notes: Notes) -> None:
    """JAX takes an index past the end as the last one, without a word."""
    reading = Reading.of(density)
    if not _indexes_by(density.program.traced.jaxpr, reading.by_data):
        return

    def error_among(first: int, beyond: int) -> str | None:
        rows = np.minimum(first + np.arange(_INDEXED_AT_ONCE), min(beyond, len(people)) - 1)
        return _index_errors(density, free, people.take(rows)).get()

    blocks = range(0, len(people), _INDEXED_AT_ONCE)
    row = next((first for first in blocks if error_among(first, first + _INDEXED_AT_ONCE)), None)
    if row is None:
        return
    beyond = min(row + _INDEXED_AT_ONCE, len(people))
    while beyond - row > 1:
        middle = (row + beyond) // 2
        if error_among(row, middle):
            beyond = middle
        else:
            row = middle
    found = re.search(r"index -?\d+ is out of bounds[^.]*", error_among(row, beyond) or "")
    message = found[0] if found else "an index is out of bounds"
    notes.warn(
        f"For the person in {people.place(row)}, the model indexes outside an array: {message}. "
        "JAX takes the nearest entry in its place, or fills one in. Number categories and groups "
        "from 0, and give the array an entry for each."
    )


@functools.partial(jax.jit, compiler_options=LIGHT_OPTIONS)
def _index_errors(density: Density, free: Array, rows: PyTree) -> Any:
    from jax.experimental import checkify

    checked = checkify.checkify(density.integrand.density, checkify.index_checks)
    theta = jnp.zeros(density.space.traits)
    return jax.vmap(lambda person: checked(free, theta, jnp.int64(0), person)[0])(rows)


def _indexes_by(jaxpr: Any, by_data: set[Any]) -> bool:
    """Whether a step may take an index from the data."""

    def indexes(step: JaxprEqn) -> bool:
        if step.params.get("name") in logp.__all__:
            return False
        inner = (inner for program in jaxprs_in_params(step.params) for inner in program.eqns)
        return step.primitive.name in ("gather", "dynamic_slice") or any(map(indexes, inner))

    def takes_whole_data(step: JaxprEqn) -> bool:
        return any(is_among(x, by_data) and x.aval.dtype.kind == "i" for x in step.invars)  # type: ignore[attr-defined]

    return any(takes_whole_data(step) and indexes(step) for step in jaxpr.eqns)


def _has_a_normal_prior(density: Density) -> bool:
    """Whether the model is just a sum of answers' terms and a normal density of θ itself."""
    jaxpr = density.program.traced.jaxpr
    reading = Reading.of(density)
    makers = {result: step for step in jaxpr.eqns for result in step.outvars}

    def terms(value: Any) -> list[JaxprEqn | None]:
        step = makers[value] if is_among(value, makers) else None
        if step is not None and step.primitive.name in ("add", "convert_element_type", "reshape"):
            return [term for operand in step.invars for term in terms(operand)]
        return [step]

    answers = {id(call) for call in reading.of_answers}
    rest = [term for term in terms(jaxpr.outvars[0]) if id(term) not in answers]
    if density.space.classes or len(rest) != 1 or rest[0] is None:
        return False
    y, *moments = rest[0].invars
    return (
        rest[0].params.get("name") in ("normal", "multinormal")
        and y is jaxpr.invars[density.latent_inputs][0]
        and not any(is_among(moment, reading.by_latent) for moment in moments)
    )


def _without_answers(density: Density) -> Density:
    """The model with 0 for each term of `jp.logp` that is about answers."""
    traced = density.program.traced
    dropped = Reading.of(density).of_answers
    terms = [call.outvars[0] for call in dropped]
    steps = [step for step in traced.jaxpr.eqns if not any(step is call for call in dropped)]
    cut = _rewritten(traced, eqns=steps, invars=[*traced.jaxpr.invars, *terms])

    def prior(*arguments: PyTree) -> Array:
        zeros = [jnp.zeros(term.aval.shape, term.aval.dtype) for term in terms]  # type: ignore[attr-defined]
        return jaxpr_as_fun(cut)(*jax.tree.leaves(arguments), *zeros)[0]

    example = [np.zeros(given.shape, given.dtype) for given in traced.in_avals]
    return Density(Program.of(prior, None, *example), density.space)


def _rewritten(traced: ClosedJaxpr, **changes: Any) -> ClosedJaxpr:
    jaxpr = traced.jaxpr
    # The names that JAX keeps for its messages would no longer match.
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return ClosedJaxpr(jaxpr.replace(debug_info=unnamed, **changes), traced.consts)


def _require_falling(prior: Density, free: np.ndarray, rows: PyTree) -> None:
    traits = prior.space.traits
    axes = np.concatenate([np.eye(traits), -np.eye(traits)])
    near, far = np.split(
        _densities(prior, free, _FAR * np.concatenate([axes, 2 * axes]), rows), 2, axis=-1
    )
    with np.errstate(invalid="ignore"):
        level = (abs(near - far) < 1e-6) & (near > -_FAR)
    flat = np.flatnonzero(level.any(axis=(0, 1)).reshape(2, traits).any(axis=0))
    if len(flat):
        which = "θ" if traits == 1 else ", ".join(f"θ[{trait}]" for trait in flat)
        raise InputError(
            f"The model has no prior for {which}: it stays level far out, so its integral means "
            "nothing. A model is the log density of a person's data and of their latent values "
            "together. Add a term such as jp.logp.normal(theta, 0, 1)."
        )


@functools.partial(jax.jit, compiler_options=LIGHT_OPTIONS)
def _densities(density: Density, free: Array, points: Array, rows: PyTree) -> Array:
    """Of the shape (people, classes, points)."""
    at_points = jax.vmap(density.integrand.density, (None, 0, None, None))
    in_classes = jax.vmap(at_points, (None, None, 0, None))
    return jax.vmap(in_classes, (None, None, None, 0))(
        free, points, density.space.class_numbers(), rows
    )


def _filled(people: People, fill: Any) -> PyTree:
    return jax.tree.map(fill, people.arrays)


def _stacked(rows: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


def _cause(integral: Integral, free: np.ndarray, people: People, row: int) -> str:
    density = integral.density
    space = density.space
    points = np.zeros((1, space.traits))
    if integral.rule.shared:
        points = np.asarray(integral.rule.nodes().points)
    values = np.asarray(_densities(density, free, points, people.take([row])))[0]
    wrong = np.isnan(values) | (values == np.inf)
    member, node = np.unravel_index(wrong.argmax(), wrong.shape)
    calls = Reading.of(density).calls
    operands = [operand for call in calls for operand in call.invars]
    showing = Program((), _rewritten(density.program.traced, outvars=operands))
    shown = iter(showing(free, space.values(points[node], member), people.take(row)))
    for call in calls:
        arguments = [np.asarray(next(shown)) for _ in call.invars]
        if cause := _fault_in(call.params["name"], arguments, people, row):
            return cause
    if wrong.any() and not wrong.all():
        theta = np.array2string(points[node].squeeze(), precision=3)
        where = [f"θ = {theta}"] * bool(space.traits) + [f"class {member}"] * bool(space.classes)
        return (
            f"It fails at {' and '.join(where)}, though not everywhere. The integral reaches far "
            "out, so work in logarithms, with jp.logp, jax.nn.log_sigmoid or jax.nn.log_softmax."
        )
    return _gap_in(people, row) or (
        "Choose a start at which these data are possible, and keep parameters within their limits "
        "with jp.param."
    )


def _fault_in(name: str, arguments: Sequence[np.ndarray], people: People, row: int) -> str:
    """What is wrong with one call of `jp.logp`, if anything."""
    y, *parameters = arguments
    highest: Any = {"bernoulli": 1, "binomial": parameters[0], "poisson": np.inf}.get(name)
    if name == "categorical":
        highest = parameters[0].shape[-1] - 1
    if highest is not None and (outside := np.asarray(logp.outside(y, highest))).any():  # type: ignore[arg-type]
        at = np.unravel_index(outside.argmax(), outside.shape)
        top = np.broadcast_to(highest, y.shape)[at]
        allowed = "whole numbers from 0" + (f" to {top:g}" if np.isfinite(top) else "")
        return (
            f"jp.logp.{name} got the answer {y[at]:g}{_column_of(y, at, people, row)}, which is "
            f"outside its categories: it takes {allowed}. Recode it, or make it NaN or −1 if it "
            "means a gap."
        )
    if name == "normal" and (parameters[1] <= 0).any():
        return (
            f"jp.logp.normal got the sd {parameters[1].min():g}. Start it above 0, and keep it "
            "there with jp.param.positive."
        )
    finite = all(np.isfinite(parameter).all() for parameter in parameters)
    if (
        name == "multinormal"
        and finite
        and np.linalg.eigvalsh(np.atleast_2d(parameters[1]))[0] <= 0
    ):
        return (
            "jp.logp.multinormal got a cov that isn't positive definite. Use jp.param.covariance "
            "or jp.param.correlation."
        )
    return ""


def _column_of(y: np.ndarray, at: tuple[Any, ...], people: People, row: int) -> str:
    for key, columns in people.columns.items():
        if np.array_equal(people.parts()[key][row], y, equal_nan=True):
            return f" in the column '{columns[at[0]]}'"
    return f" at position {', '.join(map(str, at))} of its y, counted from 0" if at else ""


def _gap_in(people: People, row: int) -> str:
    for key, array in people.parts().items():
        values = np.ravel(array[row])
        if not np.isfinite(values).all():
            at = int(np.isfinite(values).argmin())
            name = "the data" if key is None else f"data[{key!r}]"
            name = f"the column '{people.columns[key][at]}'" if key in people.columns else name
            return (
                f"That person has {values[at]} in {name}. jp.logp skips NaN only in its first "
                "argument, so fill in a predictor, or leave those people out."
            )
    return ""
