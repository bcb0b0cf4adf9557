"""Chunks of people on every core and device, with results in order."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxpsy.numerics.lanes import lanes

T = TypeVar("T")
R = TypeVar("R")

_lock, _holders = threading.Lock(), list[Any]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's own threads spin against XLA's, which makes small products many times slower."""
    with _lock:
        _holders.append(None if _holders else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (first := _holders.pop()) is not None:
                first.restore_original_limits()


def in_parallel(
    function: Callable[[T], R], chunks: Iterable[T], threads: bool = True
) -> Iterator[R]:
    """`map`, in float64, with the chunks read by this thread and only a few at a time."""
    chosen, devices = jax.default_device.value, jax.local_devices()
    count = lanes()

    def work(number: int, chunk: T) -> R:
        device = chosen or (devices[number % len(devices)] if len(devices) > 1 else None)
        with jax.enable_x64(True), jax.default_device(device):
            return function(chunk)

    if not threads or count == 1:
        yield from (work(*pair) for pair in enumerate(chunks))
        return
    pending: deque[Future[R]] = deque()
    for pair in enumerate(chunks):
        pending.append(_pool(count).submit(work, *pair))
        if len(pending) > 2 * count:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


_libraries = functools.cache(ThreadpoolController)
_pool = functools.cache(ThreadPoolExecutor)
