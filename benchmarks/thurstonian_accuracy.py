"""Thurstonian IRT against simulated truth: python -m benchmarks.thurstonian_accuracy."""

import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import jaxpsy as jp
from benchmarks import harness
from jaxpsy.api.thurstonian import indicators

_PEOPLE, _REPLICATIONS, _TRAITS = 2000, 40, 5
_CASES = (
    ("15 pairs", 15, 2, "ranks", True),
    ("10 triplets", 10, 3, "most-least", True),
    ("5 quads, ranked", 5, 4, "ranks", True),
    ("5 quads, most/least", 5, 4, "most-least", True),
    ("5 quads, most/least, uncorrected", 5, 4, "most-least", False),
)
_TESTS, _GROUP_SAMPLES = 500, 200
_FIT_CASES = (
    (10, 3, "ranks", 500),
    (5, 4, "ranks", 1000),
    (5, 4, "most-least", 1000),
    (4, 5, "ranks", 500),
    (3, 5, "most-least", 1000),
    (4, 6, "ranks", 500),
)
_GROUP_CASES = ((10, 3, (600, 300), None), (5, 4, (1000, 1000), None), (5, 3, (600, 400), 5))


def _answered_pairs_only(outcomes: np.ndarray, *_: object) -> indicators.Sample:
    return indicators.Sample(outcomes, [], np.arange(0))


def _recovery(name: str, blocks: int, size: int, format: str, corrected: bool) -> dict[str, str]:
    design = jp.thurstonian.make_design(_TRAITS, blocks, size)
    truth = jp.thurstonian.simulate(design, 1, correlation=0.2 + 0.8 * np.eye(_TRAITS)).model
    with (
        nullcontext()
        if corrected
        else mock.patch.object(indicators, "prepare", _answered_pairs_only)
    ):
        samples = (
            jp.thurstonian.simulate(truth, _PEOPLE, format, seed=n) for n in range(_REPLICATIONS)
        )
        fits = [
            jp.thurstonian.fit(sample.responses, design, format, starts=1) for sample in samples
        ]
    row = {"design": name}
    for table, column in (("items", "loading"), ("items", "uniqueness"), ("pairs", "threshold")):
        true = getattr(truth, table)[column].to_numpy()
        found, se = (
            np.array([getattr(fit, table)[label] for fit in fits])
            for label in (column, f"se_{column}")
        )
        free = se[0] > 0
        if free.any():
            found, se, true = found[:, free], se[:, free], true[free]
            slopes = found @ true / (true @ true) - 1
            bias = f"{slopes.mean():+.1%} ± {slopes.std(ddof=1) / len(slopes) ** 0.5:.1%}"
            row[column] = f"{bias}; {np.mean(np.abs(found - true) < 1.96 * se):.0%}"
    row["mean χ² (df)"] = f"{np.mean([fit.chi_square for fit in fits]):.0f} ({fits[0].df})"
    return row


def _true_model(blocks: int, size: int, likert: int | None = None) -> jp.thurstonian.Model:
    traits = max(_TRAITS, size)
    design, correlation = (
        jp.thurstonian.make_design(traits, blocks, size),
        0.2 + 0.8 * np.eye(traits),
    )
    return jp.thurstonian.simulate(design, 1, correlation=correlation, likert=likert).model


def _test_of_fit(blocks: int, size: int, format: str, people: int) -> dict[str, object]:
    truth = _true_model(blocks, size)
    # In the wrong model, two items of the first block have each other's traits.
    wrong = truth.design
    wrong.loc[[0, 1], "trait"] = wrong.loc[[1, 0], "trait"].to_numpy()

    def fits(design: pd.DataFrame, count: int) -> list[jp.thurstonian.Model]:
        samples = (jp.thurstonian.simulate(truth, people, format, seed=n) for n in range(count))
        return [jp.thurstonian.fit(x.responses, design, format, starts=1) for x in samples]

    right = fits(truth.design, _TESTS)
    p, df = np.array([fit.p_value for fit in right]), right[0].df_adjusted
    plain = stats.chi2.sf([fit.chi_square for fit in right], df)
    row = {
        "design": f"{blocks} blocks of {size}, {format}",
        "people": f"{people:,}",
        "df": f"{df:,}",
        "rejected": f"{np.mean(p < 0.05):.1%}",
        "p by quarters": _quarters(p),
        "Kolmogorov's p": f"{stats.kstest(p, 'uniform').pvalue:.2f}",
        "rejected by `chi_square`": f"{np.mean(plain < 0.05):.1%}",
        "wrong model rejected": f"{np.mean([fit.p_value < 0.05 for fit in fits(wrong, 20)]):.0%}",
    }
    print(row, flush=True)
    return row


def _quarters(p: np.ndarray) -> str:
    return " ".join(f"{share:.0%}" for share in np.histogram(p, 4, (0, 1))[0] / len(p))


def _groups(blocks: int, size: int, people: tuple[int, int], likert: int | None) -> dict[str, str]:
    truth = _true_model(blocks, size, likert)
    mean, sd = np.resize([0.5, -0.3, 0], _TRAITS), np.resize([1, 1.2, 0.8], _TRAITS)
    shifted = truth.items
    shifted.loc[0, "mean"] += 0.6
    biased = jp.thurstonian.from_parameters(shifted, None, truth.correlation)

    def fit(seed: int, other: jp.thurstonian.Model) -> jp.thurstonian.Model:
        one = jp.thurstonian.simulate(truth, people[0], seed=2 * seed)
        two = jp.thurstonian.simulate(other, people[1], seed=2 * seed + 1, mean=mean, sd=sd)
        responses = pd.concat([one.responses, two.responses], ignore_index=True)
        ratings = likert and pd.concat([one.likert, two.likert], ignore_index=True)
        options = {"groups": np.repeat(["a", "b"], people), "reference": "a", "likert": ratings}
        return jp.thurstonian.fit(responses, truth.design, starts=1, **options)

    fits = [fit(seed, truth) for seed in range(_GROUP_SAMPLES)]
    found = pd.concat(fit.populations[_TRAITS:] for fit in fits)
    tests = pd.concat(fit.invariance for fit in fits)
    row = {
        "design": f"{blocks} blocks of {size}" + ", rated too" * bool(likert),
        "people": "{:,} and {:,}".format(*people),
        "means covered": _covered(found, "mean", mean),
        "SDs covered": _covered(found, "sd", sd),
        "model rejected": f"{np.mean([fit.p_value < 0.05 for fit in fits]):.1%}",
        "tests with p < 0.05": f"{np.mean(tests['p'] < 0.05):.1%}",
        "any flag": f"{np.mean([fit.invariance['flag'].ne('').any() for fit in fits]):.1%}",
    }
    if likert:
        rated = pd.concat(fit.likert for fit in fits)
        names = ("loading", "residual_correlation", "threshold_1")
        row["Likert covered"] = " ".join(_covered(rated, x, truth.likert[x]) for x in names)
    else:
        flags = np.array([fit(seed, biased).invariance["flag"] != "" for seed in range(50)])
        row["biased block flagged"] = f"{flags[:, 0].mean():.0%}"
        row["another flagged"] = f"{flags[:, 1:].any(axis=1).mean():.0%}"
    print(row, flush=True)
    return row


def _covered(found: pd.DataFrame, column: str, true: np.ndarray) -> str:
    errors = found[column] - np.resize(true, len(found))
    return f"{np.mean(errors.abs() < 1.96 * found[f'se_{column}']):.1%}"


def main() -> None:
    warnings.simplefilter("ignore", jp.DataWarning)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    groups = f"""
## Groups and Likert items

{_GROUP_SAMPLES} samples of two groups, which differ by up to 0.5 in their means and by up to a
fifth in their SDs, and answer most/least.
The first columns give how many 95% intervals cover the truth, and
how often the tests reject a true model. "Likert covered" is for the loadings, the residual
correlations and the first thresholds. In 50 further samples, one statement's utility is higher by
0.6 in the second group.

{harness.table([_groups(*case) for case in _GROUP_CASES])}
"""
    tests = f"""
## The test of fit

{_TESTS} samples from each true model, tested at 5%, so a rate's own standard error is
{(0.05 * 0.95 / _TESTS) ** 0.5:.1%}. Even p-values put 25% in each quarter of their range.
The next column tests `chi_square` itself on `df_adjusted`, as the paper does.
The wrong model swaps the traits of two statements, and was fitted to 20 samples.

{harness.table([_test_of_fit(*case) for case in _FIT_CASES])}
"""
    recovery = f"""
## Recovery of the parameters

{_REPLICATIONS} samples of {_PEOPLE:,} people on {_TRAITS} traits. Each cell gives the relative bias
(the slope of the estimates on the true values, less 1) with its standard error; then how many of
the 95% intervals cover the truth. The last row fits the answered pairs as they stand, which jaxpsy
doesn't offer.

{harness.table([_recovery(*case) for case in _CASES])}
"""
    harness.publish(
        "thurstonian_accuracy", "Accuracy of Thurstonian IRT", [recovery, tests, groups]
    )


if __name__ == "__main__":
    main()
