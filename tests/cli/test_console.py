import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer

from jaxpsy.cli.app import app, run

ENCODINGS = ["cp1252", "cp437", "ascii"]


@pytest.fixture
def on_console(monkeypatch):
    """Runs a command whose streams have an encoding, and gives its code and their bytes."""

    def call(encoding, *arguments):
        streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in "12"]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            code = run([str(argument) for argument in arguments])
        return code, *(stream.buffer.getvalue() for stream in streams)

    return call


@pytest.fixture
def pupils(tmp_path):
    values = np.random.default_rng(0).normal(size=(30, 3))
    pd.DataFrame(values, columns=["y", "łθ", "=1+1"]).to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


def command_lines(command, words=()):
    yield words
    if hasattr(command, "list_commands"):
        context = typer.Context(command)
        for name in command.list_commands(context):
            yield from command_lines(command.get_command(context, name), (*words, name))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_help_prints(on_console, encoding):
    lines = list(command_lines(typer.main.get_command(app)))
    assert ("thurstonian", "fit") in lines
    for words in lines:
        code, out, _ = on_console(encoding, *words, "--help")
        assert (code, out[:6]) == (0, b"Usage:")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_messages_are_spelt_out_and_tables_stay_utf8(on_console, pupils, encoding):
    # Typer takes an ASCII stream for a misconfigured one, and writes UTF-8 to it.
    name = "łθ".encode() if encoding == "ascii" else rb"\u0142theta"
    code, out, err = on_console(encoding, "regress", "y ~ .", pupils)
    assert code == 0
    assert "\nłθ," in out.decode("utf-8")
    assert name in err
    assert err.count(b"Note: A spreadsheet would run") == 1
    code, _, err = on_console(encoding, "regress", "y ~ łθx", pupils)
    assert code == 2
    assert b"Did you mean '" + name in err


def test_files_are_utf8_in_an_ascii_locale(tmp_path):
    script = (
        "import pandas as pd; from jaxpsy.io import write_json, write_table\n"
        "for name in 'a.csv', 'a.json': write_table(pd.DataFrame({'id': ['\\u0142']}), name)\n"
        "write_json(['\\u0142'], 'b.json')"
    )
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | ascii_locale, check=True
    )
    assert ["ł" in path.read_text("utf-8") for path in tmp_path.iterdir()] == [True] * 3
