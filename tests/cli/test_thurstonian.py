import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpsy import thurstonian

SAMPLES = Path(__file__).parents[1] / "samples"
RESPONSES, DESIGN = SAMPLES / "triplets.csv", SAMPLES / "triplets_design.csv"
MODEL = SAMPLES / "thurstonian_v1.json"


def test_fit_then_score(cli, tmp_path):
    fitted = cli("thurstonian", "fit", RESPONSES, DESIGN, "-o", tmp_path / "m.json")
    assert fitted.code == 0
    assert "32.832" in fitted.out

    people = pd.read_csv(RESPONSES, dtype="Int8").reindex([0, -1, 1])
    people.assign(id=["007", "008", "009"]).to_csv(tmp_path / "new.csv", index=False)
    scored = cli("thurstonian", "score", tmp_path / "m.json", tmp_path / "new.csv")
    table = pd.read_csv(io.StringIO(scored.out), dtype={"id": str})
    assert list(table["id"]) == ["007", "008", "009"]
    assert list(table["status"]) == ["ok", "no_answers", "ok"]
    expected = thurstonian.load(MODEL).score(people).theta
    np.testing.assert_allclose(table.filter(like="theta_"), expected, atol=1e-4)
    assert "1 row has no answers" in scored.err


def test_bad_input_exits_with_one_message_and_writes_nothing(cli, tmp_path):
    pd.read_csv(RESPONSES).assign(b01_most=2).to_csv(tmp_path / "r.csv", index=False)
    for arguments, message in (
        (("fit", tmp_path / "r.csv", DESIGN, "-o", tmp_path / "m.json"), "block 'b01'"),
        (("fit", RESPONSES, DESIGN, "-o", tmp_path / "m.csv"), "must end in .json"),
        (("fit", RESPONSES, DESIGN, "--fixed-loadings", "s01=big"), "ITEM=NUMBER"),
        (("score", MODEL, tmp_path / "r.csv", "-o", tmp_path / "s.csv"), "block 'b01'"),
    ):
        result = cli("thurstonian", *arguments)
        assert (result.code, result.out) == (2, "")
        assert message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["r.csv"]


def test_ratings_groups_and_information(cli, tmp_path):
    design = thurstonian.make_design(3, 6, 2)
    truth = thurstonian.simulate(design, 1500, likert=4)
    responses = truth.responses.assign(site=["north", "south"] * 750)
    answers, plan, ratings, saved = (tmp_path / x for x in ("r.csv", "d.csv", "k.csv", "m.json"))
    for table, path in ((responses, answers), (design, plan), (truth.likert, ratings)):
        table.to_csv(path, index=False)
    shared = ("--likert", ratings, "--groups", "site")
    fitted = cli("thurstonian", "fit", answers, plan, *shared, "--reference", "south", "-o", saved)
    model = thurstonian.load(saved)
    assert "Invariance" in fitted.out
    assert model.populations["group"][0] == "south"

    scored = cli("thurstonian", "score", saved, answers, *shared, "--method=eap", "--pairwise-se")
    expected = model.score(responses, method="EAP", likert=truth.likert, groups="site")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(scored.out)),
        expected.to_frame(pairwise=True),
        check_dtype=False,
        atol=1e-4,
    )
    assert cli("thurstonian", "score", saved, answers, *shared, "-o", ratings).code == 2

    table = pd.read_csv(
        io.StringIO(cli("thurstonian", "information", MODEL, "--theta", "trait1=1").out)
    )
    expected = thurstonian.load(MODEL).block_information({"trait1": 1}).to_frame()
    np.testing.assert_allclose(table["information"], expected["information"], atol=1e-4)
