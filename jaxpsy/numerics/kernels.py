"""Functions that are compiled once for each shape, and kept for later processes.

`@kernel` stands in for `jax.jit`. A stored kernel is found by its name, its source and its
arguments' shapes, so a later process neither traces nor compiles it. Pad arrays to the sizes
that `bucket` gives, and pass as data whatever differs from one job to the next.
"""

from __future__ import annotations

import functools
import math
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxpsy.numerics.compiling import LIGHT_OPTIONS, NO_LIBRARY
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.sources import Foreign, source_of, spelt

R = TypeVar("R")

_ALIGNMENT = 64
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
)


class Store(Protocol):
    """Where compiled code outlives the process."""

    def read(self, key: str) -> bytes | None: ...

    def write(self, key: str, payload: bytes) -> None: ...


_open_store: list[Callable[[], Store | None]] = [lambda: None]


def keep_in(open_store: Callable[[], Store | None]) -> None:
    """From now on, ask `open_store` for a store before compiling a kernel."""
    _open_store[0] = open_store


class Kernel(Generic[R]):
    """A pure function of arrays and pytrees of arrays. Under a trace it is the plain function.

    Attributes:
        shapes: The executables in memory, by the shapes that they serve.
    """

    def __init__(
        self, function: Callable[..., R], light: bool, static: tuple[Hashable, ...] = ()
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._light, self._static = function, light, static
        self._options = LIGHT_OPTIONS | NO_LIBRARY if light else None
        self._variants: dict[tuple[Hashable, ...], Kernel[R]] = {}
        self._lock = threading.Lock()
        self.shapes: dict[Hashable, Callable[..., R]] = {}

    def given(self, *static: Hashable) -> Kernel[R]:
        """The kernel with its first arguments fixed. Each set of values compiles anew."""
        if static not in self._variants:
            self._variants[static] = Kernel(self._function, self._light, self._static + static)
        return self._variants[static]

    def on_small_arrays(self, small: bool = True) -> Kernel[R]:
        """If `small`, a light twin that starts sooner. It comes after any `given`."""
        return self._small if small else self

    @functools.cached_property
    def _small(self) -> Kernel[R]:
        return Kernel(self._function, True, self._static)

    @under_usual_rules
    def __call__(self, *args: Any) -> R:
        leaves, tree = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*self._static, *args)
        if jax.default_device.value is not None or _setting("jax_disable_jit"):
            return self._jitted(*args)
        shape = (tree, tuple(map(_form, leaves)), jax.enable_x64.value)
        if shape not in self.shapes:
            with self._lock:
                if shape not in self.shapes:
                    self.shapes[shape] = self._executable(shape, args)
        return self.shapes[shape](*args)

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that a Dask worker uses the executables that it already has.
        return _named, (self._function.__module__, self._function.__qualname__, self._static)

    @functools.cached_property
    def _jitted(self) -> Any:
        return self._jit(self._function.__name__)

    def _jit(self, name: str) -> Any:
        def bound(*args: Any) -> R:
            return self._function(*self._static, *args)

        bound.__name__ = name
        return jax.jit(bound, compiler_options=self._options)

    def _executable(self, shape: Hashable, args: tuple[Any, ...]) -> Callable[..., R]:
        store = _open_store[0]() if jax.default_backend() == "cpu" else None
        if store is None:
            return self._jitted
        key = self._key(shape, args)
        if (payload := store.read(key)) is not None and (found := _loaded(payload, args)):
            return found
        if _setting("jax_compilation_cache_dir"):
            compiled = _compiled_past_jax_cache(self._jit, args)
        else:
            compiled = self._jitted.lower(*args).compile()
        if (payload := _serialised(compiled)) is not None:
            # Tracing may have imported more, from files that have changed meanwhile.
            store.write(self._key(shape, args), payload)
        return compiled

    def _key(self, shape: Hashable, args: tuple[Any, ...]) -> str:
        try:
            name = spelt((self._function, self._static, shape))
            identity = source_of(self._function.__module__) + name
        except Foreign:  # its source is out of sight, so what it computes names it
            identity = self._jitted.lower(*args).as_text() + repr(shape)
        settings = list(map(_setting, _SETTINGS))
        return f"{identity}{self._options}{settings}{jax.local_device_count()}"


@overload
def kernel(function: Callable[..., R], /) -> Kernel[R]: ...
@overload
def kernel(*, light: bool) -> Callable[[Callable[..., R]], Kernel[R]]: ...
def kernel(function: Any = None, /, *, light: bool = False) -> Any:
    """Make a module-level function a `Kernel`. It takes its arguments by position.

    `light` halves the time to compile, and suits small arrays. A kernel may call others.
    """
    return functools.partial(Kernel, light=light) if function is None else Kernel(function, light)


def bucket(size: int, least: int = 1, steps: int = 1) -> int:
    """The padded size: a power of two from `least`, or one of `steps` sizes to each doubling."""
    power = max(least, 1 << (max(int(size), 1) - 1).bit_length())
    unit = max(power // (2 * steps), 1)
    return power if size <= least else unit * -(-int(size) // unit)


def padded(array: Any, *sizes: int, fill: Any = 0) -> np.ndarray:
    """An array with its first axes lengthened to `sizes`."""
    array = np.asarray(array)
    if array.shape[: len(sizes)] == sizes:
        return array
    whole = np.full(sizes + array.shape[len(sizes) :], fill, array.dtype)
    whole[tuple(map(slice, array.shape))] = array
    return whole


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts where a kernel can take it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def _setting(name: str) -> Any:
    return getattr(jax.config, name, None)


def _named(module: str, name: str, static: tuple[Hashable, ...]) -> Kernel[Any]:
    found = getattr(__import__(module, fromlist=[name]), name)
    return found.given(*static) if static else found


def _form(leaf: Any) -> Hashable:
    if isinstance(leaf, bool | int | float) and not isinstance(leaf, np.generic):
        return type(leaf).__name__
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _compiled_past_jax_cache(jit: Callable[[str], Any], args: tuple[Any, ...]) -> Any:
    """What JAX loads from its own cache loses its code when saved again, so a new name misses it.

    Nothing could ever find JAX's copy under that name, so it is removed.
    """
    name = f"kernel_{os.urandom(8).hex()}"
    try:
        return jit(name).lower(*args).compile()
    finally:
        with suppress(OSError):
            for copy in Path(_setting("jax_compilation_cache_dir")).glob(f"jit_{name}-*"):
                copy.unlink()


def _serialised(compiled: Any) -> bytes | None:
    try:
        code, _, outputs = serialize_executable.serialize(compiled)
        return pickle.dumps((code, outputs))
    except Exception:  # such as a callback in a user's model: it is compiled each time
        return None


def _loaded(payload: bytes, args: tuple[Any, ...]) -> Callable[..., Any] | None:
    try:
        code, outputs = pickle.loads(payload)
        if b"lapack_" in code:
            _link_lapack()
        inputs = jax.tree.structure((args, {}))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it first lowers a call to one."""
    try:
        from jaxlib.lapack import prepare_lapack_call

        prepare_lapack_call("potrf_ffi", np.dtype(np.float32))
    except (ImportError, TypeError):  # Lowering is sure to do it, and takes 40 ms longer.
        jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))
