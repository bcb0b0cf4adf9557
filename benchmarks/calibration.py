"""Calibration beside theta-irt and mirt."""

import statistics
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import (
    Timing,
    another,
    figure,
    measure,
    measure_command,
    publish,
    ratio,
    table,
)

Job = Callable[[], dict[str, Any]]

METHOD = """
Simulated responses go in as an int8 array, and a result comes out. The whole process runs from
starting Python to the first result, and for jaxpsy it is a later one. The ratio is the peer's warm
time over jaxpsy's. Accuracy is the log-likelihood of each contender's estimates, recomputed for all
on 241 nodes, less jaxpsy's; a negative figure is a worse fit. Both 3PL fits have a prior on c, each
its own default, so neither maximises that figure.

mirt's default is 21 nodes and plain EM, with standard errors. Here it runs with SQUAREM, and on
enough nodes to come near to equal accuracy. [An analyst's sitting](sitting.md) has small tests.
"""


def jaxpsy(model: str, people: int, items: int, se: bool) -> Job:
    from jaxpsy import calibrate

    answers = irt_data.responses(model, another(people), another(items))

    def job() -> dict[str, Any]:
        fit = calibrate(answers, model, se=se)
        (group,) = fit.bank.to_arrays().groups
        return {**group._asdict(), "passes": fit.iterations}

    return job


def theta_irt(model: str, people: int, items: int) -> Job:
    import theta

    answers = irt_data.responses(model, people, items)

    def job() -> dict[str, Any]:
        fit = theta.fit(answers, model)
        return {name: np.asarray(getattr(fit, name)) for name in "abc"} | {"passes": fit.n_iter}

    return job


def mirt(model: str, people: int, items: int, nodes: int | None) -> Job:
    """mirt's defaults where `nodes` is None."""
    from mirt import fit_mirt

    answers = irt_data.responses(model, people, items)
    tuned = {"n_quadpts": nodes, "accelerate": "squarem", "compute_standard_errors": False}

    def job() -> dict[str, Any]:
        fit = fit_mirt(answers, model, **(tuned if nodes else {}))
        found = fit.model.parameters
        b = found["thresholds" if model == "GRM" else "difficulty"]
        return {"a": found["discrimination"], "b": b, "passes": fit.n_iterations}

    return job


def loglik(answers: np.ndarray, found: dict[str, Any]) -> float:
    from scipy.special import logsumexp

    a = np.ravel(found["a"])
    items = {
        "a": a,
        "b": np.reshape(found["b"], (len(a), -1)),
        "c": np.array(found.get("c", 0 * a)),
    }
    return logsumexp(irt_data.log_joint(answers, np.linspace(-7, 7, 241), **items), axis=1).sum()


def compare(title: str, size: tuple[str, int, int], timings: dict[str, Timing]) -> str:
    answers, ours = irt_data.responses(*size), timings["jaxpsy"]
    best = loglik(answers, ours.result)
    rows = [
        {
            "": name,
            **timing.cells(),
            "whole process s": figure(timing.process),
            "passes": timing.result["passes"],
            "log-likelihood": f"{loglik(answers, timing.result) - best:+.3f}",
            "ratio": "" if timing is ours else ratio(timing.warm, ours.warm),
        }
        for name, timing in timings.items()
    ]
    return f"## {title}\n\n{table(rows)}"


def start_up() -> str:
    demo, imports = (
        [sys.executable, "-m", "jaxpsy", "demo"],
        [sys.executable, "-c", "import jax, pandas"],
    )
    with tempfile.TemporaryDirectory() as cache:
        first = measure_command(demo, {"JAXPSY_CACHE_DIR": cache}).process
        runs = [
            [measure_command(c, {"JAXPSY_CACHE_DIR": cache}).process for c in (demo, imports)]
            for _ in range(5)
        ]
    later, baseline = map(statistics.median, zip(*runs, strict=True))
    row = {
        "first run s": figure(first),
        "later runs s": figure(later),
        "import jax, pandas s": figure(baseline),
        "later runs over imports": figure(later / baseline),
    }
    return f"## `jaxpsy demo` as a whole process\n\n{table([row])}"


def memory() -> str:
    rows = []
    for people in (100_000, 1_000_000):
        timing = measure(jaxpsy, "2PL", people, 100, False, repeats=1)
        beyond = timing.peak_mb - people * 100 / 2**20
        rows.append(
            {"people": f"{people:,}", **timing.cells(), "MB beyond the responses": f"{beyond:.0f}"}
        )
    return f"## More people, 100 2PL items\n\n{table(rows)}"


def main() -> None:
    two, three, graded = ("2PL", 50_000, 100), ("3PL", 50_000, 60), ("GRM", 20_000, 40)
    sections = [
        METHOD,
        compare("2PL, 50,000 × 100", two, {
            "jaxpsy": measure(jaxpsy, *two, False, repeats=7),
            "theta-irt": measure(theta_irt, *two, repeats=2),
            "mirt, SQUAREM, 61 nodes": measure(mirt, *two, 61, repeats=1),
        }),
        compare("2PL, 50,000 × 100, with standard errors", two, {
            "jaxpsy": measure(jaxpsy, *two, True, repeats=5),
            "mirt, default": measure(mirt, *two, None, repeats=1),
        }),
        compare("3PL, 50,000 × 60", three, {
            "jaxpsy": measure(jaxpsy, *three, False, repeats=5),
            "theta-irt": measure(theta_irt, *three, repeats=1),
        }),
        compare("GRM, 20,000 × 40 × 5 categories", graded, {
            "jaxpsy": measure(jaxpsy, *graded, False, repeats=5),
            "mirt, SQUAREM, 41 nodes": measure(mirt, *graded, 41, repeats=1),
        }),
        memory(),
        start_up(),
    ]  # fmt: skip
    publish("calibration", "Calibration", sections, ["theta-irt", "mirt"])


if __name__ == "__main__":
    main()
