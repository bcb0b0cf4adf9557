"""pandas and Arrow, imported when first used: a job on arrays needs neither.

A file that takes them from here postpones its annotations, and tests a value with `is_pandas` or
`is_arrow`, since naming a class in `isinstance` would import its library.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["is_arrow", "is_pandas", "pa", "pc", "pd"]


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # asked by tools that copy or inspect
            raise AttributeError(name)
        setattr(self, name, value := getattr(import_module(self._module), name))
        return value


if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc
else:
    pd, pa, pc = map(_Deferred, ("pandas", "pyarrow", "pyarrow.compute"))


def is_pandas(value: object, kind: str) -> bool:
    """Whether a value is a pandas "Series", "DataFrame" or "Index"."""
    return "pandas" in sys.modules and isinstance(value, getattr(pd, kind))


def is_arrow(value: object) -> bool:
    """Whether a value is a column of an Arrow table."""
    return "pyarrow" in sys.modules and isinstance(value, pa.ChunkedArray)
