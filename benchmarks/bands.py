"""Bands: speed against SciPy, the report against calibration, and accuracy."""

import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtri, expit

from benchmarks import harness

ITEMS = 1000
THETA = np.linspace(-4, 4, 121)
RADIUS = np.sqrt(chdtri(3, 0.05))
SAMPLED_POINTS = 150
STARTS = 8


def seeded_items(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """3PL items from very easy to very hard, with the covariance of 50 to 5,000 people."""
    rng = np.random.default_rng(seed)
    A, b = rng.uniform(0.5, 3, count), rng.uniform(-3.5, 3.5, count)
    estimates, covs = np.column_stack([A, -A * b, rng.uniform(0.02, 0.35, count)]), []
    for (A, B, c), people in zip(estimates, np.geomspace(50, 5000, count), strict=True):
        theta = rng.normal(size=int(people))
        s = expit(A * theta + B)
        bend, p = (1 - c) * s * (1 - s), c + (1 - c) * s
        slopes = np.array([bend * theta, bend, 1 - s])
        covs.append(np.linalg.inv(slopes / (p * (1 - p)) @ slopes.T))
    return estimates, np.array(covs)


def brute_force(estimate: np.ndarray, cov: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The lower and upper limits from 40,000 points around each ability's ellipse in (L, c)."""
    angles = np.linspace(0, 2 * np.pi, 40_000)
    circle, limits = RADIUS * np.array([np.cos(angles), np.sin(angles)]), []
    for ability in theta:
        shadow = np.array([[ability, 1, 0], [0, 0, 1]])
        root = np.linalg.cholesky(shadow @ cov @ shadow.T)
        logit, c = (shadow @ estimate)[:, None] + root @ circle
        values = c + (1 - c) * expit(logit)
        limits.append((values.min(), values.max()))
    return np.clip(limits, 0, 1).T


def local_search(estimate: np.ndarray, cov: np.ndarray, theta: float, starts: int) -> list[float]:
    """SciPy's BFGS over the angle around the ellipse in (L, c), with its exact derivative."""
    from scipy.optimize import minimize

    shadow = np.array([[theta, 1, 0], [0, 0, 1]])
    centre, root = shadow @ estimate, RADIUS * np.linalg.cholesky(shadow @ cov @ shadow.T)

    def signed(angle: np.ndarray, sign: int) -> tuple[float, float]:
        cos, sin = np.cos(angle[0]), np.sin(angle[0])
        (logit, c), (d_logit, d_c) = centre + root @ [cos, sin], root @ [-sin, cos]
        s = expit(logit)
        return sign * (c + (1 - c) * s), sign * (1 - s) * (d_c + (1 - c) * s * d_logit)

    def limit(sign: int) -> float:
        angles = np.pi * (sign > 0) + np.linspace(0, 2 * np.pi, starts, endpoint=False)
        return sign * min(minimize(signed, [angle], (sign,), jac=True).fun for angle in angles)

    return np.clip([limit(1), limit(-1)], 0, 1).tolist()


def _sampled() -> list[np.ndarray]:
    rng = np.random.default_rng(1)
    return [rng.integers(size, size=SAMPLED_POINTS) for size in (ITEMS, len(THETA))]


def scipy_job() -> Callable[[], Any]:
    import scipy.optimize  # noqa: F401

    estimates, covs = seeded_items(ITEMS)
    points = list(zip(*_sampled(), strict=True))
    return lambda: [local_search(estimates[i], covs[i], THETA[t], STARTS) for i, t in points]


def core_job() -> Callable[[], Any]:
    import jax

    from jaxpsy.core.bands import three_pl

    jax.config.update("jax_enable_x64", True)
    (estimates, covs), (items, points) = seeded_items(ITEMS), _sampled()
    return lambda: np.array(three_pl(estimates, covs, THETA, 0.95)[1:])[:, items, points].T


def api_job() -> Callable[[], Any]:
    import pandas as pd
    from scipy.linalg import block_diag

    import jaxpsy as jp
    from jaxpsy import confidence_bands

    items, blocks = [], []
    for k, ((A, B, c), cov) in enumerate(zip(*seeded_items(ITEMS), strict=True)):
        items.append(jp.Item(f"q{k}", "3PL", {"a": A, "b": -B / A, "c": c}))
        jacobian = np.array([[1, 0, 0], [B / A**2, -1 / A, 0], [0, 0, 1]])
        blocks.append(jacobian @ cov @ jacobian.T)
    labels = pd.MultiIndex.from_product([[item.name for item in items], list("abc")])
    bank = jp.Bank(tuple(items), parameter_cov=pd.DataFrame(block_diag(*blocks), labels, labels))

    def job() -> list[tuple[float, float]]:
        bands = list(confidence_bands(bank, theta=THETA))
        return [(bands[i].lower[t], bands[i].upper[t]) for i, t in zip(*_sampled(), strict=True)]

    return job


def speed() -> str:
    peer = harness.measure(scipy_job, repeats=0)
    seconds = peer.warm * ITEMS * len(THETA) / SAMPLED_POINTS
    rows = [{"": "SciPy", "warm s": harness.figure(seconds), "peak MB": f"{peer.peak_mb:,.0f}"}]
    for name, job in (("`jp.confidence_bands`", api_job), ("`core.bands.three_pl`", core_job)):
        ours = harness.measure(job)
        gap = np.abs(np.subtract(ours.result, peer.result)).max()
        ratios = {
            "faster, later process": harness.ratio(seconds, ours.cold),
            "faster, warm": harness.ratio(seconds, ours.warm),
        }
        rows.insert(-1, {"": name, **ours.cells(), **ratios, "largest difference": f"{gap:.0e}"})
    return (
        f"## Speed\n\nBoth limits of {ITEMS:,} 3PL items at {len(THETA)} abilities. SciPy runs "
        f"BFGS from {STARTS} starts for each limit, with an exact derivative, on the problem "
        f"already reduced to one angle. It is timed on {SAMPLED_POINTS} random points and scaled "
        f"up.\n\n{harness.table(rows)}"
    )


def _report_rows(model: str) -> list[dict[str, str]]:
    import jaxpsy as jp

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        answers, bank, page = (f"{folder}/{name}" for name in ("a.csv", "b.json", "r.html"))
        commands = (
            ["calibrate", answers, "--model", model, "-o", bank],
            ["report", bank, answers, "-o", page],
        )
        for process, items in {"first ever": 58, "later": 60}.items():
            jp.simulate(true_bank(model, items), 2000).to_csv(answers, index=False)
            calibrate, report = (
                harness.measure_command(
                    [sys.executable, "-m", "jaxpsy", *arguments],
                    {"JAXPSY_CACHE_DIR": f"{folder}/{arguments[0]}"},
                )
                for arguments in commands
            )
            rows.append(
                {
                    "model": model,
                    "process": process,
                    "`calibrate` s": harness.figure(calibrate.process),
                    "`report` s": harness.figure(report.process),
                    "`report` peak MB": f"{report.peak_mb:,.0f}",
                    "`report` ÷ `calibrate`": harness.figure(report.process / calibrate.process),
                }
            )
    return rows


def report() -> str:
    return (
        "## The report\n\nWhole commands, on 2,000 people and 60 items, or 58 in the first "
        "process. The report has all the statistics of fit, and bands from the likelihood. A GRM "
        "item has four categories and two pictures.\n\n"
        + harness.table(_report_rows("2PL") + _report_rows("GRM"))
    )


def accuracy() -> str:
    import jax

    from jaxpsy.core.bands import three_pl

    (estimates, covs), theta = seeded_items(200), THETA[::5]
    with jax.enable_x64(True):
        ours = np.array(three_pl(estimates, covs, theta, 0.95)[1:]).swapaxes(0, 1)
    pairs = list(zip(estimates, covs, strict=True))
    dense = np.array([brute_force(*pair, theta) for pair in pairs])
    local = np.array([[local_search(*pair, t, 1) for t in theta] for pair in pairs]).swapaxes(1, 2)
    rows = []
    for name, limits in (("jaxpsy", ours), ("BFGS from the extreme logit alone", local)):
        inside = (limits - dense) * [[1], [-1]]
        rows.append(
            {
                "": name,
                "furthest inside": f"{max(inside.max(), 0):.1e}",
                "furthest outside": f"{max(-inside.min(), 0):.1e}",
                "items inside by over 1e-6": int((inside > 1e-6).any(axis=(1, 2)).sum()),
            }
        )
    return (
        "## Accuracy\n\nAgainst a search of 40,000 points around each ellipse, on 200 3PL items "
        "with b from −3.5 to 3.5 and samples of 50 to 5,000, at 25 abilities.\n\n"
        + harness.table(rows)
    )


def true_bank(model: str, count: int, slopes: tuple[float, float] = (1, 2)) -> Any:
    import jaxpsy as jp

    rng = np.random.default_rng(2)
    a, b = rng.uniform(*slopes, count), np.linspace(-1.5, 1.5, count)
    c = expit(rng.normal(-1.4, 0.5, count))
    names = "abc" if model == "3PL" else "ab"
    values = [dict(zip(names, row, strict=False)) for row in zip(a, b, c, strict=True)]
    if model == "GRM":
        values = [{"a": x, "b1": y - 1, "b2": y, "b3": y + 1} for x, y in zip(a, b, strict=True)]
    return jp.Bank(tuple(jp.Item(f"q{k}", model, own) for k, own in enumerate(values)))


def main() -> None:
    harness.publish("bands", "Confidence bands", [speed(), report(), accuracy()], ["scipy"])


if __name__ == "__main__":
    main()
