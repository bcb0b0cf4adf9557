"""A Thurstonian model, and all that can be done with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxpsy.api.notes import choose, listing, suggestion
from jaxpsy.api.thurstonian import files, profiles
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.information import (
    BlockInformation,
    block_information,
    directional_information,
)
from jaxpsy.api.thurstonian.likert import LikertItems
from jaxpsy.api.thurstonian.model_tables import ModelTables
from jaxpsy.api.thurstonian.scores import Scores
from jaxpsy.api.thurstonian.scoring import METHODS, Scorer
from jaxpsy.core.thurstonian.answers import Questionnaire
from jaxpsy.core.thurstonian.posterior import Prior
from jaxpsy.errors import InputError
from jaxpsy.io.output import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Model(ModelTables):
    """A Thurstonian IRT model, from `fit`, `load` or `from_parameters`.

    A figure of fit is NaN, or None for a count, where it wasn't computed.

    Attributes:
        n_people: How many people the model was fitted to.
        converged: Whether least squares converged; None if the model wasn't fitted here.
        iterations: The steps from the best start.
        discrepancy: Half the sum of squared residual correlations.
        chi_square: The mean-and-variance-corrected statistic as lavaan gives it, centred on `df`.
        chi_square_error: Its standard error from random probes; 0 where it is exact.
        df: Thresholds and tetrachorics, less the parameters.
        chi_square_adjusted: The statistic with the mean and variance of χ² on `df_adjusted`,
            which `p_value` and `rmsea` come from.
        srmr: The root mean square of the residual correlations.
        notes: What was set aside, or deserves a look.
    """

    def score(
        self,
        responses: Any,
        format: str | None = None,
        *,
        id: str | None = None,
        rank_one: str | None = None,
        missing: Any = None,
        ignore: Any = None,
        method: str | None = None,
        likert: Any = None,
        groups: Any = None,
    ) -> Scores:
        """Score any people. One person may be a Series or a dict.

        Args:
            responses: As in `fit`. The fit's id, group and ignored columns may be absent.
            format: As in `fit`, and by default the fit's, like the next four.
            id: The column of people's ids.
            rank_one: Whether rank 1 is the "most" or the "least" preferred.
            missing: Codes that mean no answer.
            ignore: Columns that aren't responses.
            method: "EAP" or "MAP" by the exact likelihood, which are the more accurate; or the
                paper's "pairwise" mode, which is the default. With `likert` the default is "MAP".
            likert: The people's ratings, as in `fit`, to score together with the blocks.
            groups: A column's name or the labels, to score each person under their group's
                distribution. By default everyone is scored under the reference group's.

        Returns:
            The scores and their standard errors, with a row for each row of `responses`.
        """
        default = "pairwise" if likert is None else "MAP"
        method = choose("method", default if method is None else method, METHODS)
        if likert is not None and self._likert is None:
            raise InputError("The model has no Likert items. Fit it with likert= (--likert) first.")
        if likert is not None and method == "pairwise":
            raise InputError("Pairwise scores use the blocks alone. Choose the method MAP or EAP.")
        if groups is not None and self._groups is None:
            raise InputError("The model has no groups. Fit it with groups= (--groups) first.")
        scorer = self._scorer(format, rank_one, id, ignore, missing)
        coding = scorer.coding.without(groups)
        return replace(scorer, coding=coding, method=method, groups=groups, likert=likert)(
            responses
        )

    def _scorer(self, *options: Any) -> Scorer:
        """What scores rows under these options, which are those of `Coding.amended`."""
        items = LikertItems() if self._likert is None else self._likert.items
        model = (self._design, self.curves, self._questionnaire, self._priors, items)
        return Scorer(*model, self._coding.amended(*options))

    @property
    def _priors(self) -> dict[str, Prior]:
        if (groups := self._groups) is None:
            correlation = self._parameters.factors.correlation
            return {"": Prior(np.zeros(len(correlation)), correlation)}
        return dict(zip(groups.names, map(Prior, groups.means, groups.covariances), strict=True))

    @cached_property
    def _questionnaire(self) -> Questionnaire:
        """Each block's utilities have the means that best fit its own thresholds."""
        design, (factors, thresholds, *_) = self._design, self._parameters
        number = {name: at for at, name in enumerate(design.items)}
        item = np.array([number[name] for block in design.blocks for name in block.items])
        means = []
        for block in design.blocks:
            gaps = np.zeros((block.size, block.size))
            gaps[np.triu_indices(block.size, 1)] = thresholds[block.pairs]
            means.append((gaps - gaps.T).mean(axis=0))
        utilities = np.concatenate(means), factors.loadings[item], factors.uniquenesses[item] ** 0.5
        sizes, trait = [block.size for block in design.blocks], design.layout.trait[item]
        ratings = None if self._likert is None else self._likert.ratings
        return Questionnaire(sizes, item, trait, np.array(utilities), ratings)

    def block_information(
        self, theta: Any = None, format: str | None = None, *, seed: int = 0
    ) -> BlockInformation:
        """What each block tells of each trait, by the exact likelihood.

        Args:
            theta: One person's trait levels, in order or by name with 0 for a trait left out. By
                default the information is averaged over the reference population.
            format: How people answer: "most-least", "most" for the most liked item alone, or any
                of the formats that rank a whole block. The fit's by default.
            seed: For the simulated answers that the information is averaged over.

        Returns:
            The information, and the reliability that each trait would lose without each block.
        """
        if str(format).strip().casefold() != "most":
            format = Coding.of(self._coding.format if format is None else format, "most").format
        prior = next(iter(self._priors.values()))
        answers = str(format).strip().casefold()
        return block_information(self._design, self._questionnaire, prior, theta, answers, seed)

    def information(self, theta: Any, direction: Any, *, kind: str = "test") -> np.ndarray:
        """Brown and Maydeu-Olivares's directional information.

        Args:
            theta: Trait levels, of shape (traits,) or (points, traits), or by name in a dict or
                frame, with 0 for a trait left out.
            direction: A trait's name, or the weights of a sum of traits, in order or by name.
            kind: "pair" for each pair's information, on a last axis; "test" for their sum; or
                "posterior" for that sum plus the prior's precision along the direction.

        Returns:
            The information at each point of `theta`.
        """
        kind = choose("kind", kind, ("pair", "test", "posterior"))
        points = profiles.trait_levels(theta, self._design.traits, "theta")
        weights = profiles.direction_weights(direction, self._design.traits)
        model = (self.curves, self._parameters.factors.correlation)
        each, prior = directional_information(*model, points, weights)
        return each if kind == "pair" else each.sum(-1) + prior * (kind == "posterior")

    def plot(self, *, kind: str = "test", ax: "Axes | None" = None) -> "Axes":
        """Draw the "test" or "posterior" information along each trait.

        The other traits are at their expected values, given that one.
        """
        from jaxpsy.plot.thurstonian import information_curves

        kind = choose("kind", kind, ("test", "posterior"))
        levels = np.linspace(-3, 3, 61)
        curves = {
            trait: self.information(np.outer(levels, expected), trait, kind=kind)
            for trait, expected in self.correlation.items()
        }
        return information_curves(levels, curves, f"Directional {kind} information", ax=ax)

    def plot_pair(
        self, first: str, second: str, *, direction: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the chance that `first` is preferred to `second`, over their traits.

        With a `direction`, draw the pair's information along it instead.
        """
        from jaxpsy.plot.thurstonian import surface

        first, second, design = str(first), str(second), self._design
        pair, sign = self._find_pair(first, second)
        axes = [design.layout.trait[design.items.index(item)] for item in (first, second)]
        levels, points = profiles.grid(axes, len(design.traits))
        if direction is None:
            probits = self.curves.intercepts[pair] + points @ self.curves.slopes[pair]
            heights, label = special.ndtr(sign * probits), f"P({first} over {second})"
        else:
            heights = self.information(points, direction, kind="pair")[..., pair]
            label = f"Information of {first} and {second}"
        names = [design.traits[trait] for trait in axes]
        return surface(levels, heights, names, label, probability=direction is None, ax=ax)

    def save(self, path: FilePath) -> None:
        """Write the model to a JSON file that `load` reads."""
        files.save(self, path)

    def _find_pair(self, first: str, second: str) -> tuple[int, int]:
        """The pair's row, and −1 if the design has it the other way round."""
        pairs = list(zip(self._design.pairs["first"], self._design.pairs["second"], strict=True))
        for pair, sign in (((first, second), 1), ((second, first), -1)):
            if pair in pairs:
                return pairs.index(pair), sign
        if partners := [b if a == first else a for a, b in pairs if first in (a, b)]:
            raise InputError(
                f"'{first}' is compared with {listing(partners)}, not with '{second}'."
            )
        raise InputError(f"There is no item '{first}'.{suggestion(first, self._design.items)}")
