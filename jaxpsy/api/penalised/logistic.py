"""Logistic regression from a formula and a table."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxpsy.api.notes import Notes, listing, suggestion
from jaxpsy.api.penalised.encoding import Encoder
from jaxpsy.api.penalised.fitting import fit
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.penalised.problem import Family, Sample
from jaxpsy.api.penalised.result import PenalisedRegression
from jaxpsy.api.penalised.sources import read_source
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.columns import Rows
from jaxpsy.core.regression.logistic import log_loss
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
        from scipy import special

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
        return float(np.logaddexp(0, (1 - 2 * sample.y) * log_odds).mean())


@dataclass(frozen=True)
class Labels:
    """The two classes of an outcome; the second is the event, and is coded 1."""

    classes: pd.Index

    @classmethod
    def learn(cls, outcome: pd.Series, event: Any = None) -> Self:
        """Order the classes as the outcome's categories, or by sorting, unless `event` says."""
        if outcome.isna().any():
            raise InputError(
                f"The outcome '{outcome.name}' can't be computed for {outcome.isna().sum():,} of "
                "the rows. Leave them out."
            )
        classes = pd.Categorical(outcome.unique()).remove_unused_categories().categories
        if len(classes) == 1:
            raise InputError(
                f"The outcome '{outcome.name}' has only one class: it is '{classes[0]}' in every "
                "row used. Logistic regression needs rows of two classes."
            )
        if len(classes) > 2:
            raise InputError(
                f"The outcome '{outcome.name}' has {len(classes):,} classes ({listing(classes)}), "
                "and logistic regression needs exactly two. Recode it, or compare it in the "
                f'formula, as in "I({outcome.name} == {classes.tolist()[-1]!r}) ~ ...".'
            )
        if event is None:
            return cls(classes)
        named = [label == event or str(label) == str(event) for label in classes]
        if not any(named):
            raise InputError(
                f"event is {event!r}, but the classes of '{outcome.name}' are {listing(classes)}."
                + suggestion(event, classes)
            )
        return cls(classes[::-1] if named[0] else classes)

    def __call__(self, outcome: pd.Series, rows: Rows) -> np.ndarray:
        """The outcome as 0 and 1."""
        values = outcome.to_numpy()
        other, event = (values == label for label in self.classes)
        if not (other | event).all():
            row = int(np.argmin(other | event))
            raise InputError(
                f"{rows.place(row)}: the outcome '{outcome.name}' is '{outcome.iloc[row]}', but "
                f"its two classes are {listing(self.classes)}. Correct it, or leave the row out."
            )
        return event.astype(np.float64)


def logistic_family(sample: Sample, intercept: bool) -> Family:
    """The log loss, starting from the share of events."""
    share = sample.outcome_mean()
    if not 0 < share < 1:
        raise InputError("The rows left after the holdout have only one class. Hold out fewer.")
    share = share if intercept else 0.5
    log_odds = float(np.log(share / (1 - share)))
    return Family(Partial(log_loss), log_odds, share * (1 - share), can_separate=True)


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

    Returns:
        A `LogisticRegression` with `coef` and `se`, or under a penalty a `PenalisedRegression`,
        which has no standard errors.
    """
    options = Options(
        penalty=penalty, l1_ratio=l1_ratio, solver=solver, seed=seed, epochs=epochs,
        batch_size=batch_size, learning_rate=learning_rate, tolerance=tolerance,
    )  # fmt: skip
    coding = partial(Labels.learn, event=event)
    source = read_source(
        formula, data, holdout=holdout, stream=stream, seed=seed, learn_coding=coding
    )
    sample, model = source.sample, source.model
    family = logistic_family(sample, model.design.has_intercept)
    found = fit(sample, family, model.design.names, options, model.notes, heldout=source.heldout)
    options.warn_of_unused(found.solver, holdout, model.notes)
    other, event = cast(Labels, source.encoder.coding).classes.tolist()
    return LogisticRegression._from_fit(
        source, found, options, {"Event": f"{model.outcome.name} is {event}, not {other}"},
        loglik=-found.loss * len(sample), classes=(other, event), _encoder=source.encoder,
        _title="Logistic regression",
    )  # fmt: skip
