"""The E-step: sums over people, a chunk at a time."""

from collections.abc import Callable, Iterator
from itertools import chain, starmap
from typing import Annotated, Any, NamedTuple, Protocol

from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import Integrator, Priors
from jaxpsy.core.irt.integration.propagation import Propagation
from jaxpsy.core.irt.people import Chunk, Indicators, Layout, People, Table
from jaxpsy.core.irt.populations import Moments, Normals
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.linear import product


class Passes(Protocol):
    """People, wherever they are kept.

    Attributes:
        layout: Their indicator columns.
        longest: The most answers that one of them gave.
        large: Whether a pass costs enough to be worth float32.
        many: Whether they are enough to repay compiling for tiles of their own.
    """

    layout: Layout
    longest: int
    large: bool
    many: bool

    def total(self, function: Callable[..., Any], *shared: Any) -> Any:
        """Add up `function(chunk, *shared)` over all chunks."""


class Integrand(NamedTuple):
    """Items × population × integrator, at given parameters."""

    table: Table
    population: Normals
    integrator: Integrator

    def parts(self, chunk: Chunk) -> Iterator[tuple[People, Indicators, Priors]]:
        """A chunk in the pieces that the integrator takes."""
        for part in chunk.parts(self.integrator.pass_rows, self.population.apart):
            answers = part.indicators(self.table.base.dtype)
            yield part.people, answers, self.population.priors(part.people)


class Sums(NamedTuple):
    """A log-likelihood, and its gradient in the table and in the prior."""

    loglik: Annotated[ndarray, ""]
    gradient: Table
    moments: Moments


def expectation(chunk: Chunk, integrand: Integrand) -> Sums:
    table, population, integrator = integrand

    def sums(people: People, answers: Indicators, priors: Priors) -> Sums:
        found = integrator.expect(table, answers, priors, people.weighing())
        pairs = zip(answers, found.marginals, strict=True)
        gradient = found.gradient or Table([product(x.T, own) for x, own in pairs], found.totals)
        moments = population.moments(people, priors, found, integrator)
        return Sums(found.loglik, gradient, moments)  # type: ignore[arg-type]

    first, others = sums(*next(parts := integrand.parts(chunk))), next(parts, None)
    return first if others is None else added(chain([first, sums(*others)], starmap(sums, parts)))


def loglik_correction(chunk: Chunk, integrand: Integrand) -> float:
    """What the second-order correction adds to expectation propagation's log-likelihood."""
    integrator = integrand.integrator
    assert isinstance(integrator, Propagation)
    return sum(
        people.weighing() @ integrator.correction(integrand.table, answers, priors)
        for people, answers, priors in integrand.parts(chunk)
    )
