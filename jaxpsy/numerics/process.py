"""What jaxpsy needs of its process: JAX's usual rules, and JAX's threads, which a fork loses."""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

# The settings that make an error of correct code, and the values under which they don't.
_LENIENT = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "array_garbage_collection_guard": "allow",
    "legacy_prng_key": "allow",
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "no_tracing": False,
}
_SETTINGS: list[tuple[Any, Any]] = [
    (getattr(jax, name), value) for name, value in _LENIENT.items() if hasattr(jax, name)
]
_FORKED_WITHOUT_EXEC = 0x40  # among the flags in Linux's /proc/self/stat


@contextmanager
def usual_rules(x64: bool | None = None) -> Iterator[None]:
    """Lift the user's strict settings, in this thread only. Refuse where JAX would hang."""
    require_threads()
    with ExitStack() as stack:
        for setting, value in _strict():
            stack.enter_context(setting(value))
        if x64 is not None:
            stack.enter_context(jax.enable_x64(x64))
        yield


def under_usual_rules(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` inside `usual_rules`, in the caller's precision."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        require_threads()
        if not _strict():
            return function(*args, **kwargs)
        with usual_rules():
            return function(*args, **kwargs)

    return wrapped


def require_threads() -> None:
    """Refuse to compute in a process that was forked from one in which JAX had started."""
    if _fork["lost_threads"]:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers with spawn: multiprocessing.get_context('spawn').Pool(), or "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')). A server "
            "that forks should first use jaxpsy in its workers, and not before."
        )
    _fork["used"] = True


def _strict() -> list[tuple[Any, Any]]:
    return [pair for pair in _SETTINGS if pair[0].value not in (None, pair[1])]


def _has_started() -> bool:
    # JAX's public functions would start it. Without the private one, our own use has to tell.
    backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    return _fork["used"] if backends is None else bool(backends)


def _after_fork() -> None:
    _fork["lost_threads"] = _has_started()


def _lost_threads_before_import() -> bool:
    """Whether the fork came before this module could see it. Only Linux tells."""
    with suppress(OSError, ValueError, IndexError):
        flags = int(Path("/proc/self/stat").read_text("utf-8").rpartition(")")[2].split()[6])
        # Without those flags, multiprocessing knows of its own children.
        started_by = getattr(sys.modules.get("multiprocessing"), "parent_process", lambda: None)
        if flags & _FORKED_WITHOUT_EXEC or (not flags and started_by()):
            names = [name.read_bytes() for name in Path("/proc/self/task").glob("*/comm")]
            return bool(names) and not any(b"XLA" in name or b"tf_" in name for name in names)
    return False


_fork = {"used": False, "lost_threads": False}
_fork["lost_threads"] = _has_started() and _lost_threads_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
