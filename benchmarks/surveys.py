"""Groups beside mirt from PyPI, and an international survey's scaling beside TAM."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import (
    SHARED_DATA,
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

PEOPLE, ITEMS, NODES = 20_000, 40, 41
TIMSS, TIMSS_ITEMS = SHARED_DATA / "timss07.csv.gz", SHARED_DATA / "timss07_items.csv"

GROUPS = f"""
## Groups

{PEOPLE:,} simulated people answer {ITEMS} 2PL items, in groups of equal size whose means lie within
±1 and whose standard deviations run from 0.8 to 1.2. There are no standard errors. mirt's
`fit_multigroup` has {NODES} nodes and equal items in all groups. Accuracy is the log-likelihood of
each contender's estimates, recomputed on 241 nodes, less jaxpsy's. The ratio is of warm times.
"""
SURVEY = """
## TIMSS

One command reads `timss07`, calibrates its two traits with a regression on the 210 schools, and
writes the bank and five plausible values a trait. The times are of whole processes. TAM fits GPCM
items by `tam.mml.2pl` and draws by `tam.pv`, with its defaults and without standard errors. Each
log-likelihood is the program's own.
"""


def responses(people: int, groups: int) -> tuple[np.ndarray, np.ndarray]:
    rng, group = np.random.default_rng(1), np.arange(people) % groups
    mean, sd = np.sin(np.arange(groups)), 1 + 0.2 * np.sin(2 * np.arange(groups))
    curves = irt_data.at_least(
        rng.normal(mean[group], sd[group]), **irt_data.parameters("2PL", ITEMS)
    )
    return (rng.random((people, ITEMS)) < curves[..., 0]).astype(np.int8), group


def jaxpsy(groups: int) -> Job:
    import pandas  # noqa: F401

    from jaxpsy import calibrate

    answers, group = responses(another(PEOPLE), max(another(groups), 1))

    def job() -> dict[str, Any]:
        fit = calibrate(answers, groups=group if groups > 1 else None, se=False)
        found = {name: [item.parameters[name] for item in fit.bank] for name in "ab"}
        return found | fit.populations[["mean", "sd"]].to_dict("list") | {"passes": fit.iterations}

    return job


def mirt(groups: int) -> Job:
    from mirt import fit_multigroup

    answers, group = responses(PEOPLE, groups)

    def job() -> dict[str, Any]:
        fit = fit_multigroup(answers, group, "2PL", "scalar", n_quadpts=NODES)
        found, populations = fit.model.get_group_parameters(0), fit.latent_distributions
        return {
            "a": found["discrimination"],
            "b": found["difficulty"],
            "mean": [own.mean.item() for own in populations],
            "sd": [own.cov.item() ** 0.5 for own in populations],
            "passes": fit.n_iterations,
        }

    return job


def loglik(found: dict[str, Any]) -> float:
    from scipy.special import logsumexp

    (answers, group), total = responses(PEOPLE, len(found["mean"])), 0.0
    a, b, z = np.ravel(found["a"]), np.reshape(found["b"], (-1, 1)), np.linspace(-7, 7, 241)
    for k, (mean, sd) in enumerate(zip(found["mean"], found["sd"], strict=True)):
        joint = irt_data.log_joint(answers[group == k], z, a=a * sd, b=(b - mean) / sd, c=0 * a)
        total += logsumexp(joint, axis=1).sum()
    return total


def groups() -> list[str]:
    ours = {count: measure(jaxpsy, count, repeats=7) for count in (1, 10, 60)}
    ten, peer = ours[10], measure(mirt, 10, repeats=1)
    rows = [
        {"groups": count, "": "jaxpsy", **timing.cells(), "passes": timing.result["passes"]}
        for count, timing in ours.items()
    ]
    rows.append(
        {
            "groups": 10,
            "": "mirt",
            **peer.cells(),
            "passes": peer.result["passes"],
            "log-likelihood": f"{loglik(peer.result) - loglik(ten.result):+.3f}",
            "ratio": ratio(peer.warm, ten.warm),
        }
    )
    growth = f"Sixty groups take {figure(ours[60].warm / ours[1].warm)} times as long as one."
    return [GROUPS, table(rows), growth]


def scaled(folder: str, *flags: object) -> Timing:
    command = [
        sys.executable, "-m", "jaxpsy", "calibrate", TIMSS, "--id", "idstud", *flags,
        "--dimensions", "maths=M*;science=S*", "--regress", "~ factor(idstud %/% 10000)",
        "--plausible-values", 5, "--values", f"{folder}/values.csv", "-o", f"{folder}/bank.json",
    ]  # fmt: skip
    return measure_command(list(map(str, command)), {"JAXPSY_CACHE_DIR": f"{folder}/store"})


def survey() -> tuple[list[str], str]:
    rules = "item.type:MC=3PL,max.points:1=2PL,max.points:2=GPCM"
    jobs = {
        "jaxpsy, 3PL, 2PL and GPCM, with standard errors": [
            "--model",
            TIMSS_ITEMS,
            "--model-by",
            rules,
        ],
        "jaxpsy, GPCM, with standard errors": ["--model", "GPCM"],
        "jaxpsy, GPCM": ["--model", "GPCM", "--no-se"],
    }
    rows = []
    for name, flags in jobs.items():
        with tempfile.TemporaryDirectory() as folder:
            first, later = scaled(folder, *flags), scaled(folder, *flags)
        printed = {line.split()[0]: line.split() for line in later.result.splitlines() if line}
        rows.append(
            {
                "": name,
                "first ever s": figure(first.process),
                "later process s": figure(later.process),
                "peak MB": f"{later.peak_mb:,.0f}",
                "passes": printed["Converged"][-2],
                "log-likelihood": f"{float(printed['Log-likelihood'][-1]):,.1f}",
            }
        )
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_suffix(".R")
        peer = measure_command(["Rscript", str(script), str(TIMSS), f"{folder}/values.csv"])
    theirs, passes, version = peer.result.split()[-3:]
    rows.append(
        {
            "": "TAM, GPCM",
            "later process s": figure(peer.process),
            "peak MB": f"{peer.peak_mb:,.0f}",
            "passes": passes,
            "log-likelihood": f"{float(theirs):,.1f}",
            "ratio": ratio(peer.process, later.process),
        }
    )
    return [SURVEY, table(rows)], version


def main() -> None:
    several, (scaling, version) = groups(), survey()
    publish("surveys", "Groups and surveys", [*several, *scaling], ["mirt", f"TAM {version}"])


if __name__ == "__main__":
    main()
