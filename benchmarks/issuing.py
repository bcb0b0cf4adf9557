"""Issuing scores: a form's speed on a large file, and the errors of displacement and equating."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import figure, measure_command, publish, ratio, table

PEOPLE, ITEMS = 2_000_000, 60
COHORTS, SAMPLES = 200, 400

SPEED = f"""
## A form on a large file

{PEOPLE:,} sheets of {ITEMS} raw choices go from CSV to CSV. Each time is the best of three
whole commands, taken in turn. The reading alone is jaxpsy's own, a batch at a time; bare pyarrow
reads the file whole, on all cores, and writes a table of the same size.
"""
DRIFT = f"""
## Displacement

Each of {COHORTS} cohorts has 1,000 people, with mean −0.3, on ten anchors and ten new items, all
2PL. Coverage is that of the anchors' 95% intervals where none drifts. Otherwise the first anchor
drifts.
"""
EQUATING = f"""
## Equating

Each of {SAMPLES} samples has 2,000 people a form, on 30 Rasch items of which ten are the anchor.
With an anchor, the groups differ by 0.2. The truth is the method's result on two million people a
form, and coverage is that of 95% intervals at the totals 8 to 22.
"""
_READ = """
import sys
from jaxpsy.api.scale.stream import open_file
assert sum(open_file(sys.argv[1]).map(len)) > 0
"""
_BARE = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv as csv
rows = csv.read_csv(sys.argv[1], convert_options=csv.ConvertOptions(auto_dict_encode=True))
theta, csem = np.random.default_rng(0).random((2, len(rows)))
raw, status = (60 * theta).astype(int), pa.repeat("ok", len(rows))
columns = [rows["id"], raw, raw, theta, raw, csem, status, status]
csv.write_csv(pa.table(columns, names=list("abcdefgh")), sys.argv[2])
"""


def _write_sheets(folder: Path) -> None:
    import pyarrow as pa
    from pyarrow import csv

    import jaxpsy as jp

    truth = irt_data.parameters("2PL", ITEMS)
    pairs = enumerate(zip(truth["a"], truth["b"][:, 0], strict=True))
    items = [jp.Item(f"q{k}", "2PL", {"a": a, "b": b}, key=("A",)) for k, (a, b) in pairs]
    bank = jp.Bank(items).with_scale(jp.Scale(500, 50, cuts={"Pass": 480}))
    jp.Form(bank).save(folder / "form.json")
    right = irt_data.responses("2PL", PEOPLE // 20, ITEMS)
    choices = np.tile(
        np.where(right, 0, np.random.default_rng(0).integers(1, 4, right.shape)).T, 20
    )
    letters = pa.array(list("ABCD"))
    columns = {name: letters.take(own) for name, own in zip(bank.names, choices, strict=True)}
    ids = pa.array(10**8 + np.arange(PEOPLE)).cast(pa.string())
    plain = csv.WriteOptions(quoting_style="none")
    csv.write_csv(pa.table({"id": ids, **columns}), folder / "sheets.csv", plain)


def speed() -> str:
    with tempfile.TemporaryDirectory() as temporary:
        form, sheets, scores = (f"{temporary}/{n}" for n in ("form.json", "sheets.csv", "out.csv"))
        measure_command([sys.executable, "-m", "benchmarks.issuing", temporary])
        commands = {
            "reading alone": ["-c", _READ, sheets],
            "bare pyarrow, reading and writing": ["-c", _BARE, sheets, scores],
            "`jaxpsy score`": ["-m", "jaxpsy", "score", form, sheets, "-o", scores],
        }
        rounds = [
            {name: measure_command([sys.executable, *own]) for name, own in commands.items()}
            for _ in range(3)
        ]
    runs = {name: min((own[name] for own in rounds), key=_seconds) for name in commands}
    rows = [
        {
            "": name,
            "s": figure(run.process),
            "over the reading alone": ratio(run.process, runs["reading alone"].process),
            "peak MB": f"{run.peak_mb:,.0f}",
        }
        for name, run in runs.items()
    ]
    return f"{SPEED}\n{table(rows)}"


def _seconds(timing: Any) -> float:
    return timing.process


def drift() -> str:
    import jaxpsy as jp

    truth = irt_data.parameters("2PL", 20)

    def bank(shift: float) -> Any:
        b = truth["b"][:, 0] + shift * (np.arange(20) == 0)
        pairs = enumerate(zip(truth["a"], b, strict=True))
        return jp.Bank([jp.Item(f"q{k}", "2PL", {"a": a, "b": b}) for k, (a, b) in pairs])

    anchors = bank(0).select(bank(0).names[:10])
    rows = []
    for shift in (0, 0.3, 0.6):
        cohorts = (
            jp.simulate(bank(shift), 1000, population=jp.Population(-0.3), seed=seed)
            for seed in range(COHORTS)
        )
        found = [jp.calibrate(own, fixed=anchors, se=False).displacement for own in cohorts]
        moves, errors, flags = (
            np.array([own[name] for own in found]) for name in ("displacement", "se", "flag")
        )
        covered = abs(moves - shift) < 1.96 * errors
        rows.append(
            {
                "true drift": shift,
                "first anchor's mean displacement": f"{moves[:, 0].mean():z.3f}",
                "coverage": f"{(covered[:, 0] if shift else covered).mean():.1%}",
                "it is flagged": f"{np.mean(flags[:, 0] != ''):.1%}",
                "another is flagged": f"{np.mean(flags[:, 1:] != ''):.1%}",
            }
        )
    return f"{DRIFT}\n{table(rows)}"


def _totals(people: int, gap: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    theta = rng.normal([[gap], [0]], size=(2, people))
    b = np.tile(np.linspace(-1, 1, 10), 3) + np.outer([0.5, 0], np.arange(30) >= 10)
    right = np.array([rng.logistic(size=theta.shape) < theta - own[:, None] for own in b.T])
    return right.sum(axis=0), right[:10].sum(axis=0)


def equating() -> str:
    import jaxpsy as jp

    designs = {
        0.0: [("mean", None), ("linear", None), ("equipercentile", None), ("equipercentile", 4)],
        0.2: [
            *((method, None) for method in ("tucker", "levine", "chained-linear")),
            *((method, degree) for method in ("frequency", "chained") for degree in (None, 4)),
        ],
    }
    rows = []
    for gap, methods in designs.items():
        samples = [_totals(2_000_000, gap, 0)]
        samples += [_totals(2000, gap, seed) for seed in range(1, SAMPLES + 1)]
        for method, degree in methods:
            truth, *found = (
                jp.equate(*totals, method, top=30, anchor=on if gap else None, smooth=degree)
                for totals, on in samples
            )
            values = np.array([own.equated[8:23] for own in found])
            errors = np.array([own.se[8:23] for own in found])
            covered = abs(values - truth.equated[8:23].to_numpy()) < 1.96 * errors
            rows.append(
                {
                    "method": method,
                    "smooth": degree or "",
                    "mean SE": f"{errors.mean():.3f}",
                    "real spread": f"{values.std(axis=0, ddof=1).mean():.3f}",
                    "coverage": f"{covered.mean():.1%}",
                }
            )
    return f"{EQUATING}\n{table(rows)}"


def main() -> None:
    warnings.simplefilter("ignore")
    publish("issuing", "Issuing scores", [speed(), drift(), equating()], ["pyarrow"])


if __name__ == "__main__":
    if sys.argv[1:]:
        _write_sheets(Path(sys.argv[1]))
    else:
        main()
