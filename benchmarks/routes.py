"""Jobs that take other routes than a large test's: beside the release, and on host and device."""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import irt_data, item_models, item_models_data, linking, scale, sitting
from benchmarks.engine import RELEASE, release_in
from benchmarks.harness import ROOT, Timing, another, figure, measure, publish, ratio, table

Job = Callable[[], Any]

BESIDE = f"""
## Beside the release

Each job runs under commit `{RELEASE}` and then under this one. A ratio is the release's time over
ours, so one below 1 is a loss. The sitting is [an analyst's ten small jobs](sitting.md). The
streamed file is Parquet, and Dask runs on threads. The bifactor and sparse calibrations have no
standard errors.
"""
HOST = """
## Host and device

[A few jobs](../architecture.md#a-pass) make their products on the host when the device is a CPU.
Here each also runs with that CPU chosen as its device, which takes the route of an accelerator; the
sparse responses are then given as a dense array. The ratio is the device's time over the host's.
The device's first call includes compiling for the job's shape.
"""


def calibration(answers: Any, model: str = "2PL", **options: Any) -> Job:
    import jaxpsy as jp

    return lambda: jp.calibrate(answers, model, **options).loglik


def small_jobs() -> Job:
    items = another(sitting.NEW + 1)
    return lambda: sitting.sit("jaxpsy", items)


def small_test() -> Job:
    return calibration(irt_data.responses("2PL", another(2_000), another(30)))


def guessing_scores() -> Job:
    import jaxpsy as jp

    truth = irt_data.parameters("3PL", another(60))
    rows = enumerate(zip(truth["a"], truth["b"][:, 0], truth["c"], strict=True))
    bank = jp.Bank([jp.Item(f"q{k}", "3PL", dict(zip("abc", row, strict=True))) for k, row in rows])
    answers = irt_data.responses("3PL", another(50_000), len(bank))
    return lambda: jp.score(bank, answers).theta.mean()


def bifactor() -> Job:
    answers = item_models_data.responses("bifactor", another(20_000), 40)
    return calibration(answers, bifactor=item_models.passages(40), se=False)


def sparse(dense: bool = False) -> Job:
    people, items = another(50_000), 2_000
    if not dense:
        return calibration(scale.long_table(people, items), se=False)
    rows = scale.two_stages(people, items)
    answers = np.full((people, items), -1, np.int8)
    answers[rows["person"], rows["item"]] = rows["response"]
    return calibration(answers, missing=-1, se=False)


def streamed() -> Job:
    import pyarrow as pa
    from pyarrow import parquet

    answers = np.tile(irt_data.responses("2PL", another(100_000), 100), (14, 1))
    folder = tempfile.TemporaryDirectory()
    columns = {f"item{k + 1}": column for k, column in enumerate(answers.T)}
    parquet.write_table(pa.table(columns), Path(folder.name) / "answers.parquet")
    return lambda: calibration(Path(folder.name) / "answers.parquet")()


def dask() -> Job:
    import dask.array as da

    answers = irt_data.responses("3PL", another(100_000), 60)
    return calibration(da.from_array(answers, chunks=(12_345, 60)), "3PL")


JOBS: dict[str, Callable[[], Job]] = {
    "the sitting": small_jobs,
    "five small links": linking.jaxpsy_few,
    "3PL EAP, 50,000 × 60": guessing_scores,
    "bifactor, 20,000 × 40": bifactor,
    "sparse, 50,000 × 40 of 2,000": sparse,
    "streamed 2PL, 1,400,000 × 100": streamed,
    "3PL on Dask, 100,000 × 60": dask,
}
ON_THE_HOST: dict[str, Callable[[], Job]] = {
    "2PL, 2,000 × 30": small_test,
    "bifactor, 20,000 × 40": bifactor,
    "sparse, 50,000 × 40 of 2,000": sparse,
}


def under(source: str, name: str) -> Job:
    sys.path.insert(0, source)
    import jaxpsy

    assert jaxpsy.__file__.startswith(source)
    warnings.simplefilter("ignore")
    return JOBS[name]()


def routed(name: str, on_device: bool) -> Job:
    import jax

    warnings.simplefilter("ignore")
    setup = ON_THE_HOST[name]
    job = sparse(dense=True) if on_device and setup is sparse else setup()

    def run() -> Any:
        with jax.default_device(jax.devices()[0]) if on_device else contextlib.nullcontext():
            return job()

    return run


def beside_the_release() -> str:
    def row(name: str, before: Timing, now: Timing) -> dict[str, str]:
        return {
            "job": name,
            **now.cells(),
            "ratio, first ever": ratio(before.first, now.first),
            "ratio, later process": ratio(before.cold, now.cold),
            "ratio, warm": ratio(before.warm, now.warm),
        }

    with tempfile.TemporaryDirectory() as folder:
        sources = str(release_in(Path(folder))), str(ROOT)
        rows = [
            row(name, *(measure(under, source, name, repeats=2) for source in sources))
            for name in JOBS
        ]
    return f"{BESIDE}\n{table(rows)}"


def host_and_device() -> str:
    rows = []
    for name in ON_THE_HOST:
        host, device = (measure(routed, name, chosen, repeats=1) for chosen in (False, True))
        assert abs(host.result - device.result) < 0.05
        rows.append(
            {
                "job": name,
                "host, later process s": figure(host.cold),
                "host, warm s": figure(host.warm),
                "ratio, first call": ratio(device.cold, host.cold),
                "ratio, warm": ratio(device.warm, host.warm),
            }
        )
    return f"{HOST}\n{table(rows)}"


def main() -> None:
    publish("routes", "Other routes", [beside_the_release(), host_and_device()])


if __name__ == "__main__":
    main()
