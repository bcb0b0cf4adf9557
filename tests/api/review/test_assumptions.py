"""Statistics on data that they don't suit: routed tests, and reversed items."""

import numpy as np
import pytest

import jaxpsy as jp
from tests.reviewed_tests import in_groups, scored


def two_stages(frame, hard):
    """q1 to q4 come first, and then either q5 to q7 or q8 to q10."""
    lacking = np.zeros(frame.shape, bool)
    lacking[hard, 4:7] = lacking[~hard, 7:] = True
    return frame.mask(lacking)


@pytest.mark.parametrize("rule", ["modules", "stop"])
@pytest.mark.parametrize("design", [{}, {"cluster": np.arange(2000) % 50}])
def test_routing_by_score_is_seen(rule, design):
    frame = scored()
    if rule == "modules":
        frame = two_stages(frame, frame.to_numpy()[:, :4].sum(axis=1) > 2)
    else:
        stopped = frame.to_numpy()[:, :8].sum(axis=1, keepdims=True) == 0
        frame = frame.mask(stopped & (np.arange(10) >= 8))
    fit = jp.calibrate(frame, se=False)
    items, whole = jp.item_fit(fit, frame, **design), jp.model_fit(fit, frame, **design)
    table = items.to_frame()
    assert table["p"].isna().all() and table["rmsd"].max() < 0.03 and not any(table["flag"])
    assert np.isnan([whole.p_value, whole.rmsea, whole.srmsr]).all()
    assert all("routed by their scores" in one.notes[0] for one in (items, whole))


def test_random_booklets_and_skipping_are_no_routing():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=2000)
    frame = scored(theta=theta, seed=1)
    skipped = rng.logistic(size=frame.shape) < -3.5 - 0.5 * theta[:, None]
    for gaps in two_stages(frame, rng.random(2000) < 0.3), frame.mask(skipped):
        assert jp.model_fit(jp.calibrate(gaps, se=False), gaps).p_value > 0.01


def test_forms_for_unequal_groups_are_tested_once_the_fit_has_the_groups():
    frame = in_groups({})
    team = frame.pop("team")
    frame = two_stages(frame, (team == "A").to_numpy())
    assert "groups=" in jp.model_fit(jp.calibrate(frame, se=False), frame).notes[0]
    fit = jp.calibrate(frame, groups=team, se=False)
    assert jp.model_fit(fit, frame, groups=team).p_value > 0.01


@pytest.mark.parametrize(
    ("options", "turned"),
    [
        ({"model": "Rasch"}, ["q2"]),
        ({"method": "mantel-haenszel"}, ["q2"]),
        ({"method": "mantel-haenszel"}, ["q2", "q3", "q6", "q9"]),
    ],
)
def test_a_reversed_item_is_named_and_is_no_dif(options, turned):
    frame = in_groups({})
    frame[turned] = 1 - frame[turned]
    with pytest.warns(jp.DataWarning) as heard:
        table = jp.dif(frame, "team", **options).to_frame().set_index("item")
    assert any(f"do worse on {', '.join(turned)}." in str(one.message) for one in heard)
    assert list(table.index[table["note"] == "it looks reversed"]) == turned
    assert not any(table["flag"][turned])
    mended = jp.dif(frame, "team", codes={name: [1, 0] for name in turned}, **options)
    assert not any(mended.to_frame()["note"])


def test_a_rasch_review_opens_with_the_reversed_item():
    frame = in_groups({}, items=5)
    frame["q2"] = 1 - frame["q2"]
    with pytest.warns(jp.DataWarning, match="do worse"):
        page = jp.review(frame, "Rasch", groups="team")
    assert next(iter(page.flags.items())) == ("q2", ("reversed",))
