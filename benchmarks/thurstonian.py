"""Thurstonian IRT against lavaan and a SciPy loop: python -m benchmarks.thurstonian [--small].

It reads the HEXACO triplets from ../shared/data. `--small` tries every step and publishes nothing.
Any other argument is an R library with another version of lavaan, to time as well.
"""

import json
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpsy as jp
from benchmarks import harness
from benchmarks.harness import another, figure, ratio
from jaxpsy.api.precision import in_float64
from jaxpsy.api.thurstonian import scoring
from jaxpsy.api.thurstonian.responses import read_responses

Job = Callable[[], Any]
_SAMPLE = 500


def triplets(path: str, design: str) -> Job:
    warnings.simplefilter("ignore", jp.DataWarning)
    responses = pd.read_csv(path)
    responses = responses[: another(len(responses))]

    def job() -> dict[str, Any]:
        model = jp.thurstonian.fit(responses, design)
        columns = model.items[["loading", "se_loading"]].to_dict("list")
        return columns | {"chi_square": model.chi_square, "people": model.n_people}

    return job


def long_form(traits: int, blocks: int, people: int, format: str) -> Job:
    design = jp.thurstonian.make_design(traits, blocks, 4)
    correlation = 0.2 + 0.8 * np.eye(traits)
    truth = jp.thurstonian.simulate(design, another(people), format, correlation=correlation)

    def job() -> dict[str, str]:
        model = jp.thurstonian.fit(truth.responses, design, format)
        assert model.converged
        error = model.items["loading"] - truth.model.items["loading"]
        return {
            "χ² ± probe error": f"{model.chi_square:,.0f} ± {model.chi_square_error:.1f}",
            "df": f"{model.df:,}",
            "RMS error of loadings": f"{np.sqrt(np.mean(error**2)):.3f}",
        }

    return job


def our_scores(path: str, people: int) -> Job:
    model = jp.thurstonian.load(path)
    responses = jp.thurstonian.simulate(model, another(people)).responses
    return lambda: model.score(responses).theta[:_SAMPLE]


def sitting(traits: int, blocks: int, size: int, people: int) -> Job:
    design = jp.thurstonian.make_design(another(traits), another(blocks), size)
    responses = jp.thurstonian.simulate(design, another(people)).responses
    return lambda: len(jp.thurstonian.fit(responses, design).score(responses, method="EAP").theta)


def scipy_scores(path: str, people: int, method: str) -> Job:
    """A loop with the gradient worked out, given outcomes already coded, and with no errors."""
    from scipy import optimize, special

    model = jp.thurstonian.load(path)
    signs = 2.0 * jp.thurstonian.simulate(model, people, "pairs").responses.to_numpy()[:_SAMPLE] - 1
    (intercepts, slopes), precision = model.curves, np.linalg.inv(model.correlation)

    def objective(theta: np.ndarray, sign: np.ndarray) -> tuple[float, np.ndarray]:
        z = sign * (intercepts + slopes @ theta)
        logs, pull = special.log_ndtr(z), precision @ theta
        mills = np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)
        return theta @ pull / 2 - logs.sum(), pull - (sign * mills) @ slopes

    start = np.zeros(len(precision))
    return lambda: [
        optimize.minimize(objective, start, (sign,), method=method, jac=True).x for sign in signs
    ]


def _calibration(paths: list[str], libraries: list[str]) -> tuple[str, list[str]]:
    """The section, and the versions of lavaan."""
    ours = harness.measure(triplets, *paths, repeats=7)
    found = {name: np.array(values) for name, values in ours.result.items()}
    rows = [{"": "jaxpsy", **ours.cells()}]
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), *paths]
    for environment in [{}, *({"R_LIBS": library} for library in libraries)]:
        lavaan = harness.measure_command(command, environment)
        theirs = json.loads(lavaan.result)
        assert theirs["converged"]
        times = (ours.first, ours.cold, ours.warm)
        rows.append(
            {
                "": f"lavaan {theirs['version']}",
                **dict.fromkeys(list(rows[0])[1:4], figure(theirs["seconds"])),
                "peak MB": lavaan.cells()["peak MB"],
                "jaxpsy is faster by": ", ".join(ratio(theirs["seconds"], x) for x in times),
            }
        )
    return (
        f"""
## Calibration

{len(found["loading"]) // 3} triplets of HEXACO statements on six traits, answered by
{found["people"]} people (`hexaco_fc1`, from R's autoFC), with standard errors and χ². jaxpsy
searches from eight starts. lavaan searches from one, skips its baseline model, and ran once; its
time is the less of elapsed and processor time.

{harness.table(rows)}

The loadings differ by at most {np.abs(found["loading"] - theirs["loading"]).max():.4f}, and their
standard errors by {np.abs(found["se_loading"] / theirs["se_loading"] - 1).max():.2%}.
χ² is {found["chi_square"]:.2f} against {theirs["chi_square"]:.2f}.
""",
        [row[""] for row in rows[1:]],
    )


def _sittings(people: int) -> str:
    rows = [
        {"blocks": f"{blocks} of {size}"}
        | harness.measure(sitting, 6, blocks, size, people, repeats=1).cells()
        for blocks, size in ((16, 3), (10, 4))
    ]
    return f"""
## A new questionnaire

A fit with standard errors, and then EAP scores, for {people:,} simulated people who answer
most/least on six traits. The first process ever had a questionnaire with one block and one trait
fewer, and the later process uses the code that it compiled.

{harness.table(rows)}
"""


@in_float64
def _pairwise_modes(model: jp.thurstonian.Model, responses: pd.DataFrame) -> None:
    """Scoring without the exact likelihood."""
    scorer = model._scorer()
    outcomes = read_responses(responses, scorer.design, scorer.coding).outcomes
    scoring._pairwise(scorer.curves, scorer.priors[""], outcomes)


def _warm_scores(blocks: int, size: int, people: int, methods: tuple[str, ...]) -> dict[str, float]:
    design = jp.thurstonian.make_design(6, blocks, size)
    truth = jp.thurstonian.simulate(design, people, correlation=0.2 + 0.8 * np.eye(6))
    jobs = {"pairwise modes alone": partial(_pairwise_modes, truth.model)}
    for name in methods:
        jobs[name] = partial(truth.model.score, method=None if name == "default" else name)
    return {
        name: float(np.median(timeit.repeat(partial(job, truth.responses), number=1, repeat=4)[1:]))
        for name, job in jobs.items()
    }


def _exact(people: int) -> str:
    every = ("default", "MAP", "EAP")
    cases = [(20, 3, people, every), (20, 3, 2 * people, ("EAP",)), (40, 3, people, ("EAP",))]
    cases.append((15, 4, people // 10, every))
    warm = [_warm_scores(*case) for case in cases]
    rows = [
        {"blocks": f"{blocks} of {size}", "people": f"{count:,}"}
        | {name: figure(seconds) for name, seconds in times.items()}
        for (blocks, size, count, _), times in zip(cases, warm, strict=True)
    ]
    mode, mean = (ratio(warm[0][name], warm[0]["pairwise modes alone"]) for name in ("MAP", "EAP"))
    return f"""
## Exact scores

Warm seconds for simulated people who answer most/least on six traits. The pairwise modes alone come
with `pairwise_se` and `directional_se`, but with no exact likelihood. On the first row, MAP takes
**{mode}** as long as they do, and EAP **{mean}**. Blocks of four or more need a grid, and so take
longer.

{harness.table(rows)}
"""


def _long_form(traits: int, blocks: int, people: int) -> str:
    rows = []
    for format in ("ranks", "most-least"):
        timing = harness.measure(long_form, traits, blocks, people, format, repeats=1)
        rows.append({"format": format, **timing.cells(), **timing.result})
    return f"""
## A long form

{blocks} blocks of four on {traits} traits, and {people:,} simulated people: the fit, its
standard errors and χ².

{harness.table(rows)}
"""


def _scoring(model: str, people: int) -> str:
    ours = harness.measure(our_scores, model, people, repeats=1)
    rows: list[dict[str, str]] = [{"": "jaxpsy", **ours.cells()}]
    for method in ("L-BFGS-B", "BFGS"):
        loop = harness.measure(scipy_scores, model, people, method, repeats=0)
        seconds = loop.warm * people / _SAMPLE
        gap = np.abs(np.array(loop.result) - ours.result).max()
        cells = {"jaxpsy is faster by": ratio(seconds, ours.warm), "largest gap": f"{gap:.0e}"}
        rows.append({"": f"SciPy, {method}", "warm s": figure(seconds), **cells})
    return f"""
## Scoring

The default scores of {people:,} people simulated from the model of the triplets. jaxpsy's time
includes checking and decoding a most/least table, and the errors from the exact likelihood, which
take most of it. The SciPy loops have an analytic gradient and find only the modes;
they were timed on {_SAMPLE} people and scaled up.

{harness.table(rows)}
"""


def main() -> None:
    small = "--small" in sys.argv
    design = pd.read_csv(harness.SHARED_DATA / "hexaco_fc1_design.csv")
    responses = pd.read_csv(harness.SHARED_DATA / "hexaco_fc1.csv", dtype="Int8")
    if small:
        design, responses = design[:15], responses.iloc[:, :10]
    with tempfile.TemporaryDirectory() as folder:
        *paths, model = (f"{folder}/{name}" for name in ("r.csv", "d.csv", "model.json"))
        responses.to_csv(paths[0], index=False)
        design.to_csv(paths[1], index=False)
        jp.thurstonian.fit(*paths, se=False).save(model)
        libraries = [argument for argument in sys.argv[1:] if argument != "--small"]
        calibration, versions = _calibration(paths, libraries)
        sections = [calibration, _sittings(1000), _exact(1000 if small else 10_000)]
        sections.append(_long_form(*((4, 4, 2000) if small else (16, 37, 10_000))))
        sections.append(_scoring(model, 1000 if small else 100_000))
    if small:
        print(*sections)
    else:
        harness.publish("thurstonian", "Speed of Thurstonian IRT", sections, [*versions, "scipy"])


if __name__ == "__main__":
    main()
