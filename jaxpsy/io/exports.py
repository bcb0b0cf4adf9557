"""Knows the exports of Qualtrics, Moodle and Canvas by their headers, and tells their items."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from jaxpsy.io.cells import bare

IMPORT_ID = r"""^\{\s*["']ImportId["']\s*:\s*["']([^"']*)"""
# Every export tells itself within this many columns, however many questions follow.
TELLING_COLUMNS = 40

_QUALTRICS_OWN = re.compile(
    "(?:start|end|recorded)date|status|ipaddress|progress|durationinseconds|finished"
    "|response(?:id|set)|recipient(?:lastname|firstname|email)|external(?:data)?reference"
    "|location(?:latitude|longitude|accuracy)|distributionchannel|userlanguage"
)
# Scores, quality checks, typed text, display order and timings.
_QUALTRICS_ADDED = re.compile(
    r"SC\d+|Q_(?:Recaptcha|Relevant|Ballot|Duplicate|Total|URL|Language).*|.*_TEXT|.*_DO(?:_.*)?"
    r"|.*_(?:(?:First|Last)[ _]Click|Page[ _]Submit|Click[ _]Count|Browser|Version|Resolution|OS)",
    re.IGNORECASE,
)
_QUALTRICS_QUESTION = re.compile(r"(?:\w+_)?QID\d+.*")
_MOODLE_MARK = re.compile(r"\w{1,10}\.? \S+ /\d+(?:[.,]\d+)?")
_MOODLE_GRADE = re.compile(r"[^\d/]+/\d+(?:[.,]\d+)?")
_MOODLE_RESPONSE = re.compile(r"Response \d+")
_MOODLE_GAPS = ("-", "Requires grading", "Not yet graded")
_CANVAS_QUESTION = re.compile(r"(\d+):(?:\s.*)?", re.DOTALL)
_CANVAS_POINTS = re.compile(r"\d+(?:[.,]\d+)*")  # pandas makes 1.0.1 of a second 1.0
_CANVAS_ASSIGNMENT = re.compile(r".* \(\d+\)", re.DOTALL)


@dataclass(frozen=True)
class Export:
    """What a program's export holds.

    Attributes:
        program: Qualtrics, Moodle or Canvas.
        items: The columns of answers. The rest are about people, or are totals.
        ids: The columns that may identify people, the best first, without case and punctuation.
        marks: Whether the answers are marks earned, which needn't be consecutive or whole.
        gaps: What the program writes in a cell that has no answer.
    """

    program: str
    items: frozenset[str]
    ids: tuple[str, ...]
    marks: bool = False
    gaps: tuple[str, ...] = ()


def canvas_names(names: Sequence[str]) -> list[str] | None:
    """The header of a Canvas quiz's student analysis, with each column of points named.

    Canvas heads a student's answer with the question, and their points with the most possible.
    Here the points take the question's name, and the answer is "answer" and its number.
    """
    if not any(map(_CANVAS_QUESTION.fullmatch, names[:TELLING_COLUMNS])):
        return None
    renamed = list(names)
    for at in range(len(names) - 1):
        question = _CANVAS_QUESTION.fullmatch(names[at])
        if question and _CANVAS_POINTS.fullmatch(names[at + 1]):
            renamed[at : at + 2] = f"answer {question[1]}", " ".join(names[at].split())
    return None if renamed == list(names) else renamed


def numbered_repeats(names: Sequence[str]) -> list[str]:
    """Names of which a second Q1 is "Q1 (2)"."""
    seen = Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)
    return distinct


def has_import_ids(cells: Sequence[str]) -> bool:
    """Whether a row is the one in which Qualtrics gives each column's own name for it."""
    return any(re.match(IMPORT_ID, cell) for cell in cells[:3])


def recognise(names: Sequence[str], top: Sequence[Sequence[str]]) -> Export | None:
    """The export that has this header and these first two rows, if any."""
    return _qualtrics(names, top) or _moodle(names) or _canvas(names)


def _qualtrics(names: Sequence[str], top: Sequence[Sequence[str]]) -> Export | None:
    imported = next(filter(has_import_ids, top), None)
    own = {bare(name) for name in names[:TELLING_COLUMNS] if _QUALTRICS_OWN.fullmatch(bare(name))}
    legacy = names[0] == "V1" and any(bare(row[0]) == "responseid" for row in top)
    if not (imported or legacy or ("responseid" in own and len(own) > 2)):
        return None
    found = [re.match(IMPORT_ID, cell) for cell in imported or [""] * len(names)]
    tags = {name: tag[1] if tag else "" for name, tag in zip(names, found, strict=True)}
    # Embedded data go by their own names, and questions by their numbers.
    asked = [name for name in names if _QUALTRICS_QUESTION.fullmatch(tags[name])] or [
        name
        for name in names
        if not _QUALTRICS_OWN.fullmatch(bare(name))
        and not (legacy and re.fullmatch("V(?:[1-9]|10)", name))
    ]
    items = [n for n in asked if not any(map(_QUALTRICS_ADDED.fullmatch, (n, tags[n])))]
    # A quiz may be all of typed answers.
    return Export("Qualtrics", frozenset(items or asked), ("responseid", *["v1"] * legacy))


def _moodle(names: Sequence[str]) -> Export | None:
    first = names[:TELLING_COLUMNS]
    has_name = not {"surname", "lastname"}.isdisjoint(map(bare, first))
    has_grade = any(map(_MOODLE_GRADE.fullmatch, first))
    ids = ("idnumber", "username", "emailaddress")
    if (has_name or has_grade) and any(map(_MOODLE_MARK.fullmatch, first)):
        items = frozenset(filter(_MOODLE_MARK.fullmatch, names))
        return Export("Moodle", items, ids, marks=True, gaps=_MOODLE_GAPS)
    if has_name and has_grade and any(map(_MOODLE_RESPONSE.fullmatch, first)):
        items = frozenset(filter(_MOODLE_RESPONSE.fullmatch, names))
        return Export("Moodle", items, ids, gaps=("-",))
    return None


def _canvas(names: Sequence[str]) -> Export | None:
    def questions(among: Sequence[str]) -> list[str]:
        found = map(_CANVAS_QUESTION.fullmatch, among[1:])
        pairs = zip(among, found, strict=False)
        return [one[0] for before, one in pairs if one and before == f"answer {one[1]}"]

    first = names[:TELLING_COLUMNS]
    if questions(first):
        return Export("Canvas", frozenset(questions(names)), ("id", "sisid"), marks=True)
    is_gradebook = list(first[:2]) == ["Student", "ID"] and "Section" in first
    if is_gradebook and (items := frozenset(filter(_CANVAS_ASSIGNMENT.fullmatch, names))):
        return Export("Canvas", items, ("id",), marks=True, gaps=("EX",))
    return None
