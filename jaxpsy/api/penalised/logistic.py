"""Logistic regression from a formula and a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxpsy.api.notes import Notes
from jaxpsy.api.penalised.binary import Labels, logistic_family
from jaxpsy.api.penalised.encoding import Encoder
from jaxpsy.api.penalised.fitting import fit
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.penalised.result import PenalisedRegression
from jaxpsy.api.penalised.sources import open_source
from jaxpsy.api.precision import in_float64
from jaxpsy.errors import InputError

__all__ = ["LogisticRegression", "logistic"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LogisticRegression(PenalisedRegression):
    """A fitted logistic regression.

    Attributes:
        classes: The outcome's two labels. Probabilities and log-odds are of the second.
    """

    classes: tuple[Any, Any]
    _encoder: Encoder

    def predict(self, data: Any) -> np.ndarray:
        """Each row's probability of `classes[1]`; NaN where a predictor is missing."""
        return special.expit(self.log_odds(data))

    def log_odds(self, data: Any) -> np.ndarray:
        """Each row's linear predictor; NaN where a predictor is missing."""
        return super().predict(data)

    def classify(self, data: Any, *, threshold: float = 0.5) -> pd.Categorical:
        """Each row's label: `classes[1]` where its probability is above `threshold`.

        A row with a missing predictor gets a missing label.
        """
        if not 0 <= threshold <= 1:
            raise InputError(f"threshold is {threshold}, and must be a probability such as 0.5.")
        probability = self.predict(data)
        codes = np.where(np.isnan(probability), -1, probability > threshold)
        return pd.Categorical.from_codes(codes, self.classes)

    def log_loss(self, data: Any) -> float:
        """The mean log loss of other rows, which hold the outcome too."""
        sample = self._encoder.held_out(data, Notes())
        coef, intercept = self.coef.to_numpy(), self._design.has_intercept
        log_odds = coef[0] * intercept + sample.x @ coef[int(intercept) :]
        return float(-special.log_expit((2 * sample.y - 1) * log_odds).mean())


@in_float64
def logistic(
    formula: str,
    data: Any,
    *,
    penalty: float = 0.0,
    l1_ratio: float = 0.0,
    solver: str = "auto",
    event: Any = None,
    holdout: Any = None,
    stream: bool | None = None,
    seed: int = 0,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    tolerance: float | None = None,
) -> LogisticRegression:
    """Fit a logistic regression, with an optional ridge, lasso or elastic-net penalty.

    It minimises the mean log loss + penalty·(l1_ratio·|b|₁ + (1 − l1_ratio)·|b|²/2), where b are
    the coefficients of the standardised predictors. The intercept is free, and coefficients are
    reported on the predictors' own scale.

    Args:
        formula: Such as "passed ~ score + group". The outcome may have any two labels.
        data: A path, a pandas or Polars frame, or an array.
        penalty: The penalty's strength.
        l1_ratio: The lasso's share of it: 0 is ridge, and 1 is the lasso.
        solver: "newton", "sgd", or "auto", which takes Newton where the data are small and none
            of SGD's options is given.
        event: The label whose probability is modelled; by default the second in sorted order,
            or in the order of a categorical column.
        holdout: A share of the rows to leave out at random, or another table, whose loss is
            followed during the fit.
        stream: Whether to read a CSV or Parquet file in pieces, keeping its design matrix in a
            temporary file. By default, files over 200 MB are.
        seed: Fixes the held-out rows and SGD's shuffling.
        epochs: The most passes that SGD may make.
        batch_size: Rows in each of SGD's batches.
        learning_rate: A fixed rate for SGD, in place of one chosen from the data. It applies
            after rescaling, where rates near 1 or below are stable.
        tolerance: About how far above its minimum SGD may leave the mean loss; 1e-8 by default.

    Raises:
        InputError: If the outcome hasn't exactly two classes, or terms are collinear with no
            penalty.

    Warns:
        ConvergenceWarning: On perfect separation, divergence, or too few epochs.
    """
    options = Options(
        penalty=penalty, l1_ratio=l1_ratio, solver=solver, seed=seed, epochs=epochs,
        batch_size=batch_size, learning_rate=learning_rate, tolerance=tolerance,
    )  # fmt: skip
    with open_source(
        formula, data, holdout=holdout, stream=stream, seed=seed,
        learn_coding=lambda outcome: Labels.learn(outcome, event),
    ) as source:  # fmt: skip
        sample, model = source.sample, source.model
        family = logistic_family(sample, model.design.has_intercept)
        found = fit(
            sample, family, model.design.names, options, model.notes, heldout=source.heldout
        )
    other, event = Labels.learn(model.outcome, event).classes.tolist()
    return LogisticRegression._from_fit(
        source, found, options, {"Event": f"{model.outcome.name} is {event}, not {other}"},
        loglik=-found.loss * len(sample), classes=(other, event), _encoder=source.encoder,
        _title="Logistic regression",
    )  # fmt: skip
