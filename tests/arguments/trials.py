"""A trial makes one call, and then the same call with one argument changed at a time."""

import dataclasses
import hashlib
import re
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxpsy as jp


class Trial(NamedTuple):
    """`see` takes from a result the part to compare. By default that is its table."""

    expect: str
    base: Mapping[str, Any]
    changes: Mapping[str, Any]
    see: Callable[[Any], Any] | None = None
    function: str | None = None


def uses(base, see=None, /, **changes):
    """Each change alters the result. One to None leaves the argument out, which may fail."""
    return Trial("uses", base, changes, see)


def refuses(base, /, **changes):
    """Each change would do nothing here, and gets an error or a warning that names it."""
    return Trial("refuses", base, changes)


def reads(base, /, **changes):
    """Each change is a wrong value, and is refused, so the argument isn't passed over.

    This is for one that goes to a reader with trials of its own, or whose effect would need more
    data or seconds of compiling to show.
    """
    return Trial("reads", base, changes)


def passes(function, base, /, **changes):
    """For a slow command: each change alters what it asks of a function that has trials itself."""
    return Trial("uses", base, changes, function=function)


class Made:
    """An argument that is made from the files, once they exist."""

    def __init__(self, make):
        self.value = cache(make)


class Outcome(NamedTuple):
    result: str | None
    error: str | None
    warnings: frozenset[str]


def outcome(call, arguments, see) -> Outcome:
    """What a call returns and writes to the folder `out`, or why it refuses."""
    given = {
        name: value.value() if isinstance(value, Made) else value
        for name, value in arguments.items()
        if value is not None
    }
    result = error = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            returned = call(**given)
            written = {path.name: path.read_bytes() for path in sorted(Path("out").iterdir())}
            result = digest([returned if see is None else see(returned), written])
        except jp.InputError as refusal:
            error = str(refusal)
    for path in Path("out").iterdir():
        path.unlink()
    ours = (jp.DataWarning, jp.ConvergenceWarning)
    return Outcome(result, error, frozenset(str(w.message) for w in caught if w.category in ours))


def faults(call, trial: Trial, spelt: Callable[[str], str], run=outcome, repeat=True) -> list[str]:
    """What goes against a trial. `spelt` gives an argument's name as a message would.

    `repeat` makes the first call twice, since any change would seem to act on one that varies.
    """
    base = run(call, trial.base, trial.see)
    if base.error is not None:
        return [f"the first call fails: {base.error}"]
    if (
        repeat
        and trial.expect == "uses"
        and outcome(call, trial.base, trial.see).result != base.result
    ):
        return [f"the same call gives two results, so nothing shows that {[*trial.changes]} act"]
    found = []
    for name, value in trial.changes.items():
        changed = outcome(call, {**trial.base, name: value}, trial.see)
        said = [changed.error] if changed.error else changed.warnings - base.warnings
        if trial.expect == "uses":
            if changed.error and value is not None:
                found.append(f"{name} fails: {changed.error}")
            elif changed.result == base.result:
                found.append(f"{name} changes nothing")
        elif not said and (trial.expect == "refuses" or changed.result == base.result):
            found.append(f"{name} is accepted without a word")
        elif trial.expect == "refuses" and not re.search(spelt(name), " ".join(said)):
            found.append(f"{name} isn't named in: {' '.join(said)}")
    return found


def digest(value) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()


def _plain(value):
    """Without a result's settings and notes, which could repeat an argument that did nothing."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv()
    if isinstance(value, jp.Bank):
        return _plain(
            [
                value.items,
                value.population,
                value.parameter_cov,
                value.groups,
                value.histogram,
                value.scale,
            ]
        )
    if isinstance(value, jp.Calibration | jp.Exploration):
        return _plain(value.bank)
    if hasattr(value, "to_frame"):
        return _plain(value.to_frame())
    if hasattr(value, "get_children"):
        return _drawn(value)
    if dataclasses.is_dataclass(value):
        return _plain([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, Mapping):
        return [(key, _plain(entry)) for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _drawn(ax):
    plt.close(ax.figure)
    marks = [line.get_xydata() for line in ax.lines]
    marks += [patch.get_verts() for patch in ax.patches]
    for group in ax.collections:
        marks += [group.get_offsets(), *(path.vertices for path in group.get_paths())]
    return _plain(marks)
