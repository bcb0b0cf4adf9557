"""jaxpsy's logistic regression as a scikit-learn classifier. Importing this needs scikit-learn."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.penalised.fitting import fit
from jaxpsy.api.penalised.logistic import logistic_family
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.penalised.problem import Sample
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.design import INTERCEPT
from jaxpsy.errors import InputError

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxpsy.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["LogisticClassifier"]


class LogisticClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression for two classes, with predictors standardised inside.

    The arguments are those of `jaxpsy.logistic`, but for these:

    Args:
        penalty: A light ridge by default, so that separated or collinear data have a solution.
        fit_intercept: Whether to fit an intercept.
        random_state: Fixes SGD's shuffling.

    Attributes:
        classes_: The two labels, sorted. The log-odds are of the second.
        coef_: The coefficients, (1, features), on the predictors' own scale.
        intercept_: The intercept, (1,).
        n_iter_: Newton's steps, or SGD's epochs.
        loss_curve_: The mean loss with its penalty, at the start and after each of them.
    """

    def __init__(
        self,
        *,
        penalty: float = 1e-4,
        l1_ratio: float = 0.0,
        solver: str = "auto",
        fit_intercept: bool = True,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        tolerance: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.tolerance = tolerance
        self.random_state = random_state

    @in_float64
    def fit(self, X: Any, y: Any) -> Self:
        """Fit predictors `X`, (rows, features), to labels `y`."""
        options = self._options()
        # The pass that standardises finds NaN and infinity, and names their column.
        X, y = validate_data(self, X, y, dtype=[np.float64, np.float32], ensure_all_finite=False)
        classes = _two_classes(y)
        sample = Sample(X, (y == classes[1]).astype(np.float64))
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        terms = [INTERCEPT, *names] if self.fit_intercept else list(names)
        family = logistic_family(sample, self.fit_intercept)
        found = fit(sample, family, terms, options, Notes(), errors=False)
        self.classes_ = classes
        self.coef_ = found.coef[None, -X.shape[1] :]
        self.intercept_ = found.coef[:1] if self.fit_intercept else np.zeros(1)
        self.n_iter_ = found.steps
        self.loss_curve_ = found.history["loss"].to_numpy()
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's log-odds of `classes_[1]`."""
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False) @ self.coef_[0] + self.intercept_[0]

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likelier label."""
        events = self.decision_function(X) > 0
        return self.classes_[events.astype(int)]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The log-probability of each class, (rows, 2)."""
        return special.log_expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, (rows, 2)."""
        return np.exp(self.predict_log_proba(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _options(self) -> Options:
        settings = self.get_params()
        del settings["fit_intercept"]
        seed = settings.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        return Options(seed=int(seed), **settings)


def _two_classes(y: np.ndarray) -> np.ndarray:
    classes = np.unique(pd.unique(y))  # Hashing first spares a sort of every row.
    check_classification_targets(classes[:20])
    if len(classes) == 1:
        raise InputError(f"y has only one class, {classes[0]}. A classifier needs rows of two.")
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported, and y has {len(classes):,} classes "
            f"({listing(classes)}). Wrap the classifier in sklearn.multiclass.OneVsRestClassifier."
        )
    return classes
