"""Regressions for a fixed bank, surveys' standard errors, plausible values and pooling."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import jaxpsy as jp
from jaxpsy.api.calibration import conditioning
from tests import brute_force
from tests.sampled_people import NODES, answers_at, differences, joint, logliks, pupils

pytestmark = pytest.mark.filterwarnings("error")

BANK = brute_force.random_bank(["2PL", "3PL", "GPCM"] * 2)
FRAME = pupils(BANK, 480)
DESIGN = {"sampling_weights": "w", "cluster": "school", "strata": "zone"}


def sandwich(each, at, frame):
    """The covariance for clusters that are drawn with replacement within strata."""
    w = frame.w.to_numpy()
    bread = np.linalg.inv(differences(lambda p: w @ differences(each, p), at))
    scores = pd.DataFrame(w[:, None] * differences(each, at))
    totals = scores.groupby([frame.zone, frame.school]).sum()
    return bread @ sum(len(own) * own.cov().values for _, own in totals.groupby("zone")) @ bread


def test_estimates_and_both_kinds_of_error_are_the_plain_likelihoods():
    def each(at):
        return logliks(BANK, FRAME, at[0] + at[1] * FRAME.x.values, at[2])

    fit = jp.latent_regression("~ x", BANK, FRAME)
    at = np.array([*fit.coef, *fit.population.sd])
    assert fit.loglik == pytest.approx(each(at).sum(), abs=1e-4)
    assert abs(differences(each, at).sum(axis=0)).max() < 1e-3
    cov = np.linalg.inv(-differences(lambda p: differences(each, p).sum(axis=0), at))
    np.testing.assert_allclose(fit.cov, cov[:2, :2], rtol=1e-3)
    fit = jp.latent_regression("~ x", BANK, FRAME, **DESIGN)
    cov = sandwich(each, np.array([*fit.coef, *fit.population.sd]), FRAME)
    np.testing.assert_allclose(fit.cov, cov[:2, :2], rtol=1e-3)
    assert fit.residuals.se_sd.iloc[0] == pytest.approx(cov[2, 2] ** 0.5, rel=1e-3)
    assert fit.df == 24 - 3


def test_a_calibrations_sandwich_is_the_plain_one_whatever_the_weights_scale():
    frame = pupils(truth := brute_force.random_bank(["Rasch"] * 4), 480)
    options = {"items": truth.names, "groups": "g", "regress": "~ x", **DESIGN}
    fit, b = jp.calibrate(frame, "Rasch", **options), (frame.g == "b").to_numpy(int)

    def each(at):
        bank = jp.Bank(
            [jp.Item(i.name, "Rasch", {"a": 1, "b": at[k]}) for k, i in enumerate(truth)]
        )
        return logliks(bank, frame, at[4] * b + at[5] * frame.x.values, at[6:][b])

    items, groups = fit.to_frame(), fit.populations
    at = np.array([*items.b, groups["mean"][1], fit.coef["x"], *groups.sd])
    found = [*items.se_b, groups.se_mean[1], fit.coef_se["x"], *groups.se_sd]
    np.testing.assert_allclose(found, sandwich(each, at, frame).diagonal() ** 0.5, rtol=1e-3)
    scaled = jp.calibrate(frame.assign(w=5000 * frame.w), "Rasch", **options)
    pd.testing.assert_frame_equal(scaled.to_frame(), items)


def factors(method, cluster, fay=0.0):
    """Replicates' factors on the weights, for clusters that pair up in order."""
    count, zone, sign = cluster.max() + 1, cluster // 2, (2 * (cluster % 2) - 1)[:, None]
    if method == "jk1":
        return (cluster[:, None] != np.arange(count)) * count / (count - 1)
    if method == "jk2":
        return 1 + sign * (zone[:, None] == np.arange(count // 2))
    return 1 + (1 - fay) * sign * hadamard(1 << int(count // 2).bit_length())[zone + 1]


@pytest.mark.parametrize(
    ("method", "fay", "expected"),
    [
        ("jk1", 0, [0.0701340329416393, -0.00420745702784582, 0.0064215872554785]),
        ("jk2", 0, [0.0340783909334071, -0.01223244376866, 0.00738618542478395]),
        ("brr", 0, [0.0375109350978758, -0.0145580543626355, 0.00872508646030835]),
        ("brr", 0.3, [0.0366145528690438, -0.0139953652983813, 0.00832118622873387]),
    ],
)
def test_replicate_variances_of_weighted_means_are_rs(method, fay, expected):
    """The figures are survey's vcov(svymean(~y + x, svrepdesign(..., mse = TRUE)))."""
    row = np.arange(24)
    values, full = np.column_stack([np.sin(row) + row / 10, np.cos(2 * row)]), 1 + row % 5
    weights = full * factors(method, row // 3, fay).T
    replicated = weights @ values / weights.sum(axis=1, keepdims=True)
    found = jp.Replicates("w*", method, fay).variance(full @ values / full.sum(), replicated)
    np.testing.assert_allclose(found[np.triu_indices(2)], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("method", "fay", "traits"), [("jk1", 0, "u"), ("jk2", 0, "uv"), ("brr", 0.5, "u")]
)
def test_the_batch_of_replicates_equals_a_fit_for_each(method, fay, traits):
    items = [dataclasses.replace(i, dimension=traits[k % len(traits)]) for k, i in enumerate(BANK)]
    bank = jp.Bank(items)
    frame = pupils(bank, 1200)
    weights = factors(method, frame.school.values // 4, fay) * frame[["w"]].values
    frame = frame.join(pd.DataFrame(weights).add_prefix("rw"))
    design = jp.Replicates("rw*", method, fay)
    fit = jp.latent_regression("~ x", bank, frame, sampling_weights="w", replicate_weights=design)
    each = [
        jp.latent_regression("~ x", bank, frame, sampling_weights=w, se=False) for w in weights.T
    ]
    expected = design.variance(np.ravel(fit.coef), [np.ravel(one.coef) for one in each])
    np.testing.assert_allclose(fit.cov, expected, atol=0.005 * expected.max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"replicate_weights": ["w", "x"]}, "needs its method"),
        (lambda: {"replicate_weights": jp.Replicates(["w", "x"])}, "'x'.*can't be negative"),
        (lambda: {"replicate_weights": jp.Replicates(["w"])}, "at least two"),
        (lambda: {"replicate_weights": jp.Replicates("rw*")}, r"rw\*"),
        (lambda: {"replicate_weights": jp.Replicates("w"), "cluster": "school"}, "Give either"),
        (lambda: {"replicate_weights": jp.Replicates("w", "jk1", 0.5)}, "goes with the method brr"),
    ],
)
def test_bad_replicates_are_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.latent_regression("~ g", BANK, FRAME, **options())


def test_draws_follow_each_persons_own_posterior(monkeypatch):
    fit = jp.calibrate(FRAME, fixed=BANK, items=BANK.names, groups="g", regress="~ x")
    own = fit.populations.set_index("group").loc[FRAME.g]
    posterior = joint(
        BANK, FRAME, own["mean"].values + fit.coef["x"] * FRAME.x.values, own.sd.values
    )
    below = (posterior.cumsum(axis=1) - posterior / 2) / posterior.sum(axis=1, keepdims=True)
    draws = fit.plausible_values(20, seed=3)
    levels = np.sort(
        [np.interp(one, NODES, cdf) for one, cdf in zip(draws, below, strict=True)], None
    )
    assert abs(levels - np.linspace(0, 1, levels.size)).max() < 0.015
    assert (fit.plausible_values(1, seed=4)[:, 0] != draws[:, 0]).all()
    monkeypatch.setattr(conditioning, "_BLOCK_CELLS", 6 * 101)
    np.testing.assert_allclose(fit.plausible_values(2, seed=3), draws[:, :2], atol=1e-12)


def test_plausible_values_recover_what_scores_shrink():
    rng = np.random.default_rng(1)
    x = rng.normal(size=4000)
    frame = answers_at(BANK, 0.6 * x + 0.8 * rng.normal(size=4000), rng).assign(x=x)
    regression = jp.latent_regression("~ x", BANK, frame)
    draws = regression.plausible_values(10).T
    pooled = jp.pool(jp.ols("y ~ x", frame.assign(y=y)) for y in draws)
    scores = jp.score(BANK, frame).theta
    assert pooled.coef["x"] == pytest.approx(0.6, abs=0.04)
    assert np.var(draws - pooled.coef["x"] * x) == pytest.approx(0.64, abs=0.06)
    assert pooled.se["x"] == pytest.approx(regression.se["x"], rel=0.25)
    assert (shrunk := np.polyfit(x, scores, 1)[0]) < 0.48
    assert np.var(scores - shrunk * x) < 0.55


def test_items_of_several_slopes_are_regressed_and_drawn():
    frame = pupils(bank := brute_force.random_bank(["2PL"] * 8, slope=1.5), 900)
    frame["item2"] = frame["item2"].mask(frame.index % 4 == 0, frame["item1"])
    options = {"items": bank.names, "testlets": {"passage": bank.names[:3]}, "regress": "~ x"}
    fit = jp.calibrate(frame, **options)
    draws = fit.plausible_values(4)
    slopes = np.polyfit(frame.x, draws.mean(axis=1), 1)[0]
    np.testing.assert_allclose(slopes, [fit.coef["x"], 0], atol=0.04)


def test_pooling_follows_rubins_rules():
    tables = [pd.DataFrame({"term": ["x"], "coef": [c], "se": [2.0]}) for c in (1.0, 2.0, 6.0)]
    pooled, between = jp.pool(tables), 7 * (1 + 1 / 3)
    assert (pooled.coef["x"], pooled.se["x"] ** 2) == pytest.approx((3, 4 + between))
    assert pooled.df["x"] == pytest.approx(2 * (1 + 4 / between) ** 2)
    with pytest.raises(jp.InputError, match="Fit 2: its terms differ"):
        jp.pool([tables[0], tables[1].assign(term="y")])
    with pytest.raises(jp.InputError, match="at least two"):
        jp.pool(tables[:1])


@pytest.mark.parametrize(
    "fit",
    [
        lambda frame: jp.lmm("x ~ g + (1 | school)", frame.assign(x=frame.x + frame.school % 3)),
        lambda frame: jp.logistic("item1 ~ x", frame),
        lambda frame: jp.latent_regression("~ x", BANK, frame),
        lambda frame: jp.calibrate(frame, fixed=BANK, items=BANK.names, regress="~ x"),
    ],
)
def test_any_fit_with_coefficients_pools(fit):
    fits = [fit(FRAME.assign(x=FRAME.x + k * FRAME.w)) for k in range(2)]
    pooled = jp.pool(fits)
    np.testing.assert_allclose(pooled.coef, (fits[0].coef + fits[1].coef) / 2)
    assert "Rubin" in pooled.summary()
