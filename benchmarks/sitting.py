"""An analyst's sitting of ten small jobs, beside mirt from PyPI, R's mirt and TAM."""

import json
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import SHARED_DATA, Timing, figure, measure_command, publish, table

ROUNDS = 3
SEEN_BEFORE, NEW = 32, 29

METHOD = f"""
Nobody fits the same test twice, so this is the speed that an analyst meets. One process fits a 2PL
to {NEW} items of `sat12`, again without an item, again on half the people, and again with gaps. It
then fits a 1PL and a 3PL, scores by EAP and by WLE, and fits a GPCM to `timss` and a GRM to `bfi`.
Every fit has standard errors, and every program keeps its defaults; mirt from PyPI then has 21
nodes, which is less accurate than the others.

The first process ever has an empty store of compiled code. A later process has a store that has
seen the same sitting on other numbers of items. Its times and those of mirt from PyPI are medians
of {ROUNDS} processes, taken in turns. Warm is the whole sitting again in the same process. The
whole process includes starting and the imports, and one sitting.
"""
TAM_LACKS = (
    "TAM has no graded response model and no WLE under guessing, and its fits include the EAP "
    "scores, so its sums lack those steps."
)


def answers(items: int) -> dict[str, np.ndarray]:
    """Categories from 0, with −1 for missing."""
    sat = pd.read_csv(SHARED_DATA / "sat12.csv").to_numpy()[:, :items]
    ratings = pd.read_csv(SHARED_DATA / "bfi.csv").filter(regex="^[NE]").fillna(0)
    return {
        "sat": sat,
        "gapped": np.where(np.random.default_rng(0).random(sat.shape) < 0.01, -1, sat),
        "timss": pd.read_csv(SHARED_DATA / "timss.csv").to_numpy()[:, : items // 3 + 1],
        "bfi": ratings.to_numpy(int)[:, : items // 3] - 1,
    }


def functions(program: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    if program == "mirt":
        from mirt import fit_mirt, fscores

        return fit_mirt, fscores
    from jaxpsy import calibrate, score

    return (
        lambda responses, model: calibrate(responses, model, missing=-1),
        lambda fit, responses, method: score(fit.bank, responses, method),
    )


def sit(program: str, items: int) -> dict[str, float]:
    """Each step's seconds."""
    (fit, score), data, seconds = functions(program), answers(items), {}

    def step(name: str, function: Callable[..., Any], *args: Any) -> Any:
        began, result = time.perf_counter(), function(*args)
        seconds[name] = time.perf_counter() - began
        return result

    sat = data["sat"]
    step("2PL", fit, sat, "2PL")
    step("an item fewer", fit, sat[:, :-1], "2PL")
    step("half the people", fit, sat[::2, :-2], "2PL")
    step("with gaps", fit, data["gapped"], "2PL")
    step("1PL", fit, sat, "1PL")
    guessing = step("3PL", fit, sat, "3PL")
    step("EAP", score, guessing, sat, "EAP")
    step("WLE", score, guessing, sat, "WLE")
    step("GPCM", fit, data["timss"], "GPCM")
    step("GRM", fit, data["bfi"], "GRM")
    return seconds


def ragged() -> dict[str, float]:
    """Twelve GPCM items, each with its own number of categories."""
    from jaxpsy import calibrate

    rng, highest = np.random.default_rng(0), np.arange(2, 14)
    level = rng.normal(0.5, 0.2, (2000, 1)) + rng.normal(0, 0.2, (2000, len(highest)))
    ratings, began = np.round(highest * level.clip(0, 1)), time.perf_counter()
    assert calibrate(ratings, "GPCM").converged
    return {"ragged": time.perf_counter() - began}


def run(program: str, store: Path, items: int = NEW, sittings: int = 1) -> Timing:
    """A whole process, whose result is the last sitting's steps."""
    if program in ("R mirt", "TAM"):
        script = str(Path(__file__).with_suffix(".R"))
        command = ["Rscript", script, program, str(items), str(SHARED_DATA)]
    else:
        command = [sys.executable, "-m", "benchmarks.sitting", program, str(items), str(sittings)]
    timing = measure_command(command, {"JAXPSY_CACHE_DIR": str(store)})
    steps = json.loads(timing.result.splitlines()[-1])
    return Timing(timing.process, timing.cold, timing.warm, timing.peak_mb, steps)


def median(runs: list[Timing]) -> Timing:
    steps = {name: statistics.median(run.result[name] for run in runs) for name in runs[0].result}
    seconds = statistics.median(run.process for run in runs)
    return Timing(seconds, seconds, seconds, runs[0].peak_mb, steps)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "seen"
        first, uneven = run("jaxpsy", store, SEEN_BEFORE), run("ragged", Path(folder) / "empty")
        stored = set(store.iterdir())
        later, peer = zip(
            *((run("jaxpsy", store), run("mirt", store)) for _ in range(ROUNDS)), strict=True
        )
        assert set(store.iterdir()) == stored, "a later process compiled something"
        warm = {name: run(name, store, sittings=2) for name in ("jaxpsy", "mirt")}
        runs = {
            "jaxpsy, first ever": first,
            "jaxpsy, later": median(list(later)),
            "mirt": median(list(peer)),
            **{name: run(name, store) for name in ("R mirt", "TAM")},
        }
    versions = [f"{name} {runs[name].result.pop('version')}" for name in ("R mirt", "TAM")]
    warm["jaxpsy, later"] = warm["jaxpsy"]
    totals = [
        {
            "": name,
            "steps after the first s": figure(sum(list(timing.result.values())[1:])),
            "all steps s": figure(sum(timing.result.values())),
            "all steps, warm s": figure(sum(warm[name].result.values())) if name in warm else "",
            "whole process s": figure(timing.process),
            "whole process over mirt's": f"{timing.process / runs['mirt'].process:.2f}",
            "peak MB": f"{timing.peak_mb:,.0f}",
        }
        for name, timing in runs.items()
    ]
    steps = [
        {"step": step}
        | {name: figure(t.result[step]) for name, t in runs.items() if step in t.result}
        for step in first.result
    ]
    seconds = uneven.result["ragged"]
    unlike = (
        "## Items of unlike lengths\n\nTwelve GPCM items of 3 to 14 categories, answered by 2,000 "
        f"people, take {figure(seconds)} s with an empty store, which is "
        f"{seconds / runs['mirt'].process:.2f} times mirt's whole sitting."
    )
    sections = [METHOD, table(totals), TAM_LACKS, f"## Seconds a step\n\n{table(steps)}", unlike]
    publish("sitting", "An analyst's sitting", sections, ["mirt", *versions])


def serve(program: str, items: str, sittings: str) -> None:
    warnings.simplefilter("ignore")
    for _ in range(int(sittings)):
        seconds = ragged() if program == "ragged" else sit(program, int(items))
    print(json.dumps(seconds))


if __name__ == "__main__":
    serve(*sys.argv[1:]) if sys.argv[1:] else main()
