"""A programme's two years: raw choices, an essay, field-test items and a drifting anchor."""

import numpy as np
import pandas as pd
from scipy.special import expit

PEOPLE = 1500
NAMES = [f"q{k:02}" for k in range(24)]
KEY = dict(zip(NAMES, "ABCD" * 6, strict=True))
SLOPES = dict(zip(NAMES, np.tile([1.0, 1.4, 1.8], 8), strict=True))
DIFFICULTIES = dict(zip(NAMES, np.tile(np.linspace(-1.2, 1.2, 8), 3), strict=True))
FIRST, SECOND = NAMES[:16], NAMES[8:]
DRIFTING, UNFAIR = "q10", "q18"


def sitting(names, mean, seed, drift=0.0):
    rng = np.random.default_rng(seed)
    theta = rng.normal(mean, 1, PEOPLE)
    sex = rng.choice(["F", "M"], PEOPLE)
    frame = pd.DataFrame({"candidate": [f"{seed}-{k}" for k in range(PEOPLE)], "sex": sex})
    frame["region"] = rng.choice(["East", "North", "<West>"], PEOPLE)
    for name in names:
        b = DIFFICULTIES[name] + drift * (name == DRIFTING) + 0.9 * (name == UNFAIR) * (sex == "M")
        right = rng.random(PEOPLE) < expit(SLOPES[name] * (theta - b))
        wrong = rng.choice([*"ABCD".replace(KEY[name], ""), "*"], PEOPLE, p=[0.33] * 3 + [0.01])
        frame[name] = pd.Series(np.where(right, KEY[name], wrong)).mask(rng.random(PEOPLE) < 0.01)
    essay = np.digitize(theta + rng.logistic(size=PEOPLE), [-2, 0, 2]) + 1
    frame["essay"] = pd.Series(essay, dtype=object).mask(rng.random(PEOPLE) < 0.02, "OT")
    frame.loc[0, [*names, "essay"]] = None
    return frame


def item_map(names):
    return pd.DataFrame(
        {
            "item": [*names, "essay"],
            "key": [*map(KEY.get, names), None],
            "model": ["2PL"] * len(names) + ["GRM"],
            "area": ["number", "shape"] * (len(names) // 2) + ["shape"],
            "status": ["live"] * (len(names) - 2) + ["trial"] * 2 + ["live"],
        }
    )


def programme(year, rest):
    return f"""
title = "Maths {year}"
label = {year}
output = "out-{year}"

[data]
responses = "{year}.csv"
id = "candidate"

[items]
map = "items-{year}.csv"

[groups]
columns = ["sex", "region"]
reference = {{ region = "North" }}

[form]
scored = {{ status = "live" }}
zero = ["*", "OT"]
least_answered = 3
subscores = "area"

{rest}
"""


def write(folder):
    """The files of both years."""
    years = {
        2026: (FIRST, 0.0, 0.0, "[scale]\nintercept = 500\nslope = 50\ncuts = { Pass = 480 }"),
        2027: (SECOND, -0.5, -0.8, '[anchors]\nbank = "out-2026/bank.json"\npurify = true'),
    }
    for year, (names, mean, drift, rest) in years.items():
        sitting(names, mean, year, drift).to_csv(folder / f"{year}.csv", index=False)
        item_map(names).to_csv(folder / f"items-{year}.csv", index=False)
        (folder / f"{year}.toml").write_text(programme(year, rest))
