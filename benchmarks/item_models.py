"""More item models, and items with several slopes, beside mirt for Python and for R."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import item_models_data as data
from benchmarks.harness import another, figure, measure, measure_command, publish, ratio, table

Job = Callable[[], dict[str, Any]]

PEOPLE, ITEMS = 20_000, 40
MODELS = (*data.ONE_TRAIT, "two factors", "bifactor")
R_SECONDS = 60

METHOD = f"""
Each fit is of {PEOPLE:,} simulated people and {ITEMS} items, without standard errors. PCM, RSM and
NRM items have four categories, and the rest two. The 4PL has no priors, and the bifactor model
has four specific traits.

*Process* is the time from starting Python to the first result. For jaxpsy that is a later
process on new data, which finds compiled code on disk; the very first is in brackets. The ratio is
the peer's warm time over jaxpsy's. Accuracy is the log-likelihood of each contender's estimates,
recomputed on one fine grid, less jaxpsy's; a negative figure is a worse fit.

mirt for Python runs once, with SQUAREM where it has it, on 61 nodes for one trait and on its
default 21 a trait otherwise. R's mirt runs once with its defaults. Its time is the processor's for
the fit alone, its log-likelihood is its own figure, and it is stopped after {R_SECONDS} seconds.
"""


def passages(items: int) -> dict[str, list[int]]:
    starts = range(0, items, data.TESTLET)
    return {f"passage{at}": list(range(at, at + data.TESTLET)) for at in starts}


def fitted(model: str, answers: np.ndarray, **options: Any) -> Any:
    import jaxpsy as jp

    if model == "two factors":
        return jp.explore(answers, 2, rotation="varimax", **options)
    if model in data.ONE_TRAIT:
        return jp.calibrate(answers, model, **options)
    return jp.calibrate(answers, **{model: passages(answers.shape[1])}, **options)


def jaxpsy(model: str) -> Job:
    import jaxpsy  # noqa: F401

    answers = data.responses(model, another(PEOPLE), ITEMS)
    options = {} if model == "two factors" else {"se": False, "priors": {}}

    def job() -> dict[str, Any]:
        fit = fitted(model, answers, **options)
        items = [(item.parameters, item.loadings) for item in fit.bank]
        sd = dict(zip(fit.bank.traits, fit.bank.population.sd, strict=True))
        return {"items": items, "sd": sd, "passes": fit.iterations}

    return job


def as_curves_or_slopes(model: str, found: dict[str, Any]) -> dict[str, Any]:
    """jaxpsy's estimates in the form that the peer's job returns."""
    own, sd = np.array([list(values.values()) for values, _ in found["items"]]), found["sd"]
    if model == "NRM":
        a, d = (np.pad(own[:, k::2], ((0, 0), (1, 0))) for k in (0, 1))
        truth = {"a": a, "d": d}
    elif model in ("PCM", "RSM"):
        steps = np.pad(own[:, 1:].cumsum(axis=1), ((0, 0), (1, 0)))
        truth = {"a": own[:, :1] * np.arange(data.CATEGORIES), "d": -steps}
    elif model == "4PL":
        truth = {"a": own[:, :1], "d": -own[:, 0] * own[:, 1], "c": own[:, 2], "u": own[:, 3]}
    else:
        weights = np.array([[one.get(t, 0) * sd[t] for t in sd] for _, one in found["items"]])
        return {"a": own[:, :1] * weights, "d": -own[:, 0] * own[:, 1]}
    return {"curves": data.curves(model, data.NODES[:, None] * sd["theta"], truth)}


def mirt(model: str) -> Job:
    import mirt
    from mirt.models.polytomous import RatingScaleModel

    answers = data.responses(model, PEOPLE, ITEMS)
    quick = {"compute_standard_errors": False, "accelerate": "squarem"}

    def job() -> dict[str, Any]:
        if model == "bifactor":
            specific = np.arange(ITEMS) // data.TESTLET
            fit = mirt.bfactor(answers, specific, compute_standard_errors=False)
            found = fit.model.parameters
            own = np.eye(specific.max() + 1)[specific] * found["specific_loadings"][:, None]
            a = np.column_stack([found["general_loadings"], own])
            return {"a": a, "d": found["intercepts"], "passes": fit.n_iterations}
        if model == "two factors":
            fit = mirt.fit_mirt(answers, "2PL", n_factors=2, **quick)
            logits = np.log(1 / fit.model.probability(np.eye(3, 2, -1)) - 1)
            return {"a": (logits[0] - logits[1:]).T, "d": -logits[0], "passes": fit.n_iterations}
        if model == "RSM":
            estimator = mirt.EMEstimator(61, **quick)
            fit = estimator.fit(RatingScaleModel(ITEMS, data.CATEGORIES), answers)
        else:
            fit = mirt.fit_mirt(answers, model, n_quadpts=61, **quick)
        shares = fit.model.probability(data.NODES[:, None])
        shares = np.stack([1 - shares, shares], axis=2) if shares.ndim == 2 else shares
        return {"curves": shares, "passes": fit.n_iterations}

    return job


def r_mirt(model: str) -> list[str]:
    """Its seconds, log-likelihood, passes and version."""
    with tempfile.TemporaryDirectory() as folder:
        path, header = Path(folder) / "data.csv", ",".join(f"q{k}" for k in range(ITEMS))
        np.savetxt(path, data.responses(model, PEOPLE, ITEMS), "%d", ",", "\n", header, comments="")
        script = Path(__file__).with_suffix(".R")
        return measure_command(
            ["Rscript", *map(str, [script, path, model, R_SECONDS])]
        ).result.split()


def compare(model: str) -> tuple[list[dict[str, Any]], str]:
    """The table's rows for one model, and the version of R's mirt."""
    answers = data.responses(model, PEOPLE, ITEMS)

    def loglik(found: dict[str, Any]) -> float:
        if "curves" in found:
            return data.loglik_of_curves(answers, np.array(found["curves"]))
        return data.loglik_of_slopes(answers, np.array(found["a"]), np.array(found["d"]))

    ours, peer = measure(jaxpsy, model, repeats=2), measure(mirt, model, repeats=0)
    *figures, version = r_mirt(model)
    seconds, theirs, passes = map(float, figures)
    best, stopped = loglik(as_curves_or_slopes(model, ours.result)), "over " * (passes != passes)
    rows = [
        {
            "model": model,
            "": "jaxpsy",
            "process s": f"{figure(ours.process)} ({figure(ours.first_process)})",
        },
        {"": "mirt, Python", "process s": figure(peer.process)},
        {
            "": "mirt, R",
            "warm s": stopped + figure(seconds),
            "ratio": stopped + ratio(seconds, ours.warm),
        },
    ]
    for row, timing in zip(rows, (ours, peer), strict=False):
        row |= {"warm s": figure(timing.warm), "peak MB": f"{timing.peak_mb:,.0f}"}
        row["passes"] = timing.result["passes"]
    rows[1] |= {"log-likelihood": f"{loglik(peer.result) - best:+.3f}"}
    rows[1] |= {"ratio": ratio(peer.warm, ours.warm)}
    if not stopped:
        rows[2] |= {"passes": round(passes), "log-likelihood": f"{theirs - best:+.3f}"}
    return rows, version


def testlet_passes(testlets: int, passes: int) -> Job:
    answers = data.responses("testlets", PEOPLE // 4, testlets * data.TESTLET)
    options = {"se": False, "max_iterations": passes, "tolerance": 1e-12}
    return lambda: {"passes": fitted("testlets", answers, **options).iterations}


def growth() -> str:
    seconds = {}
    for testlets in (4, 20):
        few, more = (measure(testlet_passes, testlets, passes, repeats=1) for passes in (2, 10))
        seconds[testlets] = (more.warm - few.warm) / (more.result["passes"] - few.result["passes"])
    rows = [
        {"testlets": count, "s a pass": figure(own), "over four testlets": ratio(own, seconds[4])}
        for count, own in seconds.items()
    ]
    return (
        f"## More testlets\n\nEach has {data.TESTLET} items, and there are {PEOPLE // 4:,} people. "
        f"The time is the difference between fits of ten passes and of two.\n\n{table(rows)}"
    )


def main() -> None:
    compared = [compare(model) for model in MODELS]
    sections = [METHOD, table([row for rows, _ in compared for row in rows]), growth()]
    publish("item_models", "More item models", sections, ["mirt", f"R mirt {compared[0][1]}"])


if __name__ == "__main__":
    main()
