"""Several traits: error against time for every rule, mirt as a peer, scale and recovery."""

import dataclasses
import json
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import SHARED_DATA, another, figure, measure, publish, ratio, table

TRAITS = (2, 3, 5, 10, 20)
RULES = ("auto", "grid", "ep", "gauss-hermite", "importance", "adaptive", "monte-carlo", "sobol")
CHECKED = 100
DRAWS = 2**17
SCORED = 28_000
Job = Callable[[], Any]


def simulated(traits: int, people: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """A bank of ten 3PL items a trait, correlated 0.6, with answers and true abilities."""
    from tests import brute_force_traits as brute

    bank = brute.random_bank(["3PL"] * 10, brute.equicorrelated(traits, 0.6))
    return bank, *brute.simulate(bank, people)


def exact_scores(traits: int) -> dict[str, Any]:
    """Means and standard deviations in plain NumPy, and how far two runs of sampling differ."""
    import jaxpsy as jp
    from tests import brute_force_traits as brute

    bank, answers, _ = simulated(traits, CHECKED)
    if traits <= 3:
        mean, cov, _ = brute.on_grid(bank, answers)
        return {"scores": [mean, cov.diagonal(axis1=1, axis2=2) ** 0.5], "noise": 0.0}
    start = jp.score(bank, answers)
    first, second = (
        np.array(brute.importance_sampling(bank, answers, start.theta, start.cov, DRAWS, seed))
        for seed in (0, 1)
    )
    return {"scores": (first + second) / 2, "noise": abs(first - second).max() / 2}


def every_rule(traits: int) -> Job:
    import jaxpsy as jp

    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    bank, answers, _ = simulated(traits, CHECKED)

    def seconds(rule: str, copies: int) -> float:
        began = time.perf_counter()
        jp.score(bank, np.tile(answers, (copies, 1)), integration=rule)
        return time.perf_counter() - began

    def run(rule: str) -> dict[str, Any] | None:
        try:
            scores = jp.score(bank, answers, integration=rule)
        except jp.InputError:
            return None
        copies, spent = 1, seconds(rule, 1)
        while spent < 0.1:
            copies, spent = 4 * copies, seconds(rule, 4 * copies)
        each = spent / copies / CHECKED
        return {"scores": [scores.theta, scores.se], "rule": scores._rule, "seconds": each}

    return lambda: {rule: run(rule) for rule in RULES}


def rules_section(exact: dict[int, Any]) -> str:
    rows = []
    for traits in TRAITS:
        for rule, found in measure(every_rule, traits, repeats=0).result.items():
            row = {"traits": traits, "rule": rule, "nodes": "refused: too large"}
            if found is not None:
                errors = abs(np.array(found["scores"]) - exact[traits]["scores"]).max(axis=(1, 2))
                row |= {
                    "rule": f"auto: {found['rule'][0]}" if rule == "auto" else rule,
                    "nodes": f"{found['rule'][1]:,}",
                    "error in theta": f"{errors[0]:.4f}",
                    "error in se": f"{errors[1]:.4f}",
                    "µs a person": figure(1e6 * found["seconds"]),
                }
            rows.append(row)
    noise = ", ".join(f"{exact[k]['noise']:.4f} at {k}" for k in TRAITS if exact[k]["noise"])
    return (
        "## Error against time\n\nEach trait has ten 3PL items, and the traits correlate 0.6. "
        f"Every rule has its default nodes. Errors are the largest over {CHECKED} people and all "
        "traits; times are warm, and include setting the rule up. The reference is a dense grid "
        f"in NumPy up to three traits, and beyond that importance sampling with {2 * DRAWS:,} "
        f"Sobol draws a person, whose own largest error is about {noise} traits.\n\n" + table(rows)
    )


def bfi(traits: str) -> tuple[np.ndarray, dict[str, list[int]]]:
    """Categories from 0 with −1 for missing, and each trait's columns."""
    names = [f"{trait}{k}" for trait in traits for k in range(1, 6)]
    answers = pd.read_csv(SHARED_DATA / "bfi.csv")[names].fillna(0).to_numpy(int) - 1
    return answers, {trait: list(range(5 * k, 5 * k + 5)) for k, trait in enumerate(traits)}


def r_mirt() -> dict[str, Any]:
    return json.loads((SHARED_DATA.parent / "reference" / "bfi_three_traits.json").read_text())


def our_calibration(traits: str, se: bool) -> Job:
    import jaxpsy as jp

    answers, dimensions = bfi(traits)
    answers = answers[: another(len(answers))]

    def job() -> Any:
        fit = jp.calibrate(answers, "GRM", missing=-1, dimensions=dimensions, se=se)
        assert fit.converged
        return fit.to_frame()["a"].to_numpy(), fit.correlation.to_numpy()

    return job


def mirt_calibration(nodes: int) -> Job:
    import mirt

    answers, spec = bfi("ACE")[0], "A = 1-5\nC = 6-10\nE = 11-15\nCOV = A*C*E"
    options = {"n_quadpts": nodes, "compute_standard_errors": False}

    def job() -> Any:
        fit = mirt.fit_mirt(answers, "GRM", spec=spec, **options)
        return fit.model.discrimination.sum(axis=1), np.asarray(fit.latent_covariance)

    return job


def our_scoring() -> Job:
    import jaxpsy as jp

    answers, given = np.resize(bfi("ACE")[0], (another(SCORED), 15)), r_mirt()
    items = pd.DataFrame(given["items"]).assign(model="GRM")
    bank = jp.read_bank(items, D=1, population=jp.Population(cov=given["correlation"]))
    return lambda: jp.score(bank, answers, missing=-1).theta[:40]


def mirt_scoring() -> Job:
    import mirt

    answers, given = np.resize(bfi("ACE")[0], (SCORED, 15)), r_mirt()
    items = pd.DataFrame(given["items"])
    model = mirt.GradedResponseModel(n_items=15, n_categories=6, n_factors=3)
    model.set_parameters(
        discrimination=items[["a"]].to_numpy() * np.repeat(np.eye(3), 5, axis=0),
        thresholds=items[[f"b{k}" for k in range(1, 6)]].to_numpy(),
    )
    model._is_fitted = True  # it has no public way to score with given items
    return lambda: mirt.fscores(model, answers, prior_cov=np.array(given["correlation"])).theta[:40]


def peer_section(nodes: int = 15) -> str:
    given = r_mirt()

    def error(found: Any, expected: Any) -> float:
        return max(abs(np.subtract(a, b)).max() for a, b in zip(found, expected, strict=True))

    tasks = {
        f"score {SCORED:,} rows": (
            measure(our_scoring),
            measure(mirt_scoring, repeats=1),
            given["first_40_eap"]["theta"],
        ),
        "calibrate": (
            measure(our_calibration, "ACE", False, repeats=2),
            measure(mirt_calibration, nodes, repeats=0),
            (given["items"]["a"], given["correlation"]),
        ),
    }
    rows = []
    for task, (ours, peer, expected) in tasks.items():
        for name, timing in (("jaxpsy", ours), ("mirt", peer)):
            off = f"{error(timing.result, expected):.4f}"
            rows.append({"task": task, "program": name, "error": off, **timing.cells()})
        rows[-2] |= {
            "faster, later process": ratio(peer.cold, ours.cold),
            "faster, warm": ratio(peer.warm, ours.warm),
        }
    return (
        "## Three traits against mirt\n\nFifteen graded items of `bfi` and its 2,800 people, "
        "repeated for scoring. Errors are the largest differences from R mirt's scores, or its "
        "slopes and correlations; R stopped early, about 0.006 from the maximum. The Python mirt "
        f"scores on its default 21 nodes an axis, and calibrates on {nodes}, which "
        "is quicker than its default. Neither works out standard errors of items.\n\n" + table(rows)
    )


def scale(as_one: bool) -> Job:
    import jaxpsy as jp

    bank, answers, _ = simulated(20, another(100_000))
    if as_one:
        bank = jp.Bank(tuple(dataclasses.replace(item, dimension="theta") for item in bank))
    return lambda: len(jp.score(bank, answers))


def scale_section() -> str:
    one, twenty = measure(scale, True), measure(scale, False, repeats=1)
    rows = [
        {"traits": 1, **one.cells()},
        {"traits": 20, **twenty.cells(), "warm, to one trait": ratio(twenty.warm, one.warm)},
    ]
    return (
        "## Twenty traits\n\n100,000 people and 200 items, with every person's covariance.\n\n"
        + table(rows)
    )


def recovery(people: int) -> Job:
    import jaxpsy as jp

    _, answers, theta = simulated(10, another(people))
    dimensions, below = {f"t{k}": range(k, 100, 10) for k in range(10)}, np.tril_indices(10, -1)

    def job() -> Any:
        fit = jp.calibrate(answers, "3PL", dimensions=dimensions)
        assert fit.converged
        found, se = fit.correlation.to_numpy()[below], fit.correlation_se.to_numpy()[below]
        return found.mean(), np.corrcoef(theta.T)[below].mean(), found.std(ddof=1), se.mean()

    return job


def propagation_section(people: int = 10_000) -> str:
    five = measure(our_calibration, "ACENO", True, repeats=1)
    ten = measure(recovery, people, repeats=0)
    rows = [
        {"data": "`bfi`: 5 traits, 25 graded items, 2,800 people", **five.cells()},
        {"data": f"simulated: 10 traits, 100 3PL items, {people:,} people", **ten.cells()},
    ]
    rows[1]["warm s"] = ""
    mean, drawn, spread, se = ten.result
    return (
        "## Calibration by expectation propagation\n\nWith default settings and standard errors."
        f"\n\n{table(rows)}\n\nThe 45 simulated correlations are 0.6, and average {drawn:.3f} "
        f"among the abilities drawn. Their estimates average {mean:.3f} and have a standard "
        f"deviation of {spread:.3f}; their standard errors average {se:.3f}."
    )


def main() -> None:
    exact = {traits: exact_scores(traits) for traits in TRAITS}
    peer = [peer_section()] if SHARED_DATA.is_dir() else []
    fitted = [propagation_section()] if SHARED_DATA.is_dir() else []
    sections = [rules_section(exact), *peer, scale_section(), *fitted]
    publish("many_traits", "Many traits", sections, ["mirt"])


if __name__ == "__main__":
    main()
