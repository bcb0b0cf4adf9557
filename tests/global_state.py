"""The settings of a whole process, which a test or the product could leave changed."""

import logging
import os
import signal
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

from jaxpsy.api import cache, precision  # noqa: F401  (importing it names the kernel store)
from jaxpsy.core.irt.items.family import FAMILIES
from jaxpsy.numerics import kernels

# Libraries set other variables, and add narrower filters, when they are first imported.
VARIABLES = ("JAX", "XLA", "DASK", "MPL", "OMP", "MKL", "OPENBLAS", "MALLOC", "PYTHON")
WARNINGS = (Warning, UserWarning, RuntimeWarning)


def snapshot(with_filters):
    """Each setting by name. A library that isn't imported yet counts as having its defaults."""
    state = {f"jax.config.{name}": value for name, value in jax.config.values.items()}
    state |= {f"${name}": os.environ[name] for name in os.environ if name.startswith(VARIABLES)}
    state |= {f"the item family {name}": family for name, family in FAMILIES.items()}
    state |= {
        "the kernel store": (*kernels._open_store, *cache._chosen),
        "the working folder": Path.cwd(),
        "logging.disable": logging.root.manager.disable,
        "numpy.seterr": np.geterr(),
        "the handler of SIGTERM": signal.getsignal(signal.SIGTERM),
    }
    if with_filters:
        state["the warnings filters"] = [rule for rule in warnings.filters if _is_broad(rule)]
    if dask := sys.modules.get("dask"):
        state["Dask's scheduler"] = dask.config.get("scheduler", None)
    if matplotlib := sys.modules.get("matplotlib"):
        defaults = dict(dict.items(matplotlib.rcParamsOrig))
        for name, value in dict.items(matplotlib.rcParams):
            if name != "backend" and value != defaults[name]:
                state[f"matplotlib's {name}"] = value
    return state


def changes(before, after):
    """A line for each setting that differs between two snapshots."""
    # JAX defines some of its settings only when the module that reads them is imported.
    names = before.keys() | {name for name in after if not name.startswith("jax.config.")}
    return [
        f"{name} was {before.get(name)!r}, and is now {after.get(name)!r}"
        for name in sorted(names)
        if before.get(name) != after.get(name)
    ]


def _is_broad(rule):
    _, message, category, module, _ = rule
    ours = category.__module__.startswith("jaxpsy")
    return ours or (category in WARNINGS and message is None and module is None)
