"""The result of scoring."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import DEFAULT_TRAIT
from jaxpsy.api.bank.reporting_scale import NoScale, Scale, reported
from jaxpsy.api.notes import counted, listing, suggestion
from jaxpsy.api.results import Description, Result, with_index
from jaxpsy.api.scoring.plausible import plausible_values
from jaxpsy.api.scoring.statuses import NAMES, OK
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Source(NamedTuple):
    """What was scored, which plausible values need again."""

    bank: Bank
    responses: np.ndarray
    seed: int
    first_row: int = 0
    line: tuple[float, float] = (1.0, 0.0)  # A and B, where the scores have been linked
    members: np.ndarray | None = None  # each person's group


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scores(Result):
    """Abilities, one row for each row of the responses and in their order.

    Attributes:
        theta: The abilities: (people,) for one trait, and (people, traits) for several. NaN
            where there is no finite estimate.
        se: Their standard errors.
        ids: The people's ids, or None.
        method: EAP, MAP, ML or WLE.
        traits: The traits' names.
        sampling_error: The standard error that random nodes leave in each ability, or None.
        scale: The bank's reporting scale, or None.
        notes: Everything that was reported on the way.
    """

    theta: np.ndarray
    se: np.ndarray
    ids: pd.Series | None
    method: str
    traits: tuple[str, ...] = (DEFAULT_TRAIT,)
    sampling_error: np.ndarray | None = None
    scale: Scale | None = None
    notes: tuple[str, ...]
    _statuses: np.ndarray
    _rule: tuple[str, int] | None = None  # and its nodes, unless it is one trait's grid
    _cov: np.ndarray | None = None
    _doubts: np.ndarray | None = None
    _source: Source | None = None
    _index: pd.Index | None = None

    @cached_property
    def status(self) -> np.ndarray:
        """One string a person: ok, no_answers, all_highest, all_lowest or no_maximum."""
        return NAMES[self._statuses]

    @property
    def scaled(self) -> np.ndarray:
        """The scores on the bank's scale, rounded and within its limits; NaN unless they are ok."""
        return self._on_the_scale("scaled")

    @property
    def scaled_se(self) -> np.ndarray:
        """Their standard errors, which take no account of the rounding or the limits."""
        return self._on_the_scale("scaled_se")

    @property
    def level(self) -> np.ndarray:
        """The highest cut that each scaled score reaches: "" if none, and None without a score."""
        return self._on_the_scale("level")

    @cached_property
    def _reported(self) -> dict[str, np.ndarray]:
        if self.scale is None:
            return {}
        # A blank row has the population's mean, which must not pass anyone.
        scored = np.where(self._statuses == OK, self.theta.T, np.nan).T
        return reported(self.scale, scored, self.se)

    def _on_the_scale(self, name: str) -> np.ndarray:
        if self.scale is None:
            raise NoScale(name)
        return self._reported[name]

    @property
    def integration(self) -> str | None:
        """The rule that EAP took, such as "grid" or "ep"; None for the other methods."""
        if self.method != "EAP":
            return None
        return "grid" if self._rule is None else self._rule[0]

    @property
    def cov(self) -> np.ndarray:
        """Each person's posterior covariance, of shape (people, traits, traits)."""
        if self._cov is None and self.se.ndim > 1:
            raise InputError("These scores were made without their covariances.")
        return self.se[:, None, None] ** 2 if self._cov is None else self._cov

    @property
    def reliability(self) -> Any:
        """The empirical reliability among the people whose status is ok; a Series by trait.

        EAP and MAP scores are shrunken, so it is var / (var + mean se²); for ML and WLE it is
        1 − mean se² / var. For one trait it is a number.
        """
        each = [self._reliability(theta, se) for theta, se in zip(*self._scored(), strict=True)]
        return each[0] if len(each) == 1 else pd.Series(each, self.traits, name="reliability")

    def composite(self, weights: Mapping[str, float] | Sequence[float] | None = None) -> Scores:
        """A weighted sum of the traits, with standard errors from each person's covariance.

        Args:
            weights: One for each trait in order, or a dict in which traits left out weigh 0.
                They are used as they are. By default the composite is the traits' mean. It keeps
                a reporting scale if the weights add up to 1.
        """
        vector = _checked_weights(weights, self.traits)
        return dataclasses.replace(
            self,
            theta=self.theta.reshape(-1, len(vector)) @ vector,
            se=np.sqrt(self.cov @ vector @ vector),
            traits=("composite",),
            sampling_error=None,
            scale=self.scale if np.isclose(vector.sum(), 1) else None,
            _cov=None,
            _source=None,
        )

    def plausible_values(self, count: int = 5, *, seed: int | None = None) -> np.ndarray:
        """Random draws from each person's posterior, whatever the method of the scores.

        Returns the shape (people, count, traits), or (people, count) for one trait. The same
        seed gives the same draws; by default it is that of `jp.score`.
        """
        if self._source is None:
            raise InputError(
                "These scores don't hold their responses. For a composite, draw from the "
                "traits' scores and weight the draws. For a Dask collection, score its rows "
                "in memory, or use jaxpsy score --plausible-values."
            )
        bank, responses, own_seed, first_row, (A, B), members = self._source
        seed = own_seed if seed is None else seed
        return A * plausible_values(bank, responses, count, seed, first_row, members) + B

    def __len__(self) -> int:
        return len(self.theta)

    def to_frame(self, *, covariances: bool = False) -> pd.DataFrame:
        """The id if there is one, theta, se and status; theta_<trait> and se_<trait> for several.

        A scale adds scaled, scaled_se and level, random nodes add sampling_error, and
        `covariances` adds cov_<trait>_<trait> for each pair. Responses that came in a pandas
        frame lend it their index.
        """
        arrays = {"theta": self.theta, "se": self.se, "sampling_error": self.sampling_error}
        arrays |= self._reported
        columns = {
            name + suffix: values.reshape(-1, len(self.traits))[:, at]
            for name, values in arrays.items()
            if values is not None
            for at, suffix in enumerate(trait_suffixes(self.traits))
        }
        if covariances:
            for (j, first), (k, second) in combinations(enumerate(self.traits), 2):
                columns[f"cov_{first}_{second}"] = self.cov[:, j, k]
        frame = pd.DataFrame({**columns, "status": self.status})
        if self.ids is not None:
            name = "id" if self.ids.name is None or self.ids.name in frame else self.ids.name
            frame.insert(0, name, self.ids.array)
        return with_index(frame, self._index)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The distribution of the abilities whose status is ok: a histogram, or one a trait."""
        from jaxpsy.plot.traits import distributions, histogram

        theta, label = self._scored()[0], f"Ability ({self.method})"
        if len(theta) == 1:
            return histogram(theta[0], label, ax)
        return distributions(theta, self.traits, label, ax)

    def _scored(self) -> tuple[np.ndarray, np.ndarray]:
        """The abilities and errors of the people whose status is ok, with a row a trait."""
        rows, shape = self._statuses == OK, (-1, len(self.traits))
        return self.theta[rows].reshape(shape).T, self.se[rows].reshape(shape).T

    def _reliability(self, theta: np.ndarray, se: np.ndarray) -> float:
        if len(theta) < 2 or not (spread := theta.var(ddof=1)):
            return np.nan
        error = np.mean(se**2)
        return float(
            spread / (spread + error) if self.method in ("EAP", "MAP") else 1 - error / spread
        )

    def _describe(self) -> Description:
        theta = self._scored()[0]
        facts: dict[str, object] = {}
        tables = {"": self.to_frame()}
        if self.integration is not None and self._rule is not None:
            facts["Integration"] = f"{self.integration}, {counted(self._rule[1], 'node')}"
        if self.scale is not None:
            facts["Scale"] = str(self.scale)
        if theta.shape[1] > 1:
            moments = {"Mean": theta.mean(axis=1), "SD": theta.std(axis=1, ddof=1)}
            summary = pd.DataFrame(moments, self.traits).assign(Reliability=self.reliability)
            if len(summary) == 1:
                facts |= summary.iloc[0].to_dict()
            else:
                tables = {"Traits": summary, "People": tables[""]}
        title = f"{self.method} scores of {counted(len(self), 'person', 'people')}"
        return Description(title, facts, tables, self.notes)


def trait_suffixes(traits: tuple[str, ...]) -> list[str]:
    """What follows a column's name for each trait: nothing, where there is only one."""
    return [""] if len(traits) == 1 else [f"_{trait}" for trait in traits]


def _checked_weights(weights: Any, traits: tuple[str, ...]) -> np.ndarray:
    if weights is None:
        return np.full(len(traits), 1 / len(traits))
    if isinstance(weights, Mapping | pd.Series):
        weights = dict(weights)
        for name in weights:
            if name not in traits:
                raise InputError(
                    f"The scores have no trait {name!r}, only {listing(traits)}."
                    + suggestion(name, traits)
                )
        weights = [weights.get(trait, 0) for trait in traits]
    try:
        vector = np.asarray(weights, float)
        if vector.shape == (len(traits),) and np.isfinite(vector).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"A composite needs a finite weight for each of {listing(traits)}; got {weights!r}."
    )
