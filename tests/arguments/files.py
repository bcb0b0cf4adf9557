"""The small files that every trial reads, and the trials of options that many functions share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpsy as jp
from tests.arguments.trials import reads, uses

PEOPLE = 240
ITEMS = [f"q{k}" for k in range(1, 7)]
HALVES = {"x": ITEMS[:3], "y": ITEMS[3:]}
SAMPLES = Path(__file__).parents[1] / "samples"
TRIPLETS = str(SAMPLES / "triplets.csv")
DESIGN = str(SAMPLES / "triplets_design.csv")

SURVEY = {"sampling_weights": "survey", "cluster": "school", "strata": "region"}

# A few answers are 9, so a call that drops `missing` fails.
ANSWERS = {"responses": "answers.csv", "missing": "9"}
RAW = ANSWERS | {"items": ITEMS}
BANKED = ANSWERS | {"bank": "bank.json"}
GROUPED = ANSWERS | {"bank": "grouped.json", "groups": "g"}


def of_answers(base, see=None, **more):
    """For whatever reads answers. Most results show no ids, so the trial is of a wrong one."""
    return [uses(base, see, responses="fewer.csv", missing=None, **more), reads(base, id="nobody")]


def of_raw_answers(base, see=None, **more):
    """For whatever finds the items and their codes for itself."""
    return of_answers(base, see, items=ITEMS[:5], answer_key="011111", codes="1,0", **more)


def write(folder: Path) -> None:
    (folder / "out").mkdir()
    answers = _answers()
    answers.to_csv(folder / "answers.csv", index=False)
    answers[:-8].to_csv(folder / "fewer.csv", index=False)
    answers[3:23].to_csv(folder / "complete.csv", index=False)
    _write_banks(folder, answers)
    _write_forced_choices(folder)
    texts = {
        "bare.csv": "item,a,b\n" + "".join(f"{item},1.{k},0.{k}\n" for k, item in enumerate(ITEMS)),
        "steps.csv": "item,disc,b1,b2,c2\nq1,1.2,-1,1,4\nq2,0.8,0,0.5,7\n",
        "kinds.csv": "item,type\n" + "".join(f"{item},mc\n" for item in ITEMS),
        "points.csv": "item,points\nq1,3\n",
        "counts.csv": "attribute,value,least,most\ncontent,a,0,0\n",
        "first.csv": "term,coef,se\nx,1,0.2\n",
        "second.csv": "term,coef,se\nx,1.3,0.2\n",
        "third.csv": "term,coef,se\nx,0.8,0.3\n",
        "plain.csv": "né;b;c\n1,500;2;3\n4,250;5;6\n7,125;8;9\n",
        "long.csv": "who,what,said\n1,q1,0\n1,q2,1\n2,q1,1\n2,q2,1\n",
        "strings.txt": "11010110\n12100111\n13111000\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    with pd.ExcelWriter(folder / "sheets.xlsx") as book:
        answers[ITEMS][:3].to_excel(book, sheet_name="one", index=False)
        answers[ITEMS][:4].to_excel(book, sheet_name="two", index=False)


def _answers() -> pd.DataFrame:
    """Six items, of which the first is harder in group B, beside columns about the people."""
    rng = np.random.default_rng(3)
    row = np.arange(PEOPLE)
    x = rng.normal(size=PEOPLE)
    theta = 0.5 * x + 0.9 * rng.normal(size=PEOPLE)
    logits = 1.6 * (theta[:, None] - np.linspace(-0.8, 0.8, 6))
    logits[:, 0] -= 1.5 * (row % 2)
    logits[:, 3:] += rng.normal(size=(PEOPLE, 1))
    cells = 1 * (rng.logistic(size=logits.shape) < logits)
    cells[[0, 1, 2], [0, 1, 2]] = 9
    school = row // 10
    survey = rng.uniform(0.5, 2, PEOPLE).round(2)
    replicates = {
        f"rep{k}": survey * np.where(school // 6 == k, 2 * (school % 2), 1) for k in range(4)
    }
    signs = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    halves = signs[:, school // 8 + 1] * (1 - 2 * (school % 2))
    return pd.DataFrame(cells, columns=ITEMS).assign(
        code=[f"p{k}" for k in row],
        g=np.array(["A", "B"])[row % 2],
        h=np.array(["A", "B"])[row // 2 % 2],
        w=1 + row % 3,
        survey=survey,
        school=school,
        region=school // 6,
        x=x.round(3),
        z=rng.normal(size=PEOPLE).round(3),
        error=0.3,
        y=(theta + rng.normal(size=24)[school]).round(3),
        **replicates,
        **{f"half{k}": survey * (1 + 0.5 * halves[k]) for k in range(4)},
    )


def _write_banks(folder: Path, answers: pd.DataFrame) -> None:
    def calibrated(**options):
        return jp.calibrate(answers, items=ITEMS, missing=9, **options).bank

    scale = jp.Scale(500, 100, cuts={"Pass": 480})
    about = pd.DataFrame({"item": ITEMS, "content": list("aabbcc")})
    about["foes"] = [None, None, "q2, q4, q5, q6", None, None, None]
    bank = calibrated().with_attributes(about).with_scale(scale)
    grouped = calibrated(groups="g", differ=["q1"]).with_scale(scale)
    banks = {
        "bank": bank,
        "grouped": grouped,
        "regrouped": calibrated(groups="g"),
        "traits": calibrated(dimensions=HALVES),
        "rasch": calibrated(model="Rasch"),
        "old": _moved(bank, 1.2, 0.3, drift=1.5),
        "older": _moved(bank, 0.9, -0.2, drift=0.1),
        "anchors": bank.select(ITEMS[:3]),
    }
    lengths = pd.DataFrame({"item": ITEMS, "words": [10, 10, 20, 20, 40, 40]})
    banks["passages"] = bank.with_attributes(lengths)
    for name, one in banks.items():
        one.save(folder / f"{name}.json")


def _moved(bank, A, B, drift):
    """On another scale, where the last item has drifted."""
    items = []
    for item in bank:
        b = item.parameters["b"] + drift * (item.name == ITEMS[-1])
        items.append(replace(item, parameters={"a": item.parameters["a"] / A, "b": A * b + B}))
    return replace(bank, items=tuple(items))


def _write_forced_choices(folder: Path) -> None:
    design = pd.read_csv(DESIGN)
    drawn = jp.thurstonian.simulate(design, 400, "ranks", likert=3)
    drawn.responses.assign(code=[f"p{k}" for k in range(400)], g=["A", "B"] * 200).to_csv(
        folder / "ranks.csv", index=False
    )
    gaps = drawn.responses.mask(drawn.responses.index.to_series() == 0, 9, axis=0)
    gaps.to_csv(folder / "gaps.csv", index=False)
    gaps[:20].to_csv(folder / "few.csv", index=False)
    drawn.responses.to_csv(folder / "whole.csv", index=False)
    drawn.likert.to_csv(folder / "likert.csv", index=False)
    design.assign(keyed=-design.keyed).to_csv(folder / "mirrored.csv", index=False)
    drawn.model.save(folder / "model.json")
    jp.thurstonian.simulate(design, 1, "ranks", seed=1).model.save(folder / "other.json")
