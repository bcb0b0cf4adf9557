"""People's scores, and the reliability of a group's scores."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import suggestion
from jaxpsy.api.results import Description, Result, with_index
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Scores(Result):
    """Scores, with a row for each row of the responses.

    Attributes:
        traits: The names of the columns below.
        theta: The scores, of shape (people, traits).
        se: Their standard errors, from the exact likelihood whatever the method.
        directional_se: Brown and Maydeu-Olivares's standard errors of the pairwise scores, from
            directional information. They understate the real errors.
        status: For each person "ok", "not_converged", or "no_answers", which comes with the
            population's mean and standard deviation.
        ids: The people's ids, if the responses have any.
        notes: Anything that deserves a look.
        pairwise_se: The inverse-Hessian errors of the pairwise scores, for comparison with
            Mplus. They are too small for blocks of three or more.
        method: "pairwise", "MAP" or "EAP".
    """

    traits: tuple[str, ...]
    theta: np.ndarray
    se: np.ndarray
    directional_se: np.ndarray
    status: np.ndarray
    ids: pd.Series | None = None
    notes: tuple[str, ...] = ()
    pairwise_se: np.ndarray | None = None
    method: str = "pairwise"
    _pairwise: np.ndarray | None = None  # the pairwise scores
    _mean: np.ndarray | None = None  # of the exact posterior
    _variance: np.ndarray | None = None
    _index: pd.Index | None = None

    @property
    def reliability(self) -> pd.Series:
        """The scores' squared correlation with the traits, as the people's posteriors imply it.

        For EAP scores that is var θ / (var θ + mean SE²). It needs two people or more.
        """
        theta = self._answered(self.theta)
        mean = theta if self._mean is None else self._answered(self._mean)
        within = self._answered(self.se**2 if self._variance is None else self._variance).mean()
        covariance = ((theta + mean).var() - (theta - mean).var()) / 4
        # Scores that don't vary have no correlation, and say nothing of the traits.
        explained = (covariance**2 / theta.var()).mask(theta.var() == 0, 0)
        return (explained / (mean.var() + within)).rename("reliability")

    @property
    def root_reliability(self) -> pd.Series:
        """The root of `reliability`, which estimates the scores' correlation with the traits."""
        return (self.reliability**0.5).rename("root_reliability")

    @property
    def directional_reliability(self) -> pd.Series:
        """Brown and Maydeu-Olivares's reliability, 1 − mean `directional_se`² / var θ."""
        variance = self._answered(self.theta if self._pairwise is None else self._pairwise).var()
        error = (self._answered(self.directional_se) ** 2).mean()
        return (1 - error / variance).rename("directional_reliability")

    def _answered(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values[self.status != "no_answers"], columns=self.traits)

    def to_frame(self, *, directional: bool = False, pairwise: bool = False) -> pd.DataFrame:
        """The id, `theta_<trait>`, `se_<trait>` and status.

        `directional` adds `directional_se_<trait>`, and `pairwise` adds `pairwise_se_<trait>`.
        Responses that came in a pandas frame lend it their index.
        """
        kinds = ["theta", "se"] + ["directional_se"] * directional + ["pairwise_se"] * pairwise
        columns = {} if self.ids is None else {self.ids.name: self.ids.array}
        for kind in kinds:
            names = (f"{kind}_{trait}" for trait in self.traits)
            columns |= dict(zip(names, getattr(self, kind).T, strict=True))
        frame = pd.DataFrame(columns | {"status": pd.array(self.status, dtype="str")})
        return with_index(frame, self._index)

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
        likelihood = "pairwise" if self.method == "pairwise" else "exact"
        title = f"Thurstonian {'EAP' if self.method == 'EAP' else 'MAP'} scores"
        facts = {"people": len(self.theta), "likelihood": likelihood}
        return Description(title, facts, tables, self.notes)
