"""Reading files against bare pyarrow, its growth with size, and arrays to categories."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import figure, measure, publish, table

ITEMS = 100
NAMES = [f"item{number}" for number in range(1, ITEMS + 1)]


def simulated(people: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2, (people, ITEMS), dtype=np.int8)


def write_csv(path: Path, people: int) -> None:
    """An id of eight digits and the answers, laid out as bytes because that is quickest."""
    lines = np.full((people, 8 + 2 * ITEMS + 1), ord(","), np.uint8)
    lines[:, :8] = np.arange(people)[:, None] // 10 ** np.arange(7, -1, -1) % 10 + ord("0")
    lines[:, 9::2] = simulated(people) + ord("0")
    lines[:, -1] = ord("\n")
    path.write_bytes(",".join(["id", *NAMES]).encode() + b"\n" + lines.tobytes())


def bare_pyarrow(path: str) -> Callable[[], int]:
    from pyarrow import csv

    return lambda: csv.read_csv(path).num_rows


def to_table(path: str) -> Callable[[], int]:
    from jaxpsy import read_table

    return lambda: len(read_table(path))


def to_categories(data: Any, purpose: str = "scoring", first_code: int = 0) -> Callable[[], int]:
    from jaxpsy.api import responses
    from jaxpsy.api.notes import Notes

    if purpose == "calibration":
        return lambda: len(
            responses.responses_for_calibration(data, known={}, binary=bool, notes=Notes()).values
        )
    codings = dict.fromkeys(NAMES, responses.Coding((first_code, first_code + 1)))
    return lambda: len(responses.responses_for_bank(data, codings, notes=Notes()).values)


def from_memory(kind: str, people: int, purpose: str) -> Callable[[], int]:
    import pandas as pd

    values = simulated(people)
    forms = {
        "int8 array": lambda: values,
        "int8 array, codes from 1": lambda: values + 1,
        "int64 array": lambda: values.astype(np.int64),
        "float64 array, a tenth NaN": lambda: np.where(
            np.random.default_rng(1).random(values.shape) < 0.1, np.nan, values
        ),
        "pandas frame of int64": lambda: pd.DataFrame(
            values.T.astype(np.int64, "C").T, None, NAMES
        ),
    }
    return to_categories(forms[kind](), purpose, int("from 1" in kind))


def file_rows(people: int) -> list[dict[str, object]]:
    contenders = {
        "pyarrow.csv.read_csv": bare_pyarrow,
        "jp.read_table": to_table,
        "jp.read_table, then to categories": to_categories,
    }
    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder) / "answers.csv", people)
        timings = {name: measure(job, str(path), repeats=3) for name, job in contenders.items()}
    assert all(timing.result == people for timing in timings.values())
    bare = timings["pyarrow.csv.read_csv"].warm
    return [
        {"people": f"{people:,}", "reader": name, **timing.cells()}
        | {"time / pyarrow's": figure(timing.warm / bare)}
        for name, timing in timings.items()
    ]


def memory_row(kind: str, people: int, purpose: str) -> dict[str, object]:
    timing = measure(from_memory, kind, people, purpose, repeats=5)
    return {"data": kind, "people": f"{people:,}", "for": purpose} | {
        "first call ms": figure(1000 * timing.cold),
        "warm ms": figure(1000 * timing.warm),
    }


def main(people: int = 1_000_000) -> None:
    kinds = ("int8 array", "int64 array", "float64 array, a tenth NaN", "pandas frame of int64")
    cases = [(kind, people // 20, "calibration") for kind in kinds]
    cases += [(kind, people, "scoring") for kind in ("int8 array", "int8 array, codes from 1")]
    sections = [
        f"## A clean CSV\n\nAn id and {ITEMS} binary items, at two sizes ten times apart. "
        "The last reader also checks every code and builds the int8 matrix that scoring takes. "
        "Peak memory is the whole process's.",
        table(file_rows(people // 10) + file_rows(people)),
        f"## From memory\n\nThe time to check the answers to {ITEMS} items and turn them into "
        "categories, which every calibration and scoring includes.",
        table([memory_row(*case) for case in cases]),
    ]
    publish("reading", "Reading", sections, ["pyarrow", "pandas"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
