"""Where compiled code is kept, so that a new process needn't compile it again."""

import functools
import os
import platform
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from jaxpsy.io.store import FolderStore, is_private, trim

_PROCESSOR_FACTS = ("model", "flags", "Features", "CPU part")
_chosen: list[Path] = []


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's own cache too, which also keeps your own jitted functions; return its folder.

    jaxpsy's kernels are stored without this call. It changes JAX's global settings. The folder
    is `folder`, else `JAXPSY_CACHE_DIR`, else JAX's own setting, else the user's cache folder.
    One that others can write to isn't used.
    """
    if folder:
        _chosen[:] = [Path(folder)]
    path = _folder(os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if _is_safe(path):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return path


@contextmanager
def keeping_all_code() -> Iterator[None]:
    """JAX's own cache for the length of a command, whose entries then count towards the limit."""
    folder = written = None
    with suppress(OSError):  # a home folder that can't be written only costs time
        if not is_turned_off() and enable_compilation_cache() == _folder():
            folder = _folder()
            written = folder.stat().st_mtime_ns
    yield
    with suppress(OSError):
        if folder and folder.stat().st_mtime_ns != written and is_private(folder.stat()):
            trim(folder)


def is_turned_off() -> bool:
    return os.environ.get("JAXPSY_CACHE", "").strip().casefold() in ("0", "off", "no", "false")


def open_store() -> FolderStore | None:
    """The store of kernels, unless it is turned off or its folder can't be trusted."""
    if is_turned_off():
        return None
    with suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_safe(folder):
            return FolderStore(folder, _machine())
    return None


def _folder(fallback: str | None = None) -> Path:
    named = _chosen[0] if _chosen else os.environ.get("JAXPSY_CACHE_DIR") or fallback
    return Path(named or platformdirs.user_cache_dir("jaxpsy")).expanduser()


def _is_safe(folder: Path) -> bool:
    if not (private := is_private(folder.stat())):
        _note_once(folder)
    return private


@functools.cache
def _note_once(folder: Path) -> None:
    warnings.warn(
        f"Others can write to {folder}, so compiled code isn't kept there, and runs are slower. "
        "Make it private (chmod 700), or set JAXPSY_CACHE_DIR to a folder of your own.",
        stacklevel=1,
    )


@functools.cache
def _machine() -> str:
    """The versions, the compiler's flags and the processor."""
    try:
        lines = Path("/proc/cpuinfo").read_text("utf-8").partition("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(_PROCESSOR_FACTS)]
    except OSError:  # the host's name then keeps unlike machines apart
        processor = [platform.processor(), platform.node()]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return repr((versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")))
