"""The `(… | group)` terms of a formula, and the levels that they find in the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.regression.columns import Rows
from jaxpsy.api.regression.design import Design
from jaxpsy.api.regression.expressions import Expression
from jaxpsy.api.regression.formulas import reading, require_named_columns
from jaxpsy.api.regression.levels import positions
from jaxpsy.api.regression.syntax import QUOTED, read_sides
from jaxpsy.api.regression.terms import Terms, expand, variables
from jaxpsy.errors import InputError


@dataclass
class RandomTerm:
    """All the random effects of one grouping, however many brackets name it.

    Attributes:
        labels: What tells the levels apart: one column, or several for `a:b`.
        designs: What the effects multiply, each with whether its effects are correlated.
        levels: The levels seen in the fit, known once `learn` has run.
    """

    labels: Sequence[Expression]
    designs: list[tuple[Design, bool]] = field(default_factory=list)
    levels: pd.MultiIndex = field(init=False)

    @property
    def name(self) -> str:
        return ":".join(label.text for label in self.labels)

    @property
    def columns(self) -> list[str]:
        """The data's columns that the term reads."""
        parts: list[Expression | Design] = [*self.labels, *(design for design, _ in self.designs)]
        return [column for part in parts for column in part.columns]

    @property
    def effects(self) -> list[str]:
        """The names of a level's effects."""
        return [name for design, _ in self.designs for name in design.names]

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the sets of correlated effects."""
        sets = ([len(d.names)] if joint else [1] * len(d.names) for d, joint in self.designs)
        return tuple(size for sizes in sets for size in sizes)

    def learn(self, rows: Rows, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
        """Each fitted row's level, and what its effects multiply."""
        coded = [pd.factorize(values, sort=True) for values in self._labels_of(rows)]
        codes = coded[0][0]
        for inner, levels in coded[1:]:
            codes = pd.factorize(codes * len(levels) + inner, sort=True)[0]
        example = np.empty(codes.max() + 1, int)
        example[codes] = np.arange(len(codes))
        self.levels = pd.MultiIndex(
            [pd.Index(np.asarray(levels)) for _, levels in coded],
            [inner[example] for inner, _ in coded],
            verify_integrity=False,
        )
        z = np.column_stack([design.learn(rows, notes) for design, _ in self.designs])
        for design, correlated in self.designs:
            if design.factors and not correlated:
                notes.warn(
                    f"With ||, no two effects by '{self.name}' are correlated. R's lmer gives "
                    f"each level of a factor or boolean ({listing(design.factors)}) an effect, "
                    "and correlates those. For its model, write a term such as "
                    f"(0 + factor(f) | {self.name}); for this one, use columns of 0 and 1."
                )
        return codes, z

    def apply(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The same for new rows, with −1 for a level that is unseen or missing."""
        labels = zip(self._labels_of(rows.select(self.columns)), self.levels.levels, strict=True)
        codes = [positions(values, known) for values, known in labels]
        wanted = pd.MultiIndex(self.levels.levels, codes, verify_integrity=False)
        z = np.column_stack([design.matrix(rows) for design, _ in self.designs])
        return self.levels.get_indexer(wanted), z

    def level_names(self) -> list[object]:
        """Each level's label; those of `a:b` are joined by colons."""
        return [key[0] if len(key) == 1 else ":".join(map(str, key)) for key in self.levels]

    def _labels_of(self, rows: Rows) -> list[pd.Series]:
        return [pd.Series(label.evaluate(rows.frame)) for label in self.labels]


def split_formula(formula: str, columns: Sequence[str] = ()) -> tuple[str, list[RandomTerm]]:
    """A mixed model's formula without its random terms, and those terms by grouping.

    Their names are checked against the table's `columns`, if those are given.
    """
    plain = _unquoted(formula)
    terms: dict[frozenset[str], RandomTerm] = {}
    fixed, end = "", 0
    for start, bar, stop in _bracketed_bars(plain):
        before, after = plain[:start].rstrip(), plain[stop + 1 :].lstrip()
        if not before.endswith(("+", "~")) or after[:1] not in "+-":
            raise InputError(
                f"In '{formula}', {formula[start : stop + 1]} must be added with +, as in "
                "'y ~ x + (1 | school)'."
            )
        fixed += formula[end : len(before) - 1] + ("~ 1" if before.endswith("~") else "")
        end = stop + 1
        correlated = plain[bar + 1] != "|"
        for labels in _groupings(formula[bar + (1 if correlated else 2) : stop], columns):
            key = frozenset(label.text for label in labels)
            term = terms.setdefault(key, RandomTerm(labels))
            effects = _side(formula[start + 1 : bar], "effects", columns)
            term.designs.append((Design(effects), correlated))
    if not terms:
        raise InputError(
            f"The formula '{formula}' has no random term. Add one in brackets, such as "
            "+ (1 | school), or use ols."
        )
    return fixed + formula[end:], list(terms.values())


def warn_of_dot(fixed: Design, terms: Sequence[RandomTerm], notes: Notes) -> None:
    """R's dot takes in the columns of the random terms too, and ours doesn't."""
    slopes = (name for term in terms for design, _ in term.designs for name in design.columns)
    omitted = [name for name in dict.fromkeys(slopes) if name not in fixed.columns]
    if fixed.has_dot and omitted:
        notes.warn(
            f"The dot leaves out the columns of the random terms, where R's takes them in, so "
            f"{listing(omitted)} has a random slope and no fixed one. Add it by name."
        )


def has_random_terms(formula: str) -> bool:
    """Whether a formula is a mixed model's."""
    return bool(_bracketed_bars(_unquoted(formula)))


def _unquoted(text: str) -> str:
    """Quoted text blanked out, so that positions stay and its symbols don't count."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _bracketed_bars(text: str) -> list[tuple[int, int, int]]:
    """Where each outermost bracket with a bar directly inside opens, has the bar, and closes."""
    found, depth, start, bar = [], 0, 0, 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "(" and depth == 1:
            start, bar = position, 0
        elif character == "|" and depth == 1:
            bar = bar or position
        elif character == ")" and depth == 0 and bar:
            found.append((start, bar, position))
    # A bar in the outcome, or in a function's argument as in I(a | b), is a logical or.
    found = [places for places in found if "~" not in text[places[2] :]]
    return [places for places in found if not re.search(r"\w$", text[: places[0]])]


def _groupings(text: str, columns: Sequence[str]) -> list[list[Expression]]:
    """The groupings that `a`, `a:b` or `a/b` stands for. Nested ones are named inner first."""
    terms = _side(text, "grouping", columns)
    if not terms.products:
        raise InputError(f"'{text.strip()}' is no grouping. Name a column, as in (1 | school).")
    order = -1 if "/" in _unquoted(text).replace("%/%", "") else 1
    return [[terms.expressions[name] for name in variables(t)][::order] for t in terms.products]


def _side(text: str, role: str, columns: Sequence[str]) -> Terms:
    if text.strip() and "~" not in _unquoted(text):
        with reading(text.strip()):
            terms = expand(read_sides(text, columns)[1], dot=None)
        if columns:
            require_named_columns(terms, columns)
        if terms.products or terms.intercept:
            return terms
    raise InputError(
        f"Can't read '{text.strip()}' as the {role} of a random term, such as (x | school)."
    )
