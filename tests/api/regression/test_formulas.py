import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.regression.columns import read_rows
from jaxpsy.api.regression.formulas import model_data, predictors
from jaxpsy.api.regression.random_terms import has_random_terms, split_formula


def test_categories_and_interactions_are_coded_as_in_r(pupils):
    model = model_data("y ~ track * x", pupils)
    assert model.design.names == (
        "(Intercept)", "track[T.science]", "track[T.trade]", "x",
        "track[T.science]:x", "track[T.trade]:x",
    )  # fmt: skip
    np.testing.assert_array_equal(model.x[:, 5], (pupils.track == "trade") * pupils.x)
    assert model_data("y ~ 0 + track", pupils).x.sum(axis=1).tolist() == [1] * 200
    assert "arts" in model_data("y ~ relevel(track, 'trade')", pupils).design.names[1]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2 + 1)", lambda d: d.x**2 + 1),
        ("I(w^(1 + 1))", lambda d: d.w**2),
        ("log(`last year`)", lambda d: np.log(d.w)),
        ("np.sqrt(Last.Year)", lambda d: d.w**0.5),
        ("I((x > 0) | (track == 'arts'))", lambda d: (d.x > 0) | (d.track == "arts")),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("I(small * small)", lambda d: d.school**2),
        ("log", lambda d: d.z),
        ("log(w, 2)", lambda d: np.log2(d.w)),
        ("scale(x, TRUE, F)", lambda d: d.x - d.x.mean()),
        ("I(x > 0 & z < 1 | !w > 1)", lambda d: (d.x > 0) & (d.z < 1) | (d.w <= 1)),
        ("I(-school %% 3)", lambda d: -d.school % 3),
        ("I(track %in% c('arts', 'trade'))", lambda d: d.track != "science"),
        ("I(x * T)", lambda d: d.x * d.z),
    ],
)
def test_expressions(pupils, term, expected):
    more = {"last year": pupils.w, "Last.Year": pupils.w, "log": pupils.z, "T": pupils.z}
    table = pupils.assign(**more, small=pupils.school.astype("int8"))
    np.testing.assert_allclose(model_data(f"y ~ {term}", table).x[:, 1], expected(pupils))


@pytest.mark.parametrize(
    ("left", "expected"),
    [("y - z", lambda d: d.y - d.z), ("y^2 / w", lambda d: d.y**2 / d.w), ("-y", lambda d: -d.y)],
)
def test_the_outcome_is_arithmetic(pupils, left, expected):
    np.testing.assert_allclose(model_data(f"{left} ~ x", pupils).y, expected(pupils))


def test_a_dot_leaves_out_every_column_of_the_outcome(pupils):
    model = model_data("I(y - z) ~ .", pupils[["y", "z", "x"]])
    assert model.design.names == ("(Intercept)", "x")


def test_a_number_in_relevel_is_a_value_and_warns_where_r_counts(pupils):
    table = pupils.assign(k=pupils.school % 3)

    def others(ref):
        return [name[-2] for name in model_data(f"y ~ relevel(k, {ref})", table).design.names[1:]]

    assert others("'1'") == ["0", "2"]
    assert others(0) == ["1", "2"]
    with pytest.warns(jp.DataWarning, match="unquoted 1 as a position, and would take '0'"):
        assert others(1) == ["0", "2"]


@pytest.mark.parametrize("right", ["old / x", "x:old", "0 + old"])
def test_a_boolean_stays_a_number_and_warns_where_r_differs(pupils, right):
    table = pupils.assign(old=pupils.z > 0)
    with pytest.warns(jp.DataWarning, match=r"boolean 'old' .* write factor\(old\)"):
        x = model_data(f"y ~ {right}", table).x
    np.testing.assert_array_equal(x, model_data(f"y ~ {right}", table.astype({"old": int})).x)
    assert not model_data("y ~ old * x", table).notes


def test_a_one_inside_an_interaction_warns(pupils):
    with pytest.warns(jp.DataWarning, match="adds no term"):
        assert model_data("y ~ (1 + x):z", pupils).design.names == ("(Intercept)", "x:z")


def test_a_formula_without_an_outcome(pupils):
    pupils.loc[4, "x"] = np.nan
    with pytest.warns(jp.DataWarning, match="Dropped 1 of 200"):
        found = predictors("~ x + track", pupils)
    assert found.design.names == ("(Intercept)", "x", "track[T.science]", "track[T.trade]")
    np.testing.assert_array_equal(found.x[:, 1], pupils.x.dropna())
    assert found.dropped.tolist() == [4]
    with pytest.raises(jp.InputError, match="takes no outcome"):
        predictors("y ~ x", pupils)


def test_new_rows_may_spell_a_level_as_text(pupils):
    model = model_data("y ~ factor(school)", pupils)
    new = read_rows(pupils[8:10].astype({"school": str}))
    np.testing.assert_array_equal(model.design.matrix(new), model.x[8:10])


def test_new_rows_reuse_what_the_fit_learnt(pupils):
    model = model_data("y ~ poly(x, 2) + bs(z, df=4) + center(w):track + factor(school)", pupils)
    new = pupils.iloc[[7, 3, 5]].assign(x=lambda d: d.x.where(d.index != 5))
    matrix = model.design.matrix(read_rows(new))
    np.testing.assert_allclose(matrix[:2], model.x[[7, 3]])
    assert np.isnan(matrix[2]).all()


def test_names_that_look_like_code_stay_names(pupils):
    names = {"x": "1 / 0", "z": "Intercept", "track": "print('hello')"}
    model = model_data("y ~ .", pupils[["y", *names]].rename(columns=names))
    assert model.design.names[:4] == (
        "(Intercept)", "1 / 0", "Intercept", "print('hello')[T.science]",
    )  # fmt: skip
    np.testing.assert_array_equal(model.x[:, 1:3], pupils[["x", "z"]])


def test_incomplete_rows_are_counted(pupils):
    pupils.loc[[3, 9], "x"] = np.nan
    pupils.loc[[9, 20], "track"] = None
    pupils.loc[50, "z"] = np.nan
    with pytest.warns(jp.DataWarning, match=r"Dropped 3 of 200 rows .* x \(2\), track \(2\)"):
        assert model_data("y ~ x + track", pupils).dropped.tolist() == [3, 9, 20]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ trak", "no column 'trak'. Did you mean 'track'"),
        ("y ~ print(x)", "Unknown function 'print'"),
        ("y ~ x.sum()", "Unknown function 'x.sum'"),
        ("y ~ I(x[0])", "isn't allowed"),
        ("y - trak ~ x", "no column 'trak'"),
        ("y ~ . - Name", "no column 'Name'. Did you mean 'name'"),
        ("y ~ . - names", "no column 'names'. Did you mean 'name'"),
        ("y ~ x - z:log(ww)", "no column 'ww'"),
        ("y ~ x + z > 0", r"put it in I\(\)"),
        ("y ~ I(0 < x < 1)", "join them with &"),
        ("y ~ scale(x, middle=T)", "scale takes x, center, scale, ddof, once each, and no middle"),
        ("y ~ I(x * c(1, 2))", "may only follow %in%"),
        ("y ~ factor(track, levels=c('arts', 'trade'))", "the levels lack science"),
        ("y ~ x +", "Can't read the formula"),
        ("y ~ x + (1 | school)", "need `lmm`"),
        ("x + z", "needs one outcome"),
        ("y ~ 0", "has no terms"),
        ("y ~ y + x", "both sides"),
        ("y ~ log(x)", r"Row \d+ .*'log\(x\)' is nan"),
        ("y ~ log(track)", "can't be computed"),
        ("y ~ typo", r"Row 6 .*'typo' is '1,5', though it mostly holds numbers"),
        ("y ~ name", "200 categories"),
        ("y ~ same", "'a' in every row"),
        ("y ~ day", "dates"),
        ("y ~ relevel(track, 'art')", "isn't one of"),
        ("track ~ x", "Row 1 .*isn't a number"),
    ],
)
def test_bad_formulas_and_columns(pupils, formula, message):
    typo = pupils.x.astype(str).where(pupils.index != 5, "1,5")
    days = pd.date_range("2020-01-01", periods=200)
    table = pupils.assign(typo=typo, name=[f"p{i}" for i in range(200)], same="a", day=days)
    with pytest.raises(jp.InputError, match=message):
        jp.ols(formula, table)


@pytest.mark.parametrize(
    ("formula", "fixed", "groups"),
    [
        ("y ~ x + (1 | a/b/c)", "y~x", ["a", "b:a", "c:b:a"]),
        ("y~(x||g)+x-1", "y~1+x-1", ["g"]),
        ("y ~ 0 + (1 | a:b) + I(p | q) + (0 + x | b:a)", "y~0+I(p|q)", ["a:b"]),
        ("y ~ `(a|b)` + (log(x) | `g|h`)", "y~`(a|b)`", ["g|h"]),
    ],
)
def test_random_terms_are_split_off(formula, fixed, groups):
    rest, terms = split_formula(formula)
    assert (rest.replace(" ", ""), [term.name for term in terms]) == (fixed, groups)
    assert has_random_terms(formula)
    assert not has_random_terms(rest)
