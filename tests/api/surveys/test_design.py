"""The one reader of a sample's design, replicate weights, and pooled degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import hadamard

import jaxpsy as jp
from jaxpsy.api.notes import Notes
from jaxpsy.api.sample.design import SampleOptions, read_sample
from jaxpsy.api.tables import as_table
from jaxpsy.cli.app import run
from tests.sampled_people import pupils

BANK = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": 1.3, "b": (k - 3) / 3}) for k in range(6)])
KINDS = ["groups", "cluster", "strata"]


def read(frame, strict=True, **options):
    notes = Notes()
    return read_sample(SampleOptions(**options), as_table(frame), notes, strict=strict), notes


def numbers_of(design, option):
    if option == "groups":
        return design.groups.numbers.tolist()
    return (design.cluster if option == "cluster" else design.stratum).tolist()


@pytest.mark.parametrize("option", KINDS)
def test_spellings_of_one_label_are_one(option):
    long = ["12345678901234567890", "12345678901234567891"]
    frame = pd.DataFrame({"k": [1, "1.0", " 1", 1.0, "b", "b ", *long, *long]})
    design, notes = read(frame, **{option: "k"})
    assert (numbers_of(design, option), notes) == ([0, 0, 0, 0, 3, 3, 1, 2, 1, 2], [])


@pytest.mark.parametrize("option", KINDS)
@pytest.mark.parametrize("blank", [None, np.nan, "", "  ", "NA"])
def test_a_blank_label_is_refused_or_left_out(option, blank):
    frame = pd.DataFrame({"k": ["a", "a", blank, "b", "b"]})
    with pytest.raises(jp.InputError, match=r"row 3.*is missing in 'k'"):
        read(frame, **{option: "k"})
    with pytest.warns(jp.DataWarning, match="Left out.*1 person"):
        design, _ = read(frame, False, **{option: "k"})
    counted = design.groups.numbers >= 0 if option == "groups" else design.weights > 0
    assert counted.tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("option", KINDS)
def test_labels_that_look_alike_are_refused_or_kept_apart(option):
    frame = pd.DataFrame({"k": ["A", "A", "a", "a"]})
    with pytest.raises(jp.InputError, match=r"'A' and 'a'.*letter case"):
        read(frame, **{option: "k"})
    with pytest.warns(jp.DataWarning, match="letter case"):
        assert numbers_of(read(frame, False, **{option: "k"})[0], option) == [0, 0, 1, 1]


def test_a_tenth_class_is_not_merged_with_the_first():
    frame = pd.DataFrame({"k": ["1.1", "1.1", "1.10", "1.10"]})
    with pytest.warns(jp.DataWarning, match="how the number is written"):
        design, _ = read(frame, False, groups="k", reference="1.10")
    assert design.groups.numbers.tolist() == [1, 1, 0, 0]


def test_a_formula_warns_of_one_number_in_two_spellings():
    frame = pupils(BANK, 120)
    frame["school"] = frame.school.astype(str).where(frame.index > 1, "0.0")
    with pytest.warns(jp.DataWarning, match="'school' has one number.*'0.0' and '0'"):
        jp.ols("x ~ factor(school)", frame)


def test_regressions_read_clusters_by_the_same_rules():
    frame = pupils(BANK, 240)
    spelled = frame.school.astype(object).where(
        frame.index % 2 == 0, frame.school.map(" {}.0".format)
    )
    with pytest.warns(jp.DataWarning, match="Dropped 1 of 240"):
        fit = jp.ols(
            "w ~ x", frame.assign(school=spelled.where(frame.index > 0, "")), cluster="school"
        )
    pd.testing.assert_frame_equal(fit.cov, jp.ols("w ~ x", frame[1:], cluster="school").cov)


def test_a_series_stays_with_its_rows_in_a_shuffled_frame():
    frame = pupils(BANK, 1200).sample(frac=1, random_state=0)
    answers = frame[list(BANK.names)]
    expected = jp.calibrate(answers, groups=frame.g.to_numpy()).populations
    assert expected["mean"][1] > 0.3
    for labels in (frame.g, frame.g.sort_index()):
        pd.testing.assert_frame_equal(jp.calibrate(answers, groups=labels).populations, expected)


@pytest.mark.parametrize("clustered", [True, False])
def test_the_variance_is_that_between_units_within_strata(clustered):
    frame = pupils(BANK, 96).assign(school=lambda own: own.school % 8, person=np.arange(96))
    cluster = {"cluster": "school"} if clustered else {}
    design, _ = read(frame, sampling_weights="w", strata="zone", **cluster)
    scores = frame[["x", "q0"]]
    weighted = scores.mul(frame.w / frame.w.mean(), axis=0)
    totals = weighted.groupby([frame.zone, frame.school if clustered else frame.person]).sum()
    expected = sum(len(own) * own.cov() for _, own in totals.groupby("zone"))
    np.testing.assert_allclose(design.variance(scores.to_numpy()), expected)
    assert design.df == len(totals) - 3


ZONES = 15
SCHOOL = np.arange(2 * ZONES).repeat(4)
WEIGHT = np.random.default_rng(0).uniform(20, 60, len(SCHOOL))
SIGN = (2 * (SCHOOL % 2) - 1)[:, None]
IN_ZONE = SIGN * (SCHOOL[:, None] // 2 == np.arange(ZONES))
HALVES = SIGN * hadamard(ZONES + 1)[SCHOOL // 2 + 1]
FACTORS = {
    ("jk1", 0): (SCHOOL[:, None] != np.arange(2 * ZONES)) * 2 * ZONES / (2 * ZONES - 1),
    ("jk2", 0): 1 + IN_ZONE,
    ("jk2-full", 0): np.hstack([1 + IN_ZONE, 1 - IN_ZONE]),
    ("brr", 0): 1 + HALVES,
    ("brr", 0.3): 1 + 0.7 * HALVES,
    ("brr", 0.5): 1 + 0.5 * HALVES,
}


def replicated(factors, method, fay, **more):
    frame = pd.DataFrame(factors * WEIGHT[:, None]).add_prefix("w_").assign(w=WEIGHT, **more)
    return read(frame, sampling_weights="w", replicate_weights=jp.Replicates("w_*", method, fay))


@pytest.mark.parametrize("made", FACTORS)
@pytest.mark.parametrize("declared", FACTORS)
def test_replicates_are_checked_against_their_method(made, declared):
    if made == declared or {made[0], declared[0]} == {"jk1", "jk2"}:  # whose factors are alike
        assert replicated(FACTORS[made], *declared)[1] == []
        return
    advice = f'method="{made[0]}"' + f", fay={made[1]}" * bool(made[1])
    with pytest.warns(jp.DataWarning, match=f"contradict.*{advice}"):
        replicated(FACTORS[made], *declared)


@pytest.mark.parametrize("made", FACTORS)
def test_adjustments_for_nonresponse_raise_no_warning(made):
    adjustment = np.random.default_rng(1).lognormal(0, 0.04, (2 * ZONES, FACTORS[made].shape[1]))
    assert replicated(FACTORS[made] * adjustment[SCHOOL], *made)[1] == []


def test_the_command_takes_two_replicates_a_zone(tmp_path):
    frame = pupils(BANK, 1200)
    in_zone = (2 * (frame.school.values % 2) - 1)[:, None] * np.eye(12)[frame.school // 2]
    weights = pd.DataFrame(np.hstack([1 + in_zone, 1 - in_zone]) * frame[["w"]].values)
    data, bank, table = (str(tmp_path / name) for name in ("d.csv", "bank.json", "out.csv"))
    frame.join(weights.add_prefix("rw")).to_csv(data, index=False)
    BANK.save(bank)
    flags = ["--sampling-weights", "w", "--replicate-weights", "rw*", "--replicate-method"]
    assert run(["latent-regression", "~ x", bank, data, *flags, "jk2-full", "-o", table]) == 0
    design = {"sampling_weights": "w", "cluster": "school", "strata": frame.school // 2}
    expected = jp.latent_regression("~ x", BANK, frame, **design).to_frame()
    np.testing.assert_allclose(pd.read_csv(table).se, expected.se, rtol=0.02)


def test_two_replicates_a_zone_give_the_variance_between_its_schools():
    unused = np.ones((len(SCHOOL), 4))  # as TIMSS fills the zones that a country lacks
    design, notes = replicated(np.hstack([FACTORS["jk2-full", 0], unused]), "jk2-full", 0)
    linearised, _ = read({"w": WEIGHT}, sampling_weights="w", cluster=SCHOOL, strata=SCHOOL // 2)
    y = np.sin(np.arange(len(SCHOOL)))[:, None]
    y -= np.average(y, axis=0, weights=WEIGHT)
    np.testing.assert_allclose(design.variance(y), linearised.variance(y), rtol=0.005)
    assert (design.df, notes) == (ZONES, [])


@pytest.mark.parametrize("made", FACTORS)
@pytest.mark.parametrize("stray", [SCHOOL + 1.0, WEIGHT[::-1], np.full(len(SCHOOL), 80.0)])
def test_a_column_that_a_pattern_caught_is_left_out(made, stray):
    with pytest.warns(jp.DataWarning, match="no replicates: w_school\\."):
        design, notes = replicated(FACTORS[made], *made, w_school=stray)
    assert len(notes) == 1
    expected = replicated(FACTORS[made], *made)[0]
    np.testing.assert_allclose(design.replicates.weights, expected.replicates.weights)


def test_the_sampling_weight_is_no_replicate_and_lost_ones_are_noticed():
    with pytest.warns(jp.DataWarning, match="no replicates: w_final"):
        assert replicated(FACTORS["brr", 0.5], "brr", 0.5, w_final=WEIGHT)[0].df == 16
    with pytest.warns(jp.DataWarning, match="No replicate changes the weights of 40%"):
        replicated(FACTORS["jk2", 0][:, :9], "jk2", 0)


@pytest.mark.parametrize(
    ("as_table", "tolerance"),
    [
        (lambda fit: fit.to_frame(), 1e-9),
        (lambda fit: fit.to_frame(level=0.8), 1e-9),
        (lambda fit: fit.to_frame()[["term", "coef", "se", "p"]], 1e-9),
        (lambda fit: fit.to_frame()[["term", "coef", "se"]].assign(df=7), 1e-9),
        (lambda fit: fit.to_frame().round(4), 0.05),
    ],
)
def test_pooled_tables_keep_their_degrees_of_freedom(as_table, tolerance):
    rng = np.random.default_rng(0)
    frame = pupils(BANK, 240).assign(school=lambda own: own.school // 3)
    draws = [frame.assign(y=frame.w + rng.normal(0, 0.2, 240)) for _ in range(4)]
    fits = [jp.ols("y ~ x", draw, cluster="school") for draw in draws]
    pooled = jp.pool(map(as_table, fits))
    between = 1.25 * np.var([fit.coef for fit in fits], axis=0, ddof=1)
    share = between / (between + np.mean([fit.se**2 for fit in fits], axis=0))
    expected = 1 / (share**2 / 3 + 1 / (8 / 10 * 7 * (1 - share)))
    np.testing.assert_allclose(pooled.df, expected, rtol=tolerance)


def test_the_commands_pool_with_few_clusters_and_terms_without_errors(tmp_path):
    rng = np.random.default_rng(0)
    frame = pupils(BANK, 240).assign(school=lambda own: own.school // 3)
    frame = frame.assign(pv1=rng.normal(size=240), pv2=rng.normal(size=240))
    data, pooled, *tables = (str(tmp_path / f"{name}.csv") for name in ("d", "pooled", "1", "2"))
    frame.to_csv(data, index=False)
    formulas = [f"pv{k} ~ x + I(school == 3)" for k in (1, 2)]
    for formula, table in zip(formulas, tables, strict=True):
        assert run(["regress", formula, data, "--cluster", "school", "-o", table]) == 0
    assert run(["pool", *tables, "-o", pooled]) == 0
    found = pd.read_csv(pooled).set_index("term")
    assert found.se.isna().tolist() == [False, False, True]
    slope = found.loc["x"]
    assert slope.df < 7
    assert slope.p == pytest.approx(2 * stats.t.sf(abs(slope.statistic), slope.df))
