import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpsy as jp
from jaxpsy.api.regression.padding import Padding
from jaxpsy.core import regression

START = """
import sys, jax, numpy as np, pandas as pd, jaxpsy as jp
rows, groups = map(int, sys.argv[1:])
rng = np.random.default_rng(rows)
d = pd.DataFrame(rng.normal(size=(rows, 3)), columns=[*"xzy"]).assign(g=np.arange(rows) % groups)
d["y"] += rng.normal(size=groups)[d.g]
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
"""
FIRST = """
jp.lmm("y ~ x + (1 | g)", d), jp.ols("y ~ x", d), jp.logistic("I(y > 0) ~ x", d)
jp.eiv("y ~ x", d, reliability={"x": 0.9})
assert any("compile" in name for name in events)
"""
LATER = """
for random in "(1 | g)", "(x | g)", "(x || g)", "(0 + z | g)":
    assert jp.lmm(f"y ~ x + z + I(x^2) + {random}", d, reml=False).converged
jp.wls("y ~ x * z", d, d.x**2), jp.logistic("I(y > 0) ~ x * z", d, penalty=0.1)
jp.eiv("y ~ x + z", d, error_se={"z": 0.2})
assert np.allclose(jp.ols("y ~ 0 + x + z", d).coef, np.linalg.lstsq(d[["x", "z"]], d.y)[0])
assert not [name for name in events if "compile" in name]
assert not {"optax", "scipy.special", "scipy.stats", "matplotlib"} & set(sys.modules)
"""


def test_a_later_process_compiles_nothing_for_other_data_and_formulas(tmp_path):
    environment = os.environ | {"JAXPSY_CACHE_DIR": str(tmp_path / "store")}
    for script, sizes in ((FIRST, ["1500", "100"]), (LATER, ["170", "17"])):
        command = [sys.executable, "-c", START + script, *sizes]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.usefixtures("x64")
def test_padding_changes_no_part_of_a_corrected_mixed_fit(pupils):
    fit = jp.lmm("y ~ x + z + (1 | school)", pupils, reliability={"x": 0.9})
    x = np.column_stack([np.ones(200), pupils.x, pupils.z])
    structure = regression.mixed_structure([regression.Grouping(pupils.school)])
    error = regression.MeasurementError(np.array([1]), np.array([0.9]))
    plain = jax.device_get(regression.lmm(x, pupils.y.to_numpy(), structure, error=error))
    np.testing.assert_allclose(fit.coef, plain.coef, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, plain.cov, rtol=1e-7)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.random_effects.effect, plain.effects[0][:, 0], rtol=1e-7)
    np.testing.assert_allclose(fit.random_effects.se**2, plain.effect_cov[0][:, 0, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("shape", "rows", "columns"),
    [((5, 1), 4096, 15), ((4096, 16), 4096, 31), ((5000, 2), 8192, 3), ((200_000, 2), 200_000, 2)],
)
def test_only_small_problems_grow_much(shape, rows, columns):
    x = np.ones(shape)
    grown = Padding.of(x).design(x)
    assert (grown.shape, grown.sum()) == ((rows, columns), x.sum())
