"""The store of compiled code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxpsy as jp
from jaxpsy.api import cache
from jaxpsy.core import irt
from jaxpsy.io import store
from jaxpsy.io.store import FolderStore
from jaxpsy.numerics import kernels, sources
from jaxpsy.numerics.linear import matmul

PROGRAM = """
import sys, jax, jaxpsy as jp
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
answers = jp.datasets.lsat7().iloc[:, : int(sys.argv[1])]
print(jp.score(jp.calibrate(answers).bank, answers).theta[0], sum("compile" in e for e in events))
assert not jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir is None
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPSY_CACHE_DIR", str(tmp_path / "store"))
    monkeypatch.setattr(cache, "_chosen", [])
    monkeypatch.setattr(kernels, "_open_store", [cache.open_store])
    return tmp_path / "store"


def square(function=matmul):
    """As a new process would: by a kernel that has nothing in memory."""
    return np.asarray(kernels.kernel(function)(*[np.full((1, 1), 3, np.float32)] * 2)).item()


def test_two_processes_fill_it_and_a_third_neither_traces_nor_compiles(folder):
    def started(items):
        return subprocess.Popen([sys.executable, "-c", PROGRAM, str(items)], stdout=subprocess.PIPE)

    first = [child.communicate()[0].split() for child in [started(5), started(4)]]
    theta, events = started(4).communicate()[0].split()
    assert int(first[0][1]) + int(first[1][1]) > 0
    assert (theta, int(events)) == (first[1][0], 0)
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[::-1]])
def test_a_damaged_entry_is_replaced(folder, compilations, damage):
    assert square() == 9
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert square() == 9
    compilations.clear()
    assert (square(), compilations) == (9, [])


def test_a_function_from_outside_is_known_by_what_it_computes(folder):
    assert [square(lambda x, y, k=k: k * x * y) for k in (1, 2, 1)] == [9, 18, 9]
    assert len(list(folder.iterdir())) == 2


def test_it_works_beside_jaxs_own_cache(folder, compilations):
    before = {name: value for name, value in jax.config.values.items() if "cache" in name}
    try:
        assert cache.enable_compilation_cache() == folder
        square()
        next(folder.glob("*.kernel")).unlink()
        assert [square(), square()] == [9, 9]
        assert [path.suffix for path in folder.iterdir()] == [".kernel"]
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()  # or JAX would go on writing to this folder


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="Others can write") as caught:
        assert [square(), square()] == [9, 9]
    assert (len(caught), list(folder.iterdir())) == (1, [])


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXPSY_CACHE", "off")
    assert (square(), folder.exists()) == (9, False)


def test_a_full_disk_costs_only_time(folder, monkeypatch):
    def full(handle, mode):
        os.close(handle)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(store.os, "fdopen", full)
    assert (square(), list(folder.iterdir())) == (9, [])


def test_an_entry_serves_only_its_own_key_machine_and_owner(tmp_path):
    kept = FolderStore(tmp_path, "this")
    kept.write("one", b"code")
    (entry,) = tmp_path.iterdir()
    kept._path("two").write_bytes(entry.read_bytes())
    assert (kept.read("one"), kept.read("two")) == (b"code", None)
    assert FolderStore(tmp_path, "another").read("one") is None
    entry.chmod(0o666)
    assert kept.read("one") is None


def test_the_entries_longest_unused_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2500)
    kept = FolderStore(tmp_path, "")
    for age, key in enumerate("ab"):
        kept.write(key, bytes(1000))
        os.utime(kept._path(key), (age, age))
    kept.read("a")
    kept.write("c", bytes(1000))
    assert [kept.read(key) is not None for key in "abc"] == [True, False, True]


def made_by_exec(factor, module):
    """A class that claims to be a module's, as one that `exec` makes does."""
    source = f"class TwoParameter:\n    def times(self, x): return {factor} * x"
    exec(source, namespace := {} if module is None else {"__name__": module})
    return namespace["TwoParameter"]()


@pytest.mark.parametrize("module", [None, "jaxpsy.core.irt.items.two_parameter"])
def test_a_borrowed_name_is_no_key(module):
    with pytest.raises(sources.Foreign):
        sources.spelt(made_by_exec(2, module))
    with pytest.raises(sources.Foreign):
        sources.spelt(type(made_by_exec(2, module)).times)


def test_families_of_one_name_keep_their_own_code(folder):
    source = (
        "class Shifted(type(irt.TwoPL.family)):\n"
        "    def log_probabilities(self, values, theta, categories):\n"
        "        return super().log_probabilities(values, theta + {}, categories)"
    )
    for shift in (0, 1):
        exec(source.format(shift), namespace := {"irt": irt})
        item = jp.Item("q", namespace["Shifted"]("Shifted"), {"a": 1, "b": 0})
        right = jp.Bank([item]).probabilities("q", np.zeros(1))
        assert np.ravel(right)[-1] == pytest.approx(1 / (1 + np.exp(-shift)))


def test_a_replaced_method_is_not_known_by_its_name(monkeypatch):
    family = irt.TwoPL.family
    assert sources.spelt(family.to_free) != sources.spelt(family.from_free)
    monkeypatch.setattr(type(family), "log_probabilities", lambda *given: 0)
    with pytest.raises(sources.Foreign):
        sources.spelt(family)


def test_source_that_changes_after_import_is_not_taken_for_the_code(tmp_path):
    package = tmp_path / "jaxpsy"
    shutil.copytree(Path(jp.__file__).parent, package, ignore=shutil.ignore_patterns("*.pyc"))
    code = "from jaxpsy.numerics.kernels import kernel\n@kernel\ndef scaled(x): return {} * x"
    (package / "numerics/scaling.py").write_text(code.format(2))
    program = (
        "import pathlib, sys, jaxpsy.api.precision, jaxpsy.numerics.scaling as own\n"
        "for text in sys.argv[1:]: pathlib.Path(own.__file__).write_text(text)\n"
        "print(own.scaled(1))"
    )
    settings = os.environ | {"JAXPSY_CACHE_DIR": str(tmp_path / "store")}

    def result(*upgrade):
        command = [sys.executable, "-B", "-c", program, *upgrade]
        return int(subprocess.check_output(command, cwd=tmp_path, env=settings))

    assert [result(code.format(3)), result()] == [2, 3]


def test_jaxs_entries_count_towards_the_limit_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 0)
    for name in (f"jit_f-{'a' * 64}-cache", "notes-cache"):
        (tmp_path / name).write_bytes(b"x")
    FolderStore(tmp_path, "").write("any", b"x")
    assert [path.name for path in tmp_path.iterdir()] == ["notes-cache"]
