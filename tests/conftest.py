import json
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from hypothesis import settings

from jaxpsy.numerics.compiling import LIGHT_OPTIONS
from jaxpsy.numerics.kernels import Kernel
from tests import global_state

os.environ["MPLBACKEND"] = "Agg"
# Compiling takes most of the suite's time. The manual's examples run fully optimised.
os.environ.setdefault(
    "XLA_FLAGS", " ".join(f"--{name}={value}".lower() for name, value in LIGHT_OPTIONS.items())
)
# Workers share one store, and none of the user's.
if "JAXPSY_CACHE_DIR" not in os.environ:
    _store = tempfile.TemporaryDirectory()
    os.environ["JAXPSY_CACHE_DIR"] = _store.name
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The whole suite runs on every core, where pytest-xdist is installed."""
    whole_suite = not config.option.file_or_dir and not hasattr(config, "workerinput")
    if whole_suite and getattr(config.option, "numprocesses", 0) is None:
        config.option.numprocesses, config.option.dist = "auto", "loadfile"


def leaves_no_trace(request):
    """Fail whatever leaves the process changed, since later tests would depend on their order."""
    # pytest gives each test its own warnings filters, so two tests' can't be compared.
    with_filters = request.scope == "function"
    before = global_state.snapshot(with_filters)
    yield
    if changed := global_state.changes(before, global_state.snapshot(with_filters)):
        pytest.fail("Global state was left changed:\n" + "\n".join(changed), pytrace=False)


after_each_test = pytest.fixture(leaves_no_trace, autouse=True, name="after_each_test")
after_each_file = pytest.fixture(
    leaves_no_trace, autouse=True, scope="module", name="after_each_file"
)


@pytest.fixture(scope="session")
def data():
    """The folder of real data beside the checkout; the test skips without it."""
    if not (SHARED / "data").is_dir():
        pytest.skip("../shared is absent")
    return SHARED / "data"


@pytest.fixture(scope="session")
def reference(data):
    """reference("lsat7_2pl") is what R gives."""
    return lambda name: json.loads((SHARED / "reference" / f"{name}.json").read_text())


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(capsys):
    """cli("score", bank, answers) runs a command in this process: .code, .out and .err."""
    from jaxpsy.cli.app import run

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return call


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details.get("fun_name", event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def new_shapes(monkeypatch):
    """Each kernel that meets a new shape, whether it then compiles or is found in the store."""
    met, executable = [], Kernel._executable

    def counted(self, *given):
        met.append(self.__name__)
        return executable(self, *given)

    monkeypatch.setattr(Kernel, "_executable", counted)
    return met
