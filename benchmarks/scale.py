"""Streaming, sparse data and clusters: time, memory, traffic and the errors' approximation.

`python -m benchmarks.scale` runs every section. With section names it runs those, and takes the
others from an earlier run. It needs 5 GB in the temporary folder.
"""

import os
import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import Timing, figure, measure_command, publish, table

PEOPLE = int(os.environ.get("JAXPSY_BENCHMARK_PEOPLE", 10_000_000))
ITEMS = 100
POOL, SEEN = 5000, 40
FOLDER = Path(tempfile.gettempdir()) / f"jaxpsy-scale-{PEOPLE}"
_BLOCK = 100_000

# The quickest way that bare pyarrow has: all cores, and one byte an answer.
_BARE = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv as csv
types = {f"item{k + 1}": pa.int8() for k in range(100)} | {"id": pa.string()}
rows = csv.read_csv(sys.argv[1], convert_options=csv.ConvertOptions(column_types=types))
theta, se = np.random.default_rng(0).random((2, len(rows)))
status = pa.repeat("ok", len(rows))
csv.write_csv(pa.table({"id": rows["id"], "theta": theta, "se": se, "status": status}), sys.argv[2])
"""


def _bank(items: int) -> Any:
    import pandas as pd

    import jaxpsy as jp

    truth = irt_data.parameters("2PL", items)
    names = [f"item{k + 1}" for k in range(items)]
    rows = {"item": names, "model": "2PL", "D": 1.0, "a": truth["a"], "b": truth["b"][:, 0]}
    return jp.read_bank(pd.DataFrame(rows))


def _made(name: str, make: Callable[[Path], None]) -> Path:
    """A file that is made once, in another process so that this one's memory stays small."""
    path = FOLDER / name
    if not path.exists():
        if not (child := os.fork()):
            make(partial := path.with_stem("partial"))
            partial.rename(path)
            os._exit(0)
        os.waitpid(child, 0)
    return path


def _wide(path: Path) -> None:
    """The same 100,000 patterns over and over, under ids of their own."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    answers = irt_data.responses("2PL", _BLOCK, ITEMS)
    columns = {f"item{k + 1}": answers[:, k].copy() for k in range(ITEMS)}
    schema = pa.table({"id": ["0"], **{name: x[:1] for name, x in columns.items()}}).schema
    plain = csv.WriteOptions(quoting_style="none")
    is_csv = path.suffix == ".csv"
    with (
        csv.CSVWriter(path, schema, write_options=plain)
        if is_csv
        else parquet.ParquetWriter(path, schema) as writer
    ):
        for start in range(10**8, 10**8 + PEOPLE, _BLOCK):
            ids = pa.array(np.arange(start, start + _BLOCK)).cast(pa.string())
            writer.write_table(pa.table({"id": ids, **columns}))


def two_stages(people: int, items: int, targeted: bool = True) -> dict[str, np.ndarray]:
    """Two stages: 10 items at random, then 30 from the quarter of the pool that suits the score."""
    rng, truth = np.random.default_rng(2), irt_data.parameters("2PL", items)
    a, b = truth["a"], truth["b"][:, 0]
    theta, by_difficulty = rng.normal(size=(people, 1)), np.argsort(b)

    def spread(pool: np.ndarray, count: int, first: Any, width: int) -> np.ndarray:
        """One item from each of `count` stretches of a window."""
        step = width // count
        return pool[first + step * np.arange(count) + rng.integers(step, size=(people, count))]

    def answer(given: np.ndarray) -> np.ndarray:
        return rng.logistic(size=given.shape) < a[given] * (theta - b[given])

    routing, rest = by_difficulty[::4], np.delete(by_difficulty, np.s_[::4])
    first = spread(routing, 10, 0, len(routing))
    right, width = answer(first), len(rest) // 4 if targeted else len(rest)
    level = (right.sum(axis=1, keepdims=True) + rng.random((people, 1))) / 11
    second = spread(
        rest,
        SEEN - 10,
        (level * len(rest) - width / 2).clip(0, len(rest) - width).astype(int),
        width,
    )
    return {
        "person": np.arange(people, dtype=np.int32).repeat(SEEN),
        "item": np.hstack([first, second]).ravel(),
        "response": np.hstack([right, answer(second)]).ravel().astype(np.int8),
    }


def long_table(people: int, items: int, targeted: bool = True) -> Any:
    import pyarrow as pa

    rows, names = two_stages(people, items, targeted), [f"item{k + 1}" for k in range(items)]
    return pa.table(
        rows | {"item": pa.DictionaryArray.from_arrays(rows["item"].astype(np.int32), names)}
    )


def _long(path: Path) -> None:
    from pyarrow import parquet

    parquet.write_table(long_table(PEOPLE // 10, POOL), path)


def _jaxpsy(*arguments: object) -> tuple[Timing, float]:
    """A command's timing and its processor seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "jaxpsy", *map(str, arguments)]
    timing = measure_command(command, {"JAXPSY_CACHE_DIR": str(FOLDER / "cache")})
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return timing, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _inputs() -> tuple[Path, Path, Path]:
    bank = _made("bank.json", lambda path: _bank(ITEMS).save(path))
    return bank, _made("answers.csv", _wide), _made("answers.parquet", _wide)


def scoring() -> str:
    (bank, text, binary), output = _inputs(), FOLDER / "scores.csv"
    runs = {
        "bare pyarrow: read the CSV, write a result": measure_command(
            [sys.executable, "-c", _BARE, str(text), str(output)]
        ),
        "`jaxpsy score`, CSV to CSV": _jaxpsy("score", bank, text, "-o", output)[0],
        "`jaxpsy score`, Parquet to Parquet": _jaxpsy(
            "score", bank, binary, "-o", output.with_suffix(".parquet")
        )[0],
    }
    bare = next(iter(runs.values())).process
    rows = [
        {
            "": name,
            "s": figure(run.process),
            "share of bare speed": figure(bare / run.process),
            "peak MB": f"{run.peak_mb:,.0f}",
        }
        for name, run in runs.items()
    ]
    return (
        f"## Streamed scoring\n\nEAP scores in float64 of {PEOPLE:,} people on {ITEMS} 2PL items. "
        f"The CSV has {text.stat().st_size / 1e9:.1f} GB. Each time is one whole command, start-up "
        "included. Bare pyarrow reads on all cores, at one byte an answer, and scores nothing."
        f"\n\n{table(rows)}"
    )


def _calibration_row(name: str, answers: Path, items: int) -> dict[str, str]:
    timing, seconds = _jaxpsy("calibrate", answers, "-o", saved := FOLDER / f"{items}.csv")
    found = np.genfromtxt(saved, delimiter=",", names=True, dtype=None)
    truth = irt_data.parameters("2PL", items)["a"][[int(item[4:]) - 1 for item in found["item"]]]
    return {
        "": name,
        "processor s": figure(seconds),
        "peak MB": f"{timing.peak_mb:,.0f}",
        "converged": timing.result.split("Converged")[1].splitlines()[0].strip(": "),
        "RMSE of a": figure(np.sqrt(np.mean((found["a"] - truth) ** 2))),
        "RMS of se_a": figure(np.sqrt(np.mean(found["se_a"] ** 2))),
    }


def calibration() -> str:
    row = _calibration_row("`jaxpsy calibrate`, from CSV", _inputs()[1], ITEMS)
    del row["RMSE of a"], row["RMS of se_a"]  # the patterns repeat
    return (
        "## Streamed calibration\n\nThe same CSV, with standard errors. Processor seconds are "
        f"summed over the cores.\n\n{table([row])}"
    )


def sparse() -> str:
    answers = _made("long.parquet", _long)
    rows = [_calibration_row("`jaxpsy calibrate`", answers, POOL)]
    timing, seconds = _jaxpsy("score", FOLDER / f"{POOL}.csv", answers, "-o", FOLDER / "long.csv")
    rows.append(
        {"": "`jaxpsy score`", "processor s": figure(seconds), "peak MB": f"{timing.peak_mb:,.0f}"}
    )
    return (
        f"## Sparse long data\n\n{PEOPLE // 10:,} people each saw {SEEN} of {POOL:,} 2PL items, "
        "in a two-stage adaptive test, read from Parquet. An array of people by items would take "
        f"{PEOPLE // 10 * POOL / 1e6:,.0f} MB at one byte a cell.\n\n{table(rows)}"
    )


def approximation() -> str:
    import jaxpsy as jp
    from jaxpsy.api.calibration import standard_errors

    rows, people, items = [], 20_000, 480
    for design, targeted in {"items at random": False, "two-stage adaptive": True}.items():
        long, errors = long_table(people, items, targeted), []
        for standard_errors.MOST_SPARSE_WORK in (0, 10**12):
            errors.append(jp.calibrate(long).to_frame()[["se_a", "se_b"]])
        shares = errors[0] / errors[1]
        rows.append(
            {"design": design}
            | {name: f"{x.median():.3f} ({x.min():.3f})" for name, x in shares.items()}
        )
    return (
        "## Block standard errors\n\nAs a share of those from the whole information matrix: the "
        f"median over items, and the lowest. {people:,} people each saw {SEEN} of {items} 2PL "
        f"items.\n\n{table(rows)}"
    )


def cluster() -> str:
    import cloudpickle
    import dask.array as da
    from distributed import Client, LocalCluster

    import jaxpsy as jp
    from jaxpsy.api.scale.cluster import Blocks

    people, passes, total = 200_000, {}, Blocks.total

    def watched(blocks: Blocks, function: Any) -> Any:
        result = total(blocks, function)
        sizes = len(cloudpickle.dumps(function)), len(cloudpickle.dumps(result))
        if callable(next(iter(getattr(function, "args", ())), None)):
            passes.setdefault(function.args[0].__name__, []).append(sizes)
        return result

    answers = irt_data.responses("2PL", people, ITEMS)
    alone = jp.calibrate(answers)
    Blocks.total = watched
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers, Client(workers):
        spread = jp.calibrate(da.from_array(answers, chunks=(23_456, ITEMS)))
    Blocks.total = total
    columns = ["a", "b", "se_a", "se_b"]
    difference = (spread.to_frame()[columns] - alone.to_frame()[columns]).abs().to_numpy().max()
    stages = {
        "a pass in float32": passes["_gradient"][0],
        "a pass in float64": passes["_gradient"][-1],
        "standard errors, once": passes["_covariances"][-1],
    }
    rows = [
        {"": name, "bytes to each worker": f"{out:,}", "bytes of each sum": f"{back:,}"}
        for name, (out, back) in stages.items()
    ]
    return (
        f"## Cluster traffic\n\n{people:,} people and {ITEMS} 2PL items, in 9 partitions on two "
        "worker processes over loopback. Sizes are of the pickled messages, without Dask's own "
        f"bookkeeping, and don't depend on the number of people.\n\n{table(rows)}\n\nThe estimates "
        f"and standard errors differ from one process's by at most {difference:.0e}."
    )


SECTIONS = (scoring, calibration, sparse, approximation, cluster)


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            (FOLDER / f"{section.__name__}.md").write_text(text := section())
            print(text)
    pages = [FOLDER / f"{section.__name__}.md" for section in SECTIONS]
    if all(page.exists() for page in pages):
        publish("scale", "Scaling out", [page.read_text() for page in pages], ["pyarrow", "dask"])


if __name__ == "__main__":
    main()
