"""How often the tests of an item review reject a true model, in clustered and weighted samples."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, ndtri

import jaxpsy as jp
from benchmarks.harness import publish, table

ITEMS, SAMPLES, SAMPLES_OF_DIF = 12, 300, 40
NAMES = [f"q{k + 1}" for k in range(ITEMS)]
STEPS = {"2PL": [0], "Rasch": [0], "GRM": [-1, 0, 1]}
# The schools' shares of the variance of ability, and of each item's noise.
OF_ABILITY, OF_NOISE = 0.25, 0.08
APART = 0.5


class Survey(NamedTuple):
    """With no schools, people are sampled one by one."""

    label: str
    model: str
    schools: int
    strata: int
    people: int = 1500
    booklets: bool = False

    def sample(self, *seed: int) -> tuple[pd.DataFrame, dict[str, np.ndarray], np.ndarray]:
        """Answers, their design, and two groups: one within schools, and one of whole schools."""
        rng, count = np.random.default_rng(seed), self.schools or self.people
        stratum = np.arange(count) % self.strata
        # Strata are bands of the schools' ability, and the low ones are sampled more heavily.
        edges = np.linspace(0, 1, self.strata + 1) ** 1.4
        level = ndtri(rng.uniform(edges[stratum], edges[stratum + 1]))
        sizes = rng.uniform(0.5, 1.5, count) if self.schools else np.ones(count)
        school = np.repeat(np.arange(count), np.rint(sizes * self.people / count).astype(int))
        people = len(school)
        weights = 1000 * np.diff(edges)[stratum[school]] * rng.lognormal(0, 0.4, people)

        def mixed(of_schools: np.ndarray, share: float) -> np.ndarray:
            own = rng.normal(size=(people, of_schools.shape[1]))
            return np.sqrt(share) * of_schools[school] + np.sqrt(1 - share) * own

        # Whatever schools share, each person's noise is logistic and independent between items.
        noise = logit(ndtr(mixed(rng.normal(size=(count, ITEMS)), OF_NOISE)))
        slopes = np.ones(ITEMS) if self.model == "Rasch" else rng.uniform(0.8, 2, ITEMS)
        latent = mixed(level[:, None], OF_ABILITY) - rng.uniform(-1.5, 1.5, ITEMS) + noise / slopes
        if self.booklets:
            latent[np.arange(people)[:, None] % 3 == np.arange(ITEMS) % 3] = np.nan
        design = {"sampling_weights": weights, "strata": stratum[school]}
        if self.schools:
            design["cluster"] = school
        groups = np.stack([rng.random(people) < 0.5, (rng.random(count) < 0.5)[school]])
        return pd.DataFrame(latent, columns=NAMES), design, groups.astype(int)

    def answers(self, latent: pd.DataFrame) -> pd.DataFrame:
        return sum((latent > step).astype(int) for step in STEPS[self.model]).where(latent.notna())


SURVEYS = [
    Survey("60 schools in 4 strata", "2PL", 60, 4),
    Survey("20 schools in 2 strata", "2PL", 20, 2),
    Survey("100 schools in pairs, booklets", "2PL", 100, 50, 3000, booklets=True),
    Survey("60 schools in 4 strata", "GRM", 60, 4),
    Survey("no schools, 4 strata", "Rasch", 0, 4),
]

# A test's name; its p-values under the design, and then any with the weights as frequencies.
Tests = Iterator[tuple[str, list[Iterable[float]]]]


def tests_of_fit(survey: Survey, number: int, samples: int) -> Tests:
    for seed in range(samples):
        latent, design, _ = survey.sample(0, number, seed)
        answers, weights = survey.answers(latent), design["sampling_weights"]
        fit = jp.calibrate(answers, survey.model, se=False, **design)
        ways = [(fit, design), (fit.bank, {"weights": weights / weights.mean()})]
        ways = ways[: 1 + (seed < samples // 4)]
        whole = [jp.model_fit(model, answers, **how) for model, how in ways]
        yield whole[0].name, [[one.p_value] for one in whole]
        if seed < samples // 4:
            yield "S-X²", [jp.item_fit(one, answers, **how).to_frame()["p"] for one, how in ways]


def tests_of_dif(survey: Survey, number: int, samples: int) -> Tests:
    for seed in range(samples):
        latent, design, groups = survey.sample(1, number, seed)
        weights = design["sampling_weights"]
        ways = [design, {"weights": weights / weights.mean()}][: 1 + (seed < samples // 4)]
        kinds = ["within schools", "of schools"] if survey.schools else ["of people"]
        for kind, group in zip(kinds, groups, strict=False):
            answers = survey.answers(latent - APART * group[:, None])
            for method in ("Likelihood-ratio", "Mantel-Haenszel"):
                found = (
                    jp.dif(answers, group, model=survey.model, method=method, **how) for how in ways
                )
                yield f"{method} DIF, groups {kind}", [one.to_frame()["p"] for one in found]


def rejections(survey: Survey, tests: Tests) -> Iterator[dict[str, str]]:
    pooled = defaultdict(lambda: ([], []))
    for name, ways in tests:
        for so_far, p_values in zip(pooled[name], ways, strict=False):
            so_far.extend(p_values)
    for name, ways in pooled.items():
        designed, plain = (pd.Series(p_values).dropna() for p_values in ways)
        row = {
            "sample": f"{survey.model}, {survey.label}",
            "test": name,
            "rejected": f"{np.sum(designed < 0.05):,} of {len(designed):,}",
            "rate": f"{np.mean(designed < 0.05):.1%}",
            "without the design": f"{np.mean(plain < 0.05):.1%}",
        }
        print(*row.values(), sep=" | ", file=sys.stderr)
        yield row


def main() -> None:
    warnings.simplefilter("ignore")
    method = (
        f"Each sample has {ITEMS} new items and about 1,500 people, or 3,000 in booklets, and is "
        "drawn without jaxpsy. The model is true of the population. Schools differ in size, and "
        f"hold {OF_ABILITY:.0%} of the variance of ability and {OF_NOISE:.0%} of each item's "
        "noise. Strata are bands of ability, sampled at different rates, and people's weights "
        f"vary within schools too. The groups lie {APART} apart, and the anchors are found.\n\n"
        "These are rejections at the 5% level, before any adjustment. The last column takes the "
        "weights, scaled to a mean of 1, as frequencies, and leaves out the clusters and strata; "
        "for M2, C2 and DIF it comes from a quarter of the samples. A rate of 5% over 300 "
        "independent tests has a standard error of 1.3 points."
    )
    rows = []
    for number, survey in enumerate(SURVEYS):
        rows += rejections(survey, tests_of_fit(survey, number, SAMPLES))
        rows += rejections(survey, tests_of_dif(survey, number, SAMPLES_OF_DIF))
    publish("review_surveys", "Error rates of an item review in surveys", [method, table(rows)])


if __name__ == "__main__":
    main()
