"""The trials of the library's functions, by their names under `jaxpsy`."""

import re

import numpy as np
import optax
import pandas as pd

import jaxpsy as jp
from tests.arguments.files import (
    BANKED,
    GROUPED,
    HALVES,
    ITEMS,
    RAW,
    SURVEY,
    of_answers,
    of_raw_answers,
)
from tests.arguments.function_calls import (
    ABLER,
    ADAPTIVE,
    BAND,
    BAND_OPTIONS,
    BANDS,
    CHAIN,
    DIF,
    ESTIMATED,
    EXPLORED,
    FORM,
    HAENSZEL,
    IN_GROUPS,
    LINK_OPTIONS,
    LINKED,
    OF_ANSWERS,
    ONE_FACTOR,
    REGRESSED,
    REPORTED,
    REVIEWED,
    ROWS,
    TWO_TRAITS,
    calibrated,
    likelihood_bands,
    line,
    links,
    page,
    steeper,
    tests_of_fit,
)
from tests.arguments.other_functions import BANKS_AND_FILES, FORCED_CHOICE, REGRESSING
from tests.arguments.trials import Made, reads, refuses, uses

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
        uses(IN_GROUPS, reference="B", differ=["q1"]),
        uses(TWO_TRAITS, integration="ep"),
        refuses(RAW, reference="B", differ=["q1"], integration="ep"),
        refuses(RAW | {"se": False}, cluster="school", strata="region"),
        refuses(TWO_TRAITS, precision="float32", shape="histogram"),
    ],
    "explore": [
        *of_raw_answers(
            ONE_FACTOR,
            model="3PL",
            weights="w",
            priors={"a": jp.LogNormal(0, 0.2)},
            max_iterations=2,
            tolerance=0.1,
        ),
        uses(EXPLORED, factors=1, rotation="varimax"),
        reads(EXPLORED, starts=0, seed=-1),
        uses(
            EXPLORED | {"rotation": "target", "target": HALVES},
            target={"x": ITEMS[:2], "y": ITEMS[2:]},
        ),
        refuses(ONE_FACTOR, rotation="varimax", starts=3, seed=1, target=HALVES),
        refuses(EXPLORED | {"rotation": "none", "starts": None}, starts=3, seed=1),
    ],
    "parallel_analysis": [
        # Reversing an item leaves the eigenvalues as they are.
        *of_answers(RAW | {"shuffles": 20}, items=ITEMS[:5], shuffles=21, seed=1),
        reads(RAW, answer_key="01", codes="1,2"),
    ],
    "latent_regression": [
        *of_answers(
            REGRESSED,
            formula="~ z",
            bank="old.json",
            se=False,
            max_iterations=1,
            replicate_weights=jp.Replicates("rep*", "jk2"),
            **SURVEY,
        ),
        uses(REGRESSED | GROUPED, groups="h"),
        uses(
            REGRESSED | {"bank": "traits.json", "max_iterations": 3, "se": False}, integration="ep"
        ),
        refuses(REGRESSED, groups="g", integration="ep"),
        refuses(
            REGRESSED | {"se": False},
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
            ESTIMATED,
            model=steeper,
            start={"b": 0.0},
            prior=lambda p: -(p["b"] ** 2).sum(),
            data=Made(lambda: pd.read_csv("answers.csv")[ITEMS[:2:-1]]),
            weights=1 + ROWS % 3,
            sampling_weights=1 + ROWS % 3,
            cluster=ROWS // 10,
            strata=ROWS // 60,
            se=False,
            max_steps=1,
        ),
        uses(ESTIMATED | {"max_steps": 1, "se": False}, optimizer=optax.sgd(0.1), batch_size=120),
        uses(
            ESTIMATED | {"max_steps": 1, "se": False, "start": {"b": np.full(3, 4.0)}, "starts": 4},
            starts=1,
            seed=1,
        ),
        reads(ESTIMATED, traits=2, classes=2, id="q4"),
        refuses(ESTIMATED, seed=1),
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
        uses(LINKED, new="older.json", old="older.json", anchors=ITEMS[1:], **LINK_OPTIONS),
        *links(LINKED),
    ],
    "link_chain": [
        uses(CHAIN, forms=["bank.json", "old.json"], anchors=[ITEMS[1:], None], **LINK_OPTIONS),
        *links(CHAIN),
    ],
    "assemble": [
        uses(
            FORM,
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
        uses(FORM | {"include": ["q3"]}, enemies=[ITEMS[1:]], enemies_listed="foes"),
        uses(FORM | {"forms": 2}, overlap=2),
        uses(
            FORM | {"bank": "passages.json", "passage": "content", "passages": (1, 2)},
            lambda found: found.blueprint,
            totals={"words": 30},
            passage=None,
            passages=1,
            items_per_passage=2,
            passage_counts={"content": {"a": 1}},
            passage_totals={"words": 30},
        ),
        uses(
            FORM | {"match": "anchors.json"},
            lambda found: found.test_curve,
            match="old.json",
            match_theta=[-3],
        ),
        uses(
            FORM | {"match": "anchors.json", "match_within": 2},
            lambda found: (found.blueprint, found.objective),
            match_within=3,
            objective="curve",
        ),
        refuses(FORM, overlap=1, passage="content", passages=1, items_per_passage=2),
        refuses(FORM, match_theta=[0], match_within=1, objective="curve"),
    ],
    "AdaptiveTest": [
        uses(
            ADAPTIVE,
            lambda test: test.simulate(20),
            bank="old.json",
            length=3,
            se=0.7,
            cut=1.5,
            exposure=0.8,
            counts={"content": {"a": 2}},
        ),
        uses(ADAPTIVE | {"cut": 1.5}, lambda test: test.simulate(20), confidence=0.7, min_length=4),
        refuses(ADAPTIVE, confidence=0.7, min_length=2),
    ],
}

REVIEWING = {
    "item_analysis": of_raw_answers(
        RAW, lambda found: [found, found.options], weights="w", **SURVEY
    ),
    "item_fit": tests_of_fit(),
    "model_fit": tests_of_fit(),
    "person_fit": [
        *of_answers(BANKED, bank="old.json", id="code"),
        uses(GROUPED, groups="h"),
        refuses(BANKED, groups="g"),
    ],
    "compare": [
        uses(
            {"fits": Made(lambda: [calibrated("Rasch"), calibrated("2PL")])},
            fits=Made(lambda: [calibrated("1PL"), calibrated("2PL")]),
            named=Made(lambda: {"third": calibrated("1PL")}),
        ),
    ],
    "dif": [
        *of_raw_answers(
            DIF,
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
        uses(HAENSZEL | {"alpha": 0.99, "adjust": "none"}, min_class="A"),
        refuses(DIF, min_class="C"),
        refuses(HAENSZEL, model="Rasch"),
        refuses(HAENSZEL | {"min_effect": 0.1}, min_class="C"),
    ],
    "confidence_band": [
        uses(BAND, item="q2", cov=np.eye(2) / 50, **BAND_OPTIONS),
        uses(BAND | {"cov": np.eye(2) / 50}, form="intercept"),
        refuses(BAND, form="intercept"),
        *likelihood_bands(BAND),
    ],
    "confidence_bands": [uses(BANDS, items=["q2"], **BAND_OPTIONS), *likelihood_bands(BANDS)],
    "confidence_envelope": [
        uses(
            {"f": line, "estimate": [0, 1], "cov": np.eye(2), "x": [0, 1]},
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
        *of_answers(REPORTED, page, weights="w", **SURVEY),
        uses(REPORTED | {"groups": "g"}, page, groups=None, reference="B"),
        uses({"bank": "anchors.json"}, page, bank="old.json", level=0.8, title="Other"),
        refuses({"bank": "anchors.json"}, groups="g", reference="B", **OF_ANSWERS, **SURVEY),
        refuses(REPORTED, reference="B"),
    ],
    "review": [
        *of_answers(
            REVIEWED,
            page,
            items=ITEMS[1:4],
            answer_key="011",
            item_map="kinds.csv",
            codes="1,0",
            model="Rasch",
            level=0.8,
            title="Other",
            weights="w",
            **SURVEY,
        ),
        uses(REVIEWED | {"groups": "g"}, page, groups=None, reference="B"),
        refuses(REVIEWED, reference="B"),
    ],
}

FUNCTIONS = CALIBRATING | SCORING | REVIEWING | REGRESSING | FORCED_CHOICE | BANKS_AND_FILES
