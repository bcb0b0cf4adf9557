"""Chunks of people on every core and device, with results in order."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxpsy.numerics.lanes import in_lanes
from jaxpsy.numerics.process import require_threads, usual_rules

T = TypeVar("T")
R = TypeVar("R")

# SciPy has a BLAS of its own, which has been loaded by the time that either of these is there.
_BRING_BLAS = ("scipy.linalg.lapack", "scipy.special._ellip_harm_2")


class _Hold:
    """The limit on BLAS's threads, which lasts while any call in any thread needs it.

    SciPy is imported when first used, which may be in the middle of a call. So the hold watches
    imports while it lasts, as a finder that finds nothing.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limits: list[Any] = []
        self._libraries: Any = None
        self._imported: list[bool] = []

    def enter(self) -> None:
        with self._lock:
            if self._found_more() or not self._holders:
                self._limit()
            if not self._holders and not all(self._imported):
                # A new list, since another thread may be going through the old one.
                sys.meta_path = [self, *sys.meta_path]
            self._holders += 1

    def find_spec(self, *_: Any, **__: Any) -> None:
        # It mustn't wait, as the thread that has the lock may be waiting to import.
        if self._lock.acquire(blocking=False):
            try:
                if self._holders and self._found_more():
                    self._limit()
            finally:
                self._lock.release()

    def leave(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders:
                return
            if self in sys.meta_path:
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
            while self._limits:
                self._limits.pop().restore_original_limits()

    def _limit(self) -> None:
        self._limits.append(self._libraries.limit(limits=1))

    def _found_more(self) -> bool:
        """Looking takes milliseconds, so it waits for an import that may have brought one."""
        imported = [name in sys.modules for name in _BRING_BLAS]
        if imported == self._imported:
            return False
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._imported = imported
        return True


_hold = _Hold()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's own threads spin against XLA's, which makes small products many times slower."""
    _hold.enter()
    try:
        yield
    finally:
        _hold.leave()


def in_parallel(
    function: Callable[[T], R], chunks: Iterable[T], threads: bool = True
) -> Iterator[R]:
    """`map`, in float64, with the devices taking the chunks in turn."""
    require_threads()
    chosen = jax.default_device.value
    devices = jax.local_devices()

    def work(numbered: tuple[int, T]) -> R:
        number, chunk = numbered
        device = chosen or (devices[number % len(devices)] if len(devices) > 1 else None)
        with usual_rules(x64=True), jax.default_device(device):
            return function(chunk)

    return in_lanes(work, enumerate(chunks), threads)
