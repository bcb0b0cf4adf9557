from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import integrate, special, stats
from scipy.interpolate import RectBivariateSpline

import jaxpsy as jp
from jaxpsy import thurstonian

UTILITY = np.linspace(-9, 9, 451)
LEVELS = np.linspace(-4.5, 4.5, 31)


def ranking_chances(densities):
    """By each item's rank, the chance of every ranking, from densities on `UTILITY`."""
    chances = {}
    for order in permutations(range(len(densities))):
        below = 1
        for item in order[::-1]:
            below = integrate.cumulative_trapezoid(densities[item] * below, UTILITY, initial=0)
        chances[tuple(np.argsort(order) + 1)] = below[..., -1]
    return chances


def chances_by_block(model, theta):
    for _, block in model.items.groupby("block"):
        means = [x.mean + x.loading * theta[x.trait][..., None] for x in block.itertuples()]
        densities = list(map(stats.norm.pdf, [UTILITY] * 4, means, block["uniqueness"] ** 0.5))
        yield list(block["item"]), ranking_chances(densities)


def summarise(logs):
    """The mode, its inverse-Hessian errors, the mean and the SDs of a log density on `LEVELS`."""
    fine = np.linspace(-4.5, 4.5, 901)
    spline = RectBivariateSpline(LEVELS, LEVELS, logs, kx=5, ky=5)
    density = special.softmax(spline(fine, fine))
    mode = fine[list(np.unravel_index(density.argmax(), density.shape))]
    hessian = [[spline.ev(*mode, dx=2 - i - j, dy=i + j) for j in (0, 1)] for i in (0, 1)]
    margins = np.array([density.sum(axis=1), density.sum(axis=0)])
    mean = margins @ fine
    sds = np.sqrt(margins @ fine**2 - mean**2)
    return mode, np.sqrt(-np.linalg.inv(hessian).diagonal()), mean, sds


@pytest.fixture(scope="module")
def two_traits():
    items = {
        "block": [*"aaabbbbccc"],
        "item": [f"s{n}" for n in range(10)],
        "trait": [*"xyxyxyxxyy"],
        "loading": [0.9, 0.7, -0.8, 1.1, -0.6, 0.5, 0.9, 0.8, -1.0, 0.6],
        "uniqueness": [1, 0.6, 0.8, 1, 0.5, 1.2, 0.7, 1, 0.9, 0.4],
        "mean": [0.3, -0.2, 0, 0.5, 0, -0.4, 0.2, 0, 0.6, -0.3],
    }
    return thurstonian.from_parameters(pd.DataFrame(items), None, [[1, 0.3], [0.3, 1]])


def test_map_and_eap_match_a_grid_over_the_traits(two_traits):
    rows = [
        [1, 2, 3, 4, 1, 3, 2, 2, 3, 1],
        [3, 1, 2, 1, 0, 0, 4, 1, 0, 0],
        [0, 2, 0, 0, 3, 0, 0, 3, 2, 1],
        [0, 0, 0, 2, 0, 4, 0, 0, 0, 3],
    ]
    responses = pd.DataFrame(rows, columns=two_traits.items["item"])
    x, y = np.meshgrid(LEVELS, LEVELS, indexing="ij")
    logs = np.zeros((len(rows), 1, 1)) - (x**2 - 0.6 * x * y + y**2) / (2 * 0.91)
    for items, chances in chances_by_block(two_traits, {"x": x, "y": y}):
        for log, given in zip(logs, responses[items].to_numpy(), strict=True):
            log += np.log(sum(p for r, p in chances.items() if ((given == 0) | (given == r)).all()))
    mode, errors, mean, sds = np.swapaxes([summarise(log) for log in logs], 0, 1)

    default, by_mode, by_mean = (
        two_traits.score(responses, "ranks", missing=0, method=method)
        for method in (None, "map", "EAP")
    )
    np.testing.assert_allclose(by_mode.theta, mode, atol=0.008)
    np.testing.assert_allclose(by_mode.se, errors, rtol=0.005)
    np.testing.assert_allclose(by_mean.theta, mean, atol=0.01)
    np.testing.assert_allclose(by_mean.se, sds, rtol=0.03)
    np.testing.assert_allclose(default.se, np.hypot(sds, default.theta - mean), rtol=0.04)
    np.testing.assert_array_equal(by_mean.pairwise_se, default.pairwise_se)
    reversed_ = (responses.where(responses > 0) * -1) + np.repeat([4, 5, 4], [3, 4, 3])
    again = two_traits.score(reversed_, "ranks", rank_one="least", method="EAP")
    np.testing.assert_allclose(again.theta, by_mean.theta)


def test_information_is_the_variance_of_the_score(two_traits):
    at, step = np.array([0.5, -0.8]), 1e-4
    x, y = (at + np.vstack([[0, 0], step * np.eye(2), -step * np.eye(2)])).T
    expected = {"ranks": [], "most": []}
    for items, chances in chances_by_block(two_traits, {"x": x, "y": y}):
        most = [sum(p for r, p in chances.items() if r[n] == 1) for n in range(len(items))]
        for format, p in (("ranks", np.array(list(chances.values()))), ("most", np.array(most))):
            slopes = (p[:, 1:3] - p[:, 3:]) / (2 * step)
            expected[format].append(slopes.T / p[:, 0] @ slopes)
    for format, matrices in expected.items():
        found = two_traits.block_information(at, format)
        np.testing.assert_allclose(found.matrices, matrices, rtol=0.04, atol=0.01)

    total = found.matrices.sum(axis=0) + np.linalg.inv(two_traits.correlation)
    loss = np.linalg.inv(total - found.matrices[1])[0, 0] - np.linalg.inv(total)[0, 0]
    row = found.to_frame().query("block == 'b' and trait == 'x'")
    assert row["reliability_loss"].item() == pytest.approx(loss)
    np.testing.assert_allclose(found.plot().images[0].get_array(), found.information.T)
    pyplot.close("all")


def test_the_block_of_weak_statements_is_the_one_to_replace(model):
    items = model.items.assign(loading=lambda x: x["loading"].mask(x["block"] == "b03", 0.1))
    found = thurstonian.from_parameters(items).block_information()
    assert found.weakest.index[0] == "b03"
    assert "b03" in repr(found)


@pytest.mark.parametrize(("size", "format"), [(3, "ranks"), (4, "most-least")])
def test_errors_and_reliability_are_honest(size, format):
    design = thurstonian.make_design(4, 20 // size, size).assign(uniqueness=0.5)
    truth = thurstonian.simulate(design, 2500, format, correlation=0.2 + 0.8 * np.eye(4))
    scores = truth.model.score(truth.responses)
    errors = np.abs(scores.theta - truth.theta)
    assert 0.94 < np.mean(errors < 1.96 * scores.se) < 0.96
    assert np.mean(errors < 1.96 * scores.pairwise_se) < 0.935
    real = np.diag(np.corrcoef(scores.theta.T, truth.theta.T), 4) ** 2
    assert scores.reliability.mean() == pytest.approx(real.mean(), abs=0.02)


def test_the_default_keeps_the_released_figures(frozen, responses):
    # From the release at commit 6435626, where pairwise_se was se.
    scores = thurstonian.load(frozen).score(responses[:1])
    np.testing.assert_allclose(scores.theta[0], [0.1320553, -0.8263413, -1.1135713], atol=1e-6)
    np.testing.assert_allclose(scores.pairwise_se[0], [0.5636608, 0.6140861, 0.7257778], atol=1e-6)
    np.testing.assert_allclose(
        scores.directional_se[0], [0.5443882, 0.5882977, 0.6773949], atol=1e-6
    )
    assert list(scores.to_frame(pairwise=True).filter(like="pairwise_se").iloc[0]) == list(
        scores.pairwise_se[0]
    )


def test_circular_answers_are_scored_with_a_warning(model):
    responses = thurstonian.simulate(model, 2, "pairs").responses
    responses.iloc[0, :3] = pd.Series([1, 0, 1], dtype="int8")
    with pytest.warns(jp.DataWarning, match="circular.*count as independent"):
        scores = model.score(responses, "pairs", method="EAP")
    assert list(scores.status) == ["ok", "ok"]
    with pytest.raises(jp.InputError, match="Unknown method 'ML'"):
        model.score(responses, "pairs", method="ML")


def test_another_questionnaire_of_like_size_compiles_nothing(model, responses, compilations):
    model.score(responses)
    model.information(np.zeros(len(model.correlation)), model.correlation.index[0])
    del compilations[:]
    design = thurstonian.make_design(5, 7, 3)
    other = thurstonian.simulate(design, 900).responses
    fitted = thurstonian.fit(other, design, starts=1)
    fitted.information(fitted.score(other, method="EAP").theta, np.ones(5))
    assert not compilations
