"""One known answer from each topic, for an installed wheel with no extras."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from jax import Array

import jaxpsy as jp

warnings.filterwarnings("error", category=DeprecationWarning, module="jaxpsy")
assert Path(jp.__file__).with_name("py.typed").exists()
assert all(getattr(jp, name) is not None for name in jp.__all__)

answers = jp.datasets.lsat7()
fit = jp.calibrate(answers)
assert abs(fit.loglik + 2658.805) < 1e-3  # R mirt's
fit.bank.save("bank.xlsx")
assert abs(jp.score("bank.xlsx", answers, "MAP").theta[0] + 1.8164) < 1e-3
assert abs(jp.link(fit, fit).A - 1) < 1e-8
band = jp.confidence_band(fit.bank, "item1")
assert (band.lower < band.upper).all()
jp.report(fit.bank, answers).save("report.html")
assert "item5" in Path("report.html").read_text()


def two_pl(p: dict[str, Array], theta: Array, y: Array) -> Array:
    return jp.logp.multinormal(theta, 0, 1) + jp.logp.bernoulli(y, p["a"] * theta + p["d"])


own = jp.estimate(two_pl, {"a": jp.param.positive(np.ones(5)), "d": np.zeros(5)}, answers)
assert abs(own.loglik - fit.loglik) < 1e-3
assert np.allclose(own.params_se["a"], fit.to_frame()["se_a"], rtol=1e-2)
assert np.allclose(own.scores().theta, jp.score(fit.bank, answers).theta, atol=1e-3)

design = jp.thurstonian.make_design(["calm", "warm", "tidy"], blocks=8, size=3)
drawn = jp.thurstonian.simulate(design, 500)
scores = jp.thurstonian.fit(drawn.responses, design).score(drawn.responses)
assert np.corrcoef(scores.theta[:, 0], drawn.theta[:, 0])[0, 1] > 0.6

rng = np.random.default_rng(0)
frame = pd.DataFrame({"x": rng.normal(size=600), "g": np.repeat(np.arange(30), 20)})
frame["y"] = frame["x"] + rng.normal(size=30)[frame["g"]] + rng.normal(size=600)
assert abs(jp.lmm("y ~ x + (1 | g)", frame).coef["x"] - 1) < 0.15
assert jp.logistic("up ~ x", frame.assign(up=frame["y"] > 0), solver="sgd").coef["x"] > 0.5
print("The wheel works.")
