"""Linear regression with a penalty, or by SGD."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxpsy.api.penalised.fitting import fit
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.penalised.problem import Family, Sample
from jaxpsy.api.penalised.result import PenalisedRegression
from jaxpsy.api.penalised.sources import read_source
from jaxpsy.api.precision import in_float64
from jaxpsy.core.regression.passes import scaled_loss


@in_float64
def penalised_ols(
    formula: str, data: Any, *, holdout: Any = None, stream: bool | None = None, **settings: Any
) -> PenalisedRegression:
    """Minimise half the mean squared error plus an elastic-net penalty.

    The arguments are those of `jaxpsy.logistic`. With no penalty, the standard errors are the
    classical ones.
    """
    options = Options(**settings)
    source = read_source(formula, data, holdout=holdout, stream=stream, seed=options.seed)
    sample, design = source.sample, source.model.design
    # In units of the outcome's spread, one tolerance suits every outcome.
    centre, unit = _outcome_scaling(sample, design.has_intercept)
    l1, l2 = options.l1_ratio / unit, 1 - options.l1_ratio
    scaled = replace(options, penalty=options.penalty * (l1 + l2), l1_ratio=l1 / (l1 + l2))
    family = Family(Partial(scaled_loss, centre, unit), intercept=0.0, curvature=1.0)
    found = fit(sample, family, design.names, scaled, source.model.notes, heldout=source.heldout)
    options.warn_of_unused(found.solver, holdout, source.model.notes)

    rows, df = len(sample), len(sample) - len(design.names)
    loss, inverse = found.loss * unit**2, found.inverse_information
    found = replace(
        found,
        coef=found.coef * unit + centre * (np.arange(len(found.coef)) == 0),
        inverse_information=None if inverse is None or not df else inverse * 2 * loss * rows / df,
        loss=loss,
        holdout_loss=found.holdout_loss and found.holdout_loss * unit**2,
        history=found.history * unit**2,
    )
    loglik = -rows / 2 * (np.log(4 * np.pi * loss) + 1) if loss > 0 else np.inf
    return PenalisedRegression._from_fit(
        source, found, options, {}, loglik=float(loglik), df=np.inf if options.penalty else df,
        _title="Penalised least squares" if options.penalty else "Least squares",
    )  # fmt: skip


def _outcome_scaling(sample: Sample, intercept: bool) -> tuple[float, float]:
    centre = sample.outcome_mean() if intercept else 0.0
    variance = sample.outcome_mean(lambda y: (y - centre) ** 2)
    return centre, variance**0.5 or 1.0
