"""Adaptive tests beside mirt, one live step, and assembly."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import SHARED_DATA, another, figure, measure, publish, ratio, table

PEOPLE, POOL, LENGTH, CHECKED, REPEATS = 5000, 500, 30, 100, 7
TRUTH = irt_data.parameters("2PL", POOL)
A, B = TRUTH["a"], TRUTH["b"][:, 0]
THETA = np.random.default_rng(0).normal(size=PEOPLE)
LEVELS = {"level": {3: 10, 4: 10, 5: 10}}
CROSSED = LEVELS | {
    "standard": {1: (17, 20), 2: (2, 4), 3: (2, 4), 4: (3, 6)},
    "dok": {1: (2, 5), 2: (15, 20), 3: (8, 12)},
    "type": {"SRSI": (10, 14), "FILL": (4, 8), "EQTN": (2, 10)},
}
TWENTY = {
    "level": {3: 20, 4: 20, 5: 20},
    "standard": {1: (34, 40), 2: (4, 8), 3: (4, 8), 4: (6, 12)},
    "dok": {1: (4, 10), 2: (30, 40), 3: (16, 24)},
    "type": {"SRSI": (20, 28), "FILL": (8, 16), "EQTN": (4, 20)}
    | dict.fromkeys(["MATCH", "HOTS", "DRAG", "GRAPH", "SRMU"], (2, 6)),
    "objective": {"1E": (2, 6), "1I": (2, 6)},
}
SKILLS = {"content": dict.fromkeys(["Audio1", "Audio2", "Written1", "Written2", "Written3"], 4)}
SUBDOMAINS = {"subdomain": {"Impact": 6, "Experience": 6}}
NUMBERS = {
    "science_pool": ["level", "standard", "dok", "pvalue", "ptbis"],
    "fatigue_pool": ["facit", "strata"],
}
LIVE = {
    "no counts": {},
    "3 counts, exposure 0.3": {"counts": LEVELS, "exposure": 0.3},
    "13 counts on 4 attributes": {"counts": CROSSED},
}
FORMS = {
    "60 items, 20 counts": ("science_pool", {"length": 60, "counts": TWENTY}),
    "4 forms of 40 items": ("science_pool", {"length": 40, "forms": 4}),
    "2 forms of 30, 13 counts": ("science_pool", {"length": 30, "counts": CROSSED, "forms": 2}),
    "2 forms of 20, 5 counts": ("tcals_pool", {"length": 20, "counts": SKILLS, "forms": 2}),
    "12 items, 2 counts": ("fatigue_pool", {"length": 12, "counts": SUBDOMAINS}),
}

SIMULATING = f"""
## Simulating

{PEOPLE:,} people take {LENGTH} items each from a pool of {POOL} 2PL items, by most information at
the EAP score. Each call builds its test from a new bank. mirt runs `run_batch_simulation` in
Rust, with its default of 21 nodes and with more. The error is the largest among the first
{CHECKED} people's scores, against a fine grid on the same answers. The ratios are the peer's time
over jaxpsy's, for the first call of a later process and warm.
"""
STEPPING = """
## One live step

A test of 30 items from `science_pool`, which has 1,000 3PL and GPCM items. Times are medians over
600 warm steps: `answer` alone, and with `resume` before it and `to_json` after it.
"""
ASSEMBLING = """
## Assembling

Forms with the most information at −1, 0 and 1. A process's first call includes importing the
solver. The gap is the proven bound on how much better any forms could be.
"""
LIMITING = """
## Assembly's limits

The large pool has 20,000 made-up 2PL items in five areas, and its forms aim at −2 to 2. The seconds
are those of the first call in a later process, and the memory is that whole process's.
"""
WIDE = {"length": 100, "theta": [-2, -1, 0, 1, 2]}
AREAS = {"area": dict.fromkeys("abcde", (18, 22))}
FIFTY = {"length": 20, "forms": 50, "overlap": 5}
LIMITS: dict[str, tuple[str, dict[str, Any]]] = {
    "100 items": ("large", WIDE | {"time_limit": 10}),
    "100 items, 5 counts": ("large", WIDE | {"counts": AREAS, "time_limit": 10}),
    "the same with gap=0": ("large", WIDE | {"counts": AREAS, "gap": 0, "time_limit": 5}),
    "50 forms of 20, overlap 5, briefly": ("science_pool", FIFTY | {"time_limit": 2}),
    "50 forms of 20, overlap 5": ("science_pool", FIFTY | {"time_limit": 60}),
    "20 forms of 20, overlap 5": ("science_pool", FIFTY | {"forms": 20, "time_limit": 10}),
    "50 forms of 300, overlap 5": ("science_pool", FIFTY | {"length": 300, "time_limit": 60}),
}
CONTROLLING = f"""
## Exposure and coverage

{PEOPLE:,} people from each pool's population take a test with `exposure=0.3`, under five seeds.
The table has the highest exposure of any item under any seed, and the share of people whose
ability lies within 1.96 standard errors of their score.
"""
CAPPED = {
    "tcals_pool": {"length": 15},
    "fatigue_pool": {"length": 12, "se": 0.3},
    "science_pool": {"length": 30, "counts": LEVELS},
}


def jaxpsy() -> Callable[[], Any]:
    import jaxpsy as jp

    items = [jp.Item(str(k), "2PL", {"a": A[k], "b": B[k]}) for k in range(another(POOL))]

    def job() -> Any:
        found = jp.AdaptiveTest(jp.Bank(items), length=LENGTH).simulate(THETA[: another(PEOPLE)])
        tests = found._tests
        return found.theta[:CHECKED], tests.items[:CHECKED], tests.categories[:CHECKED]

    return job


def mirt(nodes: int) -> Callable[[], Any]:
    from mirt import TwoParameterLogistic
    from mirt.cat import CATEngine

    def job() -> Any:
        model = TwoParameterLogistic(POOL)
        model.set_parameters(discrimination=A, difficulty=B)
        model._is_fitted = True  # it has no public way to use given items
        engine = CATEngine(model, se_threshold=1e-9, max_items=LENGTH, n_quadpts=nodes, seed=0)
        found = engine.run_batch_simulation(THETA)[:CHECKED]
        rows = [(one.theta, one.items_administered, one.responses) for one in found]
        return list(zip(*rows, strict=True))

    return job


def score_error(theta: Any, items: Any, answers: Any) -> float:
    grid, items = np.linspace(-8, 8, 801), np.array(items)
    logits = (2 * np.array(answers) - 1)[..., None] * A[items, None] * (grid - B[items, None])
    weights = np.exp(-np.logaddexp(0, -logits).sum(axis=1) - grid**2 / 2)
    return abs(weights @ grid / weights.sum(axis=1) - theta).max()


def pool(name: str = "science_pool") -> Any:
    import jaxpsy as jp

    return jp.read_bank(SHARED_DATA / f"{name}.csv", attributes=NUMBERS.get(name))


def capped(name: str) -> dict[str, str]:
    import jaxpsy as jp

    test = jp.AdaptiveTest(pool(name), exposure=0.3, **CAPPED[name])
    runs = [test.simulate(PEOPLE, seed=seed) for seed in range(5)]
    covered = [abs(run.theta - run.ability) <= 1.96 * run.se for run in runs]
    return {
        "pool": f"`{name}`",
        "mean length": f"{np.mean([run.length for run in runs]):.1f}",
        "highest exposure": f"{max(run.exposure.max() for run in runs):.3f}",
        "coverage": f"{np.mean(covered):.3f}",
    }


def live() -> Callable[[], Any]:
    import jaxpsy as jp

    bank = pool()

    def row(name: str) -> dict[str, str]:
        began = time.perf_counter()
        test = jp.AdaptiveTest(bank, length=30, **LIVE[name])
        built, people, times = time.perf_counter() - began, test.simulate(20), []
        for seed, answers in zip(people.seeds, people.categories, strict=True):
            text = test.start(seed).to_json()
            for answer in answers:
                began = time.perf_counter()
                state, resumed = test.resume(text), time.perf_counter()
                state, answered = state.answer(answer), time.perf_counter()
                text = state.to_json()
                times.append([answered - resumed, time.perf_counter() - began])
        step, whole = map(figure, 1000 * np.median(times, axis=0))
        return {"rules": name, "building s": figure(built), "step ms": step, "with JSON ms": whole}

    jp.AdaptiveTest(bank, length=1, counts={"level": {3: 1}})  # compiles and imports
    return lambda: [row(name) for name in LIVE]


def assembly(name: str) -> Callable[[], float]:
    import jaxpsy as jp

    bank, options = pool(FORMS[name][0]), FORMS[name][1]
    bank = bank.select(bank.names[: another(len(bank))])
    return lambda: jp.assemble(bank, **options).gap


def large_pool() -> Any:
    import jaxpsy as jp

    rng = np.random.default_rng(0)
    size = another(20_000)
    rows = zip(rng.lognormal(0.1, 0.4, size), rng.normal(0, 1.5, size), strict=True)
    return jp.Bank(
        [
            jp.Item(f"q{k}", "2PL", {"a": a, "b": b}, attributes={"area": "abcde"[k % 5]})
            for k, (a, b) in enumerate(rows)
        ]
    )


def limited(name: str) -> Callable[[], dict[str, str]]:
    import jaxpsy as jp

    source, options = LIMITS[name]
    bank = large_pool() if source == "large" else pool(source)
    assemble = jp.assemble  # imports the solver
    warnings.simplefilter("ignore", jp.ConvergenceWarning)

    def job() -> dict[str, str]:
        try:
            found = assemble(bank, **options)
        except jp.InputError as error:
            return {
                "gap": "",
                "stopped by": "refusal" if "rules conflict" in str(error) else "failure",
            }
        notes = " ".join(found.notes)
        reason = "time" if "its limit" in notes else "size" if "too many" in notes else "gap"
        return {"gap": f"{found.gap:.2%}", "stopped by": reason}

    return job


def limits() -> list[dict[str, Any]]:
    return [
        {
            "pool": "large" if source == "large" else f"`{source}`",
            "forms": name,
            "time_limit": options["time_limit"],
            "seconds": figure(timing.cold),
            "peak MB": f"{timing.peak_mb:,.0f}",
            **timing.result,
        }
        for name, (source, options) in LIMITS.items()
        for timing in [measure(limited, name, repeats=0)]
    ]


def main() -> None:
    ours = measure(jaxpsy, repeats=REPEATS)
    timings = {"jaxpsy": ours, "mirt, 21 nodes": measure(mirt, 21)}
    timings["mirt, 151 nodes"] = measure(mirt, 151, repeats=1)
    simulating = [
        {
            "": name,
            **timing.cells(),
            "error": f"{score_error(*timing.result):.0e}",
            "later ratio": "" if timing is ours else ratio(timing.cold, ours.cold),
            "warm ratio": "" if timing is ours else ratio(timing.warm, ours.warm),
        }
        for name, timing in timings.items()
    ]
    assembling = [
        {
            "pool": f"`{FORMS[name][0]}`",
            "forms": name,
            **t.cells(),
            "gap": f"{t.result:.2%}",
        }
        for name in FORMS
        for t in [measure(assembly, name, repeats=1)]
    ]
    stepping = measure(live, repeats=0).result
    sections = [SIMULATING, table(simulating), STEPPING, table(stepping)]
    sections += [CONTROLLING, table([capped(name) for name in CAPPED])]
    sections += [ASSEMBLING, table(assembling), LIMITING, table(limits())]
    publish("delivery", "Assembly and adaptive tests", sections, ["highspy", "mirt"])


if __name__ == "__main__":
    main()
