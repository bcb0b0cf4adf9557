"""Whether a survey's intervals cover, and whether plausible values undo the shrinking of scores."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.stats import t as student

import jaxpsy as jp
from benchmarks.harness import publish, table

SCHOOLS, PUPILS, ITEMS, SAMPLES = 120, 15, 12, 700
A, B = np.resize([1.0, 1.4, 1.8], ITEMS), np.linspace(-1.5, 1.5, ITEMS)
BANK = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": A[k], "b": B[k]}) for k in range(ITEMS)])
COEF, FORMULA = np.array([0, 0.4, 0.3]), "~ x + urban"
DESIGN = {"sampling_weights": "w", "cluster": "school", "strata": "zone"}

METHOD = f"""
Each of {SAMPLES} samples has {SCHOOLS} schools of {PUPILS} pupils, in strata of two schools, who
answer {ITEMS} 2PL items. Ability follows a pupil's predictor and a school's, with a residual
variance of 1, a quarter of which lies between schools. Abler pupils are likelier to be drawn, and
their weights undo that. An interval of `latent_regression` is that of `to_frame()`. One of
`calibrate` is the estimate plus or minus Student's quantile on {SCHOOLS // 2} degrees of freedom,
the schools less the strata, times the standard error. The replicates run on 250 samples.
"""
VALUES = """
## Plausible values

In each of 100 simple random samples of the same size, ten plausible values a person are regressed
by `jp.ols` and pooled. The table has the mean estimates.
"""


def answered(theta: np.ndarray, rng: np.random.Generator, **columns: np.ndarray) -> pd.DataFrame:
    right = rng.logistic(size=(len(theta), ITEMS)) < A * (theta[:, None] - B)
    return pd.DataFrame(right.astype(int), columns=BANK.names).assign(**columns)


def sampled(rng: np.random.Generator) -> pd.DataFrame:
    school = np.arange(SCHOOLS).repeat(PUPILS)
    x, urban = rng.normal(size=len(school)), rng.integers(2, size=SCHOOLS)[school]
    # Drawing in proportion to exp(0.3 own) moves a normal's mean by 0.3 of its variance.
    own = rng.normal(0.3 * 0.75, 0.75**0.5, len(school))
    theta = COEF[1] * x + COEF[2] * urban + rng.normal(0, 0.5, SCHOOLS)[school] + own
    design = {"w": np.exp(-0.3 * own), "school": school, "zone": school // 2}
    return answered(theta, rng, x=x, urban=urban, **design)


def replicates(frame: pd.DataFrame) -> dict[str, jp.Replicates]:
    school, weights = frame[["school"]].to_numpy(), frame[["w"]].to_numpy()
    sign = 2 * (school % 2) - 1
    halves = sign * hadamard(64)[frame["zone"] + 1]
    return {
        "JK1": jp.Replicates(weights * (school != np.arange(SCHOOLS)), "jk1"),
        "JK2": jp.Replicates(
            weights * (1 + sign * (school // 2 == np.arange(SCHOOLS // 2))), "jk2"
        ),
        "BRR": jp.Replicates(weights * (1 + halves), "brr"),
        "Fay's 0.5": jp.Replicates(weights * (1 + halves / 2), "brr", fay=0.5),
    }


def holds(fit: jp.LatentRegression | jp.Pooled) -> np.ndarray:
    found = fit.to_frame()
    return ((found["lower"] < COEF) & (found["upper"] > COEF)).to_numpy()


def intervals(seed: int) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    frame, reach = sampled(np.random.default_rng(seed)), student.isf(0.025, SCHOOLS // 2)
    designs = {"sandwich": DESIGN, "weights, without the clusters": {"sampling_weights": "w"}}
    if seed < 250:
        for name, own in replicates(frame).items():
            designs[name] = {"sampling_weights": "w", "replicate_weights": own}
    for name, design in designs.items():
        fit = jp.latent_regression(FORMULA, BANK, frame, **design)
        yield ("`latent_regression`: coefficients", name), holds(fit)
    fit = jp.calibrate(frame, items=BANK.names, groups="urban", regress="~ x", **DESIGN)
    items, urban = fit.to_frame(), fit.populations.iloc[1]
    errors = {
        "slopes": (items["a"] - A) / items["se_a"],
        "difficulties": (items["b"] - B) / items["se_b"],
        "a group's mean and sd, and a coefficient": np.array(
            [
                (urban["mean"] - COEF[2]) / urban["se_mean"],
                (urban["sd"] - 1) / urban["se_sd"],
                (fit.coef["x"] - COEF[1]) / fit.coef_se["x"],
            ]
        ),
    }
    for name, z in errors.items():
        yield (f"`calibrate`: {name}", "sandwich"), np.abs(z) < reach


def coverage() -> str:
    held = defaultdict(list)
    for seed in range(SAMPLES):
        for key, own in intervals(seed):
            held[key].extend(own)
    return table(
        [
            {"of": of, "errors": by, "intervals": f"{len(own):,}", "covered": f"{np.mean(own):.1%}"}
            for (of, by), own in held.items()
        ]
    )


def shrinking() -> str:
    found, held = defaultdict(list), defaultdict(list)
    for seed in range(100):
        rng = np.random.default_rng([1, seed])
        x, urban = rng.normal(size=SCHOOLS * PUPILS), rng.integers(2, size=SCHOOLS * PUPILS)
        frame = answered(rng.normal(COEF[1] * x + COEF[2] * urban), rng, x=x, urban=urban)
        draws = jp.latent_regression(FORMULA, BANK, frame).plausible_values(10, seed).T
        fits = {
            name: [jp.ols("y" + FORMULA, frame.assign(y=y)) for y in outcomes]
            for name, outcomes in {
                "plausible values": draws,
                "EAP scores": [jp.score(BANK, frame).theta],
            }.items()
        }
        for name, own in fits.items():
            fit = jp.pool(own) if len(own) > 1 else own[0]
            found[name].append([*fit.coef[1:], np.mean([one.residual_sd**2 for one in own])])
            held[name].extend(holds(fit))
    rows = [
        {
            "": "the truth",
            "pupil's slope": "0.400",
            "school's slope": "0.300",
            "residual variance": "1.000",
        }
    ]
    for name, own in found.items():
        means = (f"{value:.3f}" for value in np.mean(own, axis=0))
        rows.append(
            dict(zip(rows[0], [name, *means], strict=True))
            | {"covered": f"{np.mean(held[name]):.1%}"}
        )
    return table(rows)


def main() -> None:
    warnings.simplefilter("ignore")
    values = shrinking()
    publish("surveys_coverage", "Coverage in surveys", [METHOD, coverage(), VALUES, values])


if __name__ == "__main__":
    main()
