"""The command lines that the commands' trials start from."""

from tests.arguments.files import (
    BANKED,
    DESIGN,
    GROUPED,
    RAW,
    SURVEY,
    of_answers,
)
from tests.arguments.trials import reads, uses

HALVES = "x=q1,q2,q3;y=q4,q5,q6"
TABLE = "out/table.csv"
PICTURE = "out/picture.png"

FOR_TABLES = {
    "delimiter": "ab", "encoding": "none", "decimal": "x", "header": False, "skip": -1,
    "sheet": "two", "long": "a,b,c", "id_width": -1, "answers_start": -1, "id_start": -1,
    "answer_width": -1,
}  # fmt: skip
FOR_BANKS = {"D": -1, "model": "none", "columns": "none=a", "attributes": "none"}
WITHOUT_ANSWERS = {"id": "code", "missing": "9", "delimiter": ";", "header": False}
BARE = {"bank": "bare.csv", "D": 1}
POPULATION = {"mean": 2, "sd": 0.3}
DRAWN = {"plausible_values": 1, "values": "out/values.csv"}


def of_tables(base):
    """`read_table`'s own trials show what each of these does."""
    return reads(base, **FOR_TABLES)


def of_banks(base, **more):
    """`read_bank`'s own trials show what each of these does."""
    return reads(base | BARE, **FOR_BANKS, **more)


def fit_trials(base, **more):
    return [
        *of_answers(base, bank="old.json", output=TABLE, **more),
        uses(base | GROUPED, groups="h"),
        reads(base, D=1.7),
        of_tables(base),
    ]


FEW_STEPS = RAW | {"max_iterations": 3, "se": False}
EXPLORED = RAW | {"factors": 2, "max_iterations": 4}
DIF = RAW | {"groups": "g", "anchors": "q3,q4,q5"}
BANDS = {"bank": "bank.json", "items": "q1", "theta": "0,1"}
PAGE = {"output": "out/page.html"}
OF_PAGES = {
    "id": "code",
    "missing": "8",
    "weights": "w",
    "groups": "g",
    "reference": "B",
    "level": 0.8,
    "title": "Other",
    **SURVEY,
}
LINKED = {"banks": ["bank.json", "old.json"]}
EQUATED = LINKED | {"observed_scores": TABLE}
SCALED = {"bank": "bank.json", "output": "out/bank.json"}
CLASSIFIED = {"bank": "grouped.json", "group": "A", "method": "sum"}
FORM = {"bank": "bank.json", "length": 2}
ADAPTIVE = {"bank": "bank.json", "length": 4, "people": 20}
REPLAYED = {"bank": "bank.json", "responses": "complete.csv", "length": 4}
SUMS = {"bank": "rasch.json", "sum_scores": True}
REGRESSED = BANKED | {"formula": "~ x"}
LINEAR = {"formula": "y ~ x", "data": "answers.csv"}
MIXED = LINEAR | {"formula": "y ~ x + (1 | school)"}
RANKED = {
    "responses": "ranks.csv",
    "design": DESIGN,
    "format": "ranks",
    "ignore": "g,code",
    "se": False,
    "starts": 1,
}
CHOICES = {"model": "model.json", "responses": "few.csv", "format": "ranks", "missing": 9}
