"""Effects that rest on a single cluster, and levels or groups whose mean runs away."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import jaxpsy as jp
from jaxpsy.core.leverage import design_leverage
from tests.sampled_people import pupils

BANK = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": 1.3, "b": (k - 3) / 3}) for k in range(6)])
ITEMS = list(BANK.names)
# The kind "z" is the last school alone.
FRAME = pupils(BANK, 1200).assign(kind=lambda own: own.g.where(own.school < 23, "z"))
ALONE = "rest on a single cluster, so they get no standard error: "


@pytest.mark.parametrize("seed", range(8))
def test_an_effect_rests_on_a_cluster_if_it_is_lost_without_that_cluster(seed):
    rng = np.random.default_rng(seed)
    cluster = np.arange(8).repeat(15)
    level = rng.permutation(np.append(np.arange(4), rng.integers(4, size=4)))[cluster]
    x = np.column_stack([np.ones(120), np.eye(4)[level, 1:], 2000 + rng.normal(size=120)])
    rank = np.linalg.matrix_rank
    others = [x[cluster != k] for k in range(8)]
    lost = [any(rank(np.vstack([own, e])) > rank(own) for own in others) for e in np.eye(5)]
    assert design_leverage(x, rng.uniform(1, 9, 120), cluster).wholly(np.eye(5)).tolist() == lost


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: jp.ols("w ~ kind + x", FRAME, cluster="school"),
        lambda: jp.wls("q0 ~ kind + x", FRAME, "w", cluster="school"),
        lambda: jp.eiv("w ~ kind + x", FRAME, reliability={"x": 0.9}, cluster="school"),
        lambda: jp.latent_regression("~ kind + x", BANK, FRAME, cluster="school"),
    ],
)
def test_a_level_of_one_cluster_gets_no_error(fitted):
    with pytest.warns(jp.DataWarning, match=ALONE + r"kind\[T.z\]\. "):
        table = fitted().to_frame()
    assert table.se.isna().tolist() == table.p.isna().tolist() == [False, False, True, False]
    assert table.coef.notna().all()


def test_fixed_effects_leave_the_slopes_error_as_it_was():
    with pytest.warns(jp.DataWarning, match=ALONE + r"\(Intercept\), factor"):
        fit = jp.ols("w ~ x + factor(school)", FRAME, cluster="school")
    x, y = (own - own.groupby(FRAME.school).transform("mean") for own in (FRAME.x, FRAME.w))
    totals = (x * (y - fit.coef["x"] * x)).groupby(FRAME.school).sum()
    expected = np.sqrt(totals @ totals * 24 / 23 * 1199 / 1175) / (x @ x)
    assert fit.se.dropna().to_dict() == {"x": pytest.approx(expected)}


def test_a_level_that_is_nearly_one_cluster_is_warned_of():
    frame = FRAME.assign(kind=FRAME.kind.where(FRAME.index > 0, "z"))
    with pytest.warns(jp.DataWarning, match=r"almost wholly.*kind\[T.z\]\. "):
        assert jp.ols("w ~ kind", frame, cluster="school").se.notna().all()


def test_replicate_weights_show_the_clusters_too():
    sign = (2 * (FRAME.school % 2) - 1).to_numpy()[:, None]
    factors = 1 + 0.5 * sign * hadamard(16)[FRAME.school // 2 + 1]
    replicates = jp.Replicates(factors, "brr", 0.5)
    with pytest.warns(jp.DataWarning, match=ALONE + r"kind\[T.z\]\. "):
        fit = jp.latent_regression("~ kind", BANK, FRAME, replicate_weights=replicates)
    assert fit.se.isna().tolist() == [False, False, True]


def test_a_jackknife_that_drops_a_whole_level_keeps_the_other_errors():
    def fitted(frame):
        factors = (frame.school.to_numpy()[:, None] != np.arange(24)) * 24 / 23
        return jp.latent_regression("~ kind", BANK, frame, replicate_weights=jp.Replicates(factors))

    with pytest.warns(jp.DataWarning, match=ALONE + r"kind\[T.z\]\. "):
        fit = fitted(FRAME)
    assert np.isnan(fit.se.iloc[2])
    np.testing.assert_allclose(fit.se[:2], fitted(FRAME[FRAME.kind != "z"]).se, rtol=0.02)


def test_a_calibrations_groups_terms_and_items_in_one_cluster():
    with pytest.warns(jp.DataWarning, match=ALONE + "the group z\\. "):
        fit = jp.calibrate(FRAME, items=ITEMS, groups="kind", cluster="school")
    assert fit.populations[["se_mean", "se_sd"]].notna().sum(axis=1).tolist() == [0, 2, 0]
    with pytest.warns(jp.DataWarning, match=ALONE + "the group z, the group a, the group b"):
        fit = jp.calibrate(FRAME, items=ITEMS, groups="kind", reference="z", cluster="school")
    assert fit.populations[["se_mean", "se_sd"]].isna().all(axis=None)
    frame = FRAME.assign(q5=FRAME.q5.where(FRAME.school == 6))
    with pytest.warns(jp.DataWarning, match=ALONE + r"kind\[T.z\], the item q5\. "):
        fit = jp.calibrate(frame, items=ITEMS, regress="~ kind", cluster="school")
    assert fit.coef_se.isna().tolist() == [False, True]
    assert fit.to_frame().se_b.isna().tolist() == [False] * 5 + [True]


def test_a_users_own_models():
    data = {"y": FRAME.w.to_numpy(), "kind": pd.factorize(FRAME.kind)[0]}

    def mean(p, row):
        return p["first"] + jnp.append(0, p["effects"])[row["kind"]]

    def two_level(p, theta, row):
        return jp.logp.normal(theta, mean(p, row), 0.3) + jp.logp.normal(row["y"], theta, p["sd"])

    start = {"first": 1.0, "effects": np.zeros(2)}
    with pytest.warns(jp.DataWarning, match=ALONE + r"effects\[1\]\. "):
        fit = jp.estimate(
            two_level, start | {"sd": jp.param.positive(1)}, data, cluster=FRAME.school
        )
    with pytest.warns(jp.DataWarning, match=ALONE + r"effects\[1\]\. "):
        plain = jp.maximize(
            lambda p, d: -((d["y"] - mean(p, d)) ** 2), start, data, cluster=FRAME.school
        )
    assert fit.se.isna().tolist() == [False, False, True, False]
    np.testing.assert_allclose(fit.se[:3], plain.se, rtol=1e-3)
    with pytest.warns(jp.ConvergenceWarning, match="no standard error"):
        sums = fit.derived(lambda p: p["first"] + p["effects"])
    assert sums.se.isna().tolist() == [False, True]


def with_level(answers, name="z", frame=FRAME):
    """The first five people are a level of their own, with these answers."""
    frame = frame.astype(dict.fromkeys(ITEMS, float))
    frame.loc[:4, ITEMS] = answers
    return frame.assign(g=frame.g.where(frame.index > 4, name))


CASES = [(1, "only the highest answers"), (0, "only the lowest answers"), (np.nan, "no answers")]


@pytest.mark.parametrize(("answers", "said"), CASES)
def test_a_runaway_level_leaves_the_fit_of_the_rest(answers, said):
    options = {"sampling_weights": "w", "cluster": "school"}
    with pytest.warns(jp.DataWarning, match=rf"g = z gave {said}.*estimate for g\[T.z\]\. "):
        fit = jp.latent_regression("~ g + x", BANK, with_level(answers), **options)
    rest = jp.latent_regression("~ g + x", BANK, FRAME[5:], **options)
    assert fit.to_frame().iloc[2, 1:].isna().all()
    np.testing.assert_allclose(fit.coef.dropna(), rest.coef, atol=1e-4)
    np.testing.assert_allclose(fit.se.dropna(), rest.se, rtol=1e-3)
    np.testing.assert_allclose(fit.marginal.sd, rest.marginal.sd, rtol=1e-4)
    draws = fit.plausible_values(5)
    assert abs(draws[:5]).max() < 5
    assert draws.std() == pytest.approx(rest.marginal.sd[0], rel=0.05)


def test_a_runaway_reference_level_leaves_no_contrast_with_it():
    with pytest.warns(jp.DataWarning, match=r"g = A0 gave.*\(Intercept\), g\[T.a\], g\[T.b\]\. "):
        fit = jp.latent_regression("~ g + x", BANK, with_level(1, "A0"))
    rest = jp.latent_regression("~ g + x", BANK, FRAME[5:])
    assert fit.coef.dropna().to_dict() == {"x": pytest.approx(rest.coef["x"], abs=1e-4)}
    assert abs(fit.plausible_values(5)[:5]).max() < 5


def test_a_level_that_is_a_column_of_numbers_is_named():
    frame = with_level(1).assign(gifted=lambda own: 1 * (own.g == "z"))
    with pytest.warns(jp.DataWarning, match="with gifted = 1 gave only the highest"):
        jp.latent_regression("~ gifted + x", BANK, frame)


def test_a_level_with_answers_at_both_ends_has_an_estimate():
    fit = jp.latent_regression("~ g + x", BANK, with_level(np.array([[1, 1, 1, 0, 0]] * 6).T))
    assert fit.se.notna().all()


@pytest.mark.parametrize(("answers", "said"), CASES)
@pytest.mark.parametrize("option", [{"groups": "g"}, {"regress": "~ g"}])
def test_a_calibration_is_that_of_the_rest(answers, said, option):
    frame = with_level(answers)
    with pytest.warns(jp.DataWarning) as caught:
        fit = jp.calibrate(frame, items=ITEMS, **option)
    assert any(f"z gave {said}" in str(warning.message) for warning in caught)
    rest = jp.calibrate(FRAME[5:], items=ITEMS, **option)
    columns = ["a", "b", "se_a", "se_b"]
    np.testing.assert_allclose(fit.to_frame()[columns], rest.to_frame()[columns], atol=1e-3)
    assert abs(fit.plausible_values(5)[:5]).max() < 5
    if "groups" in option:
        assert fit.populations["mean"].isna().tolist() == [False, False, True]
        assert np.isfinite(jp.score(fit.bank, frame[["g", *ITEMS]][5:], groups="g").theta).all()
        assert list(fit.bank.groups.populations) == ["a", "b", "z"]
    else:
        assert fit.coef.isna().tolist() == [False, True]


def test_a_level_below_chance_is_found_after_the_fit():
    bank = jp.Bank([jp.Item(i.name, "3PL", {**i.parameters, "c": 0.25}) for i in BANK])
    frame = with_level([0, 0, 0, 0, 0, 1], frame=pupils(bank, 1200))
    with pytest.warns(jp.DataWarning, match="g = z did no better than chance"):
        fit = jp.latent_regression("~ g", bank, frame)
    rest = jp.latent_regression("~ g", bank, frame[5:])
    np.testing.assert_allclose(fit.coef.dropna(), rest.coef, atol=1e-4)
    assert abs(fit.plausible_values(5)[:5]).max() < 5


def test_a_level_that_is_extreme_or_absent_on_one_trait():
    bank = jp.Bank([dataclasses.replace(i, dimension="uv"[k % 2]) for k, i in enumerate(BANK)])
    frame = pupils(bank, 1200)
    with pytest.warns(jp.DataWarning, match="g = z gave only the highest answers on v"):
        fit = jp.latent_regression("~ g", bank, with_level([1, 1, 0, 1, 0, 1], frame=frame))
    assert abs(fit.plausible_values(5)[:5]).max() < 5
    absent = with_level([1, np.nan, 0, np.nan, 0, np.nan], frame=frame)
    with pytest.warns(jp.DataWarning, match="g = z gave no answers on v"):
        fit = jp.latent_regression("~ g", bank, absent, se=False)
    assert fit.coef.loc["g[T.z]"].isna().tolist() == [False, True]
