import io
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.scale.stream import Stream, open_file

pytestmark = pytest.mark.usefixtures("small_batches")


@pytest.fixture
def files(tmp_path, bank, frame):
    bank.save(tmp_path / "bank.json")
    frame.to_csv(tmp_path / "answers.csv", index=False)
    return tmp_path / "bank.json", tmp_path / "answers.csv"


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_streamed_scores_and_notes_are_those_of_the_whole(cli, files, bank, frame, kind):
    answers, output = files[1].with_suffix(f".{kind}"), files[1].with_name(f"scores.{kind}")
    jp.io.write_table(frame, answers)
    assert isinstance(open_file(answers), Stream)
    result = cli("score", files[0], answers, "-o", output)
    expected = jp.score(bank, answers)
    pd.testing.assert_frame_equal(
        getattr(pd, f"read_{kind}")(output), expected.to_frame(), rtol=0, atol=1e-12
    )
    assert result.err.splitlines() == [f"Note: {note}" for note in expected.notes]
    assert "1 person answered nothing" in result.err


def test_several_traits_stream_from_standard_input_with_their_draws(
    cli, files, frame, two_traits, monkeypatch
):
    two_traits.save(files[0])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(files[1].read_bytes())))
    found = pd.read_csv(io.StringIO(cli("score", files[0], "-", "--plausible-values", 1).out))
    expected = jp.score(two_traits, frame)
    np.testing.assert_allclose(found.filter(like="theta"), expected.theta, rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        found.filter(like="pv1"), expected.plausible_values(1)[:, 0], atol=1e-9
    )


@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_streamed_calibration_equals_the_one_in_memory(files, frame):
    people = frame.assign(constant=1, w=1 + np.arange(len(frame)) % 3)
    people.to_csv(files[1], index=False)
    found, expected = (jp.calibrate(data, weights="w") for data in (files[1], people))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), check_exact=True)
    assert (found.notes, found.n_people, found.set_aside) == (
        expected.notes,
        expected.n_people,
        expected.set_aside,
    )


@pytest.mark.parametrize("output", ["scores.csv", None])
def test_a_late_error_leaves_no_partial_output(cli, files, frame, output):
    frame.assign(item3=np.where(frame.index == 4900, 7, 0)).to_csv(files[1], index=False)
    (older := files[0].with_name("scores.csv")).write_text("older")
    result = cli("score", *files, *(("-o", older) if output else ()))
    assert (result.code, result.out, older.read_text()) == (2, "", "older")
    assert "line 4902 (data row 4901), column 'item3'" in result.err
    assert len(list(older.parent.iterdir())) == 3


def test_a_key_is_applied_to_all_batches_or_to_none(cli, files, frame):
    choices = frame.replace({0.0: "A", 1.0: "B"})
    jp.calibrate(choices, answer_key="BBBBBB", se=False).bank.save(files[0])
    choices.to_csv(files[1], index=False)
    raw = cli("score", *files)
    frame.to_csv(files[1], index=False)
    scored = cli("score", *files)
    assert raw.out == scored.out != ""
    assert scored.err.count("already scored") == 1
    pd.concat([frame[:4000], choices[4000:]]).to_csv(files[1], index=False)
    assert cli("score", *files).code == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_midway_leaves_no_partial_output(files, number):
    program = (
        "from jaxpsy.api.scale import stream; from jaxpsy.io import text;"
        "from jaxpsy.cli import app;"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "stream.BATCH_BYTES = text.BLOCK_BYTES = 4096; app.main()"
    )
    folder = files[0].with_name("out")
    folder.mkdir()
    command = [sys.executable, "-c", program, "score", files[0], "-", "-o", folder / "scores.csv"]
    environment = {**os.environ, "JAXPSY_CACHE_DIR": str(files[0].parent.parent / "cache")}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, env=environment
    ) as child:
        child.stdin.write(files[1].read_bytes())  # and the pipe stays open, so it can't finish
        child.stdin.flush()
        while child.poll() is None and not any(path.stat().st_size for path in folder.iterdir()):
            time.sleep(0.05)
        child.send_signal(number)
        assert child.wait(120) == 128 + number
        assert b"Traceback" not in child.stderr.read()
    assert not list(folder.iterdir())
