"""Other programs' tables, unknown columns, and a bank's attributes."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import DataWarning, InputError, Item
from jaxpsy.cli.app import run

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

POOL = pd.DataFrame({"item": ["p", "q", "r"], "D": 1.0, "a": [1, 1.5, 2], "b": [-1.0, 0, 1]})
ATTRIBUTES = pd.DataFrame(
    {
        "content": ["algebra", None, "é, 2"],
        "year": [2024, 2025, 2025],
        "pvalue": [0.25, np.nan, 0.5],
        "anchor": [True, False, True],
        "passage_id": [1, 1, 2],
        "code": ["007", "008", "009"],
        # Names that a table would take for something else.
        "difficulty": ["easy", "hard", "hard"],
        "key": ["A", "B", "C"],
        "tau1": [0.5, 0.25, 0.75],
        "attribute_x": [1, 2, 3],
    },
    pd.Index(["p", "q", "r"], name="item"),
)
IFILE = """; ITEM  Spring
;ENTRY MEASURE ST  COUNT  SCORE MODLSE IN.MSQ G M R NAME
     1   -1.55  1  400.0  360.0    .18   1.01 1 R . First item
{}    2     .56 {}  400.0  {}    {}    .98 1 R . 2
"""


def table(text, **options):
    header, *rows = (line.split() for line in text.split(";"))
    return jp.read_bank(pd.DataFrame(rows, columns=header), **options)


@pytest.mark.parametrize("extension", [".json", ".csv", ".xlsx", ".parquet"])
def test_attributes_are_saved(tmp_path, extension):
    bank = jp.read_bank(POOL).with_attributes(ATTRIBUTES[::-1])
    bank.save(path := tmp_path / f"bank{extension}")
    pd.testing.assert_frame_equal(jp.read_bank(path).attributes, ATTRIBUTES)
    assert jp.read_bank(path).items == jp.read_bank(POOL).items


def test_attributes_follow_their_items():
    plain = jp.read_bank(POOL)
    assert plain.attributes.shape == (3, 0)
    bank = plain.with_attributes(ATTRIBUTES.reset_index())
    assert bank.select(["r", "p"]).attributes.year.to_dict() == {"r": 2025, "p": 2024}
    linked = jp.link(bank, jp.read_bank(POOL.assign(b=POOL.b + 1)), "mean-mean").bank
    pd.testing.assert_frame_equal(linked.attributes, ATTRIBUTES)
    with pytest.raises(InputError, match="no row for r"):
        plain.with_attributes(ATTRIBUTES[:2])


def test_unknown_numbers_are_kept_with_a_warning_and_text_without():
    pool = POOL.assign(content=list("xyx"), year=2024)
    with pytest.warns(DataWarning, match=r"numbers in year,.*attributes=\['year'\]"):
        assert list(jp.read_bank(pool).attributes) == ["content", "year"]
    assert jp.read_bank(pool, attributes=["Year"]).attributes.year.tolist() == [2024] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "item alphas b1 b2; q 1.4 0 1",
            r'slope.*columns={"alphas": "a"}.*attributes=\[',
        ),
        ("item disc diff; p 2.1 0; q 2.l 0; r 1 0", r"\(disc\).*slope"),
        ("item model disc b; q 1PL 2.1 0", r"\(disc\).*slope"),
        ("item a disc b; p 1 NA 0; q NA 2 0", r"\(disc\).*slope"),
        ("item a beta; q 1 0", r"\(beta\).*difficulty"),
        ("item model difficulty tau1 tau2; q Rasch .3 -1 1", "tau1, tau2 may be steps"),
        ("item a b t2; q 1 0 1", "t2 may be"),
        ("item a1 d g u logS; q 1 0 .1 1 .9", "logS may belong to a model"),
        ("item a b p_guess; q 1 0 .2", "p_guess may belong"),
        ("item model d1 d2; q PCM -1 .5", "d1, d2 may be difficulties or intercepts"),
        ("item model a d1 d2; q GPCM 1 -1 .5", "d1, d2 may be difficulties or intercepts"),
        ("item d; q .5", "d may be difficulties or intercepts"),
        ("item (Intercept) z1 I(z1^2); q 1 1 1", r"I\(z1\^2\) may be"),
        ("item alpha1 c1 alpha2 c2; q 1 0 2 1", "unknown columns"),
        ("ID MODEL PAR1 PAR2 PAR3; q M2PL 1 1 0", "lacks TestDesign's model 'M2PL'"),
        ("ID MODEL PAR1 PAR2 PAR3; q 2PL 1 1 .2", "PAR3 is filled"),
        ("ENTRY MEASURE COUNT SCORE ERROR; 1 0 75 109 .2", "another file"),
        ("ENTRY MEASURE COUNT SCORE ERROR; 1 0 100 50 .12", "another file"),
        ("ENTRY MEASURE COUNT SCORE ERROR; 1 50 100 50 2.2", "USCALE"),
    ],
)
def test_a_table_that_may_hide_a_parameter_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        table(text, D=1, model="GRM")


def test_columns_and_attributes_settle_it():
    assert table("n disc diff; q 2.1 .3", D=1, columns={"disc": "a", "n": "item"}).items == (
        Item("q", "2PL", {"a": 2.1, "b": 0.3}),
    )
    steps = table("item model d1 d2; q PCM -1 .5", D=1, columns={"d1": "b1", "d2": "b2"})
    assert steps["q"].parameters == {"a": 1, "b1": -1, "b2": 0.5}
    assert table("item b n; q .3 90", D=1, attributes="n")["q"].model == "Rasch"
    with pytest.warns(DataWarning, match="numbers in n"):
        assert table("item b n; q .3 90", D=1, model="Rasch")["q"].model == "Rasch"
    bank = table("item b slope; q .3 2", D=1, attributes=["slope"])
    assert (bank["q"].parameters["a"], bank.attributes.slope["q"]) == (1, "2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"dsic": "a"}}, "no such column.*'disc'"),
        ({"columns": {"disc": "steepness"}}, "doesn't have"),
        ({"columns": {"disc": "b"}}, "has one already"),
        ({"columns": ["disc"]}, "takes a dict"),
        ({"attributes": ["year"]}, "no such column"),
        ({"attributes": ["disc"], "lowest_code": "one"}, "whole number"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(InputError, match=message):
        table("item disc b; q 2 0", D=1, **options)


@pytest.mark.parametrize(
    ("text", "model", "values", "D"),
    [
        ("item (Intercept) z1; q 3 2", "2PL", [2, -1.5], 1),
        ("item Gussng Dffclt Dscrmn P(x=1|z=0); q .2 1 2 .3", "3PL", [2, 1, 0.2], 1),
        ("item Extrmt1 Extrmt2 Dscrmn; q -1 1 2", "GRM", [2, -1, 1], 1),
        ("item_order item_id a cb1 cb2 ncat; 1 q 2 0 1 3", "GRM", [2, 0, 1], 1),
        ("ID MODEL PAR1 PAR2 PAR3; q 1PL .5 NA NA", "Rasch", [1, 0.5], 1),
        ("ID MODEL PAR1 PAR2 PAR3; q 3 2 1 .2", "3PL", [2, 1, 0.2], 1),
        ("ID MODEL PAR1 PAR2 PAR3; q PC 2 1 NA", "GPCM", [1, 2, 1], 1),
        ("ID MODEL PAR1 PAR2 PAR3; q GPC 2 1 0", "GPCM", [2, 1, 0], 1),
        ("NAEPid year a b c d1 d2; q 2015 2 1 NA .5 -.5", "GPCM", [2, 0.5, 1.5], 1.7),
        ("NAEPid year a b c d1 d2; q 2015 2 1 0 NA NA", "2PL", [2, 1], 1.7),
        (
            "ENTRY MEASURE COUNT SCORE ERROR DISCRIM NAME; 1 .5 100 50 .22 2 q",
            "Rasch",
            [1, 0.5],
            1,
        ),
    ],
)
def test_layouts_that_imply_d(text, model, values, D):
    item = table(text)["q"]
    assert (list(item.parameters.values()), item.D) == (values, D)
    assert item.model in ({model, "PCM"} if "q PC " in text else {model})
    with pytest.raises(InputError, match="the bank itself has D"):
        table(text, D=1.5)


@pytest.mark.parametrize(
    ("text", "graded", "values"),
    [
        ("item alphaj betaj1 betaj2; q 2 0 1", True, [2, 0, 1]),
        ("item alphaj deltaj1 deltaj2; q 2 1 0", False, [2, 1, 0]),
        ("item deltaj1 deltaj2; q 1 0", False, [1, 1, 0]),
        ("item alphaj bj c1 c2; q 2 1 .5 -.25", True, [2, 0.5, 1.25]),
        ("item lambdaj delta1 delta2; q 1 .5 -.25", False, [1, 1.5, 0.75]),
    ],
)
def test_catr_needs_d(text, graded, values):
    item = table(text, D=1.7)["q"]
    assert (item.model == "GRM", list(item.parameters.values())) == (graded, values)
    with pytest.raises(InputError, match="D="):
        table(text)


def test_winsteps_text(tmp_path):
    def read(*cells):
        (tmp_path / "items.txt").write_text(IFILE.format(*cells))
        return jp.read_bank(tmp_path / "items.txt")

    bank = read(" ", " 1", "200.0", ".11")
    assert bank["First item"] == Item("First item", "Rasch", {"a": 1, "b": -1.55}, se={"b": 0.18})
    assert bank.attributes["IN.MSQ"].to_dict() == {"First item": 1.01, "2": 0.98}
    with pytest.warns(DataWarning, match="same answer to 2"):
        read(";", " 0", "0.0", "1.83")
    with pytest.raises(InputError, match="status of 2 says deleted"):
        read(";", "-3", "0.0", ".00")
    with pytest.raises(InputError, match="line 4.*cut short"):
        read(" ", "", "", "")


def test_the_programs_own_files(data):
    def first(name, **options):
        item = jp.read_bank(data / "banks" / name, **options).items[0]
        return item.model, pytest.approx(list(item.parameters.values())[:2], abs=1e-3)

    assert first("ltm_slope_intercept.csv") == ("2PL", [0.825, -3.360])
    assert first("catr_gpcm.txt", D=1) == ("GPCM", [0.839, -0.120])
    assert first("promis_depression.csv") == ("GRM", [4.261, 0.401])
    assert first("winsteps_ifile.txt") == ("Rasch", [1, -1.55])
    with pytest.warns(DataWarning, match="IRT.param"):
        assert first("ltm_gpcm.csv") == ("GPCM", [0.861, -3.277])
    pool = jp.read_bank(data / "fatigue_pool.csv", attributes=["facit", "strata"])
    assert jp.read_bank(data / "banks" / "testdesign_fatigue.csv").items == pool.items
    with pytest.warns(DataWarning, match="each subtest"):
        jp.read_bank(data / "banks" / "naep_maths.csv")
    naep = jp.read_bank(data / "banks" / "naep_maths.csv", columns={"subtest": "dimension"})
    assert naep["m233601"].parameters["b1"] == pytest.approx(-0.96127 + 1.99458)
    assert len(naep.traits) == 5
    two = jp.read_bank(data / "banks" / "ltm_two_factors.csv").items[0]
    assert two.parameters == pytest.approx({"a": 1, "b": -2.8426}, abs=1e-4)
    assert two.loadings == pytest.approx({"F1": 0.6936, "F2": -0.6194}, abs=1e-4)
    with pytest.raises(InputError, match="SFILE"):
        jp.read_bank(data / "banks" / "winsteps_ifile_rating.csv")


def test_the_flags(tmp_path, capsys):
    POOL.rename(columns={"a": "disc"}).assign(year=2024).to_csv(tmp_path / "b.csv", index=False)
    command = ["score", str(tmp_path / "b.csv"), "--sum-scores"]
    with warnings.catch_warnings():
        assert run(command) == 2
        assert "--columns" in capsys.readouterr().err
        assert run([*command, "--columns", "disc=a", "--attributes", "year"]) == 0
    printed = capsys.readouterr()
    assert not printed.err
    top = jp.read_bank(POOL).sum_score_table().theta.iloc[-1]
    assert f"{top:.12f}"[:8] in printed.out.splitlines()[-1]


def test_a_model_that_no_item_takes_is_not_passed_over():
    with pytest.raises(InputError, match="Unknown model 'none'"):
        jp.read_bank(POOL, model="none")
    with pytest.warns(DataWarning, match=r"model= \(--model\) has no effect"):
        jp.read_bank(POOL, model="GRM")
    assert jp.read_bank(POOL, model="2PL").items == jp.read_bank(POOL).items
