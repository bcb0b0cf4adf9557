"""How a result was made: its inputs' names and checksums, its options and the package's version.

A record is passed on with a bank, so it holds no folder's path and nothing about any person.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxpsy
from jaxpsy.io.cells import is_several

Record = Mapping[str, Any]

# These options may hold a value for each person, unless they name a column.
_OF_PEOPLE = ("id", "weights", "groups", "sampling_weights", "cluster", "strata")
_LONGEST_LIST = 2000


def record_of(
    step: str, inputs: Mapping[str, Any], options: Mapping[str, Any], **outcome: Any
) -> Record:
    """`inputs` are `source_of` each. Options at None are left out."""
    given = {name: _option(name, value) for name, value in options.items() if value is not None}
    return {
        "step": step,
        "version": jaxpsy.__version__,
        "inputs": {role: source for role, source in inputs.items() if source},
        "options": given,
        **{name: _plain(value) for name, value in outcome.items()},
    }


def source_of(given: Any) -> dict[str, str]:
    """A file's name and SHA-256, or a bank's SHA-256; nothing for other data."""
    if path := _file_of(given):
        with path.open("rb") as file:
            return {"name": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    bank = getattr(given, "bank", given) if hasattr(type(given), "summary") else None
    if not hasattr(bank, "parameter_cov"):
        return {}
    values = [[item.name, item.D, *item.parameters.values()] for item in bank]  # type: ignore[union-attr]
    return {"parameters_sha256": hashlib.sha256(json.dumps(values).encode()).hexdigest()}


def _file_of(given: Any) -> Path | None:
    if _is_a(given, "jaxpsy", "Stream"):
        given = given.head
    if _is_a(given, "jaxpsy", "Table"):
        given = given.path
    if not isinstance(given, str | os.PathLike):
        return None
    expanded = os.path.expanduser(given)  # noqa: PTH111 (Path raises on long names)
    return Path(expanded) if os.path.isfile(expanded) else None  # noqa: PTH113


def _is_a(value: Any, package: str, name: str) -> bool:
    """Like isinstance, without importing a package that this job may not need."""
    kind = type(value)
    return kind.__name__ == name and kind.__module__.partition(".")[0] == package


def _option(name: str, value: Any) -> Any:
    if name in _OF_PEOPLE and is_several(value):
        return "given for each person"
    return _plain(value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "log_probabilities"):
        return value.name
    if isinstance(value, Mapping) or _is_a(value, "pandas", "Series"):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range | np.ndarray) and not hasattr(value, "_fields"):
        if getattr(value, "ndim", 1) == 0:
            return _plain(value.item())  # type: ignore[union-attr]
        return list(map(_plain, value)) if len(value) <= _LONGEST_LIST else f"{len(value)} values"
    is_prior = type(value).__module__.endswith("irt.priors")
    return repr(value) if is_prior else f"a {type(value).__name__}"


def without_folders(notes: Iterable[str], paths: Iterable[object]) -> tuple[str, ...]:
    """The notes, with these files called by their names alone, for a page that is passed on."""
    files = sorted((str(path) for path in paths if path is not None), key=len, reverse=True)

    def shortened(note: str) -> str:
        for file in files:
            note = note.replace(file, Path(file).name)
        return note

    return tuple(map(shortened, notes))
