"""A cluster of our own on loopback, whose scheduler goes away or whose data are bad."""

import os
import subprocess
import sys
import threading
import time

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster

import jaxpsy as jp
from jaxpsy.api.scale import cluster as on_dask

SOON = {"distributed.comm.timeouts.connect": "1s"}


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        dask.config.set(SOON),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
    ):
        yield cluster


@pytest.fixture
def files(bank, frame, tmp_path):
    bank.save(tmp_path / "bank.json")
    frame.to_csv(tmp_path / "answers.csv", index=False)
    return tmp_path / "bank.json", tmp_path / "answers.csv"


def test_a_stopped_scheduler(cluster, cli, files):
    address = cluster.scheduler_address
    cluster.close()
    result = cli("score", *files, "--scheduler", address)
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert f"Can't reach a Dask scheduler at {address}" in result.err


def test_a_scheduler_lost_under_a_command(cluster, files, tmp_path):
    release = threading.Event()
    cluster.workers[0].executor.submit(release.wait)  # holds the one thread, so the work must wait
    arguments = ["score", *files, "-o", tmp_path / "out.csv", "--scheduler"]
    command = [sys.executable, "-m", "jaxpsy", *map(str, arguments), cluster.scheduler_address]
    environment = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as child:
        while not cluster.scheduler.tasks and child.poll() is None:
            time.sleep(0.02)
        for connection in cluster.scheduler.client_comms.copy().values():
            cluster.loop.add_callback(connection.abort)
        cluster.loop.add_callback(cluster.scheduler.stop)
        try:
            message = child.communicate(timeout=120)[1]
        finally:
            release.set()
            # Or closing the cluster would try to reach a scheduler that no longer listens.
            cluster.sync(cluster.scheduler.close)
    assert (child.returncode, message.count("\n")) == (2, 1), message
    assert "Lost the Dask scheduler" in message
    assert sorted(tmp_path.iterdir()) == sorted(files)


def test_a_scheduler_lost_between_passes(cluster, frame, monkeypatch):
    total = on_dask.Blocks.total

    def stop_first(blocks, *arguments):
        cluster.sync(cluster.scheduler.close)
        return total(blocks, *arguments)

    monkeypatch.setattr(on_dask.Blocks, "total", stop_first)
    with (
        Client(cluster.scheduler_address, timeout=2),
        pytest.raises(jp.InputError, match="Lost the Dask scheduler"),
    ):
        jp.calibrate(dd.from_pandas(frame, npartitions=2))


def test_bad_data_in_a_late_partition(cluster, cli, bank, frame, files):
    bad = frame.astype({bank.names[2]: object})
    bad.iloc[4000, 2] = "x"
    bad.to_csv(files[1], index=False)
    result = cli("score", *files, "--scheduler", cluster.scheduler_address)
    assert (result.code, result.err.count("Error")) == (2, 1)
    assert "line 4002" in result.err
    with Client(cluster):
        with pytest.raises(jp.InputError, match="can't read a partition.*dtype=str"):
            jp.score(bank, dd.read_csv(files[1], blocksize=40_000, sample=1000))
        with pytest.raises(jp.InputError, match="row 4001.*'x'"):
            jp.score(bank, dd.read_csv(files[1], blocksize=40_000, dtype=str))
