"""Work on every core at once, with results in order."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import jax

from jaxpsy.numerics.process import usual_rules

T = TypeVar("T")
R = TypeVar("R")

# Past this many, threads mostly wait for Python's lock, and each holds a chunk's working memory.
_MOST_THREADS = 8

_this_thread = threading.local()


def lanes() -> int:
    """How many pieces are worked on at once."""
    return max(min(_cores(), _MOST_THREADS), jax.local_device_count())


def in_lanes(function: Callable[[T], R], pieces: Iterable[T], threads: bool = True) -> Iterator[R]:
    """`map`, with the pieces read by this thread and only a few at a time.

    JAX's settings are local to a thread, so each takes this one's precision and device.
    """
    count = lanes()
    # A lane that waited for the others might wait for ever.
    if not threads or count == 1 or getattr(_this_thread, "is_lane", False):
        yield from map(function, pieces)
        return
    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def work(piece: T) -> R:
        _this_thread.is_lane = True
        with usual_rules(x64), jax.default_device(device):
            return function(piece)

    pending: deque[Future[R]] = deque()
    for piece in pieces:
        # NumPy's handling of errors is part of the context.
        pending.append(_pool(count).submit(copy_context().run, work, piece))
        if len(pending) > 2 * count:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_pool = functools.cache(ThreadPoolExecutor)
