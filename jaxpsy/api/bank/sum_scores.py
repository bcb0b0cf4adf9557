"""The table from a bank's sum scores to abilities."""

from __future__ import annotations

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.curves import require_one_trait, shares, sum_score_abilities
from jaxpsy.api.bank.points import ladder
from jaxpsy.api.bank.prior import warn_of_prior
from jaxpsy.api.bank.reporting_scale import reported
from jaxpsy.api.bank.scorer import model_of
from jaxpsy.api.notes import choose
from jaxpsy.api.precision import in_float64
from jaxpsy.core.irt.conversion import RawScore
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.scorer import Scorer
from jaxpsy.core.irt.scoring_plan import Job
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

METHODS = ("EAP", "TCC", "WLE", "MAP", "ML")


def sum_score_table(bank: BankContents, method: str = "EAP") -> pd.DataFrame:
    require_one_trait(bank, "A sum-score table")
    method = choose("method", method, METHODS)
    warn_of_prior(bank)
    columns = abilities(bank, method)
    return pd.DataFrame(columns | reported(bank.scale, columns["theta"], columns["se"]))


@in_float64
def abilities(bank: BankContents, method: str) -> dict[str, np.ndarray]:
    """The table's first columns: score, theta, se and proportion."""
    columns = sum_score_abilities(bank)
    if method in ("MAP", "ML"):
        return columns | _of_sufficient_sums(bank, method)
    if method == "EAP":
        return columns
    units = ladder(bank.items).attainable()
    if method == "TCC":
        return columns | raw_score(bank).by_test_curve(units)._asdict()
    theta, se = raw_score(bank).by_weighted_likelihood(units)
    # Where a sum's own ability would fall, it keeps that of the sum before.
    highest = np.maximum.accumulate(np.arange(len(units)) * (theta == np.maximum.accumulate(theta)))
    return columns | {"theta": theta[highest], "se": se[highest]}


@in_float64
def raw_score(bank: BankContents) -> RawScore:
    """Refuse a test whose sum score doesn't rise with ability."""
    found = RawScore(*bank._tiled, ladder(bank.items).steps, bank.population)
    theta = bank.population.mean[0] + bank.population.sd[0] * np.linspace(-2, 2, 9)
    if (found.curve(theta).slope < 0).any() or found.ceiling - found.chance < 0.5:
        raise InputError(
            "The expected sum score doesn't rise with ability, so it can't be converted without "
            "a prior. Correct the keys or the points of the items whose slopes are negative, or "
            "leave those items out."
        )
    return found


def _of_sufficient_sums(bank: BankContents, method: str) -> dict[str, np.ndarray]:
    """Each sum's ability and error, as those of any answers that make it."""
    theta = bank.population.mean[0] + bank.population.sd[0] * np.array([-1, 0, 0.5])
    sizes = np.array([item.categories for item in bank])
    steps = np.diff(np.log(shares(bank, theta).clip(1e-300)), axis=2)
    steps = steps[:, np.arange(steps.shape[2]) < sizes[:, None] - 1]
    slopes = np.diff(steps, axis=0) / np.diff(theta)[:, None]
    counted = all(tuple(item.worth) == tuple(range(item.categories)) for item in bank)
    if not (counted and np.allclose(slopes, slopes[0, 0], rtol=1e-6, atol=0)):
        raise InputError(
            f"In this bank, answers with the same sum have different {method} abilities, so its "
            "sum-score table is by EAP, TCC or WLE. Choose one with method= (--method), or score "
            f"the answers themselves by {method}."
        )
    below = np.cumsum(sizes - 1) - (sizes - 1)
    sums = np.arange((sizes - 1).sum() + 1)
    answers = (sums[:, None] - below).clip(0, sizes - 1).astype(np.int8)
    scorer = Scorer(model_of(bank), method, Asked(), np.float64, Job())
    pieces = np.split(answers, range(scorer.rows, len(answers), scorer.rows))
    found = [scorer(piece).posterior for piece in pieces]
    return {
        "theta": np.concatenate([part.theta[:, 0] for part in found]),
        "se": np.concatenate([part.se[:, 0] for part in found]),
    }
