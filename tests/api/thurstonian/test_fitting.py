import doctest

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpsy as jp
from jaxpsy import thurstonian
from jaxpsy.api.notes import Unheard
from jaxpsy.api.thurstonian import indicators, inference
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import read_design
from jaxpsy.api.thurstonian.fitting import _summarise
from jaxpsy.core.thurstonian import most_least

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")


def z_scores(model, truth):
    """Each free parameter's error, in its standard errors."""
    items, pairs = model.items.drop_duplicates("item"), model.pairs
    above = np.triu_indices(len(model.correlation), 1)
    errors = np.r_[
        (items["loading"] - truth.items["loading"]).dropna(),
        (items["uniqueness"] - truth.items["uniqueness"]).dropna(),
        pairs["threshold"] - truth.pairs["threshold"],
        (model.correlation - truth.correlation).to_numpy()[above],
    ]
    se = np.r_[
        items["se_loading"],
        items["se_uniqueness"],
        pairs["se_threshold"],
        model.correlation_se.to_numpy()[above],
    ]
    np.testing.assert_allclose(errors[se == 0], 0, atol=1e-12)
    return errors[se != 0] / se[se != 0]


def assert_recovered(model, truth):
    z = z_scores(model, truth)
    assert model.converged
    assert np.abs(z).max() < 4
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.4
    assert abs(model.chi_square - model.df) < 3.5 * np.sqrt(2 * model.df)


def test_matches_lavaan(model):
    # From lavaan 0.6.14, through benchmarks/thurstonian.R.
    items = model.items[:4]
    np.testing.assert_allclose(items["loading"], [0.648156, 0.912045, 0.70986, -0.92468], atol=1e-5)
    np.testing.assert_allclose(items["se_loading"], [0.150292, 0.183947, 0.173092, 0.307574], 1e-4)
    assert model.chi_square == pytest.approx(32.8316, abs=1e-3)
    assert (model.df, model.df_adjusted, model.chi_square_error) == (43, 39, 0)


def fit_hexaco(data, form):
    model = thurstonian.fit(data / f"hexaco_{form}.csv", data / f"hexaco_{form}_design.csv")
    scores = model.score(data / f"hexaco_{form}.csv")
    likert = pd.read_csv(data / f"hexaco_{form}_likert.csv")
    validities = [
        (likert[items["item"]] @ items["keyed"].to_numpy()).corr(pd.Series(theta))
        for (_, items), theta in zip(
            model.design.groupby("trait", sort=False), scores.theta.T, strict=True
        )
    ]
    assert model.converged
    assert np.isfinite([scores.theta, scores.se]).all()
    assert list(scores.status[-4:]) == ["ok", "no_answers", "no_answers", "no_answers"]
    assert min(validities) > 0
    return model, np.mean(validities)


def test_hexaco_matches_lavaan(data, reference):
    model, validity = fit_hexaco(data, "fc1")
    lavaan = reference("hexaco_fc1_ulsmv")
    for table, name in (("items", "loading"), ("items", "uniqueness"), ("pairs", "threshold")):
        ours = getattr(model, table)
        np.testing.assert_allclose(ours[name], lavaan[table][name], atol=0.002)
        np.testing.assert_allclose(ours[f"se_{name}"], lavaan[table][f"se_{name}"], rtol=0.002)
    np.testing.assert_allclose(model.correlation, lavaan["correlation"], atol=1e-4)
    assert list(model.correlation) == lavaan["traits"]
    assert model.chi_square == pytest.approx(lavaan["chi_square"], rel=1e-6)
    assert (model.n_people, model.df, model.df_adjusted) == (542, 1655, 1635)
    assert validity >= 0.67

    statistic = model.chi_square_adjusted
    assert model.rmsea == pytest.approx(np.sqrt((statistic - 1635) / (1635 * 541)))
    assert model.p_value == pytest.approx(stats.chi2.sf(statistic, 1635), rel=1e-3, abs=0)
    noncentralities = np.square(model.rmsea_interval) * 1635 * 541
    np.testing.assert_allclose(stats.ncx2.cdf(statistic, 1635, noncentralities), [0.95, 0.05], 1e-4)


@pytest.mark.filterwarnings("ignore::jaxpsy.ConvergenceWarning")
def test_the_adjusted_statistic_has_the_mean_and_variance_of_its_df():
    # With more statistics than people, lavaan's is centred too high and spreads too little.
    design = thurstonian.make_design(5, 3, 5)
    truth = thurstonian.simulate(design, 1).model
    samples = [thurstonian.simulate(truth, 500, "ranks", seed=n).responses for n in range(40)]
    fits = [thurstonian.fit(sample, design, "ranks", starts=1) for sample in samples]
    df = fits[0].df_adjusted
    z = (np.array([fit.chi_square_adjusted for fit in fits]) - df) / (2 * df) ** 0.5
    assert abs(z.mean()) < 0.45
    assert 0.8 < z.std() < 1.3
    assert np.std([fit.chi_square for fit in fits]) / (2 * df) ** 0.5 < 0.95 * z.std()
    assert f"{fits[0].chi_square_adjusted:.3f}" in repr(fits[0])

    design.loc[[0, 1], "trait"] = design.loc[[1, 0], "trait"].to_numpy()
    larger = thurstonian.simulate(truth, 3000, "ranks").responses
    assert thurstonian.fit(larger, design, "ranks", starts=1).p_value < 0.001


def test_hexaco_form_that_runs_away_in_lavaan(data):
    with pytest.warns(jp.ConvergenceWarning) as caught:
        model, validity = fit_hexaco(data, "fc2")
    assert any("s44 is on or near its lower bound" in str(w.message) for w in caught)
    assert list(model.items.query("near_bound")["item"]) == ["s44"]
    assert model.discrepancy == pytest.approx(6.510, abs=5e-4)
    assert np.linalg.eigvalsh(model.correlation)[0] > 0
    assert validity >= 0.63


def test_four_formats_give_one_fit(design):
    fits = [
        thurstonian.fit(
            thurstonian.simulate(design, 500, format).responses, design, format, starts=1
        )
        for format in ("most-least", "ranks", "order", "pairs")
    ]
    for other in fits[1:]:
        pd.testing.assert_frame_equal(other.items, fits[0].items)
        assert other.chi_square == fits[0].chi_square


def test_triplets_with_gaps_are_recovered(design):
    truth = thurstonian.simulate(design, 8000, "pairs", correlation=0.3 + 0.7 * np.eye(3))
    gaps = np.random.default_rng(0).random(truth.responses.shape) < 0.2
    with pytest.warns(jp.DataWarning, match="Many answers are incomplete"):
        model = thurstonian.fit(truth.responses.mask(gaps), design, "pairs", starts=2)
    assert_recovered(model, truth.model)


def test_pairs_are_recovered():
    design = thurstonian.make_design(4, 16, 2)
    truth = thurstonian.simulate(design, 8000)
    model = thurstonian.fit(truth.responses.filter(like="_most"), design, starts=2)
    assert_recovered(model, truth.model)
    assert set(model.items["uniqueness"]) == {0.5}
    assert model.df == model.df_adjusted == 120 - 32 - 6


def test_most_least_quads_are_recovered_only_with_the_correction(monkeypatch):
    design = thurstonian.make_design(4, 4, 4)
    truth, ranked = (thurstonian.simulate(design, 20_000, f) for f in ("most-least", "ranks"))
    assert_recovered(thurstonian.fit(ranked.responses, design, "ranks", starts=2), truth.model)
    model = thurstonian.fit(truth.responses, design, starts=2)
    assert_recovered(model, truth.model)
    assert model.df - model.df_adjusted == 16

    monkeypatch.setattr(indicators, "prepare", lambda y, *_: indicators.Sample(y, [], np.arange(0)))
    uncorrected = thurstonian.fit(truth.responses, design, starts=2)
    assert np.abs(z_scores(uncorrected, truth.model)).max() > 6


def test_statistics_move_with_a_blocks_normal_as_their_slopes_say(x64, monkeypatch):
    design = thurstonian.make_design(4, 2, 4)
    responses = thurstonian.simulate(design, 500).responses
    given = (responses, read_design(design), Coding(), (None, None), (None, None))
    variables, before = _summarise(*given, Unheard())
    likeliest, step = most_least._likeliest, np.random.default_rng(0).normal(0, 1e-4, 9)

    def nudged(counts, size):
        eta = likeliest(counts, size)[0] + step
        return eta, *jax.device_get(most_least._chances_and_slopes.given(size)(eta))

    monkeypatch.setattr(most_least, "_likeliest", nudged)
    change = _summarise(*given, Unheard())[1][""].values - before[""].values
    expected = before[""].by_stand_ins() @ np.tile(step, 2)
    row, column = variables.couples
    between = np.flatnonzero(row // 6 != column // 6)
    assert np.linalg.norm((change - expected)[between]) < 0.25 * np.linalg.norm(change[between])


def test_the_example_of_fit_holds():
    example = doctest.DocTestParser().get_doctest(thurstonian.fit.__doc__, {}, "fit", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 6)


def test_mixed_sizes_with_a_reused_statement_are_recovered():
    design = thurstonian.make_design(4, 7, [3, 2, 4])
    reused = design[design["block"] == "b01"].iloc[[1]].assign(block="b05")
    design = pd.concat([design, reused], ignore_index=True)
    truth = thurstonian.simulate(design, 10_000)
    model = thurstonian.fit(truth.responses, design, starts=2)
    assert_recovered(model, truth.model)
    linked = model.items.query("block in ['b01', 'b05']")
    assert list(linked["se_uniqueness"] == 0) == [True] + [False] * 5
    assert linked.query("item == 's02'")["loading"].nunique() == 1


def test_two_traits_in_pairs_need_one_pair_of_loadings():
    design = thurstonian.make_design(2, 8, 2)
    truth = thurstonian.simulate(design, 8000, correlation=[[1, 0.3], [0.3, 1]])
    with pytest.warns(jp.DataWarning, match="loadings of s01, s02 are held"):
        arbitrary = thurstonian.fit(truth.responses, design, starts=1)
    known = truth.model.items.set_index("item")["loading"][:2].to_dict()
    model = thurstonian.fit(truth.responses, design, fixed_loadings=known, starts=2)
    assert_recovered(model, truth.model)
    assert model.df == arbitrary.df == 28 - 15
    assert model.chi_square == pytest.approx(arbitrary.chi_square, rel=1e-4)


def test_probes_are_within_their_stated_error(design, responses, model, monkeypatch):
    monkeypatch.setattr(inference, "_EXACT_PEOPLE", 0)
    assert thurstonian.fit(responses, design, starts=1).chi_square == pytest.approx(
        model.chi_square
    )
    monkeypatch.setattr(inference, "_PROBES", 32)
    probed = thurstonian.fit(responses, design, starts=1)
    assert 0 < abs(probed.chi_square - model.chi_square) < 3 * probed.chi_square_error < 2


def test_keys_orient_the_traits_and_a_wrong_one_is_flagged(design, responses, model):
    trait = design["trait"][0]
    design.loc[design["trait"] == trait, "keyed"] *= -1
    design.loc[1, "keyed"] *= -1
    with pytest.warns(jp.DataWarning, match="loading of s02 runs against its key"):
        turned = thurstonian.fit(responses, design)
    signs = np.where(design["trait"] == trait, -1, 1)
    np.testing.assert_allclose(turned.items["loading"], signs * model.items["loading"], atol=1e-4)
    np.testing.assert_allclose(turned.correlation.iloc[0, 1:], -model.correlation.iloc[0, 1:], 1e-3)
    assert list(turned.items.query("against_key")["item"]) == ["s02"]


def test_a_trait_whose_keys_are_split_may_be_reversed(design, responses, model):
    assert not any("reversed" in note for note in model.notes)
    own = design.index[design["trait"] == "trait2"]
    design.loc[own[:2], "keyed"] *= -1
    with pytest.warns(jp.DataWarning, match="'trait2' may be reversed.*2 of its 4 items") as caught:
        thurstonian.fit(responses, design, starts=2, se=False)
    (message,) = (str(w.message) for w in caught if "reversed" in str(w.message))
    assert all(item in message for item in design["item"][own])


def test_a_uniqueness_stops_at_its_bound(design):
    given = design.assign(uniqueness=[1e-4, *[1] * 11])
    with pytest.warns(jp.ConvergenceWarning, match="uniqueness of s01"):
        model = thurstonian.fit(thurstonian.simulate(given, 5000).responses, design, starts=1)
    block = model.items["uniqueness"][:3]
    assert model.converged
    assert block[0] == 1
    assert block[0] / block.mean() == pytest.approx(0.03, abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxpsy.ConvergenceWarning")
def test_weak_designs_are_warned_about(design):
    alike = design.assign(keyed=1)
    with pytest.warns(jp.DataWarning, match="all keys are alike"):
        thurstonian.fit(thurstonian.simulate(alike, 500).responses, alike, starts=1)
    design.loc[:2, "trait"] = "trait1"
    with pytest.warns(jp.DataWarning, match="don't identify the parameters of s01, s02, s03:"):
        model = thurstonian.fit(thurstonian.simulate(design, 5000).responses, design, starts=1)
    assert list(model.items["se_loading"].isna()) == [True] * 3 + [False] * 9


def test_blocks_that_nobody_saw_together_cost_degrees_of_freedom(design):
    truth = thurstonian.simulate(design, 8000)
    responses = truth.responses.astype(float)
    responses.iloc[:4000, :2] = responses.iloc[4000:, 2:4] = np.nan
    with pytest.warns(jp.DataWarning, match="leaves out 9 of 66 tetrachorics"):
        model = thurstonian.fit(responses, design, starts=2)
    assert model.df == 43 - 9
    assert_recovered(model, truth.model)


def test_a_fit_cut_short_says_so(design, responses):
    with pytest.warns(jp.ConvergenceWarning, match="didn't converge in 2 steps"):
        model = thurstonian.fit(responses, design, max_iterations=2, se=False)
    assert model.converged is False
    assert "didn't converge" in repr(model)
    assert np.isnan([model.chi_square, model.rmsea, *model.items["se_loading"]]).all()


def test_other_people_compile_nothing(model, design, responses, compilations):
    thurstonian.fit(responses[:333], design, starts=1)
    assert not compilations
