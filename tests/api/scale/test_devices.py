"""Four simulated devices, in a process of their own, since JAX counts them once."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd

import jaxpsy as jp
from tests import brute_force

PROGRAM = """
import json, sys
import jax, jaxpsy as jp
from jaxpsy.numerics.chunking import map_rows, sum_rows
from jaxpsy.numerics.kernels import Kernel

used, call = {}, Kernel.__call__

def watched(kernel, *args):
    result = call(kernel, *args)
    first = jax.tree.leaves(result)[0]
    if not isinstance(first, jax.core.Tracer):
        used.setdefault(kernel.__name__, set()).update(device.id for device in first.devices())
    return result

Kernel.__call__ = watched
fit = jp.calibrate(sys.argv[1])
theta = jp.score(fit, sys.argv[1]).theta.tolist()
where = jax.jit(lambda rows: 0 * rows + jax.lax.axis_index("people"))
rows, add = jax.random.uniform(jax.random.key(0), (5003,)), jax.jit(jax.numpy.sum)
print(json.dumps({
    "items": fit.to_frame()[["a", "b", "se_a", "se_b"]].to_numpy().tolist(),
    "theta": theta,
    "used": {name: sorted(devices) for name, devices in used.items()},
    "devices": map_rows(where, [jax.numpy.arange(11)], size=2, shared=()).tolist(),
    "sums": [float(sum_rows(add, [rows], size=256, shared=shared)) for shared in ((), None)],
}))
"""


def test_four_devices_give_one_device_s_results(tmp_path):
    frame = pd.DataFrame(brute_force.simulate(brute_force.random_bank(["2PL"] * 8), 20_000))
    frame = frame.add_prefix("item")
    frame.to_csv(path := tmp_path / "answers.csv", index=False)
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    child = subprocess.run(
        [sys.executable, "-c", PROGRAM, path], env=environment, stdout=subprocess.PIPE, check=True
    )
    found = json.loads(child.stdout)
    fit = jp.calibrate(frame)
    assert found["used"]["chunk_sums"] == found["used"]["_tile_scores"] == [0, 1, 2, 3]
    assert found["devices"] == [0, 0, 1, 1, 2, 2, 3, 3, 0, 0, 1]
    assert found["sums"][0] == found["sums"][1]  # float32 rounds alike
    np.testing.assert_allclose(
        found["items"], fit.to_frame()[["a", "b", "se_a", "se_b"]], rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(found["theta"], jp.score(fit, frame).theta, rtol=0, atol=1e-9)
