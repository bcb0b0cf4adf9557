"""Each pass over the people against the bare matrix products that bound it."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpsy as jp
from benchmarks import irt_data
from benchmarks.harness import figure, publish, table
from jaxpsy.api.scale.passes import Passes
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.irt.e_step import Integrand, e_step
from jaxpsy.core.irt.expectations import Expectations
from jaxpsy.core.irt.people import People

PEOPLE, ITEMS, CALLS = 65_536, 100, 15

METHOD = f"""
{PEOPLE:,} people and {ITEMS} 3PL items, which have no sufficient statistic; the median of {CALLS}
calls. The bound is the matrix products alone, in NumPy on both cores, on floating-point arrays that
are already in place. The rest is an exponential or a search for each person and node. Scoring is a
whole call of `jp.score`, which also checks the answers and chooses its nodes.
"""


def milliseconds(call: Callable[[], Any]) -> float:
    times = []
    for _ in range(CALLS):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times))


def last_integrand(answers: np.ndarray) -> tuple[jp.Bank, Integrand]:
    """A calibration's bank, and what its last E-step was given."""
    seen, at = [], Expectations.at
    Expectations.at = lambda *args: seen.append(at(*args)) or seen[-1]
    bank = jp.calibrate(answers, "3PL", se=False).bank
    Expectations.at = at
    return bank, seen[-1].integrand


def rows_for(answers: np.ndarray, bank: jp.Bank, at: Integrand, dtype: str) -> list[dict[str, str]]:
    passes, at = Passes(People(answers), [2] * ITEMS), at._replace(table=at.table.astype(dtype))
    with one_blas_thread():
        timed = {"E-step": milliseconds(lambda: e_step(passes, at))}
    for method in ("EAP", "MAP"):
        timed[method] = milliseconds(
            lambda how=method: jp.score(bank, answers, how, precision=dtype)
        )
    x, (odds,) = answers.astype(dtype), at.table.odds
    shares = x @ odds
    there, back = milliseconds(lambda: x @ odds), milliseconds(lambda: x.T @ shares)
    bounds = {"E-step": there + back, "EAP": there, "MAP": there}
    return [
        {
            "pass": name,
            "precision": dtype,
            "ms": figure(timed[name]),
            "bound ms": figure(least),
            "over the bound": f"{timed[name] / least:.1f}×",
        }
        for name, least in bounds.items()
    ]


def main() -> None:
    answers = irt_data.responses("3PL", PEOPLE, ITEMS)
    bank, at = last_integrand(answers)
    with jax.enable_x64(True):
        rows = [
            row for dtype in ("float32", "float64") for row in rows_for(answers, bank, at, dtype)
        ]
    publish("bounds", "Passes against their bounds", [METHOD, table(rows)])


if __name__ == "__main__":
    main()
