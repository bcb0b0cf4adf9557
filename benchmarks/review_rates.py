"""How often the tests of an item review reject a true model, and how often DIF is found."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxpsy as jp
from benchmarks.harness import publish, table

ITEMS, PEOPLE, APART, HARDER = 25, 2000, 0.7, 0.6
NAMES = [f"q{k + 1}" for k in range(ITEMS)]
STEPS = {"2PL": [0], "Rasch": [0], "GRM": [-1, 0, 1]}

Tests = Iterator[tuple[str, Any]]


class Truth:
    """New items for each seed. The first two have the same slope."""

    def __init__(self, model: str, *seed: int) -> None:
        self.rng, self.steps = np.random.default_rng(seed), np.array(STEPS[model])
        self.a = np.ones(ITEMS) if model == "Rasch" else self.rng.uniform(0.8, 2, ITEMS)
        self.a[1], self.b = self.a[0], self.rng.uniform(-1.5, 1.5, ITEMS)

    def answers(self, theta: np.ndarray) -> pd.DataFrame:
        """`theta` has a row a person, and a column for all the items or for each."""
        latent = theta - self.b + self.rng.logistic(size=(len(theta), ITEMS)) / self.a
        return pd.DataFrame((latent[..., None] > self.steps).sum(axis=2), columns=NAMES)

    def in_groups(self, size: int, apart: float, shift: Any = 0) -> tuple[pd.DataFrame, np.ndarray]:
        group = np.repeat([0, 1], size)
        theta = self.rng.normal(size=(2 * size, 1)) - (apart + shift) * group[:, None]
        return self.answers(theta), group


def tests_of_fit(model: str, samples: int, booklets: bool = False) -> Tests:
    label = model + " in booklets" * booklets
    for seed in range(samples):
        truth = Truth(model, 0, seed)
        answers = truth.answers(truth.rng.normal(size=(PEOPLE, 1)))
        if booklets:
            answers = answers.mask(np.arange(PEOPLE)[:, None] % 3 == np.arange(ITEMS) % 3)
        fit = jp.calibrate(answers, model, se=False)
        found = jp.model_fit(fit, answers)
        yield f"{found.name}, {label}", found.p_value
        if label == "2PL":
            tied = jp.calibrate(answers, model, se=False, equal={"a": [NAMES[:2]]})
            yield "`compare`, with two slopes equal", jp.compare(tied, fit).to_frame()["p"][1]
        if seed < 80:
            people = jp.person_fit(fit, answers).to_frame()
            yield f"S-X², {label}", jp.item_fit(fit, answers).to_frame()["p"]
            yield f"lz\\*, {label}", people["p"]
            yield f"Plain lz, {label}", [0 if lz < -1.645 else 1 for lz in people["lz"].dropna()]


def tests_of_dif(samples: int) -> Tests:
    for number, (method, model, apart, anchors) in enumerate(
        [
            ("likelihood-ratio", "2PL", APART, "auto"),
            ("likelihood-ratio", "2PL", APART, "others"),
            ("likelihood-ratio", "GRM", APART, "auto"),
            ("mantel-haenszel", "Rasch", APART, "auto"),
            ("mantel-haenszel", "2PL", 0, "auto"),
            ("mantel-haenszel", "GRM", 0, "auto"),
            ("mantel-haenszel", "2PL", APART, "auto"),
            ("mantel-haenszel", "GRM", APART, "auto"),
        ]
    ):
        name = "Likelihood-ratio" if method == "likelihood-ratio" else "Mantel-Haenszel"
        groups = f"groups {apart} apart" if apart else "equal groups"
        for seed in range(samples * (1 if name == "Likelihood-ratio" else 4)):
            data = Truth(model, 1, number, seed).in_groups(PEOPLE // 2, apart)
            found = jp.dif(*data, model=model, method=method, anchors=anchors)
            yield f"{name} DIF, {model}, {groups}, anchors {anchors}", found.to_frame()["p"]


def rejections(*sources: Tests) -> str:
    pooled = defaultdict(list)
    for source in sources:
        for name, p in source:
            pooled[name].append(np.atleast_1d(p))
        print(f"Finished with {name}.", file=sys.stderr)
    rows = [
        {"test": name, "tests": f"{len(p):,}", "rejected": f"{np.mean(p < 0.05):.1%}"}
        for name, parts in pooled.items()
        for every in [np.concatenate(parts)]
        for p in [every[~np.isnan(every)]]
    ]
    return (
        "## Under a true model\n\nThese are rejections at the 5% level, before any adjustment, "
        f"with {PEOPLE:,} people in all. In booklets, each person lacks a third of the items. "
        "Mantel-Haenszel has its continuity correction, and for GRM items it is Mantel's test.\n\n"
        + table(rows)
    )


def power(samples: int) -> str:
    counts, held, small = defaultdict(list), defaultdict(list), []
    for seed in range(samples):
        truth, faulty = Truth("2PL", 2, seed), np.arange(ITEMS) >= ITEMS - 5
        data = truth.in_groups(PEOPLE, APART, HARDER * faulty)
        for method in ("mantel-haenszel", "likelihood-ratio"):
            flagged = (found := jp.dif(*data, method=method)).to_frame()["flag"] != ""
            counts[method].append((flagged[faulty].sum(), flagged[~faulty].sum()))
        significant = found.to_frame()["p_adjusted"] < 0.05
        sizes = significant[faulty].sum(), significant[~faulty].sum()
        counts["likelihood-ratio, `min_effect=0`"].append(sizes)
        theta = np.random.default_rng(0).normal(-APART, 1, (10_000, 1))
        shifts = expit(truth.a * (theta - truth.b)) - expit(truth.a * (theta - truth.b - HARDER))
        small.extend(shifts.mean(axis=0)[faulty] < 0.05)
        for name, item, own in (
            ("an item with DIF", NAMES[-1], [-1]),
            ("an item without", NAMES[0], [0]),
            ("the whole test", None, slice(None)),
        ):
            curves = found.curves(item)
            logits = truth.a * (curves[["theta"]].to_numpy() - truth.b)
            gap = (expit(logits - truth.a * HARDER * faulty) - expit(logits))[:, own].sum(axis=1)
            held[name].append(((curves["lower"] <= gap) & (gap <= curves["upper"])).all())
    rows = [
        {
            "method": method,
            "faulty items found": f"{hits.mean() / 5:.1%}",
            "false alarms a sample": f"{alarms.mean():.2f}",
            "samples with all five and at most one false alarm": (
                f"{np.sum((hits == 5) & (alarms <= 1))} of {samples}"
            ),
        }
        for method, pairs in reversed(counts.items())
        for hits, alarms in [np.transpose(pairs)]
    ]
    coverage = [{"curve": name, "covered": f"{np.mean(own):.1%}"} for name, own in held.items()]
    return (
        f"## Finding DIF\n\nTwo groups of {PEOPLE:,} lie {APART} apart, and five 2PL items are "
        f"harder by {HARDER} for the weaker one. Settings are the defaults unless named. The "
        f"true effect of {np.mean(small):.1%} of those items is below the 0.05 that a flag needs."
        f"\n\n{table(rows)}\n\n"
        f"In the same {samples} samples, the 95% band about a difference held the whole true curve "
        f"this often.\n\n{table(coverage)}"
    )


def rmsea_coverage(samples: int, population: int) -> str:
    truth = Truth("2PL", 3)

    def fitted(people: int) -> Any:
        traits = truth.rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], people)
        answers = truth.answers(traits[:, np.arange(ITEMS) % 2])
        return jp.model_fit(jp.calibrate(answers, se=False), answers)

    true = fitted(population).rmsea
    low, high = np.transpose([fitted(PEOPLE).rmsea_interval for _ in range(samples)])
    return (
        "## RMSEA's interval\n\nOne trait is fitted where there are two, which correlate 0.8. "
        f"Among {population:,} people the RMSEA is {true:.3f}. The 90% interval held that value in "
        f"{np.mean((low <= true) & (true <= high)):.1%} of {samples} samples of {PEOPLE:,}."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    method = (
        f"Each sample has {ITEMS} new items, with slopes from 0.8 to 2 and difficulties within "
        "±1.5, and is drawn without jaxpsy. A GRM item has four categories, with thresholds a unit "
        "apart. A rate of 5% over 1,000 independent tests has a standard error of 0.7 points."
    )
    fit = tests_of_fit("2PL", 1000), tests_of_fit("GRM", 1000), tests_of_fit("2PL", 400, True)
    sections = [power(200), rmsea_coverage(200, 200_000)]
    publish(
        "review_rates",
        "Error rates of an item review",
        [method, rejections(*fit, tests_of_dif(40)), *sections],
    )


if __name__ == "__main__":
    main()
