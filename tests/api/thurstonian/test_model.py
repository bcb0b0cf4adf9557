import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxpsy as jp
from jaxpsy import thurstonian


def test_scores_track_the_truth_and_only_hessian_errors_come_close(design):
    truth = thurstonian.simulate(design, 2000, correlation=0.4 + 0.6 * np.eye(3))
    scores = truth.model.score(truth.responses)
    real = np.sqrt(np.mean((scores.theta - truth.theta) ** 2, axis=0))
    np.testing.assert_allclose(scores.se.mean(axis=0), real, rtol=0.12)
    validity = np.diag(np.corrcoef(scores.theta.T, truth.theta.T), 3)
    np.testing.assert_allclose(scores.root_reliability, validity, atol=0.06)
    variance = scores.theta.var(axis=0, ddof=1)
    expected = 1 - np.mean(scores.directional_se**2, axis=0) / variance
    np.testing.assert_allclose(scores.directional_reliability, expected)


def test_a_score_does_not_depend_on_the_others_and_blank_rows_stay(model, responses):
    everyone = model.score(responses)
    alone = model.score(responses.iloc[5])
    np.testing.assert_allclose(alone.theta, everyone.theta[[5]], atol=1e-10)
    assert alone.reliability.isna().all()
    assert "theta_trait1" in repr(alone)

    padded = model.score(responses.reindex([-1, *responses.index]))
    assert list(padded.status[:2]) == ["no_answers", "ok"]
    np.testing.assert_allclose(padded.theta, np.vstack([np.zeros(3), everyone.theta]), atol=1e-10)
    pd.testing.assert_series_equal(padded.reliability, everyone.reliability)


def test_partitions_score_as_the_whole_does(model, responses):
    responses = responses.assign(id=[f"p{n}" for n in range(400)])
    scorer = pickle.loads(pickle.dumps(model._scorer()))
    parts = [scorer(part).to_frame() for part in (responses[:150], responses[150:])]
    whole = model.score(responses).to_frame()
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole)


def test_scoring_inherits_the_options_of_the_fit(design):
    truth = thurstonian.simulate(design, 2000, "ranks")
    flipped = (4 - truth.responses).assign(who=range(2000), age=30)
    options = {"rank_one": "least", "id": "who", "ignore": "age", "starts": 1, "se": False}
    model = thurstonian.fit(flipped, design, "ranks", **options)
    scores = model.score(flipped)
    assert list(scores.to_frame()["who"][:2]) == [0, 1]
    for other in (
        model.score(4 - truth.responses),
        model.score(truth.responses, rank_one="most"),
        model.score(thurstonian.simulate(design, 2000).responses, "most-least"),
    ):
        np.testing.assert_array_equal(other.theta, scores.theta)


def test_information_follows_the_paper(model, responses):
    scores = model.score(responses[:1])
    theta = pd.Series(scores.theta[0], index=scores.traits)
    pair, (a, b) = model.pairs.iloc[0], model.items["trait"][:2]
    z = pair["intercept"] + pair["slope_first"] * theta[a] - pair["slope_second"] * theta[b]
    weight = stats.norm.pdf(z) ** 2 / (stats.norm.cdf(z) * stats.norm.sf(z))
    rho = model.correlation.loc[a, b]
    along_a = model.information(theta, a, kind="pair")
    along_b = model.information(theta, b, kind="pair")
    assert along_a[0] == pytest.approx(
        (pair["slope_first"] - pair["slope_second"] * rho) ** 2 * weight
    )
    assert along_b[0] == pytest.approx(
        (pair["slope_first"] * rho - pair["slope_second"]) ** 2 * weight
    )
    both = model.information(theta, {a: 2, b: 2}, kind="pair")[0]
    assert both == pytest.approx(
        (pair["slope_first"] - pair["slope_second"]) ** 2 * (1 + rho) / 2 * weight
    )

    assert model.information(theta, a) == pytest.approx(along_a.sum())
    posterior = model.information(theta, a, kind="posterior")
    assert posterior == pytest.approx(along_a.sum() + np.linalg.inv(model.correlation)[0, 0])
    assert scores.directional_se[0, 0] == pytest.approx(posterior**-0.5)
    with pytest.raises(jp.InputError, match="direction names 'trait9'"):
        model.information(theta, "trait9")


def test_means_fit_the_thresholds_by_least_squares(model):
    mean, thresholds = model.items["mean"][:3].to_numpy(), model.pairs["threshold"][:3].to_numpy()
    contrast = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
    np.testing.assert_allclose(mean, -contrast.T @ thresholds / 3)


def test_a_model_from_elsewhere_scores_the_same(model, responses):
    pairs = model.pairs[::-1].rename(columns={"first": "second", "second": "first"})
    rebuilt = thurstonian.from_parameters(
        model.items[["block", "item", "trait", "loading", "uniqueness"]],
        pairs.assign(threshold=-pairs["threshold"]),
        model.correlation.iloc[[2, 0, 1], [1, 2, 0]],
    )
    np.testing.assert_allclose(rebuilt.score(responses).theta, model.score(responses).theta)
    assert rebuilt.converged is None
    assert "chi-square" not in rebuilt.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: (m.items.assign(uniqueness=-1), m.pairs), "row 1.*a uniqueness is a variance"),
        (lambda m: (m.items.assign(loading=np.nan), m.pairs), "'loading' is blank"),
        (lambda m: (m.items, m.pairs[1:]), "Block 'b01' compares 's01' with 's02', but"),
        (lambda m: (m.items[3:], m.pairs), "no block is left that compares 's01'"),
        (lambda m: (m.items.drop(columns="mean"),), "Give the thresholds"),
        (lambda m: (m.items, m.pairs, 1.9 * np.eye(3) - 0.9), "isn't positive definite"),
        (lambda m: (m.items, m.pairs, np.eye(2)), "needs a row and a column for"),
    ],
)
def test_bad_parameters(model, change, message):
    with pytest.raises(jp.InputError, match=message):
        thurstonian.from_parameters(*change(model))


def test_saving_keeps_everything(model, tmp_path):
    for original in (model, thurstonian.from_parameters(model.items)):
        original.save(tmp_path / "m.json")
        loaded = thurstonian.load(tmp_path / "m.json")
        for table in ("items", "pairs", "correlation", "correlation_se"):
            pd.testing.assert_frame_equal(getattr(loaded, table), getattr(original, table))
        assert loaded.summary() == original.summary()


def test_version_one_still_loads(model, frozen, responses):
    loaded = thurstonian.load(frozen)
    np.testing.assert_allclose(
        loaded.score(responses).theta, model.score(responses).theta, atol=1e-4
    )
    assert loaded.chi_square == pytest.approx(32.8316, abs=1e-3)
    assert loaded.chi_square_adjusted == pytest.approx(39 - 10.1684 * (39 / 43) ** 0.5, abs=1e-3)
    assert loaded.p_value == pytest.approx(model.p_value, abs=0.03)
    assert loaded.likert is loaded.populations is loaded.invariance is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3"),
        ({"format": "bank"}, "isn't a Thurstonian model"),
        ({"pairs": []}, "is damaged"),
        ({"fit": {}}, "is damaged.*lacks 'n_people'"),
    ],
)
def test_bad_files(frozen, tmp_path, change, message):
    (tmp_path / "m.json").write_text(json.dumps(json.loads(frozen.read_text()) | change))
    with pytest.raises(jp.InputError, match=message):
        thurstonian.load(tmp_path / "m.json")


def test_names_stay_text_in_html(model):
    marked = thurstonian.from_parameters(model.items.replace("s01", "<i>s01</i>"))
    assert "&lt;i&gt;s01" in marked._repr_html_()


def test_plots_show_the_numbers(model, responses):
    scores = model.score(responses[:3].assign(id=["ann", "bo", "cy"]))
    np.testing.assert_allclose(scores.plot("bo").lines[1].get_xdata(), scores.theta[1])
    curve = model.plot(kind="posterior").lines[0].get_ydata()
    trait = scores.traits[0]
    assert curve[30] == pytest.approx(model.information(np.zeros(3), trait, kind="posterior"))
    ax = model.plot_pair("s02", "s01")
    assert [ax.get_ylabel(), ax.get_xlabel()] == list(model.items["trait"][:2])
    likeliest = ax.collections[0].get_paths()[-1].vertices.mean(axis=0)
    assert likeliest[0] > 0 > likeliest[1]
    with pytest.raises(jp.InputError, match="'s01' is compared with s02, s03, not with 's04'"):
        model.plot_pair("s01", "s04")
    pyplot.close("all")


@pytest.mark.parametrize("seed", range(4))
def test_a_made_design_keeps_the_order_of_its_traits(seed):
    traits = ["calm", "warm", "tidy", "bold"]
    assert list(jp.thurstonian.make_design(traits, 6, seed=seed)["trait"].unique()) == traits
