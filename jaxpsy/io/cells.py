"""What a cell or a name means, however it is spelled."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

Value = int | float | str

MISSING_MARKS = (
    *("", ".", "NA", "na", "Na", "N/A", "n/a", "NaN", "nan", "NAN"),
    *("<NA>", "#N/A", "#NULL!", "NULL", "null"),
)
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(NUMBER)
_TRUTHS = {"true": 1, "false": 0}
_PEOPLE = (
    "person|people|student|stu|stud|pupil|examinee|candidate|cand|respondent|resp|participant"
    "|subject|subj|case|user|taker|testtaker|learner|patient|child|record|row"
)
_PERSON_ID = re.compile(
    rf"[psu]?id|uuid|identifier|id(?:{_PEOPLE})|(?:{_PEOPLE}|id)(?:id|no|nr|num|number|code|key)"
    r"|person|student|pupil|examinee|candidate|respondent|participant|subject|rownames"
)
_ANY_ID = re.compile(r"(?i:(?:.*[\W_]|school|sch|class|teacher|group)id)|.*[a-z](?:Id|ID)")


def folded(name: object) -> str:
    """A name without its letter case and stray spaces, for matching."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def look_alikes(place: str, labels: Iterable[object]) -> str | None:
    """A warning's text, if some labels differ only in letter case or spaces."""
    spellings: dict[str, dict[str, None]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(folded(label).replace(" ", ""), {})[label] = None
    if not (alike := [" and ".join(map(repr, s)) for s in spellings.values() if len(s) > 1]):
        return None
    return (
        f"{place} has labels that differ only in letter case or spaces: {'; '.join(alike[:5])}. "
        "They count as different. If they mean the same, spell them alike."
    )


def bare(name: object) -> str:
    """A folded name without spaces and punctuation, to compare with customary headers."""
    return re.sub(r"[\W_]+", "", folded(name))


def names_a_person(name: str) -> bool:
    """Whether a header is one that people give to the column of people's ids."""
    return bool(_PERSON_ID.fullmatch(bare(name)))


def names_an_id(name: str) -> bool:
    """Whether a header stands for ids of any kind, such as `school_id`."""
    return names_a_person(name) or bool(_ANY_ID.fullmatch(name))


def cell_value(cell: Any) -> Value | None:
    """A cell as a response: None if missing, 1 for "1.0" or TRUE, otherwise trimmed text."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, int):
        return int(cell)
    if isinstance(cell, float):
        return None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    text = "" if cell is None else str(cell).strip()
    if text in MISSING_MARKS:
        return None
    number = text.replace("−", "-")
    if not re.fullmatch(r".*,[0-9]{3}", number):  # 1,000 may be a thousand
        number = number.replace(",", ".")
    if len(number) <= 25 and _NUMBER.fullmatch(number):
        return cell_value(float(number))
    return _TRUTHS.get(text.lower(), text)


def cell_text(cell: Any) -> str:
    """A typed cell as a CSV file would hold it."""
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 2**53
        return str(int(cell)) if whole else "" if math.isnan(cell) else repr(float(cell))
    return "" if cell is None else str(cell).strip()


def comparable(value: Value) -> Value:
    """A value without its letter case."""
    return folded(value).upper() if isinstance(value, str) else value


def values_of(given: Any) -> list[Value]:
    """An option's one value or several, as cells would be read; missing ones are left out."""
    values = map(cell_value, given if is_several(given) else [given])
    return [value for value in values if value is not None]


def is_several(given: Any) -> bool:
    """Whether an option holds a list of values, and not one."""
    single = isinstance(given, str | bytes) or getattr(given, "ndim", None) == 0
    return isinstance(given, Iterable) and not single


def choice(value: Value) -> str:
    """A raw choice as keys hold it: "B" for " b", and "2" for 2.0."""
    return str(comparable(value))
