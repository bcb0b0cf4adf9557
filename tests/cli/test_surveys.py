"""Groups, regressions and plausible values on the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests import brute_force
from tests.sampled_people import pupils

BANK = brute_force.random_bank(["2PL"] * 6)
FRAME = pupils(BANK, 480)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("pupils.csv", index=False)
    BANK.save("bank.json")
    return tmp_path


def test_one_command_scales_a_survey(cli, folder):
    kinds = pd.DataFrame({"item": BANK.names, "type": ["MC", "CR"] * 3, "points": 1})
    kinds.to_csv("items.csv", index=False)
    done = cli(
        "calibrate", "pupils.csv", "--model", "items.csv", "--model-by", "type:MC=3PL,points:1=2PL",
        "--groups", "g", "--regress", "~ x", "--sampling-weights", "w", "--cluster", "school",
        "--strata", "zone", "--plausible-values", 2, "--values", "pv.csv", "--plot", "groups.svg",
        "-o", "new.json",
    )  # fmt: skip
    assert done.code == 0, done.err
    models = dict(zip(BANK.names, ["3PL", "2PL"] * 3, strict=True))
    design = {"sampling_weights": "w", "cluster": "school", "strata": "zone"}
    fit = jp.calibrate(FRAME, models, groups="g", regress="~ x", **design)
    written = pd.read_csv("pv.csv")
    np.testing.assert_allclose(written[["pv1", "pv2"]], fit.plausible_values(2), atol=1e-8)
    assert written[["id", "g", "w"]].equals(FRAME[["id", "g", "w"]])
    pd.testing.assert_frame_equal(jp.read_bank("new.json").to_frame(), fit.to_frame())
    assert "<svg" in (folder / "groups.svg").read_text()


def test_a_regressions_values_are_analysed_and_pooled(cli, folder):
    arguments = "--plausible-values", 2, "--values", "pv.csv"
    table = pd.read_csv(
        io.StringIO(cli("latent-regression", "~ x", "bank.json", "pupils.csv", *arguments).out)
    )
    fit = jp.latent_regression("~ x", BANK, FRAME)
    np.testing.assert_allclose(table.se, fit.se)
    for k in (1, 2):
        assert cli("regress", f"pv{k} ~ x", "pv.csv", "-o", f"fit{k}.csv").code == 0
    table = pd.read_csv(io.StringIO(cli("pool", "fit1.csv", "fit2.csv").out))
    expected = jp.pool(jp.ols("y ~ x", FRAME.assign(y=y)) for y in fit.plausible_values(2).T)
    np.testing.assert_allclose(table.se, expected.se)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plausible-values", 5], "--values FILE"),
        (["--plausible-values", 5, "--values", "pupils.csv"], "pupils.csv"),
        (["--replicate-weights", "w,x"], "--replicate-method"),
        (["--plot", "plot.txt"], ".png"),
    ],
)
def test_flags_that_cant_work_are_refused(cli, folder, flags, message):
    done = cli("latent-regression", "~ x", "bank.json", "pupils.csv", *flags)
    assert (done.code, message in done.err) == (2, True)
