"""`jp.ols`: the exact fit, or an iterative one where a penalty or SGD calls for it."""

from dataclasses import replace
from typing import Any

from jaxpsy.api.notes import Notes, choose
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.linear import weighted_fit
from jaxpsy.api.regression.result import Regression
from jaxpsy.errors import InputError


@in_float64
def ols(
    formula: str,
    data: Any,
    *,
    se: str = "classical",
    cluster: Any = None,
    penalty: float = 0.0,
    l1_ratio: float = 0.0,
    solver: str = "auto",
    seed: int = 0,
    holdout: Any = None,
    stream: bool | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    tolerance: float | None = None,
) -> Regression:
    """Fit a linear regression by ordinary least squares.

    Args:
        formula: Such as "math ~ prior * group + log(age)".
        data: A path, a pandas or Polars frame, or an array. Incomplete rows are dropped, with
            a warning.
        se: "classical", "robust" (HC1) or "HC3".
        cluster: A column, or a label for each row, that gives clustered standard errors.
        penalty: The strength of an elastic-net penalty on the standardised coefficients.
        l1_ratio: The lasso's share of it: 0 is ridge, and 1 is the lasso.
        solver: "auto", "newton" or "sgd".
        seed: Fixes SGD's shuffling and the held-out rows.
        holdout: As in `logistic`.
        stream: As in `logistic`.
        epochs: As in `logistic`.
        batch_size: As in `logistic`.
        learning_rate: As in `logistic`.
        tolerance: As in `logistic`.

    Returns:
        A `LinearRegression`, unless a penalty or SGD's options call for an iterative fit.

    Raises:
        InputError: If a column is unknown, a cell isn't a number, or terms are collinear.

    Examples:
        >>> jp.ols("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 3, 3, 5]}).coef.round(2).tolist()
        [1.2, 1.2]
    """
    iterative: dict[str, Any] = {
        "holdout": holdout, "stream": stream or None, "epochs": epochs, "batch_size": batch_size,
        "learning_rate": learning_rate, "tolerance": tolerance,
    }  # fmt: skip
    solver = choose("solver", solver, ("auto", "newton", "sgd"))
    if penalty == 0 and solver != "sgd" and all(value is None for value in iterative.values()):
        if l1_ratio != 0:
            raise InputError("l1_ratio divides a penalty, and there is none. Give penalty= too.")
        fit = weighted_fit("Ordinary least squares", formula, data, None, se, cluster)
        Options(seed=seed).warn_of_unused("exact", None, notes := Notes(fit.notes))
        return replace(fit, notes=tuple(notes))
    if se != "classical" or cluster is not None:
        raise InputError(
            "Robust and clustered standard errors need the exact fit. Leave out se and cluster, "
            "or else the penalty and SGD's options."
        )
    from jaxpsy.api.penalised.linear import penalised_ols

    iterative.update(penalty=penalty, l1_ratio=l1_ratio, solver=solver, seed=seed, stream=stream)
    return penalised_ols(formula, data, **iterative)
