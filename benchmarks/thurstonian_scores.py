"""Forced-choice scores against simulated truth: python -m benchmarks.thurstonian_scores."""

import warnings

import numpy as np
import pandas as pd

import jaxpsy as jp
from benchmarks import harness

_PEOPLE, _TRAITS, _STATEMENTS = 4000, 6, 60
_HEXACO = [harness.SHARED_DATA / f"hexaco_fc1{end}.csv" for end in ("", "_design", "_likert")]


def _cover(scores: jp.thurstonian.Scores, truth: np.ndarray, se: np.ndarray | None = None) -> str:
    inside = np.abs(scores.theta - truth) < 1.96 * (scores.se if se is None else se)
    return f"{inside.mean():.1%}"


def _real_reliability(scores: jp.thurstonian.Scores, truth: np.ndarray) -> np.ndarray:
    return np.diag(np.corrcoef(scores.theta.T, truth.T), truth.shape[1]) ** 2


def _cell(scores: jp.thurstonian.Scores, truth: np.ndarray) -> str:
    assert set(scores.status) == {"ok"}
    real = _real_reliability(scores, truth).mean()
    return f"{_cover(scores, truth)}; {scores.reliability.mean():.3f} ({real:.3f})"


def _answers(
    model: jp.thurstonian.Model, kind: str, seed: int
) -> tuple[pd.DataFrame, str, np.ndarray]:
    format = "most-least" if kind.startswith("most") else "ranks"
    truth = jp.thurstonian.simulate(model, _PEOPLE, format, seed=seed)
    responses = truth.responses
    if kind == "most only":
        responses = responses.assign(**dict.fromkeys(responses.filter(like="_least"), np.nan))
    if kind == "ranks with gaps":
        responses = responses.mask(np.random.default_rng(seed).random(responses.shape) < 0.2)
    return responses, format, truth.theta


def _by_size() -> str:
    rows = []
    for size in range(2, 7):
        random = np.random.default_rng(size)
        design = jp.thurstonian.make_design(_TRAITS, _STATEMENTS // size, size)
        loadings, means = random.uniform([[0.55], [-0.5]], [[0.85], [0.5]], (2, _STATEMENTS))
        items = design.assign(loading=loadings * design["keyed"], uniqueness=1 - loadings**2)
        correlation = 0.2 + 0.8 * np.eye(_TRAITS)
        model = jp.thurstonian.from_parameters(items.assign(mean=means), None, correlation)
        kinds = ["ranks"] + ["most only"] * (size > 2) + ["most/least"] * (size > 3)
        for kind in kinds + ["ranks with gaps"] * (size == 4):
            responses, format, truth = _answers(model, kind, 10 * size + len(kind))
            default, *exact = (
                model.score(responses, format, method=name) for name in ("pairwise", "MAP", "EAP")
            )
            rows.append(
                {
                    "block": size,
                    "answers": kind,
                    "default": _cell(default, truth),
                    "`pairwise_se`": _cover(default, truth, default.pairwise_se),
                    **{scores.method: _cell(scores, truth) for scores in exact},
                }
            )
            print(rows[-1], flush=True)
    return f"""
## Coverage and reliability

Each row has {_PEOPLE:,} people drawn from a model of {_STATEMENTS} statements on {_TRAITS} traits,
scored with its true parameters. Standardised loadings run from 0.55 to 0.85, and the traits
correlate 0.2. A cell gives how many of the 95% intervals cover the truth; then `reliability`, and
in brackets the squared correlation of the scores with the truth, each averaged over the traits.
The formats `ranks`, `order` and `pairs` hold the same answers. With gaps, a fifth of the cells are
blank.

{harness.table(rows)}
"""


def _kinds_of_error(model: jp.thurstonian.Model) -> str:
    truth = jp.thurstonian.simulate(model, 10_000)
    scores = model.score(truth.responses)
    errors = {"real error": scores.theta - truth.theta}
    errors |= {
        f"`{name}`": getattr(scores, name) for name in ("se", "pairwise_se", "directional_se")
    }
    columns = {name: np.sqrt(np.mean(x**2, axis=0)) for name, x in errors.items()} | {
        "real reliability": _real_reliability(scores, truth.theta),
        "`reliability`": scores.reliability,
        "`directional_reliability`": scores.directional_reliability,
    }
    return f"""
## The three kinds of standard error

The default scores of 10,000 people simulated from the model of 20 HEXACO triplets (`hexaco_fc1`,
from R's autoFC). Errors are root mean squares.

{_by_trait(columns)}
"""


def _likert(blocks: jp.thurstonian.Model) -> str:
    responses, design, ratings = _HEXACO
    joint = jp.thurstonian.fit(responses, design, likert=ratings, se=False)
    blank = pd.read_csv(responses) * np.nan
    columns = {
        "blocks, fitted alone": blocks.score(responses, method="EAP"),
        "blocks, fitted jointly": joint.score(responses, method="EAP"),
        "ratings": joint.score(blank, method="EAP", likert=ratings),
        "both": joint.score(responses, method="EAP", likert=ratings),
    }
    table = {name: scores.reliability for name, scores in columns.items()}
    means = {name: f"{values.mean():.2f}" for name, values in table.items()}
    truth = jp.thurstonian.simulate(joint, _PEOPLE)
    check = joint.score(truth.responses, method="EAP", likert=truth.likert)
    assert joint.likert is not None
    return f"""
## Likert items

The same {joint.n_people} people also rated the 60 statements of those triplets. The table gives the
reliability of their EAP scores. Adding the ratings raises its mean from
**{means["blocks, fitted alone"]} to {means["both"]}**; the ratings alone reach {means["ratings"]}.
The median residual correlation of a statement's two forms is
{joint.likert["residual_correlation"].median():.2f}.

{_by_trait(table)}

For {_PEOPLE:,} people simulated from the joint model, the coverage and the reliability are
{_cell(check, truth.theta)}, in the form of the first table.
"""


def _by_trait(columns: dict[str, object]) -> str:
    table = pd.DataFrame(columns).map("{:.2f}".format).reset_index(names="trait")
    return harness.table(table.to_dict("records"))


def main() -> None:
    warnings.simplefilter("ignore", jp.DataWarning)
    warnings.filterwarnings("ignore", "The residual correlation")
    model = jp.thurstonian.fit(*_HEXACO[:2], se=False)
    real = [_kinds_of_error(model), _likert(model)]
    print(*real, flush=True)
    harness.publish("thurstonian_scores", "Accuracy of forced-choice scores", [_by_size(), *real])


if __name__ == "__main__":
    main()
