import json
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import Bank, InputError, Item

FROZEN = Path(__file__).parents[1] / "samples" / "bank_v1.json"
LABELS = pd.MultiIndex.from_tuples([("007", "a"), ("007", "b")], names=["item", "parameter"])
BANK = Bank(
    (
        Item("007", "3PL", {"a": 1.2, "b": -1 / 3, "c": 0.2}, 1.7, "maths", key=("A", "C")),
        Item("=é, 2", "2PL", {"a": -0.8, "b": 0.5}, 1.7, "reading", key=("A,B",), se={"a": 0.1}),
        Item("NA", "Rasch", {"a": 1.0, "b": 0.0}, dimension="maths", codes=(1, 2)),
        Item("graded", "GRM", {"a": 2.0, "b1": -1.0, "b2": 1.0}, 1.0, "reading", (1, 2.5, 5)),
        Item("steps", "GPCM", {"a": 1.0, "b1": 1.0, "b2": 0.0}, 1.0, "maths", ("no", "so so", "Y")),
    ),
    jp.Population([0.25, -1.0], cov=[[2.0, 0.3], [0.3, 0.5]]),
    pd.DataFrame([[0.04, 0.01], [0.01, 0.09]], LABELS, LABELS),
)


def assert_scores_alike(bank, expected=BANK):
    for item, other in zip(bank.items, expected.items, strict=True):
        assert item.parameters == pytest.approx(other.parameters, rel=1e-15)
        assert replace(item, parameters=other.parameters) == other
    assert np.allclose(bank.population.mean, expected.population.mean, rtol=1e-14)
    assert np.allclose(bank.population.cov, expected.population.cov, rtol=1e-14)


def table(text, **options):
    header, *rows = (line.split() for line in text.split(";"))
    return jp.read_bank(pd.DataFrame(rows, columns=header), **options)


@pytest.mark.parametrize("extension", [".json", ".csv", ".xlsx", ".parquet"])
def test_a_saved_bank_reads_back(tmp_path, extension):
    BANK.save(tmp_path / f"bank{extension}")
    bank = jp.read_bank(tmp_path / f"bank{extension}")
    assert_scores_alike(bank)
    assert (bank.parameter_cov is not None) == (extension == ".json")


def test_the_frozen_sample_still_reads():
    bank = jp.read_bank(FROZEN)
    assert bank.items == BANK.items
    assert_scores_alike(bank)
    pd.testing.assert_frame_equal(bank.parameter_cov, BANK.parameter_cov, check_exact=True)


def test_a_table_survives_a_spreadsheet_user(tmp_path):
    BANK.save(tmp_path / "bank.csv")
    frame = pd.read_csv(
        tmp_path / "bank.csv", dtype={"item": str}, na_values="", keep_default_na=False
    )
    frame["model"] = " " + frame["model"].str.lower()
    frame.rename(columns=str.upper).to_csv(tmp_path / "bank.csv", sep=";", decimal=",")
    assert_scores_alike(jp.read_bank(tmp_path / "bank.csv"))


def test_a_banks_frame_reads_back():
    plain = BANK.select(["NA", "graded"])
    assert_scores_alike(jp.read_bank(plain.to_frame(), population=plain.population), plain)
    assert jp.read_bank(BANK) is BANK


@pytest.mark.parametrize("extension", [".json", ".csv"])
def test_a_custom_model_is_saved_by_name(tmp_path, extension):
    def log_probs(params, theta):
        right = params["u"] / (1 + jnp.exp(params["d"] - theta))
        return jnp.log(jnp.stack([1 - right, right]))

    model = jp.ItemModel("slip", log_probs, {"d": 0.0, "u": 0.9})
    bank = Bank((Item("own", model, {"d": 0.5, "u": 0.8}, se={"u": 0.1}), BANK["graded"]))
    bank.save(path := tmp_path / f"bank{extension}")
    assert_scores_alike(jp.read_bank(path, models=[model]), bank)
    with pytest.raises(InputError, match=r"'own'.*'slip'.*models="):
        jp.read_bank(path)


@pytest.mark.parametrize(
    ("text", "model", "parameters"),
    [
        ("item a b c; q 2 1 .2", "3PL", {"a": 2, "b": 1, "c": 0.2}),
        ("Name a b g u; q 2 1 0 1", "2PL", {"a": 2, "b": 1}),
        ("ID Slope Difficulty Guessing; q 2 1 .2", "3PL", {"a": 2, "b": 1, "c": 0.2}),
        ("item a b c d; q 2 1 .2 1", "3PL", {"a": 2, "b": 1, "c": 0.2}),
        ("item difficulty; q 1", "Rasch", {"a": 1, "b": 1}),
        ("item a b1 b2; q 2 1 NA", "2PL", {"a": 2, "b": 1}),
        ("item model a b1 b2; q graded 2 0 1", "GRM", {"a": 2, "b1": 0, "b2": 1}),
        ("item model step1 step2; q PCM 1 0", "PCM", {"a": 1, "b1": 1, "b2": 0}),
    ],
)
def test_customary_headers_need_d(text, model, parameters):
    assert table(text, D=1.7).items == (Item("q", model, parameters, 1.7),)
    with pytest.raises(InputError, match="D="):
        table(text)


@pytest.mark.parametrize(
    ("text", "model", "parameters"),
    [
        ("item a1 d g u; q 2 -1 .2 1", "3PL", {"a": 2, "b": 0.5, "c": 0.2}),
        ("ITEM A1 D; q 2 -1", "2PL", {"a": 2, "b": 0.5}),
        ("item a1 d1 d2; q 2 1 -3", "GRM", {"a": 2, "b1": -0.5, "b2": 1.5}),
        ("item a1 ak0 ak1 ak2 d0 d1 d2; q 2 0 1 2 0 1 -3", "GPCM", {"a": 2, "b1": -0.5, "b2": 2}),
    ],
)
def test_slope_intercept_form_implies_d(text, model, parameters):
    assert table(text).items == (Item("q", model, parameters, 1.0),)
    with pytest.raises(InputError, match="has D = 1"):
        table(text, D=1.7)


def test_slopes_on_separate_traits():
    bank = table("item a1 a2 d; p 0 2 1; q 1 0 1")
    assert [(item.dimension, item.parameters["a"]) for item in bank] == [("F2", 2), ("F1", 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item a b c; q 1 0 1", "'q'.*c must be"),
        ("item a b c; q 1 0 -.1", "'q'.*c must be"),
        ("item model a b1 b2; q GRM 1 1 0", "'q'.*out of order"),
        ("item model a b c; q 2PL 1 0 .2", "'q'.*a, b, c"),
        ("item a b1 b2; q 1 0 1", "'q'.*GRM or a GPCM.*model="),
        ("item model a b1 b2 b3; q GRM 1 0 NA 1", "'q'.*gap"),
        ("item model a b; q ideal 1 0", "'q'.*'ideal'"),
        ("item model a b; q nominal 1 0", "'q'.*a1, d1, a2, d2"),
        ("item model a1 ak0 ak1 ak2 d0 d1 d2; q GPCM 2 0 1.3 2 0 1 -3", "'q'.*NRM"),
        ("item a b g u; q 1 0 .6 .5", "'q'.*c below u"),
        ("item model a b g u; q 3PL 1 0 .2 .9", "'q'.*a, b, c, but"),
        ("item a1 a2 b; q 1 1 0", "'q'.*2 traits"),
        ("item a b d1 d2; q 1 0 1 -1", "'q'.*both"),
        ("item a b c g; q 1 0 .1 .2", "two columns"),
        ("item a b; q 1 x", "column 'b'.*'x' is not a number"),
        ("item a b; q 1 NA", "'q'.*no difficulty"),
        ("item a b; q 1 0; q 1 1", "more than one item named q"),
        ("item a b population_mean; p 1 0 0; q 1 1 1", "row 2.*one population"),
        ("q1 q2; 0 1", "not an item bank"),
    ],
)
def test_impossible_tables(text, message):
    with pytest.raises(InputError, match=message):
        table(text, D=1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda bank: bank.update(format_version=99), "version is 99.*upgrade"),
        (lambda bank: bank.pop("format_version"), "'format_version' is missing"),
        (lambda bank: bank["items"][0].pop("D"), "'007'.*'D' is missing"),
        (lambda bank: bank["items"][0]["parameters"].update(c=1.5), "'007'.*c must be"),
        (lambda bank: bank["items"][0]["parameters"].update(a=None), "'007'.*damaged"),
        (lambda bank: bank["population"].update(cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda bank: bank["parameter_cov"]["matrix"].pop(), "parameter_cov.*shape"),
    ],
)
def test_damaged_json(tmp_path, damage, message):
    document = json.loads(FROZEN.read_bytes())
    damage(document)
    (tmp_path / "bank.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        jp.read_bank(tmp_path / "bank.json")


def test_any_member_of_the_wrong_type_is_an_input_error_or_harmless(tmp_path):
    def damaged(value):
        yield from (None, "x", [[]], {"a": {}}, True, 10**400)
        members = value.items() if isinstance(value, dict) else ()
        for key, member in members:
            yield from ({**value, key: wrong} for wrong in damaged(member))
        if isinstance(value, list) and value:
            yield from ([wrong, *value[1:]] for wrong in damaged(value[0]))

    refused = 0
    for document in damaged(json.loads(FROZEN.read_bytes())):
        (tmp_path / "bank.json").write_text(json.dumps(document))
        try:
            jp.read_bank(tmp_path / "bank.json").to_frame()
        except InputError:
            refused += 1
    assert refused > 100


def test_tables_of_rs_estimates(data, reference):
    assert jp.read_bank(data / "kb04_form_x.csv")["x01"].parameters["b"] == -1.796
    bank = jp.read_bank(pd.DataFrame(reference("timss_gpcm")["items"]), D=1, model="GPCM")
    assert [item.model for item in bank][:3] == ["2PL", "2PL", "GPCM"]
    assert jp.read_bank(reference("bfi_three_traits")["items"], D=1, model="GRM").traits == tuple(
        "ACE"
    )
