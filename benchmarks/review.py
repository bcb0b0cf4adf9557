"""The speed of an item review: DIF beside mirt from PyPI, and fit beside the calibration."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import irt_data
from benchmarks.harness import another, figure, measure, publish, ratio, table

Job = Callable[[], Any]

GROUP, ITEMS = 2000, 30
DIF = f"""
## Likelihood-ratio DIF

Two groups of {GROUP:,} people, 0.5 apart, answer {ITEMS} 2PL items, and each item is tested with
all the others as anchors. mirt's `compute_dif` runs with its default of 21 nodes, and with more.
The ratio is of warm times, and the last column is the largest distance from jaxpsy's χ².
"""
FIT = """
## Fit

Each job is on the same simulated 2PL answers, and the calibration has its standard errors. The
peak memory of a statistic includes the calibration before it.
"""


def in_groups(size: int) -> tuple[np.ndarray, np.ndarray]:
    rng, group = np.random.default_rng(1), np.repeat([0, 1], size)
    curves = irt_data.at_least(rng.normal(-0.5 * group), **irt_data.parameters("2PL", ITEMS))
    return (rng.random((len(group), ITEMS)) < curves[..., 0]).astype(np.int8), group


def jaxpsy_dif() -> Job:
    import pandas  # noqa: F401

    from jaxpsy import dif

    answers, group = in_groups(another(GROUP))
    answers = answers[:, : another(ITEMS)]
    return lambda: dif(answers, group, anchors="others").to_frame()["chi_square"].tolist()


def mirt_dif(nodes: int) -> Job:
    from mirt.diagnostics.dif import compute_dif

    answers, group = in_groups(GROUP)
    return lambda: compute_dif(answers, group, n_quadpts=nodes)["statistic"]


def statistic(name: str, people: int, items: int) -> Job:
    import pandas  # noqa: F401

    import jaxpsy as jp

    answers, function = (
        irt_data.responses("2PL", another(people), another(items)),
        getattr(jp, name),
    )
    given = [answers] if name == "calibrate" else [jp.calibrate(answers), answers]
    return lambda: len(function(*given).notes)


def dif() -> str:
    ours = measure(jaxpsy_dif, repeats=5)
    rows = [{"": "jaxpsy", **ours.cells()}]
    for nodes in (21, 61):
        peer = measure(mirt_dif, nodes, repeats=1)
        rows.append(
            {
                "": f"mirt, {nodes} nodes",
                **peer.cells(),
                "ratio": ratio(peer.warm, ours.warm),
                "χ²": f"{abs(np.subtract(peer.result, ours.result)).max():.3f}",
            }
        )
    return table(rows)


def fit() -> str:
    rows = []
    for people, items in (2000, 30), (30_000, 100):
        timings = {
            name: measure(statistic, name, people, items, repeats=1 if name == "model_fit" else 5)
            for name in ("calibrate", "item_fit", "person_fit", "model_fit")
        }
        rows += [
            {
                "people × items": f"{people:,} × {items}",
                "": f"`{name}`",
                **timing.cells(),
                "warm over the calibration's": figure(timing.warm / timings["calibrate"].warm),
            }
            for name, timing in timings.items()
        ]
    return table(rows)


def main() -> None:
    publish("review", "Speed of an item review", [DIF, dif(), FIT, fit()], ["mirt"])


if __name__ == "__main__":
    main()
