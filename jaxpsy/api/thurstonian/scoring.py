"""MAP scores of people, and the reliability of a group's scores."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted, suggestion
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.results import Description, Result
from jaxpsy.api.scale.parts import concatenated, in_parts_if_dask
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.responses import read_responses
from jaxpsy.core.thurstonian.model import PairCurves
from jaxpsy.core.thurstonian.scoring import directional_se, map_scores
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.io.parts import Parts
from jaxpsy.numerics.chunking import CHUNK_SIZES, chunk_size, map_rows
from jaxpsy.numerics.solver import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATUSES = np.array(["ok", "not_converged", "no_answers"], dtype=object)


@dataclass(frozen=True, repr=False, eq=False)
class Scores(Result):
    """MAP scores, with a row for each row of the responses.

    Attributes:
        traits: The names of the columns below.
        theta: The posterior modes, of shape (people, traits).
        se: Their standard errors, from the inverse Hessian.
        directional_se: Brown and Maydeu-Olivares's standard errors, from directional
            information. They understate the real errors.
        status: For each person "ok", "not_converged", or "no_answers", which comes with the
            population's mean of 0 and standard deviation of 1.
        ids: The people's ids, if the responses have any.
        notes: Anything that deserves a look.
    """

    traits: tuple[str, ...]
    theta: np.ndarray
    se: np.ndarray
    directional_se: np.ndarray
    status: np.ndarray
    ids: pd.Series | None = None
    notes: tuple[str, ...] = ()

    @property
    def reliability(self) -> pd.Series:
        """Empirical reliability, var θ / (var θ + mean SE²). It needs two people or more."""
        variance, error = self._variances(self.se)
        return (variance / (variance + error)).rename("reliability")

    @property
    def root_reliability(self) -> pd.Series:
        """The root of `reliability`, which estimates the scores' correlation with the traits."""
        return (self.reliability**0.5).rename("root_reliability")

    @property
    def directional_reliability(self) -> pd.Series:
        """Brown and Maydeu-Olivares's reliability, 1 − mean `directional_se`² / var θ."""
        variance, error = self._variances(self.directional_se)
        return (1 - error / variance).rename("directional_reliability")

    def _variances(self, se: np.ndarray) -> tuple[pd.Series, pd.Series]:
        answered = self.status != "no_answers"
        theta, errors = (pd.DataFrame(x[answered], columns=self.traits) for x in (self.theta, se))
        return theta.var(), (errors**2).mean()

    def to_frame(self, *, directional: bool = False) -> pd.DataFrame:
        """The id, `theta_<trait>`, `se_<trait>`, `directional_se_<trait>` if asked, and status."""
        kinds = ("theta", "se", "directional_se") if directional else ("theta", "se")
        columns = {} if self.ids is None else {self.ids.name: self.ids.array}
        for kind in kinds:
            names = (f"{kind}_{trait}" for trait in self.traits)
            columns |= dict(zip(names, getattr(self, kind).T, strict=True))
        return pd.DataFrame(columns | {"status": pd.array(self.status, dtype="str")})

    def plot(self, person: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a person's profile with 95% intervals.

        Args:
            person: An id, or a position from 0 if there are no ids. The first by default.
            ax: Axes to draw on.
        """
        from jaxpsy.plot.thurstonian import profile

        names = [str(name) for name in (range(len(self.theta)) if self.ids is None else self.ids)]
        name = names[0] if person is None and names else str(person)
        if name not in names:
            kind = "position" if self.ids is None else "id"
            raise InputError(f"Nobody has the {kind} {person!r}.{suggestion(name, names)}")
        row = names.index(name)
        return profile(self.traits, self.theta[row], self.se[row], f"Person {name}", ax=ax)

    def _describe(self) -> Description:
        tables = {"Scores": self.to_frame()}
        if self.reliability.notna().any():
            both = pd.concat([self.reliability, self.root_reliability], axis=1)
            tables = {"Reliability": both} | tables
        return Description(
            "Thurstonian MAP scores", {"people": len(self.theta)}, tables, self.notes
        )


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores any rows of responses, each regardless of the others.

    It holds only names and NumPy arrays, and enters float64 itself, so a worker can apply it
    to each part of a larger table.
    """

    design: Design
    curves: PairCurves
    correlation: np.ndarray
    coding: Coding

    def __call__(self, responses: Any) -> Scores:
        responses = in_parts_if_dask(responses)
        if isinstance(responses, Parts):
            scores, notes = concatenated(list(responses.map(self._rows))), Notes()
            responses.complete(notes)
        else:
            scores = self._rows(responses, progress)
            notes = Notes(scores.notes)
        _report_statuses(scores.status, notes)
        return replace(scores, notes=tuple(notes))

    @in_float64
    def _rows(self, responses: Any, bar: Any = lambda *_: nullcontext()) -> Scores:
        outcomes, ids, notes = read_responses(responses, self.design, self.coding)
        # Newton's many passes over a chunk are quicker while it stays in the processor's cache.
        size = min(chunk_size(len(outcomes), 8 * outcomes.shape[1]), CHUNK_SIZES[1])
        model = self.curves, self.correlation
        with bar("Scoring", len(outcomes)) as done:
            scores, directional = map_rows(
                _score_chunk, [outcomes], size=size, fill=[-1], done=done, shared=model
            )
        blank, failed = (outcomes < 0).all(axis=1), scores.status != Status.CONVERGED
        status = _STATUSES[np.where(blank, 2, failed)]
        return Scores(self.design.traits, scores.theta, scores.se, directional, status, ids, notes)


@jax.jit
def _score_chunk(outcomes: jax.Array, curves: PairCurves, correlation: jax.Array) -> Any:
    scores = map_scores(curves, correlation, outcomes)
    return scores, directional_se(curves, correlation, scores.theta, outcomes)


def _report_statuses(status: np.ndarray, notes: Notes) -> None:
    if blank := int(np.count_nonzero(status == "no_answers")):
        notes.append(
            f"{counted(blank, 'row has', 'rows have')} no answers, and so the "
            "population's mean and the status no_answers."
        )
    if failed := int(np.count_nonzero(status == "not_converged")):
        notes.warn(
            f"The scores of {counted(failed, 'person', 'people')} didn't converge; "
            "their status says so.",
            ConvergenceWarning,
        )
