"""Logistic regression on two million rows, against scikit-learn."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from benchmarks import harness

ROWS, TERMS, TARGET = 2_000_000, 50, 1e-3
INTERCEPT, SLOPES = -0.5, np.random.default_rng(0).normal(0, 0.25, TERMS)
TUNED = {"learning_rate": "constant", "eta0": 0.003, "average": True, "max_iter": 1, "tol": None}
QUICKEST = f"**jaxpsy SGD, `tolerance={TARGET:g}`**"


def simulate(rows: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Predictors of variance 1 that all correlate 0.2, and their outcome."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((rows, TERMS))
    x += 0.5 * random.standard_normal((rows, 1))
    x /= 1.25**0.5
    return x, (random.random(rows) < special.expit(INTERCEPT + x @ SLOPES)).astype(np.int64)


def load(folder: str) -> tuple[np.ndarray, np.ndarray]:
    return np.load(Path(folder) / "x.npy"), np.load(Path(folder) / "y.npy")


def estimator(kind: str, options: dict[str, Any]) -> Any:
    if kind == "jaxpsy":
        from jaxpsy.sklearn import LogisticClassifier

        return LogisticClassifier(penalty=0, **options)
    from sklearn import exceptions, linear_model

    warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
    if kind == "sgd":
        return linear_model.SGDClassifier(loss="log_loss", random_state=0, **options)
    return linear_model.LogisticRegression(C=np.inf, **options)


def coefficients(model: Any) -> np.ndarray:
    return np.r_[model.intercept_, model.coef_[0]]


def classifier(folder: str, kind: str, options: dict[str, Any], rows: int) -> Callable[[], Any]:
    model, (x, y) = estimator(kind, options), load(folder)
    rows = harness.another(rows)
    return lambda: coefficients(model.fit(x[:rows], y[:rows]))


def formula(folder: str) -> Callable[[], np.ndarray]:
    import pandas as pd

    from jaxpsy import logistic

    x, y = load(folder)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)[: harness.another(len(y))]
    return lambda: logistic("y ~ .", frame).coef.to_numpy()


def compare(folder: str, rows: int) -> dict[str, tuple[harness.Timing, float]]:
    """Each contender's timing, and how far above the optimum it leaves the mean loss."""
    x, y = simulate(rows)
    np.save(Path(folder) / "x.npy", x)
    np.save(Path(folder) / "y.npy", y)

    def loss(coef: Any) -> float:
        return -special.log_expit((2 * y - 1) * (coef[0] + x @ coef[1:])).mean()

    optimum = loss(coefficients(estimator("lbfgs", {"tol": 1e-9}).fit(x, y)))

    def fewest(fit: Callable[[int], Any]) -> int:
        return next(n for n in range(1, 200) if loss(coefficients(fit(n))) <= optimum + TARGET)

    plain = estimator("sgd", {})
    epochs = fewest(lambda _: plain.partial_fit(x, y, classes=[0, 1]))
    steps = fewest(lambda n: estimator("lbfgs", {"max_iter": n}).fit(x, y))
    contenders = {  # kind, options, rows, repeats
        QUICKEST: ("jaxpsy", {"tolerance": TARGET}, rows, 7),
        f"SGDClassifier, {epochs} epochs": ("sgd", {"max_iter": epochs, "tol": None}, rows, 0),
        "SGDClassifier, tuned, 1 epoch": ("sgd", TUNED, rows, 3),
        f"LogisticRegression (L-BFGS), {steps} iterations": ("lbfgs", {"max_iter": steps}, rows, 3),
        "SGDClassifier, tuned, on 131,072 rows only": ("sgd", TUNED, 2**17, 3),
        "jaxpsy SGD, defaults": ("jaxpsy", {"solver": "sgd"}, rows, 3),
        "jaxpsy Newton": ("jaxpsy", {"solver": "newton"}, rows, 1),
        "SGDClassifier, defaults": ("sgd", {}, rows, 0),
        "LogisticRegression (L-BFGS), defaults": ("lbfgs", {}, rows, 1),
    }
    timings = {
        name: harness.measure(classifier, folder, *settings, repeats=repeats)
        for name, (*settings, repeats) in contenders.items()
    }
    timings["`jp.logistic` on a frame, with standard errors"] = harness.measure(
        formula, folder, repeats=1
    )
    return {name: (t, loss(np.array(t.result)) - optimum) for name, t in timings.items()}


def main(rows: int = ROWS) -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = compare(folder, rows)
    ours = results[QUICKEST][0].warm
    table = [
        {
            "fit": name,
            "loss above the optimum": f"{excess:.1e}" if excess > 1e-12 else "< 1e-12",
            **timing.cells(),
            "warm, over the first row": harness.ratio(timing.warm, ours),
        }
        for name, (timing, excess) in results.items()
    ]
    setting = (
        f"{rows:,} simulated rows of {TERMS} standardised predictors that correlate 0.2, with no "
        "penalty beyond SGDClassifier's default of 1e-4. Each time is a whole call of `fit`, input "
        f"checks included, and each peak includes the {8e-6 * rows * TERMS:,.0f} MB of data."
    )
    reading = (
        f"The first five rows do the least work that brings the mean loss within {TARGET:g} of its "
        "optimum. SGDClassifier's epochs are counted by `partial_fit`, which shuffles otherwise "
        "than `fit`, so its row may end just outside. "
        "The tuned SGDClassifier averages its iterates, at a constant rate of "
        f"{TUNED['eta0']}. At that tolerance, jaxpsy descends on 131,072 random rows, and reads "
        "all the rows twice: to standardise them, and to check that their gradient is small "
        "enough. SGDClassifier on as few rows is quicker still, with no such check."
    )
    sections = [setting, harness.table(table), reading]
    harness.publish("logistic", "Logistic regression", sections, peers=["scikit-learn"])


if __name__ == "__main__":
    main()
