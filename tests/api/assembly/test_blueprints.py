"""Totals, passages and an earlier form's test curve, against brute force."""

import time
import warnings
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpsy as jp
from jaxpsy.core.assembly import counting, greedy, rules, search
from tests.brute_force import category_probabilities
from tests.pools import information, pool

THETA = [-1, 0, 1]
PASSAGE = dict(zip((f"q{k}" for k in range(12)), [*"AAAABBBCCD", None, None], strict=True))
WORDS = {"A": 400, "B": 250, "C": 310, "D": 120}
GENRE = {"A": "story", "B": "facts", "C": "story", "D": "facts"}
TENTHS = dict(zip(PASSAGE, [5, 15, 21, 30, 7, 11, 26, 19, 2, 10, 1, 14], strict=True))
ABOUT = pd.DataFrame(
    {
        "text": PASSAGE,
        "words": {name: WORDS.get(own) for name, own in PASSAGE.items()},
        "genre": {name: GENRE.get(own) for name, own in PASSAGE.items()},
        "minutes": {name: tenths / 10 for name, tenths in TENTHS.items()},
    }
)
POOL = pool(12, ["2PL", "3PL", "GRM", "GPCM"]).with_attributes(ABOUT).with_points({"q0": 3})
EARLIER = POOL.select(["q0", "q2", "q5", "q9"])
EARLIER = replace(EARLIER, items=[replace(i, name=f"old_{i.name}", D=1.2 * i.D) for i in EARLIER])
INFORMATION = dict(zip(POOL.names, information(POOL, THETA).T, strict=True))


def expected(item, theta=THETA):
    return category_probabilities(item, np.array(theta, float)) @ np.array(item.worth)


SCORES = {item.name: expected(item) for item in POOL}
CURVE = sum(map(expected, EARLIER))
POINTS = {item.name: max(item.worth) for item in POOL}


def total(values, form):
    return sum(values[name] for name in form)


def used(form):
    return Counter(PASSAGE[name] for name in form if PASSAGE[name])


def miss(form):
    return abs(total(SCORES, form) - CURVE).max()


def least_information(form):
    return total(INFORMATION, form).min()


RULES = {
    "points": ({"totals": {"points": 6}}, lambda f: total(POINTS, f) == 6),
    "minutes": ({"totals": {"minutes": (3.3, 4.6)}}, lambda f: 33 <= total(TENTHS, f) <= 46),
    "few passages": ({"passages": 1}, lambda f: len(used(f)) == 1),
    "many passages": ({"passages": (4, None)}, lambda f: len(used(f)) >= 4),
    "sizes": ({"items_per_passage": 2}, lambda f: set(used(f).values()) <= {2}),
    "genre": (
        {"passage_counts": {"genre": {"facts": 2, "story": (0, 1)}}},
        lambda f: {*"BD"} <= {*used(f)} and not {*"AC"} <= {*used(f)},
    ),
    "words": (
        {"passage_totals": {"words": (300, 520)}},
        lambda f: 300 <= total(WORDS, used(f)) <= 520,
    ),
    "curve": ({"match": EARLIER, "match_within": 0.9}, lambda f: miss(f) <= 0.9),
}
OLDER_RULES = {
    "include": ({"include": ["q4"]}, lambda f: "q4" in f),
    "exclude": ({"exclude": ["q3", "q7"]}, lambda f: not {"q3", "q7"} & {*f}),
    "enemies": ({"enemies": [["q2", "q3", "q6"]]}, lambda f: len({"q2", "q3", "q6"} & {*f}) < 2),
    "together": ({"together": [["q7", "q8"]]}, lambda f: ("q7" in f) == ("q8" in f)),
}


def assembled(*options, bank=POOL, length=4, **more):
    for own in options:
        more |= own
    if any("passage" in name for name in more):
        more.setdefault("passage", "text")
    return jp.assemble(bank, length, **more)


def changed(attribute, **cells):
    column = ABOUT[attribute].astype(object)
    column[list(cells)] = list(cells.values())
    return POOL.with_attributes(column)


@pytest.mark.parametrize("name", RULES)
def test_each_rule_equals_brute_force(name):
    options, allowed = RULES[name]
    forms = list(combinations(POOL.names, 4))
    best = max(filter(allowed, forms), key=least_information)
    assert best != max(forms, key=least_information)
    found = assembled(options)
    assert found.banks[0].names == best and not found.notes


@pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")
@pytest.mark.parametrize("forms", [1, 2])
def test_crossed_rules_give_the_best_forms_or_a_conflict(forms, monkeypatch):
    # Shortlists and the pricing of items then work as they do in a large pool.
    monkeypatch.setattr(counting, "_BATCH", 2)
    monkeypatch.setattr(search, "_SPARE_ITEMS", 1)
    rng = np.random.default_rng(forms)
    outcomes = Counter()
    for _ in range(16):
        drawn = [RULES[name] for name in rng.choice(list(RULES), 2, replace=False)]
        drawn.append(OLDER_RULES[rng.choice(list(OLDER_RULES))])
        checks = {next(iter(own)): check for own, check in drawn}  # the last of an argument stands
        overlap = int(rng.integers(3)) if forms > 1 else 0
        free = {"q4"} if "include" in checks else set()
        legal = [f for f in combinations(POOL.names, 4) if all(c(f) for c in checks.values())]
        worth = {form: least_information(form) for form in legal}
        choices = [
            chosen
            for chosen in combinations(legal, forms)
            if forms == 1 or len({*chosen[0]} & {*chosen[1]} - free) <= overlap
        ]
        outcomes[bool(choices)] += 1
        options = [own for own, _ in drawn]
        if not choices:
            with pytest.raises(jp.InputError, match=r"rules conflict|can't meet"):
                assembled(*options, forms=forms, overlap=overlap)
            continue
        found = assembled(*options, forms=forms, overlap=overlap, gap=0)
        assert tuple(sorted((b.names for b in found.banks), key=legal.index)) in choices
        assert found.objective == pytest.approx(max(min(map(worth.get, c)) for c in choices))
    assert outcomes[True] >= 4 and outcomes[False]


@pytest.mark.parametrize("name", RULES)
def test_with_no_time_a_form_keeps_the_rule_or_none_is_returned(name):
    options, allowed = RULES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        try:
            assert allowed(assembled(options, time_limit=1e-6).banks[0].names)
        except jp.InputError as error:
            assert "No forms were found in 1e-06 seconds" in str(error)


def test_the_start_alone_keeps_totals_and_passages_in_a_roomy_pool():
    rng = np.random.default_rng(0)
    passages = np.arange(240).reshape(40, 6).tolist()
    strength = rng.lognormal(0, 0.5, 300)
    minutes = strength + rng.uniform(0, 2, 300)  # the best items take longest
    blueprint = [
        rules.count_rule(range(300), 300, 20, 20),
        rules.count_rule(range(300, 340), 340, 3, 3),
        rules.total_rule(minutes, 38, 42),
        rules.passage_size_rule(passages, 300, 4, is_least=True),
        rules.passage_size_rule(passages, 300, 5, is_least=False),
        rules.Overlap(np.arange(300), 0),
        *rules.passage_rules(passages, 300),
    ]
    goal = rules.Goal(np.append(strength, np.zeros(40))[None], None)
    chosen = greedy.picked(goal, rules.stacked(blueprint, 3, 340), 20, 0, time.monotonic() + 600)
    for form in chosen[:, :300]:
        sizes = form[:240].reshape(40, 6).sum(axis=1)
        assert form.sum() == 20 and 38 <= minutes @ form <= 42
        assert (sizes > 0).sum() == 3 and set(sizes) <= {0, 4, 5}


def test_the_curve_is_an_objective_alone_beside_a_target_and_with_a_tolerance():
    forms = list(combinations(POOL.names, 4))
    best = min(forms, key=miss)
    for options in ({}, {"match_within": 0.9, "objective": "curve"}):
        found = assembled(options, match=EARLIER)
        assert found.banks[0].names == best and found.objective == pytest.approx(miss(best))
    np.testing.assert_allclose(found.test_curve.T, [total(SCORES, best), CURVE])
    target = np.array([0.7, 1.0, 0.8])

    def worse_share(form):
        return max(miss(form) / CURVE.max(), abs(total(INFORMATION, form) - target).max())

    both = assembled(match=EARLIER, target=target)
    assert both.objective == pytest.approx(min(map(worse_share, forms)))
    assert both.banks[0].names != best and "Largest miss of the test curve" in str(both)


def test_an_earlier_form_is_a_bank_a_form_or_a_path(tmp_path):
    form = jp.Form(POOL, scored=["q0", "q1", "q4", "q5"], points={"q1": 2})
    form.save(tmp_path / "form.json")
    form.bank.save(tmp_path / "bank.json")
    right = expected(POOL["q1"], [2]) + sum(expected(POOL[name], [2]) for name in form.scored)
    for match in (form, form.bank, tmp_path / "form.json", str(tmp_path / "bank.json")):
        with pytest.warns(jp.DataWarning, match="different points for q1,"):
            found = assembled(match=match, match_theta=2)
        assert found.test_curve.loc[2, "earlier"] == pytest.approx(right[0])


def test_the_result_shows_each_figure_and_the_picture_each_miss():
    options = {"passages": (1, 3), "items_per_passage": (2, 3), "totals": {"minutes": (None, 7.5)}}
    found = assembled(options, passage_totals={"words": (0, 800)}, match=EARLIER, match_within=2)
    form = found.banks[0].names
    sizes = used(form).values()
    figures = [4, total(TENTHS, form) / 10, len(sizes), min(sizes), max(sizes)]
    figures += [total(WORDS, used(form)), *total(SCORES, form)]
    np.testing.assert_allclose(found.blueprint["form_1"], figures)
    assert "nan" not in str(found).lower()
    line, *_, tolerance = found.plot(Figure().add_subplot()).lines
    drawn = np.interp(THETA, *line.get_data())
    np.testing.assert_allclose(drawn, total(SCORES, form) - CURVE, atol=1e-3)
    assert set(tolerance.get_ydata()) == {-2, 2}
    assert found.plot(Figure().add_subplot(), kind="information").get_ylabel() == "Information"
    with pytest.raises(jp.InputError, match="match="):
        assembled().plot(kind="curve")


@pytest.mark.parametrize("unit", [0.1, 1e-9, 1e16])
def test_an_exact_total_is_met_in_any_unit(unit):
    bank = POOL.with_attributes(pd.Series(TENTHS, name="cost") * unit)
    forms = [form for form in combinations(POOL.names, 4) if total(TENTHS, form) == 33]
    found = assembled(bank=bank, totals={"cost": 33 * unit})
    assert found.banks[0].names == max(forms, key=least_information)


def test_a_passages_value_may_stand_on_one_item_and_a_lone_items_value_counts():
    bank = changed("words", q1=None, q2=None, q3=None, q10=35)
    found = assembled(bank=bank, include=["q1", "q2", "q10"], passage_totals={"words": 435})
    assert set(used(found.banks[0].names)) == {"A"}


def test_an_excluded_item_needs_no_value():
    bank = changed("minutes", q3=None)
    assert not assembled(RULES["minutes"][0], bank=bank, exclude="q3").notes


def test_many_excluded_items_are_printed_as_one_row():
    found = assembled(exclude=POOL.names[:6])
    assert "exclude 6 items" in str(found) and "exclude q5" not in str(found)
    assert len(found.blueprint) == 7


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"totals": {"minutes": (None, 1)}}, ["a length", "a total of at most 1 for minutes"]),
        (
            {"passages": 3, "items_per_passage": (2, 3), "exclude": "q0"},
            ["a length", "exactly 3 of the passages", "at least 2 items from each"],
        ),
        (
            {"include": ["q0", "q4"], "passage_totals": {"words": (0, 600)}},
            ["include q0", "include q4", "a total of 0 to 600 for the passages' words"],
        ),
        (
            {"match": POOL, "match_within": 0.5, "match_theta": 3},
            ["a length", "an expected score at 3 within 0.5"],
        ),
    ],
)
def test_a_conflict_names_only_its_rules(options, named):
    with pytest.raises(jp.InputError) as error:
        assembled(options)
    lines = [line[4:] for line in str(error.value).splitlines() if line.startswith("  - ")]
    assert len(lines) == len(named) and all(map(str.startswith, lines, named))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": {"minutes": (0, 60)}}, "constrain nothing, since 4 items can have 1.5 to 9.6"),
        ({"passage": "text"}, "passage= .* has no effect"),
        ({"passages": (0, 4)}, "passages= .* constrains nothing"),
        ({"items_per_passage": (1, 4)}, "items_per_passage= .* constrains nothing"),
        ({"passage_totals": {"words": (0, 5000)}}, "passage_totals= .* constrains nothing"),
        (
            {"totals": {"words": (0, 900)}, "passages": 2, "exclude": ["q10", "q11"]},
            "once for each item.*passage_totals=",
        ),
        (
            {
                "totals": {"points": 33},
                "bank": POOL.with_attributes(pd.Series(TENTHS, name="Points")),
            },
            "attribute 'points', which isn't what q0",
        ),
    ],
)
def test_a_doubtful_rule_gets_one_warning(options, message):
    with pytest.warns(jp.DataWarning, match=message):
        assert len(assembled(**options).notes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": {"words": 900}}, "no value of 'words' for q10, q11"),
        ({"totals": {"minutes": 5}, "bank": changed("minutes", q3="2 min")}, "q3 has '2 min'"),
        ({"totals": {"minutes": 5}, "bank": changed("minutes", q3="NA")}, "'minutes' for q3"),
        ({"totals": {"minuets": 5}}, "Did you mean 'minutes'"),
        ({"totals": {"minutes": (5, 3)}}, "least first"),
        ({"totals": {"minutes": (1, 2, 3)}}, "one number or"),
        ({"totals": {"minutes": np.nan}}, "one number or"),
        ({"totals": {"minutes": None}}, "neither a least nor a most"),
        ({"totals": "minutes"}, "totals= .* takes"),
        ({"passages": 2, "passage": None}, "give passage= "),
        ({"passages": 1.5}, "passages= .* whole number"),
        ({"items_per_passage": 0}, "1 or more"),
        ({"passage_counts": {"genre": 1}}, "passage_counts= takes"),
        ({"passage_counts": {"content": {"a": 1}}}, "passage A differ in 'content'"),
        ({"passage_totals": {"words": 400}, "bank": changed("words", q9=None)}, "for passage D"),
        ({"match_within": 1}, "match_within= .* no effect"),
        ({"match": EARLIER, "match_within": -1}, "positive number of points"),
        ({"match": EARLIER, "objective": "information"}, "needs a tolerance"),
        ({"match": EARLIER, "objective": "curves"}, "Unknown objective"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        assembled(**options)


def test_the_command_takes_every_rule(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    POOL.save("pool.json")
    EARLIER.save("old.json")
    start = "assemble pool.json --length 4 "
    line = (
        "--totals points=5-,minutes=-7.5 --passage text --passages 2 --items-per-passage -2 "
        "--passage-counts genre=facts:1 --passage-totals words=400-700 --match old.json "
        "--match-theta -1,1 --match-within 2 --objective curve --blueprint met.csv --plot met.svg"
    )
    run = cli(*(start + line).split())
    found = assembled(
        {"totals": {"points": (5, None), "minutes": (None, 7.5)}, "passages": 2},
        {"items_per_passage": (None, 2), "passage_counts": {"genre": {"facts": 1}}},
        {"passage_totals": {"words": (400, 700)}, "match": EARLIER, "match_theta": [-1, 1]},
        {"match_within": 2, "objective": "curve"},
    )
    pd.testing.assert_frame_equal(pd.read_csv("met.csv"), found.blueprint)
    assert "Test curve" in run.err and (tmp_path / "met.svg").stat().st_size
    for wrong in ("points", "points=many", "points=5,points=6"):
        assert "--totals" in cli(*start.split(), "--totals", wrong).err
