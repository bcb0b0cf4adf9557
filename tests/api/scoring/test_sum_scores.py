"""Sum-score tables by other methods than EAP."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import jaxpsy as jp

B = np.linspace(-2, 2, 5)
RASCH = jp.Bank([jp.Item(f"q{k}", "Rasch", {"a": 1, "b": b}) for k, b in enumerate(B)])


def test_the_command_writes_warms_estimates(cli, tmp_path):
    def warm(theta, total):
        p = expit(theta - B)
        return total - p.sum() + (p * (1 - p)) @ (1 - 2 * p) / (2 * p @ (1 - p))

    RASCH.save(tmp_path / "bank.json")
    run = cli("score", tmp_path / "bank.json", "--sum-scores", "--method", "wle")
    right = [brentq(warm, -9, 9, (total,)) for total in range(6)]
    assert list(pd.read_csv(io.StringIO(run.out)).theta) == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize("method", ["MAP", "ML", "WLE"])
def test_partial_credit_answers_score_as_their_sums_do(method):
    steps = {"a": 1, "b1": -1, "b2": 0.5}
    bank = jp.Bank([jp.Item("essay", "PCM", steps), *RASCH.items[:4]])
    answers = np.array([[0, 0, 1, 0, 1], [2, 0, 0, 1, 0], [1, 1, 1, 1, 1]])
    table = bank.sum_score_table(method).set_index("score").loc[answers.sum(axis=1)]
    scores = jp.score(bank, answers, method)
    np.testing.assert_allclose(table[["theta", "se"]].T, [scores.theta, scores.se], atol=1e-6)


def test_other_methods_are_refused_where_the_sum_doesnt_decide():
    steep = jp.Bank([jp.Item("steep", "2PL", {"a": 2, "b": 0}), *RASCH.items[:4]])
    for bank in (steep, RASCH.with_points({"q0": 2})):
        with pytest.raises(jp.InputError, match="same sum have different MAP"):
            bank.sum_score_table("MAP")
