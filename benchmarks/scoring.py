"""Scoring beside mirt."""

from collections.abc import Callable

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import another, measure, publish, ratio, table

PEOPLE, ITEMS, CHECKED = 1_000_000, 100, 200
TRUTH = irt_data.parameters("2PL", ITEMS)

METHOD = f"""
{PEOPLE:,} people answer {ITEMS} 2PL items, and go in as an int8 array. Each contender runs in a
process of its own, and uses both cores where it can. The error is the largest among the first
{CHECKED} people, against a grid of 16,001 points. The ratio is the peer's warm time over jaxpsy's.
"""


def jaxpsy(method: str) -> Callable[[], np.ndarray]:
    import jaxpsy as jp

    pairs = list(zip(TRUTH["a"], TRUTH["b"][:, 0], strict=True))[: another(ITEMS)]
    bank = jp.Bank([jp.Item(f"item{k}", "2PL", {"a": a, "b": b}) for k, (a, b) in enumerate(pairs)])
    answers = irt_data.responses("2PL", another(PEOPLE), len(bank))
    return lambda: jp.score(bank, answers, method).theta[:CHECKED].copy()


def mirt(method: str) -> Callable[[], np.ndarray]:
    from mirt import TwoParameterLogistic, fscores

    model = TwoParameterLogistic(ITEMS)
    model.set_parameters(discrimination=TRUTH["a"], difficulty=TRUTH["b"][:, 0])
    model._is_fitted = True  # it has no public way to score with given items
    answers = irt_data.responses("2PL", PEOPLE, ITEMS)
    return lambda: fscores(model, answers, method, n_jobs=2).theta.ravel()[:CHECKED].copy()


def brute_force(method: str) -> np.ndarray:
    theta = np.linspace(-8, 8, 16_001)
    joint = irt_data.log_joint(irt_data.responses("2PL", 10_000, ITEMS)[:CHECKED], theta, **TRUTH)
    if method == "EAP":
        weights = np.exp(joint - joint.max(axis=1, keepdims=True))
        return weights @ theta / weights.sum(axis=1)
    top = joint.argmax(axis=1)
    left, middle, right = (joint[np.arange(CHECKED), top + k] for k in (-1, 0, 1))
    return theta[top] + (theta[1] - theta[0]) * (right - left) / (2 * (2 * middle - left - right))


def main() -> None:
    rows = []
    for method in ("EAP", "MAP"):
        ours, exact = measure(jaxpsy, method, repeats=5), brute_force(method)
        for name, timing in (("jaxpsy", ours), ("mirt", measure(mirt, method, repeats=1))):
            error = f"{np.abs(timing.result - exact).max():.0e}"
            faster = "" if timing is ours else ratio(timing.warm, ours.warm)
            rows.append(
                {"method": method, "": name, **timing.cells(), "error": error, "ratio": faster}
            )
    publish("scoring", "Scoring", [METHOD, table(rows)], ["mirt"])


if __name__ == "__main__":
    main()
