"""A call works in the process that it finds: strict, forked, or with libraries still to load."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpsy as jp
from jaxpsy.api.precision import in_float64
from jaxpsy.api.scale.threads import in_parallel
from jaxpsy.numerics.kernels import kernel

FORK = """
import os, signal, sys
def in_child(job):
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            print(job(), flush=True)
        except RuntimeError as error:
            print("spawn" if "get_context('spawn')" in str(error) else error, flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
def score():
    import jaxpsy as jp
    bank = jp.Bank([jp.Item("q", "2PL", {"a": 1, "b": 0})])
    return jp.score(bank, [[1]]).theta[0].round(2)
"""
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")


def printed(program, **variables):
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@forks
def test_a_forked_child_works_or_says_to_spawn():
    program = """
import jaxpsy as jp
jp.score
in_child(score)
test = jp.AdaptiveTest(jp.Bank([jp.Item("q", "2PL", {"a": 1, "b": 0})]), length=1)
in_child(score)
in_child(lambda: jp.calibrate(jp.datasets.lsat7()))
in_child(lambda: round(test.start().answer(1).theta, 2))
print(score())
"""
    # 0.41 is the mean of a standard normal density times a logistic curve.
    assert printed(FORK + program) == ["0.41", "spawn", "spawn", "0.41", "0.41"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of an earlier fork")
def test_a_fork_before_the_import_is_seen_too():
    program = """
import jax
in_child(lambda: jax.devices() and score())
jax.devices()
in_child(score)
"""
    assert printed(FORK + program) == ["0.41", "spawn"]


def test_a_blas_that_loads_during_a_call_is_held_and_released():
    program = """
import sys, threadpoolctl
from jaxpsy.api.scale.threads import one_blas_thread
def show():
    print(*(one["num_threads"] for one in threadpoolctl.threadpool_info()), sep="")
finders = list(sys.meta_path)
with one_blas_thread():
    import scipy.linalg
    show()
show()
with one_blas_thread():
    show()
assert sys.meta_path == finders
"""
    during, after, again = printed(program, OPENBLAS_NUM_THREADS="2")
    if "1" in after:
        assert set(after) == {"1"}
        pytest.skip("BLAS has one thread here anyway")
    assert during == again == "1" * len(after)


@pytest.fixture
def strict():
    """Set for every thread, as the environment's variables would."""
    settings = {
        "jax_numpy_rank_promotion": "raise",
        "jax_numpy_dtype_promotion": "strict",
        "jax_transfer_guard_host_to_device": "disallow",
        "jax_debug_nans": True,
        "jax_debug_infs": True,
    }
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    yield
    assert {name: jax.config.values[name] for name in settings} == settings
    for name, value in before.items():
        jax.config.update(name, value)


def breaks_every_rule(x):
    return jax.numpy.log(jax.numpy.add(x, np.array([-1, 0, 1], np.int8)))


@pytest.mark.parametrize(
    "call",
    [
        in_float64(breaks_every_rule),
        kernel(breaks_every_rule),
        lambda x: list(in_parallel(breaks_every_rule, [x, x]))[1],
    ],
)
def test_strict_settings_are_lifted_for_a_call(strict, call):
    found = call(np.zeros((1, 3), np.float32))
    np.testing.assert_array_equal(found, [[np.nan, -np.inf, 0]])
    with pytest.raises(Exception, match=r"Disallowed|promot"):
        breaks_every_rule(np.zeros((1, 3), np.float32))


def test_a_calibration_under_strict_settings(strict):
    # Bock and Lieberman's data have this maximum in R mirt.
    assert jp.calibrate(jp.datasets.lsat7()).loglik == pytest.approx(-2658.805, abs=0.01)
