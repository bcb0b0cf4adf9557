"""Large calibrations and scorings beside the release whose products ran in NumPy.

`python -m benchmarks.engine [JOB ...]` prints the named jobs; without any, it writes the page.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import ROOT, figure, publish, ratio, table

RELEASE = "fe1929a"
ROUNDS = 2
LONG = 30
_BLOCK = 10_000
_IN_A_BOOKLET = 40

METHOD = f"""
Both versions go from an int8 array to a result, in turn, each in a process of its own. A time is
the best of {1 + ROUNDS} calls, of which the first may compile; a call that takes over {LONG}
seconds isn't repeated. The release is commit `{RELEASE}`, which the benchmark takes from git. For a
calibration, the difference is our log-likelihood less the release's. For EAP it is the largest
difference in a score, from the same bank. Memory is the peak of our whole process. Groups differ in
their means, and each booklet has {_IN_A_BOOKLET} of the items, drawn at random.
"""


class Job(NamedTuple):
    model: str
    people: int
    items: int
    step: str = "calibrate"
    groups: int = 1
    booklets: int = 1


JOBS = {
    "2PL": Job("2PL", 1_000_000, 100),
    "2PL with standard errors": Job("2PL", 1_000_000, 100, "errors"),
    "2PL, EAP": Job("2PL", 1_000_000, 100, "EAP"),
    "Rasch": Job("Rasch", 1_000_000, 100),
    "2PL in 4 groups": Job("2PL", 1_000_000, 100, groups=4),
    "2PL in 10 booklets": Job("2PL", 1_000_000, 100, booklets=10),
    "2PL in 200 booklets": Job("2PL", 1_000_000, 100, booklets=200),
    "GPCM": Job("GPCM", 500_000, 40),
    "3PL": Job("3PL", 500_000, 60),
    "GRM": Job("GRM", 500_000, 40),
    "2PL, a long test": Job("2PL", 150, 2_000),
    "2PL, a very long test": Job("2PL", 150, 20_000),
}


def simulated(job: Job) -> np.ndarray:
    """The GPCM is fitted to graded answers, and the Rasch model to answers of equal slopes."""
    truth = irt_data.parameters("GRM" if job.model == "GPCM" else job.model, job.items)
    if job.model == "Rasch":
        truth["a"] = np.ones(job.items)
    rng = np.random.default_rng(1)
    places = np.tile(np.arange(job.items), (job.booklets, 1))
    left_out = np.random.default_rng(2).permuted(places, axis=1) >= _IN_A_BOOKLET
    answers = np.empty((job.people, job.items), np.int8)
    for start in range(0, job.people, _BLOCK):
        block = answers[start : start + _BLOCK]
        rows = start + np.arange(len(block))
        curves = irt_data.at_least(rng.normal(rows % job.groups / 3), **truth)
        block[:] = (rng.random((*block.shape, 1)) < curves).sum(axis=2)
        if job.booklets > 1:
            block[left_out[rows % job.booklets]] = -1
    return answers


def serve(name: str, folder: Path) -> None:
    """Run a job once for each line of standard input, with whichever jaxpsy comes first."""
    import jaxpsy as jp

    warnings.simplefilter("ignore")
    job, answers = JOBS[name], np.load(folder / "answers.npy")
    groups = np.arange(job.people) % job.groups if job.groups > 1 else None
    truth = irt_data.parameters("2PL", job.items)
    pairs = enumerate(zip(truth["a"], truth["b"][:, 0], strict=True))
    bank = jp.Bank([jp.Item(f"item{k + 1}", "2PL", {"a": a, "b": b}) for k, (a, b) in pairs])
    for output in sys.stdin:
        began = time.perf_counter()
        if job.step == "EAP":
            result = jp.score(bank, answers).theta
        else:
            errors = job.step == "errors"
            result = jp.calibrate(answers, job.model, groups=groups, missing=-1, se=errors).loglik
        seconds = time.perf_counter() - began
        np.save(folder / output.strip(), result)
        status = Path("/proc/self/status").read_text()
        peak = int(status.partition("VmHWM:")[2].split()[0]) / 1024
        print(json.dumps([seconds, peak]), flush=True)


def compared(name: str, release: Path, folder: Path) -> dict[str, str]:
    job = JOBS[name]
    np.save(folder / "answers.npy", simulated(job))
    workers = {"release": _worker(name, release, folder), "ours": _worker(name, ROOT, folder)}
    runs: dict[str, list[list[float]]] = {version: [] for version in workers}
    for _ in range(1 + ROUNDS):
        for version, worker in workers.items():
            if runs[version] and runs[version][0][0] > LONG:
                continue
            assert worker.stdin is not None and worker.stdout is not None
            print(version, file=worker.stdin, flush=True)
            runs[version].append(json.loads(worker.stdout.readline()))
    for worker in workers.values():
        worker.communicate()
    before, now = (min(seconds for seconds, _ in each) for each in runs.values())
    change = np.load(folder / "ours.npy") - np.load(folder / "release.npy")
    return {
        "job": name,
        "people × items": f"{job.people:,} × {job.items:,}",
        "release s": figure(before),
        "now s": figure(now),
        "ratio": ratio(before, now),
        "difference": f"{abs(change).max() if job.step == 'EAP' else change:.1e}",
        "peak MB": f"{runs['ours'][-1][1]:,.0f}",
    }


def _worker(name: str, source: Path, folder: Path) -> subprocess.Popen[str]:
    program = (
        "import sys, pathlib, benchmarks.engine as engine; sys.path.insert(0, sys.argv[1]); "
        "engine.serve(sys.argv[2], pathlib.Path(sys.argv[3]))"
    )
    return subprocess.Popen(
        [sys.executable, "-c", program, source, name, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        env={"JAXPSY_CACHE_DIR": str(folder / "store"), **os.environ},
    )


def release_in(folder: Path) -> Path:
    """Put the release's package in a folder, and return what to add to the path."""
    archive = ["git", "archive", "--output", folder / "release.tar", RELEASE, "jaxpsy"]
    subprocess.run(archive, cwd=ROOT, check=True)  # type: ignore[arg-type]
    with tarfile.open(folder / "release.tar") as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def rows_for(names: list[str]) -> list[dict[str, str]]:
    with tempfile.TemporaryDirectory() as temporary:
        release = release_in(Path(temporary))
        return [compared(name, release, Path(temporary)) for name in names]


def write(rows: list[dict[str, str]]) -> None:
    publish("engine", "Large jobs against the NumPy engine", [METHOD, table(rows)])


def main() -> None:
    write(rows_for(list(JOBS)))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(table(rows_for(sys.argv[1:])))
    else:
        main()
