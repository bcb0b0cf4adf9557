"""What each block tells of each trait by the exact likelihood, and each pair along a direction."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.thurstonian.columns import require_count
from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.profiles import trait_levels
from jaxpsy.core.thurstonian.answers import Questionnaire
from jaxpsy.core.thurstonian.information import expected_information
from jaxpsy.core.thurstonian.model import PairCurves
from jaxpsy.core.thurstonian.posterior import Prior
from jaxpsy.core.thurstonian.scoring import information_by_point
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import map_rows
from jaxpsy.numerics.kernels import bucket, padded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PEOPLE = 2048


@dataclass(frozen=True, repr=False, eq=False)
class BlockInformation(Result):
    """Information by block and trait. The frames have blocks as rows and traits as columns.

    Attributes:
        information: Fisher information about a trait if the other traits were known.
        reliability_loss: How far each trait's reliability falls without the block. It allows for
            the other traits being unknown, and for what the other blocks already tell.
        reliability: Each trait's reliability from all the blocks, 1 less the error variance at
            their mean information.
        matrices: Each block's whole information matrix, of shape (blocks, traits, traits).
    """

    information: pd.DataFrame
    reliability_loss: pd.DataFrame
    reliability: pd.Series
    matrices: np.ndarray

    @property
    def weakest(self) -> pd.Series:
        """Each block's loss of reliability summed over the traits, the smallest first."""
        return self.reliability_loss.sum(axis=1).sort_values().rename("reliability_loss")

    def to_frame(self) -> pd.DataFrame:
        """A row for each block and trait: block, trait, information and reliability_loss."""
        columns = {
            name: getattr(self, name).stack() for name in ("information", "reliability_loss")
        }
        return pd.DataFrame(columns).reset_index()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each block's information about the traits that it measures."""
        from jaxpsy.plot.thurstonian import block_map

        table = self.information
        shown = table.where(table != 0).to_numpy()
        return block_map(shown, list(table.index), list(table), "Information", ax=ax)

    def _describe(self) -> Description:
        tables = {
            "Information": self.information,
            "Reliability lost without a block, over all traits": self.weakest.to_frame(),
        }
        return Description("Information by block", {"blocks": len(self.information)}, tables)


@in_float64
def block_information(
    design: Design, questionnaire: Questionnaire, prior: Prior, theta: Any, format: str, seed: int
) -> BlockInformation:
    """The information at `theta`, or averaged over the prior if that is None."""
    require_count("seed", seed, least=0)
    random, traits = np.random.default_rng(seed), pd.Index(design.traits, name="trait")
    if theta is None:
        people = random.multivariate_normal(*prior, _PEOPLE, method="cholesky")
    elif (levels := trait_levels(theta, design.traits, "theta")).ndim == 1:
        people = np.tile(levels, (_PEOPLE, 1))
    else:
        raise InputError("theta takes one level for each trait. Call it once for each person.")
    ends = {"most": (0,), "most-least": (0, -1)}.get(format)
    matrices = expected_information(questionnaire, people, ends, random)
    total = matrices.sum(axis=0) + np.linalg.inv(prior.covariance)
    errors = np.linalg.inv(total).diagonal()
    without = np.linalg.inv(total - matrices).diagonal(0, 1, 2)
    blocks = pd.Index([block.name for block in design.blocks], name="block")
    return BlockInformation(
        pd.DataFrame(matrices.diagonal(0, 1, 2), blocks, traits, copy=True),
        pd.DataFrame(without - errors, blocks, traits),
        pd.Series(1 - errors, traits, name="reliability"),
        matrices,
    )


@in_float64
def directional_information(
    curves: PairCurves, correlation: np.ndarray, theta: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each point of `theta`, the pairs' information on a last axis, and the prior's."""
    (pairs, traits), shape = curves.slopes.shape, theta.shape[:-1]
    width, depth = bucket(pairs, least=64), bucket(traits, least=8)
    whole, points = np.eye(depth), theta.reshape(-1, traits)
    whole[:traits, :traits] = correlation
    wide = PairCurves(padded(curves.intercepts, width), padded(curves.slopes, width, depth))
    each, prior = map_rows(
        information_by_point,
        [padded(points, len(points), depth)],
        size=256,
        shared=(wide, whole, padded(direction, depth)),
    )
    return each[:, :pairs].reshape(*shape, pairs), prior.reshape(shape)
