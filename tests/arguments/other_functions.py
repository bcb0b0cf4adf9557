"""The trials of regressions, forced choices, banks and files."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpsy as jp
from jaxpsy.core import irt
from tests.arguments.files import (
    ANSWERS,
    DESIGN,
    ITEMS,
    PEOPLE,
    RAW,
    TRIPLETS,
    of_answers,
)
from tests.arguments.function_calls import (
    ABLER,
    ARRAYS,
    ERRORS,
    ITEM,
    LINEAR,
    LOGISTIC,
    MAXIMIZED,
    MIXED,
    OF_ANSWERS,
    OTHER,
    PLOT,
    RANKED,
    REVERSED,
    ROWS,
    SELF,
    STATEMENTS,
    TABLE,
    density,
    logit,
    penalised,
    saved_bank,
)
from tests.arguments.trials import Made, reads, refuses, uses

REGRESSING = {
    "ols": [
        uses(LINEAR, se="HC3", cluster="school", **OTHER),
        *penalised(LINEAR),
        refuses(LINEAR | {"penalty": 0.1}, se="HC3", cluster="school"),
        refuses(LINEAR | {"cluster": "school"}, se="HC3"),
    ],
    "logistic": [
        uses(LOGISTIC, formula="q4 ~ z", data=REVERSED, event=0),
        *penalised(LOGISTIC),
    ],
    "wls": [uses(LINEAR | {"weights": "w"}, weights="survey", se="HC3", cluster="school", **OTHER)],
    "gls": [
        uses(
            LINEAR | {"cov": np.eye(PEOPLE)},
            formula="y ~ z",
            cov=np.diag(1.0 + ROWS),
            data=Made(lambda: pd.read_csv("answers.csv").assign(x=ROWS)),
        ),
    ],
    "eiv": [
        uses(
            LINEAR | {"formula": "y ~ x + z", "reliability": {"z": 0.9}},
            formula="w ~ x + z",
            data=REVERSED,
            cluster="school",
            **ERRORS,
        ),
    ],
    "lmm": [
        uses(MIXED, formula="y ~ z + (1 | school)", data=REVERSED, reml=False),
        reads(
            MIXED,
            solver="none",
            reliability={"x": 2},
            error_se={"x": "none"},
            error_cov={"none": 1},
        ),
    ],
    "maximize": [
        uses(
            MAXIMIZED,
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
            RANKED,
            design="mirrored.csv",
            format=None,
            rank_one="least",
            max_iterations=2,
            ignore=None,
            se=True,
        ),
        uses(RANKED | {"starts": 3, "max_iterations": 2}, seed=1),
        uses(
            RANKED | {"responses": "gaps.csv", "ignore": None, "missing": 9},
            missing=None,
            responses="whole.csv",
        ),
        reads(
            RANKED,
            id="nobody",
            starts=0,
            fixed_loadings={"none": 0.5},
            likert="first.csv",
            groups="none",
        ),
        refuses(RANKED, reference="B", likert_design=DESIGN),
        refuses(
            {"responses": TRIPLETS, "design": DESIGN, "se": False, "starts": 1}, rank_one="least"
        ),
    ],
    "thurstonian.from_parameters": [
        uses(
            {"items": STATEMENTS},
            lambda model: [model.to_frame(), model.pairs, model.correlation],
            items=Made(lambda: STATEMENTS.value().assign(uniqueness=2)),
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
            {"source": TABLE},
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
                "models": [jp.ItemModel("own", logit, {"b": 0})],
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
            {"path_or_frame": saved_bank("bank")},
            model="GRM",
            columns={"disc": "a"},
            attributes=["c2"],
        ),
    ],
    "Item": [
        uses(
            ITEM,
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
            {"name": "own", "log_probs": logit, "start": {"b": 0}},
            lambda model: [
                model.name,
                model.start,
                model.parameters(2),
                model.log_probs({"b": 0}, 1.0),
            ],
            name="other",
            log_probs=lambda p, theta: logit(p, 2 * theta),
            start={"b": 1},
            bounds={"b": (-3, 3)},
        ),
    ],
    "Beta": [uses({"alpha": 5, "beta": 17}, density, alpha=6, beta=18)],
    "Normal": [uses({"mean": 0, "sd": 1}, density, mean=1, sd=2)],
    "LogNormal": [uses({"mean": 0, "sd": 1}, density, mean=1, sd=2)],
    "LogitNormal": [uses({"mean": 0, "sd": 1}, density, mean=1, sd=2)],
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
            items=[jp.Item(**ITEM)],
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
            ARRAYS,
            items=Made(lambda: irt.TwoPL(a=1, b=[-1, 1])),
            names=["r", "s"],
            D=1.7,
            population=ABLER,
            dimensions=["x", "y"],
        ),
    ],
    "Bank.expected_scores": [uses(SELF, theta=[0])],
    "Bank.information": [uses(SELF, theta=[0])],
    "Bank.test_curves": [uses(SELF, theta=[0])],
    "Bank.probabilities": [uses(PLOT, item="q2", theta=[0])],
    "Bank.for_group": [uses({"self": saved_bank("grouped"), "group": "A"}, group="B")],
    "Bank.save": [uses(SELF | {"path": "out/bank.json"}, path="out/bank.csv")],
    "Bank.scorer": [uses(SELF, lambda scorer: scorer([[1, 0, 1, 0, 1, 1]]), method="MAP")],
    "Bank.select": [uses({"self": saved_bank("traits")}, items=ITEMS[:2], trait="x")],
    "Bank.sum_score_table": [
        uses({"self": saved_bank("rasch")}, method="WLE"),
        refuses(SELF, method="MAP"),
    ],
    "Bank.with_attributes": [
        uses(
            SELF | {"attributes": "kinds.csv"},
            attributes=pd.DataFrame({"item": ITEMS, "level": 1}),
        )
    ],
    "Bank.with_points": [uses(SELF | {"points": {"q1": 2}}, points="points.csv")],
    "Bank.with_scale": [uses(SELF | {"scale": jp.Scale(50, 10)}, scale=jp.Scale(0, 10))],
    "Bank.plot": [
        uses(
            PLOT,
            item=None,
            kind="information",
            theta=[0, 1],
            band=False,
            level=0.8,
            pointwise=True,
        ),
        uses(PLOT, ax=Made(lambda: Figure().add_subplot().plot([0, 1])[0].axes)),
        *of_answers(PLOT | ANSWERS, weights="w"),
        uses({"self": saved_bank("traits"), "trait": "x"}, trait="y"),
        refuses(PLOT, trait="x", **OF_ANSWERS),
        refuses(PLOT | {"band": False}, level=0.8),
        refuses(
            PLOT | {"kind": "information"},
            band=True,
            level=0.8,
            pointwise=True,
            responses="answers.csv",
        ),
        refuses(SELF, band=True, level=0.8, pointwise=True, responses="answers.csv"),
    ],
}
