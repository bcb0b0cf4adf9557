"""How often `jp.estimate`'s intervals cover the truth, and its tests reject a true model."""

import warnings
from typing import Any

import numpy as np

import jaxpsy as jp
from benchmarks import gallery
from benchmarks.harness import publish, table

_SAMPLES = 100
_SURVEYS = 400

GALLERY = f"""
Each example of [the gallery](../gallery.md) that has standard errors is run as it stands, on
{_SAMPLES} new samples. The network has none, and the sampler's intervals aren't jaxpsy's. A fit's
estimates are correlated, so each model's share is good to a point or two.
"""

SURVEY = f"""
## Surveys, scores and tests

These use the gallery's LLTM, on {_SURVEYS} samples of 800 people. In the survey they are 40 schools
in four strata. A fifth of the variance in ability lies between schools, and the weights are
log-normal. The test is of a feature that has no effect.
"""


def _share(hits: Any) -> str:
    return f"{100 * np.mean(hits):.1f}%"


def _gallery() -> str:
    rows = []
    pooled = []
    for number, title in enumerate(gallery.WITH_INTERVALS):
        errors = []
        noted = 0
        for sample in range(_SAMPLES):
            names = gallery.run(title, seed=(number, sample))
            errors.extend(gallery.standardised_errors(names))
            noted += bool(names["fit"].notes)
        covered = abs(np.array(errors)) < 1.96  # An interval that is missing doesn't cover.
        pooled.extend(covered)
        rows.append(
            {"model": title, "intervals": f"{len(covered):,}", "cover": _share(covered)}
            | {"fits with a warning": noted}
        )
    total = {"model": "Pooled", "intervals": f"{len(pooled):,}", "cover": _share(pooled)}
    return table([*rows, total])


def _survey() -> str:
    names = gallery.run("An LLTM")
    lltm, features, coin = (names[name] for name in ("lltm", "features", "coin"))
    rng = names["rng"]
    beta = np.array([1.5, -0.7, 0.0])
    truth = np.append(beta, 1.2)
    start = {"beta": np.zeros(3), "sd": jp.param.positive(1.0)}
    smaller = start | {"beta": jp.param.held(np.zeros(3), where=[False, False, True])}
    school = np.arange(800) // 20
    hits: dict[str, list[bool]] = {}

    def record(what: str, found: Any) -> None:
        hits.setdefault(what, []).extend(np.ravel(found))

    def covers(fit: Any, values: Any) -> np.ndarray:
        lower, upper = fit.intervals().to_numpy().T
        return (lower < values) & (values < upper)

    for _ in range(_SURVEYS):
        theta = 1.2 * (
            np.sqrt(0.2) * rng.normal(size=40)[school] + np.sqrt(0.8) * rng.normal(size=800)
        )
        y = coin(theta[:, None] + features @ beta)
        design = {"sampling_weights": rng.lognormal(0, 0.4, 800), "strata": school % 4}
        surveyed = jp.estimate(lltm, start, y, cluster=school, **design)
        record("Sandwich intervals cover", covers(surveyed, truth))

        theta = rng.normal(0, 1.2, 800)
        y = coin(theta[:, None] + features @ beta)
        fit = jp.estimate(lltm, start, y)
        scores = fit.scores()
        record("Scores' intervals cover", abs(scores.theta - theta) < 1.96 * scores.se)
        derived = fit.derived(lambda p: p["sd"] ** 2 / (p["sd"] ** 2 + np.pi**2 / 3))
        record(
            "A derived intraclass correlation's cover",
            covers(derived, 1.44 / (1.44 + np.pi**2 / 3)),
        )
        test = jp.compare(jp.estimate(lltm, smaller, y, se=False), fit).to_frame()
        record("The likelihood-ratio test rejects at 5%", test["p"][1] < 0.05)
    return table([{"": what, "of": f"{len(x):,}", "share": _share(x)} for what, x in hits.items()])


def main() -> None:
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    sections = [GALLERY, _gallery(), SURVEY, _survey()]
    publish("own_models_coverage", "Coverage of your own model's intervals", sections)


if __name__ == "__main__":
    main()
