"""Codes that could be read in two ways are matched by their values, refused or warned of."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import jaxpsy as jp
from jaxpsy import Bank, DataWarning, InputError, Item
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.responses import Coding, responses_for_bank, responses_for_calibration

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

FROM_ZERO = {name: Coding((0, 1, 2, 3, 4)) for name in ("item1", "item2")}


def ratings(top, people=600, seed=0, shift=0.0):
    """Six graded items coded from 1, of which two are reverse-worded."""
    random = np.random.default_rng(seed)
    theta = random.normal(shift, size=(people, 1, 1)) * np.array([1, 1, 1, 1, -1, -1])[:, None]
    chances = expit(1.6 * (theta - np.linspace(-1.8, 1.8, top - 1)))
    return 1 + (random.random((people, 6, 1)) < chances).sum(-1)


def coded(data, known=None, **options):
    return responses_for_calibration(
        data, known=known or {}, binary=lambda _: False, notes=Notes(), **options
    )


@pytest.mark.parametrize(
    ("top", "codes"), [(5, [7]), (5, [7, 9]), (5, [7, 8, 9]), (6, [7, 8, 9]), (7, [8, 9]), (8, [9])]
)
def test_survey_codes_beside_a_rating_scale(top, codes):
    answers, random = ratings(top), np.random.default_rng(1)
    unanswered = random.random(answers.shape) < 0.02 * len(codes)
    answers[unanswered] = random.choice(codes, unanswered.sum())
    with pytest.warns(DataWarning) as caught:
        coded(answers)
    assert any(f"missing={codes}" in str(warning.message) for warning in caught)
    assert (coded(answers, missing=codes).values[unanswered] == -1).all()


@pytest.mark.parametrize("top", [7, 9])
def test_a_true_long_scale_is_not_doubted(top):
    for seed in range(20):
        coded(ratings(top, seed=seed, shift=-seed / 30))


def test_answers_that_may_be_coded_from_one():
    answers = np.array([[1, 1], [2, 4], [3, 1]])
    with pytest.warns(DataWarning, match="no answer is 0.*lowest_code=1"):
        responses_for_bank(answers, FROM_ZERO, notes=Notes())
    with pytest.warns(DataWarning, match="no answer is 0"):
        coded(answers, known=FROM_ZERO)
    with pytest.warns(DataWarning, match="more than two categories"):
        mixed = FROM_ZERO | {"item3": Coding((0, 1))}
        responses_for_bank(np.array([[1, 1, 0], [1, 1, 1]]), mixed, notes=Notes())
    with pytest.raises(InputError, match="value 5.*lowest_code=1.*'codes'"):
        responses_for_bank(answers + 1, FROM_ZERO, notes=Notes())
    responses_for_bank(answers[0], FROM_ZERO, notes=(notes := Notes()))
    assert "lowest_code=1" in notes[-1]
    late_zero = np.r_[np.tile(answers, (200, 1)), [[0, 1]]]
    responses_for_bank(late_zero, FROM_ZERO, notes=(notes := Notes()))
    assert not notes


def test_lowest_code():
    table = pd.DataFrame({"item": ["p", "q"], "a": 2, "b1": [0, 0.5], "b2": [1, 2]})
    answers = np.array([[0, 1], [2, 1]])
    banks = [jp.read_bank(table, D=1, model="GRM", lowest_code=code) for code in (0, 1)]
    assert (jp.score(banks[0], answers).theta == jp.score(banks[1], answers + 1).theta).all()


def test_a_declared_code_that_nobody_chose_counts_as_its_neighbour():
    pilot = ratings(5)
    pilot[:, 0] = np.array([0, 2, 2, 2, 4, 4])[pilot[:, 0]]
    with pytest.warns(DataWarning, match="Nobody chose"):
        found = coded(pilot, codes=[1, 2, 3, 4, 5])
    codings, later = dict(zip(found.items, found.codings, strict=True)), pilot[:5].copy()
    later[:, 0] = [1, 2, 3, 4, 5]
    with pytest.warns(DataWarning, match="1 of item1 as 2, 3 of item1 as 2, 5 of item1 as 4"):
        values = responses_for_bank(later, codings, notes=Notes()).values
    assert values[:, 0].tolist() == [0, 0, 0, 1, 1]
    with pytest.raises(InputError, match="value 6"):
        responses_for_bank(later + 1, codings, notes=Notes())


@pytest.mark.parametrize("extension", [".json", ".csv"])
def test_declared_codes_are_saved(tmp_path, extension):
    item = Item("q", "2PL", {"a": 1, "b": 0}, codes=("no", "so so"), declared=("no", "so so", "ok"))
    Bank([item]).save(path := tmp_path / f"bank{extension}")
    assert jp.read_bank(path).items == (item,)


def test_ordered_categoricals_give_their_order(tmp_path):
    words, answers = ["never", "rarely", "often", "always"], ratings(4)
    frame = pd.DataFrame(np.array(words)[answers - 1]).add_prefix("q")
    ordered = frame.astype(pd.CategoricalDtype(words, ordered=True))
    ordered.to_parquet(tmp_path / "answers.parquet")
    enums = pl.from_pandas(frame).cast(pl.Enum(words))
    for data in (ordered, enums, tmp_path / "answers.parquet"):
        found = coded(data)
        assert (found.values == answers - 1).all()
        assert found.codings[0].codes == tuple(words)
    assert (coded(ordered, codes=words[::-1]).values == 4 - answers).all()
    with pytest.warns(DataWarning, match="Left out.*'band'"):
        coded(pd.DataFrame(answers).add_prefix("q").assign(band=ordered.q0))


def form(first, rest=(1, 2, 3, 4), **options):
    def item(name, codes, **options):
        steps = {f"b{k}": len(name) / 5 + k for k in range(1, len(codes))}
        return Item(name, "GRM", {"a": 1, **steps}, codes=codes, **options)

    return Bank([item("x", first, **options), *(item(name, rest) for name in ("yy", "zzz"))])


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (form((1, 2, 3)), form((2, 3, 4))),
        (form((0, 1, 2), (0, 1, 2, 3)), form((2, 3, 4))),
        (
            form((1, 2, 3), (0, 1, 2, 3), declared=(0, 1, 2, 3)),
            form((1, 2, 3), declared=(1, 2, 3, 4)),
        ),
        (form(("low", "mid", "high")), form(("mid", "high", "top"))),
        (form(("low", "mid", "high")), form(("high", "mid", "low"))),
    ],
    ids=range(5),
)
def test_anchors_with_unlike_categories_are_refused(new, old):
    with pytest.raises(InputError, match=r"x \(the codes.*exclude="):
        jp.link(new, old, "mean-mean")


def test_anchors_may_all_be_shifted():
    link = jp.link(form((0, 1, 2), (0, 1, 2, 3)), form((1, 2, 3)), "mean-mean")
    assert pytest.approx((1, 0), abs=1e-9) == (link.A, link.B)
    with pytest.warns(DataWarning, match="codes for x,"):
        jp.link(form((0, 1, 2, 3)), form((1, 2, 3, 4)), "mean-mean")
    with warnings.catch_warnings(action="ignore"):
        assert (
            len(jp.link(form((1, 2, 3), (0, 1, 2, 3)), form((1, 2, 3)), "mean-mean").anchors) == 3
        )


def test_a_bank_scores_a_declared_code_that_the_pilot_lacked():
    pilot = ratings(4)[:, :4]
    pilot[:, 0] = pilot[:, 0].clip(1, 3)
    with pytest.warns(DataWarning, match="Nobody chose"):
        bank = jp.calibrate(pilot, "GRM", codes=[1, 2, 3, 4], se=False).bank
    later = pilot.copy()
    later[pilot[:, 0] == 3, 0] = 4
    with pytest.warns(DataWarning, match="4 of item1 as 3"):
        assert (jp.score(bank, later).theta == jp.score(bank, pilot).theta).all()


@pytest.mark.parametrize(
    ("top", "code", "in_runs"),
    [(5, 0, False), (5, 0, True), (2, 0, False), (4, 5, True), (5, 6, False)],
)
def test_a_code_beside_a_scale_that_behaves_like_a_gap(top, code, in_runs):
    answers, random = ratings(top, shift=-1.0 * (top == 2)), np.random.default_rng(1)
    skipped = random.random(answers.shape) < 0.04
    if in_runs:
        skipped = (random.random((600, 1)) < 0.1) & (random.random(answers.shape) < 0.4)
    answers[skipped] = code
    with pytest.warns(DataWarning, match=rf"missing=\[{code}\]"):
        coded(answers)
    coded(answers, missing=code)
    coded(answers, codes=np.unique(answers))


def test_true_ends_are_not_doubted_though_some_people_favour_both():
    random = np.random.default_rng(0)
    for spread in (0, 0.5, 1):
        cuts = np.linspace(-2.4, 2.4, 4) * np.exp(spread * random.normal(size=(2000, 1, 1)))
        leaning = random.normal(size=(2000, 1)) * random.choice([-1, 1], 20)
        coded(((leaning + random.logistic(size=(2000, 20)))[..., None] > cuts).sum(-1))


def test_no_real_scale_is_doubted(data):
    for name in ("bfi", "anxiety", "timss", "hexaco_fc1", "hexaco_fc2_likert"):
        responses_for_calibration(
            data / f"{name}.csv", known={}, binary=lambda _: False, notes=(notes := Unheard())
        )
        assert not any("survey codes" in note or "the sum" in note for note in notes)


def test_a_label_that_says_no_answer(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame, path = pd.DataFrame(ratings(5)).add_prefix("v"), tmp_path / "poll.sav"

    def labelled(labels, names=frame):
        pyreadstat.write_sav(frame, path, variable_value_labels=dict.fromkeys(names, labels))
        return path

    coded(labelled({1: "Not at all", 2: "Missing my home", 3: "Not sure", 5: "Always"}))
    with pytest.warns(DataWarning, match=r"""5 \("Don’t know"\).*give missing=\[5\]"""):
        coded(labelled({1: "Never", 5: "Don’t know"}))
    coded(path, missing=5)
    with pytest.warns(DataWarning, match="of v0 include 1.*in SPSS.*from v1, v2"):
        coded(labelled({1: "1 = Not applicable"}, ["v0"]))
