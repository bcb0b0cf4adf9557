"""Inverses and threads on the host."""

import threading

import jax
import numpy as np

from jaxpsy.numerics import lanes
from jaxpsy.numerics.linear import modified_inverse


def test_many_inverses_at_once_are_those_taken_one_at_a_time():
    roots = np.random.default_rng(0).normal(size=(300, 4, 6))
    matrices = roots @ roots.mT
    matrices[::7] -= 3 * np.eye(4)
    matrices[1] = 0
    matrices[2, 3] = matrices[2, :, 3] = 0
    inverses = modified_inverse(matrices)
    np.testing.assert_allclose(inverses, list(map(modified_inverse, matrices)), 1e-9, 1e-12)
    np.testing.assert_allclose(inverses[3:7], np.linalg.inv(matrices[3:7]))


def test_lanes_keep_the_order_and_the_settings_and_may_be_nested(monkeypatch, x64):
    monkeypatch.setattr(lanes, "_cores", lambda: 2)

    def work(number):
        inner = sum(lanes.in_lanes(abs, range(number)))
        return inner, jax.enable_x64.value, np.geterr()["over"], threading.current_thread()

    with np.errstate(over="ignore"):
        sums, precise, handling, threads = zip(*lanes.in_lanes(work, range(20)), strict=True)
    assert list(sums) == [number * (number - 1) // 2 for number in range(20)]
    assert all(precise)
    assert set(handling) == {"ignore"}
    assert threading.current_thread() not in threads
