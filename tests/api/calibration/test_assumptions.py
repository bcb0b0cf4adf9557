"""Reversed items, ties across traits, and the reliability of tests that differ by person."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import jaxpsy as jp
from jaxpsy.api.calibration.reliability import reliability
from jaxpsy.api.calibration.subsample import Subsample
from jaxpsy.core.irt.people import People
from jaxpsy.io.spool import Spool

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxpsy.DataWarning", "ignore::jaxpsy.ConvergenceWarning"
)

NAMES = [f"q{k}" for k in range(12)]
HALVES = {"x": NAMES[:6], "y": NAMES[6:]}


def ratings(people=500, seed=0):
    rng = np.random.default_rng(seed)
    latent = 1.6 * rng.normal(size=(people, 1)) + rng.logistic(size=(people, 12))
    return pd.DataFrame((latent[..., None] > [-1.5, 0, 1.5]).sum(axis=2), columns=NAMES)


def turned(answers, names):
    return answers.assign(**{name: answers[name].max() - answers[name] for name in names})


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("Rasch", {}),
        ("1PL", {}),
        ("PCM", {}),
        ("RSM", {}),
        ("2PL", {"priors": {"a": jp.LogNormal(0, 0.5)}}),
        ("2PL", {"equal": {"a": [NAMES]}}),
        ("2PL", {"fixed": jp.Bank([jp.Item(n, "2PL", {"a": 1.6, "b": 0}) for n in NAMES])}),
        ("Rasch", {"dimensions": HALVES}),
        ("2PL", {"bifactor": HALVES, "se": False, "max_iterations": 30}),
    ],
)
def test_reversed_items_are_flagged_under_every_model(model, options):
    answers = ratings() if model in ("PCM", "RSM") else ratings() // 2
    assert jp.calibrate(answers, model, **options).flags == {}
    with pytest.warns(jp.DataWarning, match=r"reversed.*: q1, q7\."):
        fit = jp.calibrate(turned(answers, ["q1", "q7"]), model, **options)
    assert set(fit.flags) == {"q1", "q7"}


@pytest.mark.parametrize("count", [5, 6])
def test_one_side_is_flagged_where_about_half_are_reversed(count):
    flagged = set(jp.calibrate(turned(ratings(), NAMES[:count]), "PCM").flags)
    assert flagged in (set(NAMES[:count]), set(NAMES[6:]))


def test_a_balanced_questionnaires_reversed_half_is_flagged(data):
    """Each of these items correlates above zero, or nearly, with the sum of the others."""
    anxious = "tense regretful upset worrying anxious nervous jittery high.strung worried rattled"
    flagged = set(jp.calibrate(data / "state_anxiety.csv", "PCM", se=False).flags)
    assert len(flagged) >= 8
    assert flagged <= set(anxious.split())


def test_codes_in_reverse_mend_a_reversed_item():
    fit = jp.calibrate(turned(ratings(), ["q1"]), "PCM", codes={"q1": [3, 2, 1, 0]})
    assert fit.flags == {}
    assert fit.loglik == pytest.approx(jp.calibrate(ratings(), "PCM").loglik)


@pytest.fixture(scope="module")
def adaptive():
    """Twelve of sixty Rasch items each, harder after a right answer and easier after a wrong."""
    rng, b = np.random.default_rng(0), np.linspace(-3, 3, 60)
    theta, guess = rng.normal(0, 1.5, 1500), rng.normal(0, 0.5, 1500)
    answers, rows = np.full((1500, 60), np.nan), np.arange(1500)
    for step in range(12):
        item = np.where(np.isnan(answers), abs(b - guess[:, None]), np.inf).argmin(axis=1)
        answers[rows, item] = rng.logistic(size=1500) < theta - b[item]
        guess += (answers[rows, item] - 0.5) * 4 / (step + 2)
    return answers, theta


def test_an_adaptive_test_has_no_reversed_items_and_its_own_reliability(adaptive):
    answers, theta = adaptive
    fit = jp.calibrate(answers, "Rasch", se=False)
    assert "reversed" not in fit.flags.values()
    squared = np.corrcoef(jp.score(fit, answers).theta, theta)[0, 1] ** 2
    assert fit.reliability == pytest.approx(squared, abs=0.02)
    assert fit.bank.marginal_reliability() > squared + 0.05


def test_the_reliability_of_two_forms_is_the_mean_of_theirs():
    forms = NAMES[:4], NAMES[2:]
    answers = ratings() // 2
    both = pd.concat([answers[form].assign(n=n) for form, n in zip(forms, (1, 3), strict=True)])
    fit = jp.calibrate(both, weights="n")
    each = [fit.bank.select(form).marginal_reliability() for form in forms]
    assert fit.reliability == pytest.approx(np.average(each, weights=(1, 3)), abs=0.003)
    assert f"{fit.reliability:.3f}" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).reliability == fit.reliability


def test_the_reliability_with_groups_is_of_the_references_form():
    answers = ratings() // 2
    both = pd.concat([answers.assign(g="long"), answers[NAMES[:4]].assign(g="short")])
    fit = jp.calibrate(both, groups="g", reference="short")
    assert fit.reliability == pytest.approx(fit.bank.select(NAMES[:4]).marginal_reliability(), 1e-6)


@pytest.mark.parametrize("traits", ["dimensions", "bifactor"])
def test_items_that_few_took_add_little_to_any_traits_reliability(traits):
    answers = (ratings() // 2).astype(float)
    rare = ["q0", "q1", "q2"]
    answers.loc[50:, rare] = np.nan
    fit = jp.calibrate(answers, se=False, max_iterations=30, **{traits: HALVES})
    whole = reliability(fit.bank, None)
    rest = reliability(fit.bank.select(NAMES[3:]), None)
    assert (whole - rest).max() > 0.03
    assert dict(fit.reliability) == pytest.approx(dict(0.1 * whole + 0.9 * rest), abs=0.01)


def test_a_sample_is_spread_over_the_rows_and_alike_in_every_storage():
    rows = np.arange(8000)
    answers = np.where(rows[:, None] % 8 == np.arange(8), rows[:, None] // 4000, -1).astype(np.int8)
    stored = answers, Spool([answers]), csr_array(answers + 1)
    first, *others = (Subsample.of(People(values), 1000) for values in stored)
    assert np.bincount(first.item).min() > 90
    assert first.category.mean() == 0.5
    for other in others:
        np.testing.assert_equal(tuple(other), tuple(first))


def test_ties_across_traits_warn_and_the_remedy_finds_the_growth():
    rng = np.random.default_rng(0)
    theta = rng.multivariate_normal([0, 0.5], [[1, 0.8], [0.8, 1]], 800).repeat(6, axis=1)
    wide = pd.DataFrame(1 * (rng.logistic(size=(800, 12)) < 1.5 * theta), columns=NAMES)
    pairs = list(zip(*HALVES.values(), strict=True))
    with pytest.warns(jp.DataWarning, match="the means of x, y are held at 0. .* groups="):
        jp.calibrate(wide, dimensions=HALVES, equal={"b": pairs}, se=False)
    assert not jp.calibrate(wide, dimensions=HALVES, equal={"b": [NAMES[:2]]}, se=False).notes
    stacked = pd.concat(
        wide[own].set_axis(NAMES[:6], axis=1).assign(occasion=name, pupil=range(800))
        for name, own in HALVES.items()
    )
    later = jp.calibrate(stacked, groups="occasion", cluster="pupil").populations.iloc[1]
    assert later["mean"] == pytest.approx(0.5, abs=0.1)
