"""Every argument of every public function and command changes the result, or is refused.

`functions.py`, `commands.py` and `issuing.py` gather the trials. A new argument needs one, as does
each way of calling that leaves an argument with nothing to do.
"""

import contextlib
import inspect
import io
import warnings
from functools import partial
from unittest import mock

import pytest

import jaxpsy as jp
from tests.arguments import commands, files, functions, issuing, public, trials

COMMANDS = issuing.joined(commands.COMMANDS, issuing.COMMANDS)
FUNCTIONS = issuing.joined(functions.FUNCTIONS, issuing.FUNCTIONS)

_STOPS = "It only ends a search early, and a small pool's search always runs to its end."
_RUNS = "It writes a folder, and tests/api/forms/test_programme.py changes both."
EXCEPTIONS = {
    ("assemble", "gap"): _STOPS,
    ("assemble", "time_limit"): _STOPS,
    ("enable_compilation_cache", "folder"): "It changes the process, and no result.",
    ("run", "programme"): _RUNS,
    ("run", "output"): _RUNS,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("arguments")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        files.write(path)
        issuing.write(path)
    return path


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
    # Pictures take most of a page's time, so its text has to show each change.
    axes = mock.MagicMock(get_xlim=lambda: (-4, 4))
    axes.figure.configure_mock(dpi=100, **{"bbox.size": (500, 400)})
    axes.get_position.return_value.size = (0.8, 0.8)
    monkeypatch.setattr("jaxpsy.plot.embedded.new_axes", lambda layout: axes)
    monkeypatch.setattr("jaxpsy.plot.embedded.data_uri", lambda ax: "")


def call_function(function, /, **arguments):
    positional = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_POSITIONAL:
            positional = arguments.pop(name, ())
        elif parameter.kind is parameter.VAR_KEYWORD:
            arguments |= arguments.pop(name, {})
    return function(*positional, **arguments)


def call_command(command, /, **arguments):
    """Its standard output. Its notes become warnings, as the library's are."""
    flags, positional = [], []
    for parameter in command.params:
        if (value := arguments.pop(parameter.name, None)) is None:
            continue
        if parameter.param_type_name == "argument":
            positional += value if isinstance(value, list) else [value]
        elif isinstance(value, tuple):
            flags += [parameter.opts[0], *value]
        elif isinstance(value, bool):
            flags.append((parameter.opts if value else parameter.secondary_opts)[0])
        else:
            flags.append(
                f"{parameter.opts[0]}={','.join(value) if isinstance(value, list) else value}"
            )
    assert not arguments, "The command has no such flags."
    out, err = io.TextIOWrapper(io.BytesIO(), write_through=True), io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            command.main([*flags, *positional], standalone_mode=False)
    finally:
        for line in err.getvalue().splitlines():
            warnings.warn(line, jp.DataWarning, stacklevel=1)
    return out.buffer.getvalue()


class Asked(Exception):
    pass


def asked_of(function, call, /, **arguments):
    """The arguments with which a command calls a function."""

    def record(*positional, **named):
        raise Asked(positional, named)

    with mock.patch(f"jaxpsy.{function}", record):
        try:
            call(**arguments)
        except Asked as asked:
            return asked.args


def faults(call, own, spelt):
    known = {}

    def once(call, base, see):
        key = (repr(base), see)
        if key not in known:
            known[key] = trials.outcome(call, base, see)
        return known[key]

    found = []
    for k, trial in enumerate(own):
        if trial.function is None:
            of_trial = trials.faults(call, trial, spelt, once, repeat=k == 0)
        else:
            of_trial = trials.faults(partial(asked_of, trial.function, call), trial, spelt)
        found += [f"trial {k}: {fault}" for fault in of_trial]
    return found


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_uses_or_refuses_each_argument(name):
    call = partial(call_function, public.functions()[name])
    found = faults(call, FUNCTIONS[name], lambda argument: rf"\b{argument}\b")
    assert not found, "\n".join(found)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_uses_or_refuses_each_flag(name):
    call = partial(call_command, public.commands()[name])
    found = faults(call, COMMANDS[name], lambda flag: "--(no-)?" + flag.replace("_", "-"))
    assert not found, "\n".join(found)


def untried(name, arguments, table):
    tried = {argument for trial in table.get(name, ()) for argument in trial.changes}
    return [(name, one) for one in arguments if one not in tried and (name, one) not in EXCEPTIONS]


def test_every_argument_and_flag_has_a_trial():
    lacking = []
    for name, function in public.functions().items():
        lacking += untried(name, public.arguments(function), FUNCTIONS)
    for name, command in public.commands().items():
        lacking += untried(name, [parameter.name for parameter in command.params], COMMANDS)
    assert lacking == []


def test_a_trial_finds_an_argument_that_is_ignored():
    def add(x, y=0, unused=0):
        return x + y

    assert trials.faults(add, trials.uses({"x": 1}, y=1, unused=1), str) == [
        "unused changes nothing"
    ]
    assert trials.faults(add, trials.refuses({"x": 1}, unused=1), str)
    assert untried("add", ["x", "y"], {"add": [trials.uses({}, x=1)]}) == [("add", "y")]
