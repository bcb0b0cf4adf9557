"""A real cluster of two worker processes on loopback."""

import io
import os
import signal
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxpsy as jp
from jaxpsy.api.scale import cluster as on_dask
from jaxpsy.api.scale import passes

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        mock.patch.dict(os.environ),  # Dask sets its workers' variables in this process
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    with client.as_current():
        yield client


@pytest.fixture(scope="module")
def fit(frame):
    return jp.calibrate(frame)


def uneven(frame):
    """Partitions of odd sizes, the first of them empty."""
    return dd.from_map(
        lambda span: frame[slice(*span)],
        [(0, 0), (0, 13), (13, 2500), (2500, 4001), (4001, None)],
        meta=frame[:0],
    )


def assert_same_fit(found, expected):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=0, atol=1e-8)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-8)
    assert (found.iterations, found.notes) == (expected.iterations, expected.notes)


def test_scores_equal_one_process(on_cluster, bank, two_traits, frame):
    for scorer in (bank, two_traits):
        found, expected = jp.score(scorer, uneven(frame)), jp.score(scorer, frame)
        table = found.to_frame().astype({"id": "str"})  # Dask has its own kind of text
        pd.testing.assert_frame_equal(table, expected.to_frame(), rtol=0, atol=1e-8)
        assert found.notes == expected.notes
    assert all(on_cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_thurstonian_scores_equal_one_process(on_cluster):
    model, responses = (
        jp.thurstonian.load(SAMPLES / "thurstonian_v1.json"),
        pd.read_csv(SAMPLES / "triplets.csv")[:250],
    )
    found, expected = model.score(dd.from_pandas(responses, npartitions=3)), model.score(responses)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=0, atol=1e-8)


def test_an_array_in_blocks_of_columns_calibrates_alike_in_float32(on_cluster, frame, monkeypatch):
    monkeypatch.setattr(passes, "LARGE", 0)
    array, weights = frame.drop(columns="id").to_numpy(), 1 + np.arange(len(frame)) % 3
    found = jp.calibrate(
        da.from_array(array, chunks=(701, 4)), weights=da.from_array(weights), se=False
    )
    assert_same_fit(found, jp.calibrate(array, weights=weights, se=False))


def test_groups_predictors_and_clusters_reach_the_workers(on_cluster, frame):
    row = frame.index
    frame = frame.assign(g=row // 2600, x=frame.item1.fillna(0) + row % 3, school=row // 50)
    options = {"groups": "g", "regress": "~ x", "cluster": "school"}
    found, expected = jp.calibrate(uneven(frame), **options), jp.calibrate(frame, **options)
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.plausible_values(1), expected.plausible_values(1), atol=1e-6)


def test_the_command_line_takes_a_scheduler(client, cli, frame, fit, tmp_path, small_batches):
    answers, bank, flag = (
        tmp_path / "answers.csv",
        tmp_path / "bank.json",
        ("--scheduler", client.scheduler.address),
    )
    frame.to_csv(answers, index=False)

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    counts = [executed()]
    assert cli("calibrate", answers, "-o", bank, *flag).code == 0
    counts.append(executed())
    scores = pd.read_csv(io.StringIO(cli("score", bank, answers, *flag).out))
    assert executed() > counts[1] > counts[0] + fit.iterations
    pd.testing.assert_frame_equal(jp.read_bank(bank).to_frame(), fit.to_frame(), rtol=0, atol=1e-8)
    pd.testing.assert_frame_equal(scores, jp.score(fit, frame).to_frame(), rtol=0, atol=1e-8)


def test_a_bad_address_is_one_message(cli, frame, tmp_path):
    frame.to_csv(tmp_path / "answers.csv")
    result = cli("calibrate", tmp_path / "answers.csv", "--scheduler", "nonsense://127.0.0.1")
    assert result.code == 2
    assert "Can't reach a Dask scheduler" in result.err
    assert dask.delayed(len)("still works").compute() == 11


def test_killing_a_worker_midway_changes_nothing(on_cluster, frame, fit, monkeypatch):
    total, seen = on_dask.Blocks.total, []

    def kill_on_the_fourth_pass(blocks, function):
        seen.append(on_cluster.who_has(on_cluster.futures_of(blocks._blocks)))
        if len(seen) == 4:
            holder = next(iter(seen[-1].values()))[0]
            os.kill(on_cluster.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return total(blocks, function)

    monkeypatch.setattr(on_dask.Blocks, "total", kill_on_the_fourth_pass)
    assert_same_fit(jp.calibrate(uneven(frame)), fit)
    assert len(seen) > 6
    assert seen[3] != seen[-1]
