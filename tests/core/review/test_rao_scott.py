"""The corrections for a survey's design, against closed forms and sums over pairs of units."""

import itertools

import numpy as np
import pytest
from scipy import stats

from jaxpsy.core.review import rao_scott
from jaxpsy.core.review.rao_scott import Membership
from jaxpsy.core.sampling import Units


def each_alone(stratum):
    return Membership(np.arange(len(stratum)), np.asarray(stratum))


def test_one_column_is_students_t():
    totals = np.random.default_rng(0).normal(0.4, 1, (15, 1))
    found = each_alone([0] * 15).correction(totals, 1)
    expected = stats.ttest_1samp(totals[:, 0], 0)
    corrected = totals.sum() ** 2 / found.effect
    assert corrected == pytest.approx(expected.statistic**2)
    assert found.p_value(corrected, 1) == pytest.approx(expected.pvalue)
    assert found.critical(expected.pvalue, 1) == pytest.approx(corrected)


def test_the_deviations_give_the_designs_variance():
    values = np.random.default_rng(1).normal(size=(60, 3))
    design = Units(60, np.arange(60) % 12, np.arange(60) % 12 // 5)
    units = Membership(design.cluster, design.strata)
    rows = units.deviations(units.totals(values))
    np.testing.assert_allclose(rows.T @ rows, design.variance(values))


def test_the_degrees_of_freedom_rest_on_a_u_statistic():
    totals = np.random.default_rng(2).standard_t(3, (8, 9)) * np.geomspace(1, 0.001, 9) + 5
    square = np.mean(
        [((a - b) @ (c - d)) ** 2 / 4 for a, b, c, d in itertools.permutations(totals, 4)]
    )
    expected = np.cov(totals.T).trace() ** 2 / square
    assert 1 < expected < 9
    assert each_alone([0] * 8).correction(totals, 9).df == pytest.approx(expected)


@pytest.mark.parametrize("strata", [1, 15])
def test_true_models_are_kept_where_columns_outnumber_units(strata):
    rng, units = np.random.default_rng(3), each_alone(np.arange(30) % strata)
    scales = rng.lognormal(0, 0.4, (30, 1)) * np.geomspace(3, 0.3, 100)
    rejected = 0
    for _ in range(1000):
        totals = scales * rng.normal(size=scales.shape)
        found = units.correction(totals, 100)
        rejected += found.p_value(np.sum(totals.sum(axis=0) ** 2) / found.effect, 100) < 0.05
    assert 30 <= rejected <= 80


def test_a_single_unit_has_no_variance():
    totals = np.pad(np.ones((1, 3)), ((0, 4), (0, 0)))
    assert np.isnan(each_alone([0] * 5).correction(totals, 3)).all()


def test_too_many_units_are_dealt_into_fewer_within_their_strata():
    stratum = np.append(np.arange(4000) % 3, [3, 3])
    fewer = each_alone(stratum).for_width(rao_scott._MOST_TOTALS)
    assert np.bincount(fewer.stratum).tolist() == [166, 166, 166, 2]
    np.testing.assert_array_equal(fewer.stratum[fewer.unit], stratum)
    assert set(np.bincount(fewer.unit)[:-2]) == {8, 9}
