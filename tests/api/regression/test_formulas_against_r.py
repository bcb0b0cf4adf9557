"""Generated formulas, against what R's lm and lmer made of them (tests/samples/formulas).

The likelihoods are worked out here in NumPy from the formula's matrices, so that no formula
compiles anything.
"""

import json
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxpsy as jp
from jaxpsy.api.regression.formulas import model_data
from jaxpsy.api.regression.random_terms import has_random_terms, split_formula
from jaxpsy.api.regression.rank import require_full_rank

FOLDER = Path(__file__).parents[2] / "samples" / "formulas"
FITS = [json.loads(line) for line in (FOLDER / "fits.jsonl").read_text().splitlines()]
PUPILS = pd.read_csv(FOLDER / "pupils.csv")
ANOTHER_MODEL = ("fits another model", "fit a smaller model", "With ||", "R would drop them")


def profiled_loglik(x, y, cov):
    root = np.linalg.cholesky(cov)
    x, y = (linalg.solve_triangular(root, part, lower=True) for part in (x, y))
    squares = np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)
    return -len(y) / 2 * (1 + np.log(2 * np.pi * squares / len(y))) - np.log(np.diag(root)).sum()


def covariance_at(blocks, terms, model):
    """The rows' covariance at lmer's estimates; None if the random effects aren't lmer's."""
    cov, used = np.eye(len(model.x)), 0
    for term in terms:
        codes, z = term.learn(model.rows, model.notes)
        theirs = [np.array(block["cov"]) for block in blocks if block["group"] == term.name]
        if tuple(map(len, theirs)) != term.blocks:
            return None
        cov += (codes[:, None] == codes) * (z @ linalg.block_diag(*theirs) @ z.T)
        used += len(theirs)
    return cov if used == len(blocks) else None


def verdict(in_r):
    formula, terms = in_r["formula"], []
    try:
        if has_random_terms(formula):
            formula, terms = split_formula(formula, list(PUPILS))
        model = model_data(formula, PUPILS, extra=[name for t in terms for name in t.columns])
        require_full_rank(model)
    except jp.InputError as error:
        return "refused by both" if "refused" in in_r else f"refused: {error}"
    cov = covariance_at(in_r.get("blocks", []), terms, model)
    same = (
        cov is not None
        and model.x.shape[1] == in_r.get("rank")
        and abs(profiled_loglik(model.x, model.y, cov) - in_r["loglik"]) < 1e-6
    )
    warned = any(phrase in note for phrase in ANOTHER_MODEL for note in model.notes)
    if same:
        return "warns needlessly" if warned else "agrees"
    return "warns" if warned else "differs silently"


def test_each_formula_agrees_with_r_or_warns_or_is_refused():
    # Every warning is also among the model's notes.
    with warnings.catch_warnings(action="ignore", category=jp.DataWarning):
        verdicts = {fit["formula"]: verdict(fit) for fit in FITS}
    assert verdicts.pop("y ~ x + offset(z)").startswith("refused: Unknown function 'offset'")
    sound = ("agrees", "warns", "refused by both")
    assert {formula: found for formula, found in verdicts.items() if found not in sound} == {}
    assert Counter(verdicts.values())["agrees"] > 300


@pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning", "ignore:The fit is singular")
def test_lmm_finds_lmers_maximum():
    """Models of one grouping with up to two effects, which share their compiled code."""
    gaps = {}
    for in_r in FITS:
        blocks = in_r.get("blocks", [])
        effects = sum(len(block["cov"]) for block in blocks)
        if len({block["group"] for block in blocks}) == 1 and effects <= 2 and in_r["rank"] < 16:
            fit = jp.lmm(in_r["formula"], PUPILS, reml=False)
            if not any(phrase in note for phrase in ANOTHER_MODEL for note in fit.notes):
                gaps[in_r["formula"]] = fit.loglik - in_r["loglik"]
    assert len(gaps) > 25
    assert gaps == pytest.approx(dict.fromkeys(gaps, 0), abs=1e-4)
