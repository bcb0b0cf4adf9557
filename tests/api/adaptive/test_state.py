"""One person's state: its answers, its JSON, and the manual's service."""

import dataclasses
import io
import json
import re
from pathlib import Path

import pytest

import jaxpsy as jp
from jaxpsy.api.adaptive.state import _digest
from tests.pools import pool

BANK = pool(20, ["2PL", "GRM"])
RULES = {"length": 4, "counts": {"content": {"a": 2}}}


@pytest.fixture(scope="module")
def test():
    return jp.AdaptiveTest(BANK, **RULES)


def test_a_state_is_an_immutable_value_that_survives_json(test, tmp_path):
    first = test.start()
    second = first.answer(1)
    assert (first.items, first.theta, first.se) == ((), 0, 1)
    assert second == first.answer(1) != first.answer(0)
    assert len({second, first.answer(1)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        second.theta = 3
    for name in ("pool.json", "pool.csv"):
        BANK.save(tmp_path / name)
        again = jp.AdaptiveTest(jp.read_bank(tmp_path / name, attributes=["level"]), **RULES)
        assert again.resume(second.to_json()) == second
    assert len(second.to_json()) < 300


def test_the_frozen_sample_resumes():
    samples = Path(__file__).parents[2] / "samples"
    items = [
        jp.Item(
            f"q{b}", "2PL", {"a": 1.5, "b": b}, attributes={"side": "hard" if b > 0 else "easy"}
        )
        for b in range(-2, 3)
    ]
    test = jp.AdaptiveTest(jp.Bank(items), length=3, counts={"side": {"easy": 2}})
    state = test.resume((samples / "adaptive_state_v1.json").read_text())
    assert (state.items, state.categories, state.next_item) == (("q0",), (1,), "q1")
    assert state.answer(1).next_item == "q-1"


def test_exposure_control_gives_each_person_their_own_seed():
    test = jp.AdaptiveTest(BANK, length=2, exposure=0.3)
    assert len({test.start().next_item for _ in range(60)}) > 2
    assert test.start(7) == test.start(7)


def test_another_bank_or_other_rules_are_refused(test):
    text, last = test.start().answer(1).to_json(), BANK.items[-1]
    moved = dataclasses.replace(last, parameters={**last.parameters, "a": 0.5})
    for other in (
        dataclasses.replace(BANK, items=[*BANK.items[:-1], moved]),
        dataclasses.replace(BANK, population=jp.Population(1, sd=1)),
    ):
        with pytest.raises(jp.InputError, match="another bank"):
            jp.AdaptiveTest(other, **RULES).resume(text)
    with pytest.raises(jp.InputError, match="other rules"):
        jp.AdaptiveTest(BANK, length=4).resume(text)


def test_a_state_with_any_character_changed_or_cut_off_is_refused(test):
    text = test.start().answer(1).to_json()
    changed = [text[:at] + "78"[text[at] == "7"] + text[at + 1 :] for at in range(len(text))]
    for damaged in [*changed, text[:-1], "", "[]", b"\xff", "[" * 100_000]:
        with pytest.raises(jp.InputError, match="damaged.*begin again"):
            test.resume(damaged)


@pytest.mark.parametrize(
    "change",
    [
        {"items": ["absent"]},
        {"items": [["q1"]]},
        {"categories": [9]},
        {"categories": []},
        {"next_item": 3},
        {"next_item": None},
        {"seed": -1},
        {"plan": [0, 99]},
        {"plan": []},
    ],
)
def test_an_impossible_state_is_refused_even_with_a_right_checksum(test, change):
    record = json.loads(test.start().answer(1).to_json()) | change
    del record["check"]
    with pytest.raises(jp.InputError, match="damaged"):
        test.resume(json.dumps({**record, "check": _digest(record)}))


def test_an_answer_after_the_end_is_refused(test):
    state = test.start().answer(1).answer(0).answer(1).answer(0)
    assert test.resume(state.to_json()).done
    with pytest.raises(jp.InputError, match="ended after 4 items"):
        state.answer(1)


@pytest.mark.parametrize(
    ("coding", "categories", "refused"),
    [
        ({}, {1: 1, "0": 0, "1.0": 1, False: 0}, [2, -1, 0.5, "A", None, "", float("nan")]),
        ({"codes": (1, 2)}, {1: 0, "2": 1}, [0]),
        ({"codes": ("no", "yes")}, {" Yes": 1, "no": 0}, [1]),
        ({"codes": (1, 2), "declared": (1, 2, 3)}, {3: 1}, [4]),
        ({"key": ("B",)}, {"b": 1, "C": 0, 1: 1, 0: 0}, [2, None]),
        ({"key": ("3",)}, {3: 1, "1": 0}, ["C"]),
    ],
)
def test_responses_are_read_by_the_items_codes_or_key(coding, categories, refused):
    bank = jp.Bank([jp.Item("q", "2PL", {"a": 1, "b": 0}, **coding)])
    state = jp.AdaptiveTest(bank, length=1).start()
    assert {given: state.answer(given).categories[0] for given in categories} == categories
    for response in [*refused, [1]]:
        with pytest.raises(jp.InputError, match="Item 'q' has no answer"):
            state.answer(response)


def test_a_keyed_nominal_item_keeps_the_choice():
    item = dataclasses.replace(pool(1, ["NRM"]).items[0], codes=tuple("ABCD"), key=("D",))
    assert jp.AdaptiveTest(jp.Bank([item]), length=1).start().answer("c").categories == (2,)


def test_the_manuals_service_gives_a_whole_test(test):
    page = (Path(__file__).parents[3] / "docs" / "adaptive.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (code,) = [block for block in blocks if "def service" in block]
    assert len(code.splitlines()) <= 20
    exec(code, names := {"jp": jp, "test": test})

    def post(body):
        statuses, data = [], body if isinstance(body, bytes) else json.dumps(body).encode()
        request = {"CONTENT_LENGTH": str(len(data)), "wsgi.input": io.BytesIO(data)}
        reply = names["service"](request, lambda status, headers: statuses.append(status))
        return statuses[0][:3], json.loads(b"".join(reply))

    state, (status, reply) = test.start(), post({})
    for response in (1, 0, 0, 1):
        assert (status, reply["item"]) == ("200", state.next_item)
        assert post({"state": reply["state"], "response": 9})[0] == "400"
        status, reply = post({"state": reply["state"], "response": response})
        state = state.answer(response)
    assert (reply["item"], reply["theta"]) == (None, state.theta)
    assert "damaged" in post({"state": "{}", "response": 1})[1]["error"]
    assert [post(body)[0] for body in (b"{", [1], {"state": reply["state"]})] == ["400"] * 3
