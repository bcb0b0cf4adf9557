"""A job imports only what it uses, since most processes are short."""

import subprocess
import sys

import jaxpsy as jp

IDLE = ["optax", "scipy.special", "scipy.linalg", "scipy.stats", "scipy.optimize", "scipy.sparse"]
IDLE += ["matplotlib", "formulaic", "rich", "jinja2", "narwhals", "dask", "charset_normalizer"]
IDLE += ["python_calamine", "xlsxwriter", "pyarrow.parquet", "jaxpsy.plot", "jaxpsy.io.excel"]
IDLE += [f"jaxpsy.api.{name}" for name in ("linking", "bands", "regression", "thurstonian")]
READERS = [f"jaxpsy.io.{name}" for name in ("reader", "source", "header", "json_files", "writers")]


def imported(script, among):
    """Which of some modules a new process has loaded by the time that it ends."""
    report = "import atexit, sys; atexit.register(lambda: print('\\n', *sys.modules))\n"
    command = [sys.executable, "-c", report + script]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(among) & set(done.stdout.splitlines()[-1].split())


def test_help_loads_no_array_library():
    script = "from jaxpsy.cli.app import main; sys.argv[1:] = ['calibrate', '--help']; main()"
    assert imported(script, ["typer", "jax", "numpy", "pandas", "pyarrow", *IDLE]) == {"typer"}


def test_calibrating_and_scoring_in_memory_load_no_reader():
    script = (
        "from jaxpsy import calibrate, datasets, score\n"
        "frame = datasets.lsat7()\n"
        "score(calibrate(frame), frame.to_numpy()).to_frame()"
    )
    assert imported(script, ["jax", "typer", *IDLE, *READERS]) == {"jax"}


def test_the_commands_load_no_other_format(tmp_path):
    answers, bank = str(tmp_path / "answers.csv"), str(tmp_path / "bank.json")
    jp.datasets.lsat7().to_csv(answers, index=False)
    script = (
        "from jaxpsy.cli.app import run\n"
        f"assert run(['calibrate', {answers!r}, '--no-se', '-o', {bank!r}]) == 0\n"
        f"assert run(['score', {bank!r}, {answers!r}]) == 0"
    )
    others = ["jaxpsy.io.vendor_banks", "jaxpsy.io.typed_files", "jaxpsy.api.bank.tables"]
    assert imported(script, ["jax", *others, *IDLE]) == {"jax"}


def test_a_job_on_arrays_loads_neither_pandas_nor_arrow():
    script = (
        "import numpy as np, jaxpsy as jp\n"
        "y = np.random.default_rng(0).binomial(1, np.linspace(0, 1, 200)[:, None], (200, 5))\n"
        "jp.score(jp.calibrate(y, missing=-1, weights=np.ones(200), se=False), y).theta"
    )
    assert imported(script, ["jax", "pandas", "pyarrow"]) == {"jax"}
