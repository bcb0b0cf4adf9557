"""What an item's card says, how blanks and multiple marks are shown, and the Q3 map's names."""

import html
import re
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.calibration import marginal_likelihood
from jaxpsy.api.report.summaries import _classes
from jaxpsy.api.review import inner_calibration
from jaxpsy.api.review.marks import multiple_marks
from jaxpsy.plot import embedded, review
from tests.reviewed_tests import KEY, choices, in_groups, scored


def cards_of(page):
    """Each card's text, by its item."""
    articles = re.findall(r"<article.*?</article>", page.html, re.DOTALL)
    texts = [html.unescape(" ".join(re.sub("<.*?>", " ", one).split())) for one in articles]
    return {text.split()[0]: text for text in texts}


def marked():
    frame = choices()
    frame.loc[:29, "q3"] = None
    frame.loc[30:44, "q3"] = ["*", "AB", "A|C"] * 5
    frame.loc[599] = None
    return frame


def test_blanks_and_multiple_marks_have_rows_of_their_own():
    frame = marked()
    found = jp.item_analysis(frame, answer_key=KEY)
    own = found.choices.query("item == 'q3'").set_index("option")
    labels = frame["q3"][:599].replace(["*", "AB", "A|C"], "multiple marks").fillna("omitted")
    assert list(own.index) == [*"ABCD", "multiple marks", "omitted"]
    assert own["people"].to_dict() == labels.value_counts().to_dict()
    np.testing.assert_allclose(own["share"], own["people"] / [*[569] * 5, 599])
    rest = (frame == list(KEY)).drop(columns="q3").sum(axis=1)[:599]
    standard = (rest - rest[30:].mean()) / rest[30:].std(ddof=0)
    np.testing.assert_allclose(own["ability"], standard.groupby(labels).mean()[own.index])
    drawn = [text.get_text() for text in found.plot("q3", embedded.new_axes(embedded.SMALL)).texts]
    assert drawn == ["A", "B", "C (key)", "D", "multiple marks", "omitted"]
    assert list(found.choices.query("item == 'q1'")["option"]) == [*"ABCD"]
    as_written = found.options.query("item == 'q3'").set_index("option")["share"]
    assert as_written.to_dict() == pytest.approx(frame["q3"].value_counts(normalize=True).to_dict())


def test_missing_codes_are_omitted_unless_they_are_multiple_marks():
    frame = marked()
    frame.loc[:9, "q3"] = "BL"
    found = jp.item_analysis(frame, answer_key=KEY, missing=["*", "AB", "bl"])
    people = found.choices.query("item == 'q3'").set_index("option")["people"]
    assert people[4:].to_dict() == {"multiple marks": 15, "omitted": 30}
    options = found.options.query("item == 'q3'")
    assert list(options["option"]) == [*"ABCD", "A|C"] and options["people"].sum() == 559


@pytest.mark.parametrize(
    ("labels", "key", "several"),
    [
        ("A B C * ** AB A|C A,B,C AA BL", "A", "* ** AB A|C A,B,C"),
        ("1 2 3 12 1/2 1|2 *", "3", "1|2 *"),
        ("A B AB AC *", "AC", "*"),
        ("I II III IV V", "I", ""),
        ("ROME OSLO ROME|OSLO", "ROME", "ROME|OSLO"),
    ],
)
def test_what_counts_as_multiple_marks(labels, key, several):
    labels = labels.split()
    found = multiple_marks(labels, [key], set("ABC"))
    assert np.array(labels)[found].tolist() == several.split()


def test_every_card_has_its_answers_score_and_attributes():
    frame = marked().assign(q9=scored(600)[["q8", "q9", "q10"]].sum(axis=1) + 1, q10="A")
    item_map = pd.DataFrame({"item": list(frame), "key": [*"ABDDABCD", None, "A"]})
    item_map["model"] = ["2PL"] * 8 + ["GRM", "2PL"]
    item_map["<i>area"] = [f"<b>{name}</b>" for name in frame]
    item_map["words"] = [1200, None] * 5
    item_map["stem"] = "long " * 100
    with warnings.catch_warnings(action="ignore"):
        page = jp.review(frame, item_map=item_map[::-1])
    cards = cards_of(page)
    assert "q3" in page.flags and "q1" not in page.flags and page.flags["q10"] == ("set aside",)
    for name, key in item_map[["item", "key"]].dropna().to_numpy():
        given = frame[name].dropna()
        assert f"{len(given)} answers {(given == key).mean():.0%} right" in cards[name]
    assert f"600 answers mean score {frame['q9'].mean() - 1:.2f} out of 3" in cards["q9"]
    assert all(f"<i>area <b>{name}</b>" in cards[name] for name in frame)
    assert "<b>" not in page.html and "<i>area" not in page.html and "DIF class" not in page.html
    assert "words 1200 " in cards["q1"] and "words" not in cards["q2"]
    assert cards["q1"].count("long") == 40
    assert "multiple marks 15 3%" in cards["q3"] and "omitted 31 5%" in cards["q3"]


def test_a_card_has_the_worst_class_and_its_group():
    frame = in_groups({(1, 0): 0.45, (2, 0): 1.0, (1, 2): -1.0}, (700, 700, 700))
    cards = cards_of(jp.review(frame, groups="team"))
    assert "DIF class C (harder for C than for A)" in cards["q1"]
    assert "DIF class C (easier for B than for A)" in cards["q3"]
    table = jp.dif(frame, "team", method="mantel-haenszel").to_frame()
    for name, worst in table.groupby("item")["ets_class"].max().items():
        assert f"DIF class {worst} (" in cards[name]


def test_a_reversed_item_has_no_class():
    frame = in_groups({})
    with pytest.warns(jp.DataWarning, match="Abler people"):
        found = jp.dif(frame.assign(q1=1 - frame["q1"]), "team", method="mantel-haenszel")
    assert set(_classes(found)) == set(frame) - {"q1", "team"}


@pytest.mark.parametrize("count", [12, 41, 64, 65, 300])
def test_the_map_of_pairs_names_its_items_legibly(count):
    names = [f"item{k}" for k in range(count)]
    dependent = [names[k] for k in (-1, -2, 5, 6, 7, 5)]
    size = max(review.size_of_pairs(count), embedded.SQUARE.size)
    ax = review.pairs(
        np.zeros((count, count)), names, "Q3", embedded.new_axes(embedded.Layout(size)), dependent
    )
    ax.figure.draw_without_rendering()
    expected = names if count <= 64 else [*names[5:8], *names[-2:]]
    for labels, side in ((ax.get_xticklabels(), 0), (ax.get_yticklabels(), 1)):
        assert [label.get_text() for label in labels] == expected
        assert labels[0].get_fontsize() >= 7
        spans = sorted(tuple(one.get_window_extent().get_points()[:, side]) for one in labels)
        assert all(low[1] <= high[0] + 1 for low, high in pairwise(spans))
    if count > 64:  # each line ends at its item's own row
        assert [line.get_ydata()[1] for line in ax.lines[1::2]] == [5, 6, 7, count - 2, count - 1]


def test_advice_is_only_of_what_the_caller_can_do(monkeypatch):
    def stopped_early(*arguments, **options):
        return marginal_likelihood.calibrate(*arguments, **options, max_iterations=1)

    monkeypatch.setattr(inner_calibration, "calibrate", stopped_early)
    frame = in_groups({}, items=6)
    with pytest.warns(jp.ConvergenceWarning, match="didn't converge") as heard:
        found = jp.dif(frame, "team")
    assert [str(one.message) for one in heard] == list(found.notes)
    assert "max_iterations" not in found.notes[0] and "mantel-haenszel" in found.notes[0]
    with pytest.warns(jp.ConvergenceWarning, match="calibrate's max_iterations.*result to report"):
        page = jp.review(frame[["q1", "q2", "q3"]])
    assert "result to report" in page.notes[0]


def test_dif_gives_no_advice_on_the_population_s_shape():
    theta = np.random.default_rng(0).exponential(1.5, 4000) - 1.5
    frame = scored(theta=theta).assign(team=["A", "B"] * 2000)
    with pytest.warns(jp.DataWarning, match="plainly doesn't fit.*mantel-haenszel") as heard:
        jp.dif(frame, "team", model="Rasch", anchors=[f"q{k}" for k in range(2, 11)])
    assert not any("shape=" in str(one.message) for one in heard)
