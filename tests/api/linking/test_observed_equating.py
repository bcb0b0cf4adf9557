"""Equating without IRT, against R's equate, closed forms and resampling."""

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")


@pytest.fixture(scope="module")
def act(data):
    return pd.read_csv(data / "act_maths_counts.csv")


@pytest.fixture(scope="module")
def anchored(data):
    scores = pd.read_csv(data / "kb_anchor_scores.csv")
    new, old = (scores[scores.form == form] for form in "xy")
    return {"new": new.total, "old": old.total, "anchor": (new.anchor, old.anchor), "top": 36}


def groups(seed, people=2000):
    """Totals of 30 items, and scores on their first ten. The new form is the harder."""
    rng = np.random.default_rng(seed)
    theta = rng.normal([[0.2], [0.0]], size=(2, people))[..., None]
    b = np.tile(np.linspace(-1, 1, 10), 3) + np.outer([0.5, 0], np.arange(30) >= 10)
    right = rng.logistic(size=(2, people, 30)) < theta - b[:, None]
    return right.sum(axis=2), right[..., :10].sum(axis=2)


@pytest.mark.parametrize("method", ["mean", "linear", "equipercentile"])
def test_random_groups_match_r(act, reference, method):
    found = jp.equate(act.score.repeat(act.x), act.score.repeat(act.y), method, top=40)
    np.testing.assert_allclose(
        found.equated, reference("observed_equating")["random"][method], atol=1e-4
    )


def test_errors_and_smoothing_match_r(act, reference):
    theirs = reference("observed_equating")["random"]
    plain, smoothed = (
        jp.equate(act.score, act.score, counts=(act.x, act.y), smooth=degree)
        for degree in (None, 6)
    )
    enough = act.x >= 50
    np.testing.assert_allclose(plain.se[enough], np.array(theirs["equipercentile_se"])[enough], 0.1)
    np.testing.assert_allclose(smoothed["equated"], theirs["smoothed_6"], atol=1e-3)
    assert smoothed.se[enough].mean() < plain.se[enough].mean()


@pytest.mark.parametrize("method", ["tucker", "levine", "chained_linear", "frequency", "chained"])
def test_anchor_designs_match_r(anchored, reference, method):
    found = jp.equate(method=method, **anchored)
    np.testing.assert_allclose(
        found.equated, reference("observed_equating")["anchor"][method], atol=1e-4
    )


def test_a_mean_s_error_is_the_textbook_one():
    (new, old), _ = groups(0)
    expected = np.sqrt((new.var() + old.var()) / len(new))
    np.testing.assert_allclose(jp.equate(new, old, "mean", top=30).se, expected)


@pytest.mark.parametrize(
    ("method", "options"), [("levine", {"weight": 0.5}), ("frequency", {"smooth": 3})]
)
def test_errors_are_the_spread_over_samples(method, options):
    samples = [groups(seed) for seed in range(60)]
    fits = [jp.equate(*totals, method, anchor=on, top=30, **options) for totals, on in samples]
    middle = slice(8, 23)
    spread = np.std([fit.equated[middle] for fit in fits], axis=0, ddof=1)
    assert np.mean([fit.se[middle] for fit in fits]) == pytest.approx(spread.mean(), rel=0.2)


@pytest.mark.parametrize("method", ["tucker", "levine"])
def test_exchanging_the_forms_and_the_weights_inverts_the_line(method):
    (new, old), anchors = groups(1)
    options = {"method": method, "top": 30, "internal": False}
    there = jp.equate(new, old, anchor=anchors, weight=0.3, **options).equated
    back = jp.equate(old, new, anchor=anchors[::-1], weight=0.7, **options).equated
    np.testing.assert_allclose(back[0] + (back[1] - back[0]) * there, np.arange(31), atol=1e-9)


def test_levine_with_an_external_anchor_is_levine_with_it_added_in():
    """An internal anchor's effective length is the external one's plus 1."""
    totals, anchors = groups(2)
    shift = anchors[0].mean() - anchors[1].mean()
    inside = jp.equate(*totals, "levine", anchor=anchors, top=30).equated
    outside = jp.equate(*totals - anchors, "levine", anchor=anchors, top=30, internal=False).equated
    at_mean = [
        np.interp(x.mean(), range(31), y)
        for x, y in ((totals[0], inside), (totals[0] - anchors[0], outside))
    ]
    assert at_mean[0] - at_mean[1] == pytest.approx(anchors[1].mean() + shift)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"top": 3}, "value 4 in row 3 is above 3"),
        ({"new": [1, 2.5, 4]}, "value 2.5 in row 2 is not a whole number"),
        ({"old": [1, None, 2]}, "row 2 is missing"),
        (
            {"method": "tucker", "anchor": ([1, 3, 2], [0, 1, 1])},
            "3 in row 2 is above the person's",
        ),
        ({"method": "tucker", "anchor": ([1, 1], [0, 1, 1])}, "3 totals, but 2 anchor scores"),
        ({"method": "chained"}, "needs both groups' anchor"),
        ({"anchor": ([1, 1, 2], [0, 1, 1])}, "would ignore anchor"),
        ({"method": "linear", "smooth": 2}, "smooth= .* has no effect"),
        ({"weight": 0.5}, "weight= .* has no effect"),
        ({"smooth": 3}, "has 3 totals only"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.equate(**{"new": [1, 2, 4], "old": [0, 2, 3]} | options)


def test_the_command_gives_the_same_table(cli, tmp_path):
    totals, anchors = groups(3)
    paths = [tmp_path / name for name in ("new.csv", "old.csv", "table.csv", "plot.png")]
    for path, total, anchor in zip(paths, totals, anchors, strict=False):
        pd.DataFrame({"raw": total, "common": anchor}).to_csv(path, index=False)
    flags = "--method", "chained", "--anchor", "common", "--top", 30
    assert cli("equate", *paths[:2], *flags, "-o", paths[2], "--plot", paths[3]).code == 0
    expected = jp.equate(*totals, "chained", anchor=anchors, top=30).to_frame()
    np.testing.assert_allclose(pd.read_csv(paths[2]), expected, atol=1e-6)
    assert paths[3].stat().st_size
