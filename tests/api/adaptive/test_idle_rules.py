"""Options that can't affect a test, and simulations that can't fit."""

import numpy as np
import pytest

import jaxpsy as jp
from jaxpsy.api import memory
from tests.pools import pool

BANK = pool(24)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": {"content": {"a": (0, 5)}}}, "0 to 5 with content = a"),
        ({"exposure": 1}, "exposure of 1"),
        ({"min_length": 3}, "min_length="),
        ({"confidence": 0.8}, "confidence="),
        ({"se": 0.9, "min_length": 5}, "se="),
    ],
)
def test_a_rule_that_changes_no_test_says_so(options, message):
    with pytest.warns(jp.DataWarning, match=message):
        found = jp.AdaptiveTest(BANK, length=5, **options).simulate(30)
    assert len(found.notes) == 1 and "nothing" in found.notes[0]
    assert found.items == jp.AdaptiveTest(BANK, length=5).simulate(30).items


def test_rules_that_bind_are_quiet():
    options = {"min_length": 2, "cut": 0, "confidence": 0.8, "counts": {"content": {"a": (0, 4)}}}
    assert not jp.AdaptiveTest(BANK, length=5, se=0.5, **options).simulate(3).notes


def test_options_for_reading_need_responses():
    with pytest.warns(jp.DataWarning, match="id=, missing= have no effect"):
        jp.AdaptiveTest(BANK, length=5).simulate(3, id="pupil", missing=9)


def test_a_simulation_too_large_for_memory_is_refused(monkeypatch):
    test = jp.AdaptiveTest(BANK, length=5)
    with pytest.raises(jp.InputError, match="1,000,000,000,000 tests.*GB of memory.*fewer people"):
        test.simulate(10**12)
    monkeypatch.setattr(memory, "memory_limit", lambda: 10_000)
    assert len(test.simulate(10)) == 10
    for given in ({"people": np.zeros(100)}, {"responses": np.zeros((100, 24), int)}):
        with pytest.raises(jp.InputError, match="GB of memory"):
            test.simulate(**given)


def test_a_simulation_of_forced_choices_too_large_for_memory_is_refused():
    with pytest.raises(jp.InputError, match="GB of memory"):
        jp.thurstonian.simulate(jp.thurstonian.make_design(3, 4), 10**12)
