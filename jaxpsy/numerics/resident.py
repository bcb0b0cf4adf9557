"""Chunks of rows that are put on the devices once, and sums over them that stay there."""

import functools
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.lanes import in_lanes
from jaxpsy.numerics.solver import PyTree

# For up to this many chunks, sending a few small arrays twice is quicker than compiling a sum.
_FEW = 2


class Resident:
    """Chunks that stay on the devices, which take them in turn.

    A function of a chunk must be compiled, and is called as `function(chunk, *shared)`.
    """

    def __init__(self, chunks: Iterable[PyTree]) -> None:
        spread = jax.default_device.value is None and jax.local_device_count() > 1
        self._devices = jax.local_devices() if spread else [jax.default_device.value]
        self.chunks = [
            jax.device_put(chunk, self._device_of(number)) for number, chunk in enumerate(chunks)
        ]

    def each(self, function: Callable[..., PyTree], *shared: PyTree) -> Iterator[PyTree]:
        """Each chunk's result, in order and still on its device."""
        copies = [shared]
        if len(self.chunks) > _FEW:
            copies = [jax.device_put(shared, device) for device in self._devices]

        def work(number: int) -> PyTree:
            with jax.default_device(self._device_of(number)):
                result = function(self.chunks[number], *copies[number % len(copies)])
            return jax.block_until_ready(result)

        return in_lanes(work, range(len(self.chunks)), len(self.chunks) > 1)

    def total(self, function: Callable[..., PyTree], *shared: PyTree) -> PyTree:
        """The sum of the chunks' results, in NumPy. What crosses doesn't grow with the chunks."""
        results = self.each(function, *shared)
        if len(self.chunks) <= _FEW:
            return jax.tree.map(lambda *parts: sum(map(np.asarray, parts)), *results)
        if len(self._devices) > 1:
            results = (jax.device_put(result, self._devices[0]) for result in results)
        with jax.default_device(self._devices[0]):
            return jax.device_get(functools.reduce(_add, results))

    def _device_of(self, number: int) -> jax.Device | None:
        return self._devices[number % len(self._devices)]


def scanned(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Under `jit`, apply a function to chunks of at most `size` rows, and join its rows.

    A gradient works each chunk out again, so that its memory doesn't grow with the rows.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows)
    results = _over_chunks(lambda some, _: function(some), rows, count, size)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], results)


def scanned_total(function: Callable[[PyTree, Array], PyTree], rows: PyTree, size: int) -> PyTree:
    """Like `scanned`, the sum of `function(some rows, which of them aren't padding)`."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows, jnp.ones(count, bool))
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), _over_chunks(function, rows, count, size))


def _over_chunks(
    function: Callable[[PyTree, Array], PyTree], rows: PyTree, count: int, size: int
) -> PyTree:
    chunks = -(-count // size)
    places = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)

    @jax.checkpoint
    def of_chunk(places: Array) -> PyTree:
        # Padding repeats the last row, since a row of zeros may be impossible.
        taken = jnp.minimum(places, count - 1)
        return function(jax.tree.map(lambda leaf: leaf[taken], rows), places < count)

    return jax.lax.map(of_chunk, places)


@kernel(light=True)
def _add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)
