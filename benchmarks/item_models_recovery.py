"""Whether more item models recover their parameters, and whether their intervals cover."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxpsy as jp
from benchmarks.harness import publish, table

NAMES = [f"q{k}" for k in range(12)]
PASSAGES = {f"p{k}": NAMES[4 * k : 4 * k + 4] for k in range(3)}

METHOD = """
Each model is fitted to many samples from one known bank. An interval is the estimate plus or minus
1.96 standard errors, and a row pools every parameter of its kind. *Bias* is their mean error, and
*se over spread* is the root mean square of the standard errors over that of the errors, which
should be 1. The 4PL has its default priors and 20 items, with bounds that are drawn from those
priors for each sample. The rest have twelve items, of four categories where they can.
"""


class Case(NamedTuple):
    bank: Any  # from a random generator
    options: dict[str, Any]
    people: int = 2000
    samples: int = 100


def one_trait(model: str, items: int = 12) -> Any:
    def bank(sample: np.random.Generator) -> jp.Bank:
        rng, steps, found = np.random.default_rng(0), np.arange(1, 4), []
        for k in range(items):
            a, b, noise = rng.uniform(1, 2), rng.uniform(-1, 1), rng.normal(0, 0.3, (2, 3))
            own = {"a": 1.0} | {
                f"b{n}": b + n - 2 + noise[0, n - 1] * (model == "PCM") for n in steps
            }
            if model == "NRM":
                own = {f"a{n}": a * n / 3 + noise[0, n - 1] for n in steps}
                own |= {f"d{n}": noise[1, n - 1] for n in steps}
            elif model == "4PL":
                c, u = 1 / (1 + np.exp(-sample.normal([-1.4, 2.9], [0.5, 0.7])))
                own = {"a": a + 0.5, "b": b, "c": c, "u": u}
            elif model == "3PL":
                own = {"a": 1.5 if k < 6 else a, "b": b, "c": 0.2}
            found.append(jp.Item(f"q{k}", model, own))
        return jp.Bank(found, jp.Population(sd=1.2 if model in ("PCM", "RSM") else 1))

    return bank


def several_slopes(kind: str) -> Any:
    rng, items = np.random.default_rng(0), []
    for k, name in enumerate(NAMES):
        a, other, b = rng.uniform(1.2, 1.8), rng.uniform(0.8, 1.3), rng.uniform(-1, 1)
        if kind == "testlets":
            own, loadings = {"a": a, "b": b}, {"general": 1, f"p{k // 4}": 1}
        elif kind == "bifactor":
            own, loadings = {"a": 1, "b": b}, {"general": a, f"p{k // 4}": other}
        else:
            own, loadings = {"a": 1, "b": b}, {"x": a, "y": other}
            if not 4 <= k < 8:
                items.append(jp.Item(name, "2PL", {"a": a, "b": b}, dimension="xy"[k > 7]))
                continue
        items.append(jp.Item(name, "2PL", own, loadings=loadings))
    population = {
        "testlets": jp.Population(np.zeros(4), sd=[1, 0.6, 0.8, 1]),
        "bifactor": jp.Population(np.zeros(4)),
        "crossed": jp.Population([0, 0], cov=[[1, 0.3], [0.3, 1]]),
    }
    return lambda _: jp.Bank(items, population[kind])


CASES = {
    **{model: Case(one_trait(model), {"model": model}) for model in ("PCM", "RSM", "NRM")},
    "4PL": Case(one_trait("4PL", 20), {"model": "4PL"}, 5000, 40),
    "3PL, held and tied": Case(
        one_trait("3PL"),
        {"model": "3PL", "hold": {n: {"c": 0.2} for n in NAMES}, "equal": {"a": [NAMES[:6]]}},
    ),
    "cross-loadings": Case(
        several_slopes("crossed"), {"dimensions": {"x": NAMES[:8], "y": NAMES[4:]}}, samples=60
    ),
    "bifactor": Case(several_slopes("bifactor"), {"bifactor": PASSAGES}, 4000, 60),
    "testlets": Case(several_slopes("testlets"), {"testlets": PASSAGES}, 4000, 60),
}


def values(item: jp.Item) -> dict[str, float]:
    return {**item.parameters, **{f"a_{trait}": own for trait, own in item.loadings.items()}}


def errors(fit: jp.Calibration, truth: jp.Bank) -> list[tuple[str, float, float]]:
    """For each estimate: its kind, its error and its standard error."""
    found = [
        (name[0], values(item)[name] - values(true)[name], se)
        for item, true in zip(fit.bank, truth, strict=True)
        for name, se in item.se.items()
    ]
    missed = fit.bank.population.cov - truth.population.cov
    for name, se in fit.population_se.items():
        at = fit.bank.traits.index(name.removeprefix("variance_")) if "_" in name else 0
        found.append(("variance", missed[at, at], se))
    if missed.shape == (2, 2):
        found.append(("correlation", missed[0, 1], np.asarray(fit.correlation_se)[0, 1]))
    return found


def rows_of(name: str, case: Case) -> list[dict[str, object]]:
    found, converged = [], 0
    for seed in range(case.samples):
        truth = case.bank(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore"):
            fit = jp.calibrate(jp.simulate(truth, case.people, seed=seed), **case.options)
        found += errors(fit, truth)
        converged += fit.converged and fit.bank.parameter_cov is not None
    rows: list[dict[str, object]] = []
    first = {"model": name, "people": f"{case.people:,}"}
    first["converged"] = f"{converged} of {case.samples}"
    for kind in dict.fromkeys(kind for kind, _, _ in found):
        error, se = np.array([pair for own, *pair in found if own == kind]).T
        figures = {
            "parameter": kind,
            "intervals": f"{len(se):,}",
            "bias": f"{error.mean():+.3f}",
            "se over spread": f"{np.linalg.norm(se) / np.linalg.norm(error):.2f}",
            "coverage": f"{np.mean(abs(error) < 1.96 * se):.1%}",
        }
        rows.append(({} if rows else first) | figures)
    print(table(rows), file=sys.stderr)
    return rows


def explored(factors: int) -> dict[str, object]:
    """One sample of 3,000 people, with five items a factor."""
    traits, rng = [f"F{k + 1}" for k in range(factors)], np.random.default_rng(factors)
    slopes = np.repeat(np.eye(factors), 5, axis=0) * rng.uniform(1.4, 2.2, (5 * factors, 1))
    items = [
        jp.Item(f"q{k}", "2PL", {"a": own.max(), "b": rng.uniform(-1, 1)}, dimension=traits[k // 5])
        for k, own in enumerate(slopes)
    ]
    correlation = 0.3 + 0.7 * np.eye(factors)
    answers = jp.simulate(jp.Bank(items, jp.Population(np.zeros(factors), cov=correlation)), 3000)
    found = jp.explore(answers, factors)
    order = found.loadings.groupby(np.arange(len(items)) // 5).mean().to_numpy().argmax(axis=1)
    error = found.loadings.to_numpy()[:, order] - slopes / np.hypot(1.702, slopes)
    between = found.correlation.to_numpy()[np.triu_indices(factors, 1)]
    row = {
        "factors": factors,
        "parallel analysis": jp.parallel_analysis(answers, shuffles=20).factors,
        "converged": "yes" if found.converged else "no",
        "root mean square error": f"{np.mean(error**2) ** 0.5:.3f}",
        "largest error": f"{abs(error).max():.3f}",
        "mean correlation": f"{between.mean():.2f}",
    }
    print(row, found.iterations, file=sys.stderr)
    return row


def main() -> None:
    rows = [row for name, case in CASES.items() for row in rows_of(name, case)]
    exploring = (
        "## Exploring\n\nEach row is one sample of 3,000 people, with five 2PL items for each "
        "factor, and factors that correlate 0.3. The errors are those of the standardised oblimin "
        f"loadings.\n\n{table([explored(factors) for factors in (2, 3, 4, 6)])}"
    )
    title = "Recovery and coverage of more item models"
    publish("item_models_recovery", title, [METHOD, table(rows), exploring])


if __name__ == "__main__":
    main()
