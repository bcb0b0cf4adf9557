"""The trials of forms, pools, equating and a programme's run, with the files that they read."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpsy as jp
from tests.arguments.command_calls import PICTURE, TABLE, of_tables
from tests.arguments.files import ANSWERS, ITEMS, RAW
from tests.arguments.trials import Made, passes, reads, refuses, uses

_CUSTOM = jp.ItemModel(
    "steep", lambda p, theta: jax.nn.log_sigmoid(2 * (theta - p["b"]) * np.array([-1, 1])), {"b": 0}
)
_KEYED = {"bank": "bank.json", "answer_key": "111111", "options": "01"}
_FORM = {"bank": "bank.json"}
_SCORED = ANSWERS | {"bank": "A.json"}
_TOTALS = {"new": [1, 2, 2, 3, 4, 5], "old": [2, 3, 3, 4, 6, 6], "top": 6}
_ANCHORED = _TOTALS | {"method": "levine", "anchor": ([0, 1, 1, 2, 2, 3], [1, 1, 2, 2, 3, 3])}
_EQUATED = {"new": "answers.csv", "old": "fewer.csv", "total": "w", "method": "linear"}
_FIXED = RAW | {"fixed": "anchors.json", "se": False}
_LINKED = {"banks": ["bank.json", "old.json"]}
_POOL = {"pool": "out/pool.json"}


def write(folder: Path) -> None:
    bank = jp.read_bank(folder / "bank.json")
    jp.Form(bank).save(folder / "A.json")
    jp.Form(bank, scored=ITEMS[:4], name="B").save(folder / "B.json")
    jp.Form(bank, name="B", method="WLE").save(folder / "weighted.json")
    jp.Form(jp.Bank([jp.Item("q1", _CUSTOM, {"b": 0})])).save(folder / "custom.json")
    jp.equate(**_TOTALS, method="mean").to_frame().to_csv(folder / "equated.csv", index=False)
    pd.DataFrame({"item": ITEMS, "key": 0}).to_csv(folder / "map.csv", index=False)


def _fit(responses="answers.csv"):
    return jp.calibrate(responses, items=ITEMS, missing=9, fixed="anchors.json")


def _form(form):
    """With its scores, which show the rules that its table doesn't."""
    scores = form.score("answers.csv", missing=None if 9 in form._markings[0].responses else 9)
    return form.table, scores, form.name


def _html(report):
    return report.html


_REPORTED = ANSWERS | {
    "scores": Made(lambda: jp.read_form("A.json").score("answers.csv", missing=9)),
    "fit": Made(_fit),
    "groups": ["g"],
}

FUNCTIONS = {
    "Form": [
        uses(
            _FORM,
            _form,
            bank="old.json",
            scored=ITEMS[:4],
            zero=[9],
            blanks="not_given",
            least_answered=6,
            method="WLE",
            points={"q1": 3},
            pattern=True,
            equated=Made(lambda: (pd.read_csv("equated.csv"), jp.read_form("A.json"))),
            name="A",
        ),
        uses(_KEYED, _form, answer_key="011111", options=None),
        refuses(_FORM, options="01"),
    ],
    "read_form": [uses({"path": "custom.json", "models": [_CUSTOM]}, path="B.json", models=None)],
    "score_forms": [
        uses(
            ANSWERS | {"forms": ["A.json", "B.json"], "by": "g"},
            forms=["A.json", "weighted.json"],
            responses="fewer.csv",
            by="h",
            id="code",
            missing=None,
        )
    ],
    "equate": [
        uses(_TOTALS, new=[1, 1, 2, 5], old=[0, 2, 6], method="mean", top=7),
        uses(_TOTALS, smooth=2, counts=([1, 2, 1, 1, 1, 1], [1] * 6)),
        uses(
            _ANCHORED, anchor=([0, 1, 2, 2, 2, 3], [1, 1, 2, 2, 3, 3]), internal=False, weight=0.5
        ),
        refuses(_TOTALS, anchor=_ANCHORED["anchor"], internal=False, weight=0.5),
        refuses(_ANCHORED, smooth=2),
    ],
    "technical_report": [
        uses(
            _REPORTED,
            _html,
            scores=Made(lambda: jp.read_form("B.json").score("answers.csv", missing=9)),
            fit=Made(lambda: _fit("fewer.csv")),
            groups=["h"],
            reference={"g": "B"},
            subscores="content",
            dropped={"q4": "leaked"},
            record={"step": "run", "version": "0"},
            title="Other",
            missing=None,
        ),
        reads(_REPORTED, responses="fewer.csv", id="nobody"),
    ],
    "Bank.updated": [
        uses(
            {"self": Made(lambda: jp.read_bank("anchors.json")), "source": Made(_fit)},
            lambda pool: pool.history,
            source=Made(lambda: _fit("fewer.csv")),
            label="2027",
        )
    ],
    "Bank": [
        uses(
            {"items": Made(lambda: jp.read_bank("bank.json").items)},
            lambda bank: bank.record,
            record=({"step": "typed"},),
        )
    ],
    "calibrate": [uses(RAW | {"se": False}, item_map="map.csv")],
    "classification": [uses({"bank": "bank.json", "method": "sum"}, population=jp.Population(1))],
}

COMMANDS = {
    "form": [
        uses(
            _FORM | {"output": "out/form.json"},
            bank="old.json",
            output=None,
            scored="q1,q2",
            zero="9",
            blanks="not_given",
            least_answered=2,
            method="WLE",
            points="points.csv",
            pattern=True,
            equated=("equated.csv", "A.json"),
            name="A",
            plot=PICTURE,
        ),
        uses(_KEYED | {"output": "out/form.json"}, answer_key="011111", options="012"),
        refuses(_KEYED, already_scored=True),
    ],
    "equate": [
        uses(
            _EQUATED,
            new="complete.csv",
            old="complete.csv",
            output=TABLE,
            method="mean",
            total="region",
            counts="school",
            top="5",
            plot=PICTURE,
        ),
        refuses(_EQUATED, anchor="region", external=True, smooth=2, weight=0.5),
        of_tables(_EQUATED),
    ],
    "run": [passes("run", {"programme": "one.toml"}, programme="two.toml", output="elsewhere")],
    "score": [
        uses(_SCORED, subscores="content"),
        uses(_SCORED | {"more_forms": "B.json", "by": "g"}, more_forms="weighted.json", by="h"),
        refuses(_SCORED, method="EAP", mean=1, plausible_values=1),
        refuses(ANSWERS | _FORM, by="g", subscores="content"),
    ],
    "calibrate": [
        uses(_FIXED, item_map="map.csv", displacement=TABLE, **_POOL),
        uses(_FIXED | _POOL, label="2027"),
        refuses(RAW | {"se": False}, displacement=TABLE, label="2027", **_POOL),
    ],
    "link": [uses(_LINKED, **_POOL), uses(_LINKED | _POOL, label="2027")],
}


def joined(trials, more):
    return {name: [*trials.get(name, ()), *more.get(name, ())] for name in {**trials, **more}}
