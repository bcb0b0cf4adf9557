"""Names for the package's own code, which hold in every process that imported the same source."""

import functools
import hashlib
import os
import sys
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np

_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep  # noqa: PTH120
_PACKAGE = __name__.partition(".")[0]
_ARRAY_LAYERS = ("core", "numerics")
_MADE_BY_PYTHON = 1 << 9  # Py_TPFLAGS_HEAPTYPE


class Foreign(Exception):
    """Some code is not the package's as its files have it, so its name doesn't say what it does."""


def spelt(value: Any) -> str:
    """A text that stands for a static value in every process."""
    if isinstance(value, None | bool | int | float | str | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return spelt((value.node_data(), value.children()))
    if isinstance(value, type | FunctionType):
        if not (_is_own(value) or _is_built_in(value)):
            raise Foreign
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, MethodType):
        return spelt((value.__func__, value.__self__))
    if isinstance(value, tuple | list):
        return f"{spelt(type(value))}({','.join(map(spelt, value))})"
    if hasattr(value, "__dict__") and _is_own(type(value)):
        return spelt((type(value), sorted(vars(value).items())))
    raise Foreign


def source_of(module: str) -> str:
    """A digest of all the source that a module may call, if that is still what was imported."""
    layer = module.removeprefix(f"{_PACKAGE}.").partition(".")[0]
    layers = _ARRAY_LAYERS if layer in _ARRAY_LAYERS else ("",)
    digest, files = _digest(layers)
    # This follows the reading, and is repeated, since modules are imported as they are needed.
    try:
        if not files or any(_stamp(os.stat(file)) != _IMPORTED[file] for file in files):  # noqa: PTH116
            raise Foreign
    except OSError:
        raise Foreign from None
    return digest


@functools.cache
def _digest(layers: tuple[str, ...]) -> tuple[str, list[str]]:
    folders = tuple(_FOLDER + layer for layer in layers)
    files = sorted(file for file in _IMPORTED if file.startswith(folders))
    try:
        source = b"".join(Path(file).read_bytes() for file in files)
    except OSError:
        raise Foreign from None
    return hashlib.sha256(source).hexdigest(), files


def _is_built_in(value: Any) -> bool:
    """`exec` gives its classes the module `builtins` too, so that alone shows nothing."""
    in_c = isinstance(value, type) and not value.__flags__ & _MADE_BY_PYTHON
    return in_c and value.__module__ in ("builtins", "numpy")


def _is_own(value: type | FunctionType) -> bool:
    """Whether a name leads to this very thing, and the package's files define it."""
    module = sys.modules.get(value.__module__)
    if getattr(module, "__file__", None) not in _IMPORTED:
        return False
    found = functools.reduce(
        lambda owner, name: getattr(owner, name, None), value.__qualname__.split("."), module
    )
    if found is not value and getattr(found, "__wrapped__", None) is not value:
        return False
    if isinstance(value, FunctionType):
        return value.__code__.co_filename in _IMPORTED
    return all(
        method.__code__.co_filename in _IMPORTED
        for owner in value.__mro__
        for name, method in vars(owner).items()
        if isinstance(method, FunctionType) and not name.startswith("_")
    )


def _stamp(found: os.stat_result) -> tuple[int, int, int]:
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size


def _stamps(folder: str) -> dict[str, tuple[int, int, int]]:
    """Those of the source files under a folder. There are none in a zip file."""
    stamps = {}
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.endswith(".py"):
                    stamps[entry.path] = _stamp(os.stat(entry.path))  # noqa: PTH116
                elif entry.name != "__pycache__" and entry.is_dir():
                    stamps |= _stamps(entry.path)
    except OSError:
        pass
    return stamps


_IMPORTED = _stamps(_FOLDER)
