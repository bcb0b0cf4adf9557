"""Passes that stay on the device, and the two rearrangements, against the plain sums."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt import expectations, scorer
from jaxpsy.core.irt.e_step import Integrand, e_step
from jaxpsy.core.irt.integration.points import Points
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import one_population
from jaxpsy.core.irt.sufficient import Sufficient
from jaxpsy.numerics.kernels import Kernel
from tests import brute_force

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")

BINARY = brute_force.random_bank(["2PL"] * 32)
MANY = brute_force.simulate(BINARY, 70_000)


@pytest.fixture
def calls(monkeypatch):
    """The last arguments of each kernel that has run, by its name."""
    last, call = {}, Kernel.__call__

    def watched(kernel, *args):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            last[kernel.__name__] = kernel, args
        return call(kernel, *args)

    monkeypatch.setattr(Kernel, "__call__", watched)
    return last


def on_the_device():
    """With a device chosen, even a small job's passes are made there."""
    return jax.default_device(jax.devices()[0])


@pytest.mark.parametrize(
    ("models", "missing", "own_shape"),
    [
        (["GRM", "3PL", "GPCM", "2PL"] * 3, 0.2, False),
        (["GRM"] * 11 + ["3PL"], 0.0, True),
        (["2PL", "GPCM"] * 90, 0.9, False),
    ],
    ids=["one block", "its own shape", "several blocks"],
)
def test_a_pass_gives_the_brute_force_counts(x64, calls, models, missing, own_shape):
    population = jp.Population(0.3, sd=1.2)
    bank = brute_force.random_bank(models, population=population)
    answers = brute_force.simulate(bank, 2500, missing=missing)
    weights, nodes = np.linspace(0, 2, len(answers)), np.linspace(-5, 5, 32)
    items, values = bank._tiled
    passes = Passes(People(answers, weights), items.categories)
    passes.many, passes.own_shape = True, own_shape
    table = passes.layout.table(items.at(values, nodes).log_probs)
    grid = Points(nodes[None], 0.0, True)
    sums = e_step(passes, Integrand(table, one_population(population), grid))
    assert "chunk_sums" in calls

    log_prior = -((nodes - 0.3) ** 2) / (2 * 1.44) - np.log(2 * np.pi * 1.44) / 2
    joint = np.exp(brute_force.log_likelihood(bank, answers, nodes) + log_prior)
    posterior = weights[:, None] * joint / joint.sum(1, keepdims=True)
    chosen = np.hstack([answers[:, [k]] == np.arange(n) for k, n in enumerate(items.categories)])
    assert sums.loglik == pytest.approx(weights @ np.log(joint.sum(1)), abs=1e-8)
    np.testing.assert_allclose(passes.layout.counts(sums.gradient), chosen.T @ posterior, atol=1e-9)
    assert sums.moments.second.item() == pytest.approx(posterior.sum(0) @ (nodes - 0.3) ** 2)


@pytest.mark.parametrize(
    "kind", ["groups and predictors", "histogram", "two traits in groups", "testlets in groups"]
)
def test_the_device_and_the_host_reach_the_same_fit(calls, kind):
    rng = np.random.default_rng(0)
    group, x = rng.integers(3, size=900), rng.normal(size=900)
    theta = (
        rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 900) + (x / 2 + group / 3)[:, None]
    )
    answers = rng.logistic(size=(900, 10)) < np.repeat(theta, 5, axis=1) + np.linspace(-1, 1, 10)
    frame = pd.DataFrame(answers.astype(int)).add_prefix("q")
    items = list(frame)
    options = {
        "groups and predictors": {"groups": group, "regress": "~ x"},
        "histogram": {"shape": "histogram", "tolerance": 1e-3},
        "two traits in groups": {"groups": group, "dimensions": {"a": items[:5], "b": items[5:]}},
        "testlets in groups": {
            "groups": group,
            "regress": "~ x",
            "testlets": {"a": items[:5], "b": items[5:]},
        },
    }[kind]
    host = jp.calibrate(frame.assign(x=x), items=items, **options)
    assert "chunk_sums" not in calls
    with on_the_device():
        device = jp.calibrate(frame.assign(x=x), items=items, **options)
    assert "chunk_sums" in calls
    assert device.loglik == pytest.approx(host.loglik, abs=1e-6)
    np.testing.assert_allclose(device.to_frame()["b"], host.to_frame()["b"], atol=1e-5)
    assert ("chunk_missing" in calls) == (len(host.bank.traits) == 1)
    np.testing.assert_allclose(device.bank.parameter_cov, host.bank.parameter_cov, 1e-4, 1e-7)


@pytest.mark.filterwarnings("ignore::jaxpsy.ConvergenceWarning")
@pytest.mark.parametrize(("model", "name"), [("2PL", "_gradient"), ("3PL", "chunk_sums")])
def test_the_bytes_that_cross_in_a_pass_do_not_grow_with_the_people(
    monkeypatch, calls, model, name
):
    crossed, each_pass = [], []

    def counting(function, kind):
        def counted(*args):
            crossed.extend(leaf.nbytes for leaf in jax.tree.leaves(args) if isinstance(leaf, kind))
            return function(*args)

        return counted

    def one_pass(self, *args, at=expectations.Expectations.at):
        crossed.clear()
        point = at(self, *args)
        each_pass.append(sum(crossed))
        return point

    monkeypatch.setattr(Kernel, "__call__", counting(Kernel.__call__, np.ndarray))
    monkeypatch.setattr(jax, "device_put", counting(jax.device_put, np.ndarray))
    monkeypatch.setattr(jax, "device_get", counting(jax.device_get, jax.Array))
    monkeypatch.setattr(np, "asarray", _counting_reads(np.asarray, crossed))
    monkeypatch.setattr(expectations.Expectations, "at", one_pass)
    sizes = []
    for answers in (MANY, np.tile(MANY, (3, 1))):
        each_pass.clear()
        jp.calibrate(answers, model, se=False, precision="float64", max_iterations=2)
        assert each_pass[0] > answers.nbytes  # the first pass puts them there
        sizes.append(each_pass[1])
    assert name in calls
    assert sizes[0] == sizes[1] < MANY.nbytes / 4


def _counting_reads(asarray, crossed):
    def counted(array, *args, **options):
        if isinstance(array, jax.Array):
            crossed.append(array.nbytes)
        return asarray(array, *args, **options)

    return counted


def test_the_kernels_that_jobs_really_call_lower_for_cuda(calls):
    jp.score(jp.calibrate(MANY), MANY)
    with on_the_device():
        fit = jp.calibrate(MANY[:600, :8], "3PL", groups=np.arange(600) % 2)
        for method in ("EAP", "WLE"):
            jp.score(fit.bank.for_group(0), MANY[:600, :8], method)
    kernels = {"chunk_sums", "_tile_scores", "_gradient", "_covariances", "interpolated_moments"}
    assert kernels | {"chunk_missing"} <= set(calls)
    for kernel, args in list(calls.values()):
        with jax.enable_x64(True):
            traced = jax.jit(lambda *args, kernel=kernel: kernel(*args)).trace(*args)
            module = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search(r"custom_call @\w*callback", module), kernel.__name__
        products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST" in line for line in products), kernel.__name__


def booklets_in_groups():
    bank = brute_force.random_bank(["2PL", "GPCM", "2PL"] * 12)
    answers = brute_force.simulate(bank, 60_000)
    booklet, group = np.arange(60_000) % 3, (answers[:, :3].sum(1) + np.arange(60_000)) % 2
    answers[booklet[:, None] == np.arange(36) // 12] = -1
    models = dict(zip(bank.names, ["2PL", "GPCM", "2PL", "Rasch", "NRM", "2PL"] * 6, strict=True))
    weights = 0.5 + np.arange(60_000) % 5 / 3
    return answers, {"model": models, "groups": group, "weights": weights, "missing": -1}


@pytest.mark.parametrize(
    "job",
    [
        lambda: (MANY, {}),
        lambda: (MANY, {"shape": "histogram", "tolerance": 1e-3}),
        booklets_in_groups,
    ],
    ids=["2PL", "a histogram", "booklets in groups"],
)
def test_a_sufficient_statistic_gives_the_plain_fit(monkeypatch, calls, job):
    answers, options = job()
    quick = jp.calibrate(answers, precision="float64", **options)
    assert {"_gradient", "_covariances"} <= set(calls)
    assert "chunk_sums" not in calls
    monkeypatch.setattr(Sufficient, "of", lambda *args: None)
    plain = jp.calibrate(answers, precision="float64", **options)
    assert "chunk_sums" in calls
    assert quick.converged
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-3)
    numbers = [fit.to_frame().select_dtypes("number") for fit in (quick, plain)]
    np.testing.assert_allclose(*numbers, atol=1e-6)
    np.testing.assert_allclose(quick.bank.parameter_cov, plain.bank.parameter_cov, 1e-5, 1e-8)


def test_a_sufficient_statistic_gives_the_plain_scores(monkeypatch, calls):
    bank = brute_force.random_bank(["2PL", "GPCM"] * 18, population=jp.Population(0.4, sd=1.3))
    answers = brute_force.simulate(bank, 60_000)
    answers[0], answers[1] = 0, [item.categories - 1 for item in bank]
    answers[2::3, :20] = answers[5] = -1
    quick = jp.score(bank, answers, missing=-1)
    assert "interpolated_moments" in calls
    theta, se = brute_force.eap(bank, answers[:200], np.linspace(-9, 10, 761))
    np.testing.assert_allclose([quick.theta[:200], quick.se[:200]], [theta, se], atol=1e-5)
    monkeypatch.setattr(scorer.StatisticScorer, "suits", lambda *args: False)
    plain = jp.score(bank, answers, missing=-1)
    np.testing.assert_allclose([quick.theta, quick.se], [plain.theta, plain.se], atol=1e-7)


@pytest.mark.filterwarnings("ignore:The slope runs away")
def test_coarse_nodes_give_the_plain_fit_with_steep_items_too(monkeypatch):
    rng = np.random.default_rng(0)
    a, b = rng.lognormal(0.3, 0.2, 900), rng.normal(0, 0.7, 900)
    a[:3] = 6, 9, 25
    answers = (rng.logistic(size=(120, 900)) < a * (rng.normal(size=(120, 1)) - b)).astype(np.int8)
    sets, step = [], expectations.coarse_e_step

    def watched(passes, integrand, coarse):
        sets.append(len(coarse.points))
        return step(passes, integrand, coarse)

    monkeypatch.setattr(expectations, "coarse_e_step", watched)
    coarse = jp.calibrate(answers)
    assert len(sets) == coarse.iterations
    assert sets[-1] > 1
    monkeypatch.setattr(expectations, "FEWEST_FINE", np.inf)
    plain = jp.calibrate(answers)
    assert coarse.converged
    assert coarse.loglik == pytest.approx(plain.loglik, abs=1e-4)
    numbers = [fit.to_frame()[["a", "b", "se_a", "se_b"]] for fit in (coarse, plain)]
    np.testing.assert_allclose(*numbers, rtol=1e-4, atol=1e-5)
