"""A few links and many, against mirt, and the standard errors in simulation.

`python -m benchmarks.linking` runs all three. `... few`, `... speed` or `... errors` reruns one,
and keeps the others' sections of the page.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks import harness

LINKS, ANCHORS, NODES = 10_000, 30, 30
REPLICATIONS, PEOPLE = 300, 2000


def forms(links: int) -> tuple[np.ndarray, np.ndarray]:
    """(a, b, c) of the new forms and of the old, each (links, anchors), with estimation noise."""
    rng, shape = np.random.default_rng(0), (LINKS, ANCHORS)
    a, b, c = rng.lognormal(0.3, 0.3, shape), rng.normal(size=shape), rng.uniform(0.1, 0.25, shape)
    A, B = rng.lognormal(0, 0.2, (LINKS, 1)), rng.normal(0, 0.5, (LINKS, 1))
    noise = rng.normal(0, 0.1, (3, *shape))
    new = a * A * np.exp(noise[0]), (b - B) / A + noise[1], c * np.exp(noise[2])
    return np.array(new)[:, :links], np.array([a, b, c])[:, :links]


def jaxpsy_links(method: str, links: int) -> Callable[[], Any]:
    import jax

    from jaxpsy.core import irt, linking
    from jaxpsy.numerics import even_grid

    jax.config.update("jax_enable_x64", True)
    new, old = (irt.ThreePL(*form) for form in forms(links))
    link_all = jax.jit(jax.vmap(partial(getattr(linking, method), population=even_grid(NODES))))

    def job() -> np.ndarray:
        found = link_all(new, old)
        assert np.all(found.converged)
        return np.column_stack([found.A, found.B])

    return job


def mirt_links(method: str, links: int) -> Callable[[], Any]:
    """mirt at its quickest: models built beforehand, no diagnostics, and half its usual nodes."""
    from mirt.equating import link
    from mirt.models import ThreeParameterLogistic

    def models(form: np.ndarray) -> list[Any]:
        return [
            ThreeParameterLogistic(ANCHORS).set_parameters(
                discrimination=a, difficulty=b, guessing=c
            )
            for a, b, c in zip(*form, strict=True)
        ]

    pairs, anchors = list(zip(*map(models, forms(links)), strict=True)), list(range(ANCHORS))
    options = {"theta_range": (-6, 6), "n_theta": NODES, "compute_diagnostics": False}

    def job() -> list[list[float]]:
        found = [link(old, new, anchors, anchors, method, **options) for new, old in pairs]
        return [[each.constants.A, each.constants.B] for each in found]

    return job


def few_forms() -> list[tuple[np.ndarray, np.ndarray]]:
    """Five pairs of forms, each with an anchor fewer than the last."""
    (new, old), most = forms(5), harness.another(ANCHORS)
    return [(new[:, k, : most - k], old[:, k, : most - k]) for k in range(5)]


def jaxpsy_few() -> Callable[[], Any]:
    from jaxpsy import Bank, Item, link

    def bank(form: np.ndarray) -> Bank:
        return Bank(
            [
                Item(f"q{k}", "3PL", dict(zip("abc", row, strict=True)))
                for k, row in enumerate(form.T)
            ]
        )

    pairs = [(bank(new), bank(old)) for new, old in few_forms()]
    return lambda: [[found.A, found.B] for found in (link(*pair) for pair in pairs)]


def mirt_few() -> Callable[[], Any]:
    from mirt.equating import link
    from mirt.models import ThreeParameterLogistic

    def model(form: np.ndarray) -> Any:
        values = dict(zip(("discrimination", "difficulty", "guessing"), form, strict=True))
        return ThreeParameterLogistic(form.shape[1]).set_parameters(**values)

    calls = [(model(old), model(new), *[list(range(new.shape[1]))] * 2) for new, old in few_forms()]
    return lambda: [[x.constants.A, x.constants.B] for x in (link(*call) for call in calls)]


def few() -> str:
    timings = {"jaxpsy": harness.measure(jaxpsy_few), "mirt": harness.measure(mirt_few)}
    rows = [
        {"": name, **timing.cells(), "whole process s": harness.figure(timing.process)}
        for name, timing in timings.items()
    ]
    gap = np.abs(np.subtract(*(timing.result for timing in timings.values()))).max()
    return (
        "Five Stocking-Lord links of 26 to 30 3PL anchors, by `jp.link` and `mirt.equating.link` "
        "with their defaults. The whole process is a later one, and includes the imports. The "
        f"constants differ by at most {gap:.0e}.\n\n{harness.table(rows)}"
    )


def speed(links: int = LINKS) -> str:
    rows = []
    for method, title in (("stocking_lord", "Stocking-Lord"), ("haebara", "Haebara")):
        peer = harness.measure(mirt_links, method, links, repeats=0)
        ours = harness.measure(jaxpsy_links, method, links, repeats=5)
        gap = np.abs(np.subtract(ours.result, peer.result)).max()
        rows += [
            {"method": title, "program": "mirt, a loop", **peer.cells()},
            {
                "method": title,
                "program": "jaxpsy, one vmap",
                **ours.cells(),
                "faster, later process": harness.ratio(peer.cold, ours.cold),
                "faster, warm": harness.ratio(peer.warm, ours.warm),
                "largest difference in A or B": f"{gap:.0e}",
            },
        ]
    return (
        f"{links:,} links of {ANCHORS} 3PL anchors in float64. Both programs take the same {NODES} "
        "evenly spaced nodes on [−6, 6], with normal weights. For `mirt.equating.link` the models "
        "are built beforehand and diagnostics are off, and it is timed once. The `vmap` is a "
        "caller's own `jit`, so it compiles in every process.\n\n" + harness.table(rows)
    )


def simulated_forms() -> list[Any]:
    """Three forms of 20 2PL items, newest first. Eight anchors are in all of them."""
    import jaxpsy as jp

    rng = np.random.default_rng(1)

    def items(prefix: str, count: int) -> list[jp.Item]:
        return [
            jp.Item(f"{prefix}{k}", "2PL", {"a": rng.lognormal(0.2, 0.25), "b": rng.normal()})
            for k in range(count)
        ]

    anchors = items("anchor", 8)
    groups = {"x": (0.5, 1.2), "y": (0.3, 0.9), "z": (0, 1)}
    return [
        jp.Bank(anchors + items(name, 12), jp.Population(mean, sd=sd))
        for name, (mean, sd) in groups.items()
    ]


def replicate(truth: list[Any], seed: int) -> tuple[dict[str, tuple[float, float]], float]:
    """Calibrate each form afresh. Returns estimates with their errors, and a share of flags."""
    import jaxpsy as jp

    banks = [
        jp.calibrate(jp.simulate(form, PEOPLE, seed=3 * seed + k)).bank
        for k, form in enumerate(truth)
    ]
    chain = jp.link_chain(banks)
    first, second = chain.links
    found = {}
    for row in first.compare().itertuples():
        found |= {f"{row.method}, A": (row.A, row.se_A), f"{row.method}, B": (row.B, row.se_B)}
    found |= {"chain, A": (chain.A, chain.se[0]), "chain, B": (chain.B, chain.se[1])}
    naive = np.hypot(second.A * first.se[0], first.A * second.se[0])
    found["chain, A, if its links were independent"] = (chain.A, naive)
    for method in ("true-score", "observed-score"):
        table = first.equate(method)
        found |= {f"{method} equating of {x}": (table.equated[x], table.se[x]) for x in (5, 10, 15)}
    return found, (first.diagnostics.p < 0.05).mean()


def errors(replications: int = REPLICATIONS) -> str:
    truth = simulated_forms()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results, flagged = zip(*(replicate(truth, k) for k in range(replications)), strict=True)
    rows = []
    for name in results[0]:
        estimates, se = np.transpose([result[name] for result in results])
        spread = estimates.std(ddof=1)
        figures = {"mean": estimates.mean(), "real spread": spread, "mean SE": se.mean()}
        cells = {label: f"{value:.4f}" for label, value in figures.items()}
        rows.append({"estimate": name, **cells, "SE / spread": f"{se.mean() / spread:.2f}"})
    return (
        f"{replications} replications. In each, three forms of 20 2PL items that share 8 anchors "
        f"are calibrated, on {PEOPLE:,} new people a form. The first pair has A = 1.3333 and "
        "B = 0.2222, and the chain A = 1.2 and B = 0.5. The ratio has a Monte Carlo error of "
        f"{(2 * replications) ** -0.5:.2f}.\n\n{harness.table(rows)}\n\n"
        f"No anchor drifts, and the drift test has p < 0.05 for {np.mean(flagged):.1%} of them."
    )


SECTIONS = {
    "few": ("A few links", few),
    "speed": ("Many links", speed),
    "errors": ("Standard errors", errors),
}


def _published(heading: str) -> str:
    page = harness.ROOT / "docs" / "benchmarks" / "linking.md"
    after = (page.read_text() if page.exists() else "").partition(f"## {heading}\n")[2]
    return after.partition("\n## ")[0].partition("\nWritten by")[0].strip()


def main(wanted: Sequence[str] = tuple(SECTIONS)) -> None:
    sections = [
        f"## {heading}\n\n{run() if name in wanted else _published(heading)}"
        for name, (heading, run) in SECTIONS.items()
    ]
    harness.publish("linking", "Linking", sections, peers=["mirt"])


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(SECTIONS))
