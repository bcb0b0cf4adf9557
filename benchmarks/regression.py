"""Least squares against statsmodels, and the errors-in-variables correction in simulation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import another, measure, publish, ratio, table

ROWS, COLUMNS = 1_000_000, 50
REPEATS = 1000


def _arrays(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows := another(rows), COLUMNS))
    x[:, 0] = 1
    return x, x @ rng.normal(size=COLUMNS) + rng.normal(size=rows)


def on_arrays(rows: int) -> Callable[[], Any]:
    import jax

    from jaxpsy.core import regression

    x, y = _arrays(rows)

    def job() -> Any:
        with jax.enable_x64(True):
            fit = regression.ols(x, y)
            return [np.asarray(fit.coef), np.asarray(fit.se)]

    return job


def on_frame(rows: int) -> Callable[[], Any]:
    from jaxpsy import ols

    x, y = _arrays(rows)
    frame = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y)

    def job() -> Any:
        fit = ols("y ~ .", frame)
        return [fit.coef.to_numpy(), fit.se.to_numpy()]

    return job


def statsmodels(rows: int, method: str) -> Callable[[], Any]:
    from statsmodels.api import OLS

    x, y = _arrays(rows)

    def job() -> Any:
        fit = OLS(y, x).fit(method=method)
        return [fit.params, fit.bse]

    return job


def speed(rows: int = ROWS) -> str:
    peers = {
        f"statsmodels `OLS`, {method}": measure(statsmodels, rows, method, repeats=1)
        for method in ("pinv", "qr")
    }
    ours = {
        "`core.regression.ols`, from NumPy arrays": measure(on_arrays, rows),
        "`jp.ols`, from a frame and a formula": measure(on_frame, rows),
    }
    best = min(peers.values(), key=lambda timing: timing.warm)
    lines = [
        {
            "fit": name,
            **timing.cells(),
            "speed": ratio(best.warm, timing.warm),
            "relative gap": f"{np.abs(np.divide(timing.result, best.result) - 1).max():.0e}",
        }
        for name, timing in (ours | peers).items()
    ]
    return (
        f"## Least squares on {rows:,} × {COLUMNS}\n\nCoefficients and standard errors in float64. "
        f"Speed and gap are against the faster of statsmodels' methods.\n\n{table(lines)}"
    )


def noisy_pupils(rng: np.random.Generator, size: int, by_row: bool) -> pd.DataFrame:
    """1,000 pupils in groups of `size`. x has a true slope of 1 and a reliability of 0.8."""
    group = np.arange(1000) // size
    shared, effect = rng.normal(size=(2, 1000))[:, group]
    own, noise, other, residual = rng.normal(size=(4, 1000))
    true = 0.2**0.5 * shared + 0.8**0.5 * own
    se = 0.5 * np.sqrt(rng.uniform(0.2, 1.8, 1000) if by_row else np.ones(1000))
    z = true / 2 + other
    y = true + z / 2 + 0.5**0.5 * (effect + residual)
    return pd.DataFrame({"g": group, "y": y, "x": true + se * noise, "se": se, "z": z})


def recovery(model: str, stated: str, size: int, repeats: int) -> dict[str, float]:
    """The mean estimates of repeated samples, and how often the 95% interval holds the slope."""
    import jaxpsy as jp

    rng, found = np.random.default_rng(size), []
    error = {"reliability": {"x": 0.8}, "error_se": {"x": "se"}}[stated]
    formula = "y ~ x + z + (1 | g)" if model == "lmm" else "y ~ x + z"
    for _ in range(repeats):
        pupils = noisy_pupils(rng, size, by_row=stated == "error_se")
        fit = getattr(jp, model)(formula, pupils, **{stated: error})
        lower, upper = fit.intervals().loc["x"]
        found.append({"slope": fit.coef["x"], "coverage": lower < 1 < upper})
        if model == "lmm":
            found[-1]["between"], found[-1]["within"] = fit.variances["value"]
    return pd.DataFrame(found).mean().to_dict()


def accuracy(repeats: int = REPEATS) -> str:
    lines = []
    for model, size in (("eiv", 1), ("lmm", 2), ("lmm", 5)):
        for stated in ("reliability", "error_se"):
            found = recovery(model, stated, size, repeats)
            cells = {name: f"{value:.3f}" for name, value in found.items()}
            setting = {"fit": f"`{model}`", "error from": f"`{stated}`", "group size": size}
            lines.append(setting | cells | {"coverage": f"{found['coverage']:.1%}"})
    return (
        f"## The correction in simulation\n\nMeans of {repeats:,} samples of 1,000 pupils. The "
        "predictor has a reliability of 0.8 and a true slope of 1, and the variances between and "
        "within groups are both 0.5. Coverage is of the slope's 95% interval, and has a standard "
        f"error of {(0.95 * 0.05 / repeats) ** 0.5:.1%}.\n\n{table(lines)}"
    )


def main() -> None:
    publish("regression", "Regression", [speed(), accuracy()], ["statsmodels"])


if __name__ == "__main__":
    main()
