"""Groups and regressions that are estimated together with the items."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpsy as jp
from tests import brute_force
from tests.sampled_people import answers_at, differences, logliks, pupils

pytestmark = pytest.mark.filterwarnings("error")

BANK = brute_force.random_bank(["2PL"] * 8, slope=1.4)
ITEMS = list(BANK.names)
FRAME = pupils(BANK, 1200)
TWO = jp.Bank([dataclasses.replace(item, dimension="uv"[k // 4]) for k, item in enumerate(BANK)])


def calibrated(frame=FRAME, model="2PL", **options):
    return jp.calibrate(frame, model, items=[c for c in frame if c.startswith("item")], **options)


def test_two_countries_agree_with_r(data, reference, tmp_path):
    expected, frame = reference("fims_groups_2pl"), pd.read_csv(data / "fims_groups.csv")
    fit = jp.calibrate(frame.drop(columns="sex"), groups="country")
    found, japan = fit.populations, fit.populations.iloc[1]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.02)
    np.testing.assert_allclose(fit.to_frame().a, expected["items"]["a"], atol=0.003)
    np.testing.assert_allclose(found["mean"], expected["groups"]["mean"], atol=0.005)
    np.testing.assert_allclose(found.sd**2, expected["groups"]["variance"], atol=0.005)
    errors = {"mean": japan.se_mean, "variance": 2 * japan.sd * japan.se_sd}
    assert errors == pytest.approx(expected["second_group_se"], rel=0.02)
    fit.bank.save(saved := tmp_path / "bank.json")
    scores = jp.score(saved, frame.iloc[np.array(expected["eap"]["row"]) - 1], groups="country")
    np.testing.assert_allclose(scores.theta, expected["eap"]["theta"], atol=0.003)


def test_a_regression_agrees_with_tam_jointly_and_for_the_fixed_bank(data, reference):
    expected, path = reference("pisa_latent_regression"), data / "pisa_reading.csv"
    formula = "~ female + hisei + migra"
    fit = jp.calibrate(path, "Rasch", items=expected["items"]["item"], regress=formula)
    fixed = jp.latent_regression(formula, fit.bank, path)
    for found in (fit, fixed):
        assert found.loglik == pytest.approx(expected["loglik"], abs=0.01)
        assert dict(found.coef[-3:]) == pytest.approx(expected["coef"], abs=0.002)
    assert fixed.coef.iloc[0] == pytest.approx(0, abs=0.002)
    assert fixed.population.cov[0, 0] == pytest.approx(expected["residual_variance"], abs=0.005)


@pytest.mark.parametrize("model", ["Rasch", "1PL", "3PL", "4PL", "GRM", "GPCM", "RSM", "NRM"])
def test_every_model_reaches_the_plain_likelihoods_peak(model):
    frame = pupils(brute_force.random_bank([model] * 8, slope=1.5), 1200)
    fit = calibrated(frame, model, groups="g", regress="~ x", se=False)
    found, b = fit.populations, (frame.g == "b").to_numpy(int)

    def loglik(at):
        return logliks(fit.bank, frame, at[0] * b + at[1] * frame.x.values, at[2:][b]).sum()

    at = np.array([found["mean"][1], fit.coef["x"], *found.sd])
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-3)
    free = [True, True, model in ("Rasch", "RSM"), True]
    assert abs(differences(loglik, at)[free]).max() < 0.02
    assert found["mean"][0] == 0
    assert (found.sd[0] == 1) != free[2]


def test_the_bank_keeps_the_samples_marginal_population():
    fit = calibrated(regress="~ x")
    fitted = fit.coef["x"] * FRAME.x
    assert fit.bank.population.mean[0] == pytest.approx(fitted.mean())
    assert fit.bank.population.cov[0, 0] == pytest.approx(1 + fitted.var(ddof=0))


def test_the_reference_sets_the_scale_and_anchors_take_its_place():
    frame = FRAME.assign(g=FRAME.g.map({"a": "9", "b": "36"}))
    first, second = (calibrated(frame, groups="g", reference=name) for name in (None, 36))
    one, other = first.populations.iloc[1], second.populations.iloc[1]
    assert (one.group, other.group) == (36, 9)
    assert second.loglik == pytest.approx(first.loglik, abs=1e-4)
    assert (other["mean"], other.sd) == pytest.approx((-one["mean"] / one.sd, 1 / one.sd), 1e-4)
    anchored = calibrated(groups="g", fixed=BANK.select(ITEMS[:4])).populations
    assert (abs(anchored["mean"] - [0, 0.6]) < 3 * anchored.se_mean).all()
    assert (abs(anchored.sd - np.hypot([1, 1.3], 0.5)) < 3 * anchored.se_sd).all()


def test_an_item_that_differs_is_two_items_that_one_group_each_answered(tmp_path):
    fit, b = calibrated(groups="g", differ=["item2"]), FRAME.g == "b"
    split = FRAME.assign(item2=FRAME.item2.mask(b), item2b=FRAME.item2.where(b))
    expected = calibrated(split, groups="g")
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-5)
    fit.bank.save(tmp_path / "bank.json")
    own = jp.read_bank(tmp_path / "bank.json").for_group("b")["item2"]
    assert own.parameters == pytest.approx(expected.bank["item2b"].parameters, abs=1e-4)
    assert own.se == pytest.approx(expected.bank["item2b"].se, rel=1e-3)
    regression = jp.latent_regression("~ g", fit.bank, FRAME, groups="g")
    plain = jp.latent_regression("~ g", dataclasses.replace(expected.bank, groups=None), split)
    np.testing.assert_allclose(regression.coef, plain.coef, atol=1e-4)
    np.testing.assert_allclose(regression.plausible_values(), plain.plausible_values(), atol=0.2)
    with pytest.raises(jp.InputError, match="item2 differ by group"):
        jp.latent_regression("~ g", fit.bank, FRAME)


def test_several_traits_reach_the_plain_likelihood():
    frame = pupils(TWO, 1500)
    traits = {"u": ITEMS[:4], "v": ITEMS[4:]}
    fit = calibrated(frame, dimensions=traits, groups="g", regress="~ x")
    nodes, total = np.linspace(-7, 9, 41), 0.0
    grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1)
    for name, own in frame.groupby("g"):
        whole = fit.bank.for_group(name).population
        shifts = np.outer(own.x, fit.coef.loc["x"])
        prior = stats.multivariate_normal(cov=whole.cov - np.cov(shifts.T, ddof=0))
        density = prior.pdf(grid - (whole.mean + shifts - shifts.mean(axis=0))[:, None, None])
        u, v = (
            np.exp(brute_force.log_likelihood(fit.bank.select(names), own[names], nodes))
            for names in traits.values()
        )
        total += np.log(np.einsum("pu,pv,puv->p", u, v, density) * 0.4**2).sum()
    assert fit.loglik == pytest.approx(total, abs=0.01)
    assert (abs(fit.coef - 0.5) < 3 * fit.coef_se).all(axis=None)
    assert fit.plausible_values(2).shape == (1500, 2, 2)


def test_a_frozen_bank_with_groups_opens():
    bank = jp.read_bank(Path(__file__).parents[2] / "samples" / "bank_v2_groups.json")
    japan = bank.for_group(392)
    assert (japan.population.mean[0], japan.population.sd[0]) == (1.25, 1.5)
    assert (bank["q2"].parameters["b"], japan["q2"].parameters["b"]) == (0.5, -0.25)
    assert japan.parameter_cov.loc[("q2", "b"), ("q2", "b")] == 0.09
    scores = jp.score(bank, pd.DataFrame({"q1": [1], "q2": [0]}), groups=[392])
    expected = brute_force.eap(japan, [[1, 0]], np.linspace(-10, 12, 441))[0]
    np.testing.assert_allclose(scores.theta, expected, atol=1e-5)


def test_new_numbers_of_groups_and_predictors_compile_nothing(new_shapes, compilations):
    def fit(groups, formula):
        found = calibrated(groups=np.arange(1200) % groups, regress=formula, cluster="zone")
        return found, jp.latent_regression(formula, BANK, FRAME)

    fit(2, "~ x")
    new_shapes.clear()
    compilations.clear()
    fit(7, "~ x + w")
    with pytest.warns(jp.DataWarning, match="rest on a single cluster"):
        fit(20, "~ x * factor(school)")
    assert (new_shapes, compilations) == ([], [])


def test_columns_about_people_are_never_items():
    about = {"g": FRAME.index % 2, "x": FRAME.index % 3 // 2, "w": 1 + FRAME.index % 5 // 4}
    frame = FRAME[ITEMS].assign(**about, zone=FRAME.zone // 2)
    options = {"groups": "g", "regress": "~ x", "sampling_weights": "w", "strata": "zone"}
    assert list(jp.calibrate(frame, **options).bank.names) == ITEMS
    with pytest.raises(jp.InputError, match="lists g, which another option takes"):
        jp.calibrate(frame, items=[*ITEMS, "g"], **options)
    with pytest.raises(jp.InputError, match="'item1' is an item of the bank"):
        jp.latent_regression("~ item1", BANK, FRAME)


def test_columns_about_people_are_found_in_any_letter_case():
    options = {"groups": "g", "regress": "~ x", "cluster": "school", "items": ITEMS}
    loud = FRAME.rename(columns={"g": "G", "x": "X", "school": "SCHOOL"})
    found, expected = jp.calibrate(loud, **options), jp.calibrate(FRAME, **options)
    pd.testing.assert_series_equal(found.coef_se, expected.coef_se)
    assert list(jp.latent_regression("~ x + g", BANK, loud).coef.index)[1:] == ["x", "g[T.b]"]


def changed(column, value):
    return FRAME.assign(**{column: FRAME[column].mask(FRAME.index == 6, value)})


def booklets():
    b = FRAME.g == "b"
    return FRAME.assign(**{name: FRAME[name].mask(b == (name < "item5")) for name in ITEMS})


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed("g", None), {"groups": "g"}, "row 7: the group is missing.*Fill it in"),
        (changed("g", "A"), {"groups": "g"}, "'A' and 'a'.*Spell them alike"),
        (changed("g", "aa"), {"groups": "g"}, "have fewer: aa. Correct a misspelt name"),
        (FRAME, {"groups": "zome"}, "'zome'.*'zone'"),
        (FRAME, {"groups": "g", "reference": "c"}, "no group 'c', only a, b"),
        (FRAME, {"groups": ["a", "b"]}, "1,?200"),
        (booklets(), {"groups": "g"}, "groups b share no item with a.*Add common items"),
        (FRAME, {"groups": "g", "differ": ITEMS}, "frees every item.*Leave some"),
        (FRAME, {"groups": "g", "differ": ["item9"]}, "names 'item9'"),
        (FRAME, {"differ": ["item1"]}, "needs groups="),
        (FRAME.assign(y=2 * FRAME.x), {"regress": "~ x + y"}, "collinear.*: y. Remove"),
        (FRAME, {"groups": "g", "regress": "~ g"}, r"with the groups: g\[T.b\]"),
        (changed("x", None), {"regress": "~ x"}, "row 7: the predictor 'x' is missing.*Impute"),
        (FRAME, {"regress": "~ schol"}, "schol.*school"),
        (changed("w", -1), {"sampling_weights": "w"}, "row 7.*can't be negative"),
        (changed("w", None), {"sampling_weights": "w"}, "row 7"),
        (changed("zone", 9), {"strata": "zone", "cluster": "school"}, "have one: 9. Merge"),
        (changed("school", None), {"cluster": "school"}, "row 7: the cluster is missing"),
        (FRAME, {"groups": "g", "shape": "histogram"}, "one trait and one population"),
    ],
)
def test_bad_input_is_named_with_its_remedy(frame, options, message):
    with pytest.raises(jp.InputError, match=message):
        calibrated(frame, **options)


def test_a_histogram_recovers_the_skew_of_which_a_normal_fit_warns():
    bank, rng = brute_force.random_bank(["GRM"] * 12, slope=2), np.random.default_rng(0)
    frame = answers_at(bank, (rng.gamma(3, size=3000) - 3) / 3**0.5, rng)
    with pytest.warns(jp.DataWarning, match="plainly doesn't fit"):
        normal = jp.calibrate(frame, "GRM")
    fit = jp.calibrate(frame, "GRM", shape="histogram")
    nodes, shares = fit.bank.histogram
    assert [shares @ nodes**k for k in (1, 2)] == pytest.approx([0, 1], abs=0.01)
    assert shares @ nodes**3 == pytest.approx(2 / 3**0.5, abs=0.3)
    likelihood = np.exp(brute_force.log_likelihood(fit.bank, frame, nodes))
    assert fit.loglik == pytest.approx(np.log(likelihood @ shares).sum(), abs=1e-4)
    assert fit.aic < normal.aic - 50
    assert len(fit.plot_populations().lines) == 2
    assert not jp.calibrate(answers_at(bank, rng.normal(size=3000), rng), "GRM").notes
