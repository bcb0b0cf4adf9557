"""The trials of the library's functions, by their names under `jaxpsy`."""

import re

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from matplotlib.figure import Figure

import jaxpsy as jp
from jaxpsy.core import irt
from tests.arguments.files import (
    ANSWERS,
    BANKED,
    DESIGN,
    GROUPED,
    HALVES,
    ITEMS,
    PEOPLE,
    RAW,
    SURVEY,
    TRIPLETS,
    of_answers,
    of_raw_answers,
)
from tests.arguments.trials import Made, reads, refuses, uses

ABLER = jp.Population(0.5)


def _bank(name):
    return Made(lambda: jp.read_bank(f"{name}.json"))


def _fit(model):
    return jp.calibrate(**RAW, model=model)


def _rasch(p, theta, y):
    return jp.logp.normal(theta, 0, 1) + jp.logp.bernoulli(y, theta - p["b"])


def _steeper(p, theta, y):
    return jp.logp.normal(theta, 0, 1) + jp.logp.bernoulli(y, 2 * theta - p["b"])


def _normal(mean, data):
    return -jnp.cosh(data["y"] - mean)


def _line(x, p):
    return p[0] + p[1] * x


def _logit(p, theta):
    return jnp.stack([0, theta - p["b"]]) - jnp.logaddexp(0, theta - p["b"])


def _density(prior):
    return prior.log_density(0.3)


def _page(report):
    return report.html


_TABLE = Made(lambda: pd.read_csv("answers.csv"))
_TWO_TRAITS = RAW | {"dimensions": HALVES, "max_iterations": 3, "se": False}
_IN_GROUPS = RAW | {"groups": "g"}
_EXPLORED = RAW | {"factors": 2, "max_iterations": 4, "starts": 3}
_ONE_FACTOR = RAW | {"factors": 1}
_REGRESSED = BANKED | {"formula": "~ x"}
_LINKED = {"new": "bank.json", "old": "old.json"}
_LINK_OPTIONS = {
    "method": "haebara", "exclude": ["q1"], "population": ABLER, "nodes": 5, "points": [-1, 0, 1],
    "symmetric": True, "equal_slopes": True, "purify": True,
}  # fmt: skip
_CHAIN = {"forms": ["bank.json", "old.json", "older.json"]}
_BAND = {"bank": "bank.json", "item": "q1", "theta": [0, 1]}
_BANDS = {"bank": "bank.json", "items": ["q1"], "theta": [0, 1]}
_BAND_OPTIONS = {
    "bank": "old.json", "theta": [2], "level": 0.8, "kind": "categories", "pointwise": True,
    "known_abilities": 50,
}  # fmt: skip
_OF_ANSWERS = {"id": "code", "missing": 9, "weights": "w"}
_FORM = {"bank": "bank.json", "length": 2}
_ADAPTIVE = {"bank": "bank.json", "length": 4}
_DIF = RAW | {"groups": "g", "anchors": ITEMS[2:5]}
_HAENSZEL = RAW | {"groups": "g", "method": "mantel-haenszel"}
_REPORTED = ANSWERS | {"bank": "anchors.json"}
_REVIEWED = ANSWERS | {"items": ITEMS[:3]}
_LINEAR = {"formula": "y ~ x", "data": "answers.csv"}
_REVERSED = Made(lambda: pd.read_csv("answers.csv").eval("x = -x"))
_OTHER = {"formula": "y ~ z", "data": _REVERSED}
_MIXED = {"formula": "y ~ x + (1 | school)", "data": "answers.csv"}
_ERRORS = {"reliability": {"x": 0.8}, "error_se": {"x": "error"}, "error_cov": {"x": 0.1}}
_LOGISTIC = {"formula": "q4 ~ x", "data": "answers.csv"}
_SGD = {"solver": "sgd", "epochs": 2, "batch_size": 64}
_SGD_OPTIONS = {"seed": 1, "epochs": 3, "batch_size": 32, "learning_rate": 0.01}
_ESTIMATED = {
    "model": _rasch,
    "start": {"b": np.zeros(3)},
    "data": Made(lambda: pd.read_csv("answers.csv")[ITEMS[3:]]),
}
_ROWS = np.arange(PEOPLE)
_MAXIMIZED = {
    "loglik": _normal,
    "start": 0.0,
    "data": Made(lambda: pd.read_csv("answers.csv")[["y", "school"]]),
}
_ITEM = {"name": "q", "model": "2PL", "parameters": {"a": 1, "b": 0}}
_ARRAYS = {"items": Made(lambda: irt.TwoPL(a=1.7, b=[-1, 1]))}
_RANKED = {
    "responses": "ranks.csv",
    "design": DESIGN,
    "format": "ranks",
    "ignore": ["g", "code"],
    "se": False,
    "starts": 1,
}
_STATEMENTS = Made(
    lambda: pd.read_csv(DESIGN).assign(loading=lambda d: d.keyed, uniqueness=1, mean=0)
)
_SELF = {"self": _bank("bank")}
_PLOT = _SELF | {"item": "q1"}


def _likelihood_bands(base):
    return [
        *of_answers(base | ANSWERS, weights="w"),
        uses(base | ANSWERS | {"bank": "grouped.json", "groups": "g"}, groups="h"),
        refuses(base, groups="g", **_OF_ANSWERS),
    ]


def _tests_of_fit():
    base = ANSWERS | {"fit": "bank.json"}
    return [
        *of_answers(base, fit="old.json", weights="w", **SURVEY),
        uses(base | {"fit": "grouped.json", "groups": "g"}, groups="h"),
        refuses(base, groups="g"),
    ]


def _links(base):
    return [
        uses(base | {"points": [-1, 0, 1]}, weights=[1, 1, 5]),
        uses(base | {"purify": True}, drift_limit=0.9),
        refuses(base, weights=[1, 1, 5]),
        refuses(base | {"points": [-1, 0, 1]}, population=ABLER, nodes=5),
    ]


def _penalised(base):
    return [
        uses(base, penalty=0.1, holdout=0.2),
        uses(base | {"penalty": 0.1}, l1_ratio=1, solver="sgd"),
        uses(base | _SGD, **_SGD_OPTIONS),
        uses(base | _SGD | {"epochs": 200}, tolerance=0.01),
        reads(base | {"data": _TABLE}, stream=True),
        refuses(base, l1_ratio=1, seed=1),
        refuses(
            base | {"solver": "newton"}, epochs=3, batch_size=32, learning_rate=0.01, tolerance=0.01
        ),
    ]


CALIBRATING = {
    "calibrate": [
        *of_raw_answers(
            RAW,
            model="Rasch",
            D=1.7,
            weights="w",
            priors={"a": jp.LogNormal(0, 0.2)},
            fixed="anchors.json",
            hold={"q1": {"a": 1}},
            equal={"a": [ITEMS]},
            groups="g",
            regress="~ x",
            se=False,
            max_iterations=2,
            tolerance=0.1,
            precision="float32",
            **SURVEY,
        ),
        uses(
            RAW | {"max_iterations": 3, "se": False},
            dimensions=HALVES,
            bifactor=HALVES,
            testlets=HALVES,
            shape="histogram",
        ),
        uses(_IN_GROUPS, reference="B", differ=["q1"]),
        uses(_TWO_TRAITS, integration="ep"),
        refuses(RAW, reference="B", differ=["q1"], integration="ep"),
        refuses(RAW | {"se": False}, cluster="school", strata="region"),
        refuses(_TWO_TRAITS, precision="float32", shape="histogram"),
    ],
    "explore": [
        *of_raw_answers(
            _ONE_FACTOR,
            model="3PL",
            weights="w",
            priors={"a": jp.LogNormal(0, 0.2)},
            max_iterations=2,
            tolerance=0.1,
        ),
        uses(_EXPLORED, factors=1, rotation="varimax"),
        reads(_EXPLORED, starts=0, seed=-1),
        uses(
            _EXPLORED | {"rotation": "target", "target": HALVES},
            target={"x": ITEMS[:2], "y": ITEMS[2:]},
        ),
        refuses(_ONE_FACTOR, rotation="varimax", starts=3, seed=1, target=HALVES),
        refuses(_EXPLORED | {"rotation": "none", "starts": None}, starts=3, seed=1),
    ],
    "parallel_analysis": [
        # Reversing an item leaves the eigenvalues as they are.
        *of_answers(RAW | {"shuffles": 20}, items=ITEMS[:5], shuffles=21, seed=1),
        reads(RAW, answer_key="01", codes="1,2"),
    ],
    "latent_regression": [
        *of_answers(
            _REGRESSED,
            formula="~ z",
            bank="old.json",
            se=False,
            max_iterations=1,
            replicate_weights=jp.Replicates("rep*", "jk2"),
            **SURVEY,
        ),
        uses(_REGRESSED | GROUPED, groups="h"),
        uses(
            _REGRESSED | {"bank": "traits.json", "max_iterations": 3, "se": False}, integration="ep"
        ),
        refuses(_REGRESSED, groups="g", integration="ep"),
        refuses(
            _REGRESSED | {"se": False},
            cluster="school",
            strata="region",
            replicate_weights=jp.Replicates("rep*", "jk2"),
        ),
    ],
    "Replicates": [
        uses({"columns": "rep*", "method": "brr"}, columns="half*"),
        uses(
            {"columns": "half*", "method": "brr"},
            lambda made: made.variance(2, [1, 3]),
            method="jk2",
            fay=0.5,
        ),
        refuses({"columns": "rep*"}, fay=0.5),
    ],
    "pool": [uses({"results": ["first.csv", "second.csv"]}, results=["first.csv", "third.csv"])],
    "estimate": [
        uses(
            _ESTIMATED,
            model=_steeper,
            start={"b": 0.0},
            prior=lambda p: -(p["b"] ** 2).sum(),
            data=Made(lambda: pd.read_csv("answers.csv")[ITEMS[:2:-1]]),
            weights=1 + _ROWS % 3,
            sampling_weights=1 + _ROWS % 3,
            cluster=_ROWS // 10,
            strata=_ROWS // 60,
            se=False,
            max_steps=1,
        ),
        uses(_ESTIMATED | {"max_steps": 1, "se": False}, optimizer=optax.sgd(0.1), batch_size=120),
        uses(
            _ESTIMATED
            | {"max_steps": 1, "se": False, "start": {"b": np.full(3, 4.0)}, "starts": 4},
            starts=1,
            seed=1,
        ),
        reads(_ESTIMATED, traits=2, classes=2, id="q4"),
        refuses(_ESTIMATED, seed=1),
    ],
}

SCORING = {
    "score": [
        *of_answers(
            BANKED,
            bank="old.json",
            method="WLE",
            id="code",
            population=ABLER,
            integration="gauss-hermite",
            parameter_error=True,
            precision="float32",
        ),
        uses(GROUPED, groups="h"),
        uses(BANKED | {"integration": "importance"}, nodes=5, proposal=ABLER),
        uses(BANKED | {"integration": "monte-carlo"}, seed=1),
        uses(BANKED, lambda scores: scores.plausible_values(1), seed=1),
        uses(BANKED, nodes=11),
        refuses(BANKED, groups="g", proposal=ABLER),
        refuses(BANKED | {"method": "WLE"}, integration="sobol"),
    ],
    "classification": [
        uses(
            {"bank": "bank.json", "people": 1000},
            bank="old.json",
            method="sum",
            people=1500,
            seed=1,
        ),
        refuses({"bank": "bank.json", "method": "sum"}, people=1000, seed=1),
    ],
    "simulate": [
        uses(
            {"bank": "bank.json", "people": 20},
            bank="old.json",
            people=21,
            population=ABLER,
            seed=1,
        ),
        uses({"bank": "bank.json", "theta": [-3, 0]}, theta=[3, 0]),
        refuses({"bank": "bank.json", "theta": [-3, 0]}, people=5, population=ABLER),
    ],
    "export_scorer": [
        uses(
            {"bank": "grouped.json", "group": "A", "platforms": ["cpu"]},
            lambda made: [made.platforms, re.findall(r"dense<[^>]*> : \S+", made.mlir_module())],
            bank="regrouped.json",
            path="out/scorer.bin",
            method="MAP",
            precision="float64",
            platforms=["cpu", "cuda"],
            group="B",
        ),
    ],
    "link": [
        uses(_LINKED, new="older.json", old="older.json", anchors=ITEMS[1:], **_LINK_OPTIONS),
        *_links(_LINKED),
    ],
    "link_chain": [
        uses(_CHAIN, forms=["bank.json", "old.json"], anchors=[ITEMS[1:], None], **_LINK_OPTIONS),
        *_links(_CHAIN),
    ],
    "assemble": [
        uses(
            _FORM,
            bank="old.json",
            length=3,
            theta=[3],
            target=[0.1] * 3,
            forms=2,
            counts={"content": {"a": 2}},
            include=["q1"],
            exclude=ITEMS[2:],
            together=[ITEMS[2:]],
        ),
        uses(_FORM | {"include": ["q3"]}, enemies=[ITEMS[1:]], enemies_listed="foes"),
        uses(_FORM | {"forms": 2}, overlap=2),
        uses(
            _FORM | {"bank": "passages.json", "passage": "content", "passages": (1, 2)},
            lambda found: found.blueprint,
            totals={"words": 30},
            passage=None,
            passages=1,
            items_per_passage=2,
            passage_counts={"content": {"a": 1}},
            passage_totals={"words": 30},
        ),
        uses(
            _FORM | {"match": "anchors.json"},
            lambda found: found.test_curve,
            match="old.json",
            match_theta=[-3],
        ),
        uses(
            _FORM | {"match": "anchors.json", "match_within": 2},
            lambda found: (found.blueprint, found.objective),
            match_within=3,
            objective="curve",
        ),
        refuses(_FORM, overlap=1, passage="content", passages=1, items_per_passage=2),
        refuses(_FORM, match_theta=[0], match_within=1, objective="curve"),
    ],
    "AdaptiveTest": [
        uses(
            _ADAPTIVE,
            lambda test: test.simulate(20),
            bank="old.json",
            length=3,
            se=0.7,
            cut=1.5,
            exposure=0.8,
            counts={"content": {"a": 2}},
        ),
        uses(
            _ADAPTIVE | {"cut": 1.5}, lambda test: test.simulate(20), confidence=0.7, min_length=4
        ),
        refuses(_ADAPTIVE, confidence=0.7, min_length=2),
    ],
}

REVIEWING = {
    "item_analysis": of_raw_answers(
        RAW, lambda found: [found, found.options], weights="w", **SURVEY
    ),
    "item_fit": _tests_of_fit(),
    "model_fit": _tests_of_fit(),
    "person_fit": [
        *of_answers(BANKED, bank="old.json", id="code"),
        uses(GROUPED, groups="h"),
        refuses(BANKED, groups="g"),
    ],
    "compare": [
        uses(
            {"fits": Made(lambda: [_fit("Rasch"), _fit("2PL")])},
            fits=Made(lambda: [_fit("1PL"), _fit("2PL")]),
            named=Made(lambda: {"third": _fit("1PL")}),
        ),
    ],
    "dif": [
        *of_raw_answers(
            _DIF,
            groups="h",
            model="Rasch",
            method="mantel-haenszel",
            reference="B",
            anchors=ITEMS[3:],
            alpha=1e-9,
            min_effect=0.9,
            adjust="none",
            weights="w",
            **SURVEY,
        ),
        uses(_HAENSZEL | {"alpha": 0.99, "adjust": "none"}, min_class="A"),
        refuses(_DIF, min_class="C"),
        refuses(_HAENSZEL, model="Rasch"),
        refuses(_HAENSZEL | {"min_effect": 0.1}, min_class="C"),
    ],
    "confidence_band": [
        uses(_BAND, item="q2", cov=np.eye(2) / 50, **_BAND_OPTIONS),
        uses(_BAND | {"cov": np.eye(2) / 50}, form="intercept"),
        refuses(_BAND, form="intercept"),
        *_likelihood_bands(_BAND),
    ],
    "confidence_bands": [uses(_BANDS, items=["q2"], **_BAND_OPTIONS), *_likelihood_bands(_BANDS)],
    "confidence_envelope": [
        uses(
            {"f": _line, "estimate": [0, 1], "cov": np.eye(2), "x": [0, 1]},
            f=lambda x, p: p[0] - p[1] * x,
            estimate=[1, 1],
            cov=2 * np.eye(2),
            x=[0, 2],
            level=0.8,
            pointwise=True,
        ),
    ],
    "n_lines": [uses({"parameters": 2}, parameters=3, level=0.5, half=True)],
    "n_lines_level": [uses({"lines": 20, "parameters": 2}, lines=30, parameters=3)],
    "report": [
        *of_answers(_REPORTED, _page, weights="w", **SURVEY),
        uses(_REPORTED | {"groups": "g"}, _page, groups=None, reference="B"),
        uses({"bank": "anchors.json"}, _page, bank="old.json", level=0.8, title="Other"),
        refuses({"bank": "anchors.json"}, groups="g", reference="B", **_OF_ANSWERS, **SURVEY),
        refuses(_REPORTED, reference="B"),
    ],
    "review": [
        *of_answers(
            _REVIEWED,
            _page,
            items=ITEMS[1:4],
            answer_key="011",
            codes="1,0",
            model="Rasch",
            level=0.8,
            title="Other",
            weights="w",
            **SURVEY,
        ),
        uses(_REVIEWED | {"groups": "g"}, _page, groups=None, reference="B"),
        refuses(_REVIEWED, reference="B"),
    ],
}

REGRESSING = {
    "ols": [
        uses(_LINEAR, se="HC3", cluster="school", **_OTHER),
        *_penalised(_LINEAR),
        refuses(_LINEAR | {"penalty": 0.1}, se="HC3", cluster="school"),
        refuses(_LINEAR | {"cluster": "school"}, se="HC3"),
    ],
    "logistic": [
        uses(_LOGISTIC, formula="q4 ~ z", data=_REVERSED, event=0),
        *_penalised(_LOGISTIC),
    ],
    "wls": [
        uses(_LINEAR | {"weights": "w"}, weights="survey", se="HC3", cluster="school", **_OTHER)
    ],
    "gls": [
        uses(
            _LINEAR | {"cov": np.eye(PEOPLE)},
            formula="y ~ z",
            cov=np.diag(1.0 + _ROWS),
            data=Made(lambda: pd.read_csv("answers.csv").assign(x=_ROWS)),
        ),
    ],
    "eiv": [
        uses(
            _LINEAR | {"formula": "y ~ x + z", "reliability": {"z": 0.9}},
            formula="w ~ x + z",
            data=_REVERSED,
            cluster="school",
            **_ERRORS,
        ),
    ],
    "lmm": [
        uses(_MIXED, formula="y ~ z + (1 | school)", data=_REVERSED, reml=False),
        reads(
            _MIXED,
            solver="none",
            reliability={"x": 2},
            error_se={"x": "none"},
            error_cov={"none": 1},
        ),
    ],
    "maximize": [
        uses(
            _MAXIMIZED,
            loglik=lambda mean, data: -((data["y"] - mean) ** 2),
            start=np.ones(1),
            data=Made(lambda: -pd.read_csv("answers.csv")[["y", "school"]]),
            se="sandwich",
            cluster="school",
            solver="bfgs",
            stopping=jp.numerics.Stopping(max_steps=1),
        ),
    ],
}

FORCED_CHOICE = {
    "thurstonian.fit": [
        uses(
            _RANKED,
            design="mirrored.csv",
            format=None,
            rank_one="least",
            max_iterations=2,
            ignore=None,
            se=True,
        ),
        uses(_RANKED | {"starts": 3, "max_iterations": 2}, seed=1),
        uses(
            _RANKED | {"responses": "gaps.csv", "ignore": None, "missing": 9},
            missing=None,
            responses="whole.csv",
        ),
        reads(
            _RANKED,
            id="nobody",
            starts=0,
            fixed_loadings={"none": 0.5},
            likert="first.csv",
            groups="none",
        ),
        refuses(_RANKED, reference="B", likert_design=DESIGN),
        refuses(
            {"responses": TRIPLETS, "design": DESIGN, "se": False, "starts": 1}, rank_one="least"
        ),
    ],
    "thurstonian.from_parameters": [
        uses(
            {"items": _STATEMENTS},
            lambda model: [model.to_frame(), model.pairs, model.correlation],
            items=Made(lambda: _STATEMENTS.value().assign(uniqueness=2)),
            pairs=Made(lambda: jp.thurstonian.load("model.json").pairs),
            correlation=(np.eye(3) + 1) / 2,
        ),
    ],
    "thurstonian.load": [uses({"path": "model.json"}, path="other.json")],
    "thurstonian.make_design": [
        uses({"traits": 5, "blocks": 6}, traits=4, blocks=7, size=2, seed=1)
    ],
    "thurstonian.simulate": [
        uses(
            {"design": DESIGN, "people": 50},
            lambda drawn: [drawn.responses, drawn.likert],
            design="mirrored.csv",
            people=51,
            format="ranks",
            correlation=(np.eye(3) + 1) / 2,
            seed=1,
            mean=[1, 0, 0],
            sd=2,
            likert=3,
        ),
    ],
}

BANKS_AND_FILES = {
    "read_table": [
        uses(
            {"source": "plain.csv", "decimal": ","},
            source="first.csv",
            delimiter="tab",
            encoding="latin-1",
            decimal=".",
            header=False,
            skip=1,
        ),
        uses({"source": "sheets.xlsx", "sheet": 1}, sheet=2),
        uses({"source": "long.csv"}, long=["what", "who", "said"]),
        uses({"source": "strings.txt", "id_width": 2}, id_width=3, answers_start=5, answer_width=2),
        uses(
            {"source": "strings.txt", "id_width": 2, "answers_start": 1, "id_start": 7}, id_start=6
        ),
        refuses({"source": "first.csv"}, sheet=2),
        refuses(
            {"source": "sheets.xlsx", "sheet": 1}, delimiter=";", encoding="latin-1", id_width=2
        ),
        refuses(
            {"source": _TABLE},
            delimiter=";",
            encoding="latin-1",
            decimal=",",
            header=False,
            skip=1,
            sheet=2,
        ),
    ],
    "read_bank": [
        uses(
            {"path_or_frame": "bare.csv", "D": 1},
            path_or_frame="bank.json",
            D=1.7,
            population=ABLER,
            lowest_code=1,
        ),
        uses(
            {
                "path_or_frame": "steps.csv",
                "D": 1,
                "model": "GRM",
                "columns": {"disc": "a"},
                "attributes": ["c2"],
            },
            model="GPCM",
            columns=None,
            attributes=None,
        ),
        uses(
            {
                "path_or_frame": pd.DataFrame({"item": ["q"], "model": "own", "b": 0}),
                "models": [jp.ItemModel("own", _logit, {"b": 0})],
            },
            jp.Bank.to_frame,
            models=None,
        ),
        refuses(
            {"path_or_frame": "bank.json"},
            D=1.7,
            model="GRM",
            steps="first.csv",
            columns={"disc": "a"},
            attributes=["c2"],
        ),
        refuses(
            {"path_or_frame": _bank("bank")}, model="GRM", columns={"disc": "a"}, attributes=["c2"]
        ),
    ],
    "Item": [
        uses(
            _ITEM,
            name="r",
            model="1PL",
            parameters={"a": 2, "b": 0},
            D=1.7,
            dimension="x",
            codes=(1, 2),
            key=("A",),
            se={"b": 0.1},
            attributes={"content": "a"},
            declared=(0, 1, 2),
            loadings={"theta": 1, "y": 1},
            points=(0, 2),
        ),
    ],
    "ItemModel": [
        uses(
            {"name": "own", "log_probs": _logit, "start": {"b": 0}},
            lambda model: [
                model.name,
                model.start,
                model.parameters(2),
                model.log_probs({"b": 0}, 1.0),
            ],
            name="other",
            log_probs=lambda p, theta: _logit(p, 2 * theta),
            start={"b": 1},
            bounds={"b": (-3, 3)},
        ),
    ],
    "Beta": [uses({"alpha": 5, "beta": 17}, _density, alpha=6, beta=18)],
    "Normal": [uses({"mean": 0, "sd": 1}, _density, mean=1, sd=2)],
    "LogNormal": [uses({"mean": 0, "sd": 1}, _density, mean=1, sd=2)],
    "LogitNormal": [uses({"mean": 0, "sd": 1}, _density, mean=1, sd=2)],
    "Population": [uses({}, mean=1, sd=2, cov=[[3]])],
    "Scale": [
        uses(
            {"intercept": 500, "slope": 100, "cuts": {"Pass": 400}},
            lambda scale: [scale.scaled([0.123, 3]), scale.level([0])],
            intercept=50,
            slope=10,
            limits=(0, 600),
            cuts={"Pass": 600},
            step=5,
        ),
    ],
    "Bank": [
        uses(
            {"items": Made(lambda: jp.read_bank("bank.json").items)},
            items=[jp.Item(**_ITEM)],
            population=ABLER,
            scale=jp.Scale(50, 10),
            parameter_cov=Made(lambda: jp.read_bank("bank.json").parameter_cov),
            groups=Made(lambda: jp.read_bank("grouped.json").groups),
            histogram=Made(
                lambda: (
                    jp.calibrate(
                        **RAW, shape="histogram", max_iterations=3, se=False
                    ).bank.histogram
                )
            ),
        ),
    ],
    "Bank.from_arrays": [
        uses(
            _ARRAYS,
            items=Made(lambda: irt.TwoPL(a=1, b=[-1, 1])),
            names=["r", "s"],
            D=1.7,
            population=ABLER,
            dimensions=["x", "y"],
        ),
    ],
    "Bank.expected_scores": [uses(_SELF, theta=[0])],
    "Bank.information": [uses(_SELF, theta=[0])],
    "Bank.test_curves": [uses(_SELF, theta=[0])],
    "Bank.probabilities": [uses(_PLOT, item="q2", theta=[0])],
    "Bank.for_group": [uses({"self": _bank("grouped"), "group": "A"}, group="B")],
    "Bank.save": [uses(_SELF | {"path": "out/bank.json"}, path="out/bank.csv")],
    "Bank.scorer": [uses(_SELF, lambda scorer: scorer([[1, 0, 1, 0, 1, 1]]), method="MAP")],
    "Bank.select": [uses({"self": _bank("traits")}, items=ITEMS[:2], trait="x")],
    "Bank.sum_score_table": [
        uses({"self": _bank("rasch")}, method="WLE"),
        refuses(_SELF, method="WLE"),
    ],
    "Bank.with_attributes": [
        uses(
            _SELF | {"attributes": "kinds.csv"},
            attributes=pd.DataFrame({"item": ITEMS, "level": 1}),
        )
    ],
    "Bank.with_points": [uses(_SELF | {"points": {"q1": 2}}, points="points.csv")],
    "Bank.with_scale": [uses(_SELF | {"scale": jp.Scale(50, 10)}, scale=jp.Scale(0, 10))],
    "Bank.plot": [
        uses(
            _PLOT,
            item=None,
            kind="information",
            theta=[0, 1],
            band=False,
            level=0.8,
            pointwise=True,
        ),
        uses(_PLOT, ax=Made(lambda: Figure().add_subplot().plot([0, 1])[0].axes)),
        *of_answers(_PLOT | ANSWERS, weights="w"),
        uses({"self": _bank("traits"), "trait": "x"}, trait="y"),
        refuses(_PLOT, trait="x", **_OF_ANSWERS),
        refuses(_PLOT | {"band": False}, level=0.8),
        refuses(
            _PLOT | {"kind": "information"},
            band=True,
            level=0.8,
            pointwise=True,
            responses="answers.csv",
        ),
        refuses(_SELF, band=True, level=0.8, pointwise=True, responses="answers.csv"),
    ],
}

FUNCTIONS = CALIBRATING | SCORING | REVIEWING | REGRESSING | FORCED_CHOICE | BANKS_AND_FILES
