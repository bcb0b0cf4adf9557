"""How often each kind of band holds an item's whole true curve, and how wide it is."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

import jaxpsy as jp
from benchmarks.bands import true_bank
from benchmarks.harness import publish, table

ITEMS, THETA = 10, np.linspace(-4, 4, 41)

METHOD = f"""
Each calibration has {ITEMS} items with b from −1.5 to 1.5. Their a runs from 1 to 2, or from 0.2 to
1 where the slopes are weak. The 3PL items have the default prior on c, from which their true c was
drawn, and the GRM items have four categories. *Covered* is how often a 95% band held the whole true
curve, at {len(THETA)} abilities from −4 to 4. *Width* is the band's mean over them, as a share of
the item's range. The last column is for the ellipsoid's pointwise band, which isn't meant to hold
a whole curve. A fit without a covariance is left out.

The flagged estimates are those whose slope came out negative or ran away. They were picked for
being far from the truth, so no band can be expected to reach its level among them.
"""


class Design(NamedTuple):
    model: str
    people: int
    fits: int
    slopes: tuple[float, float] = (1, 2)


DESIGNS = {
    "2PL": Design("2PL", 1000, 200),
    "2PL, small": Design("2PL", 250, 200),
    "2PL, weak slopes": Design("2PL", 500, 200, (0.2, 1)),
    "GRM": Design("GRM", 500, 100),
    "3PL": Design("3PL", 2000, 100),
    "3PL, small": Design("3PL", 300, 300),
}


def outcomes(design: Design) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For each kind of band, a row an estimate: if it held, and its width. And who was flagged."""
    bank, found, flagged = true_bank(design.model, ITEMS, design.slopes), defaultdict(list), []
    truth = bank.expected_scores(THETA).to_numpy().T
    for seed in range(design.fits):
        answers = jp.simulate(bank, design.people, seed=seed)
        if (fit := jp.calibrate(answers, design.model)).bank.parameter_cov is None:
            continue
        flagged += [name in fit.flags for name in bank.names]
        kinds = {
            "likelihood": {"responses": answers},
            "ellipsoid": {},
            "pointwise": {"pointwise": True},
        }
        for kind, options in kinds.items():
            bands = jp.confidence_bands(fit, theta=THETA, **options)
            for item, band, curve in zip(bank, bands, truth, strict=True):
                held = ((band.lower <= curve) & (curve <= band.upper)).all()
                found[kind].append((held, np.mean(band.upper - band.lower) / max(item.scores)))
    return {kind: np.array(own) for kind, own in found.items()}, np.array(flagged)


def cells(found: dict[str, np.ndarray], chosen: np.ndarray | slice) -> dict[str, str]:
    row = {"bands": f"{len(found['likelihood'][chosen]):,}"}
    for kind in ("likelihood", "ellipsoid"):
        held, width = found[kind][chosen].mean(axis=0)
        row |= {f"{kind}: covered": f"{held:.1%}", f"{kind}: width": f"{width:.3f}"}
    return row | {"pointwise": f"{found['pointwise'][chosen][:, 0].mean():.1%}"}


def main() -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name, design in DESIGNS.items():
        (found, flagged), people = outcomes(design), {"people": f"{design.people:,}"}
        rows.append({"items": name, **people, **cells(found, slice(None))})
        if flagged.sum() >= 20:
            rows.append({"items": "those that were flagged", **people, **cells(found, flagged)})
    publish("bands_coverage", "Coverage of bands", [METHOD, table(rows)])


if __name__ == "__main__":
    main()
