"""The right side of a formula as a recipe that turns any table into the same columns."""

from collections.abc import Callable
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.regression.columns import Rows, is_boolean, is_numeric
from jaxpsy.api.regression.levels import positions
from jaxpsy.api.regression.r_coding import coding_warnings
from jaxpsy.api.regression.stray_text import check_stray_text
from jaxpsy.api.regression.terms import Terms, variables
from jaxpsy.errors import InputError

INTERCEPT = "(Intercept)"
_MAX_CATEGORIES = 5000


class Design:
    """Terms, and what they learn from the fitted data: categories, centres and knots.

    Attributes:
        columns: The data's columns that the terms read.
        removed: Those that the formula names only in terms that it takes out.
        names: The matrix's columns, known once `learn` has run. An intercept comes first.
        has_intercept: Whether the formula keeps the intercept.
        has_dot: Whether a dot stood for columns.
    """

    def __init__(self, terms: Terms) -> None:
        self.intercept = terms.intercept
        self._terms = [(), *terms.products] if terms.intercept else terms.products
        self._expressions = {
            text: terms.expressions[text] for term in self._terms for text in variables(term)
        }
        self._warnings = list(terms.warnings)
        self._categories: dict[str, pd.Index] = {}
        self._booleans: dict[str, str] = {}
        self._spec: formulaic.ModelSpec | None = None
        self.columns = tuple(
            dict.fromkeys(name for part in self._expressions.values() for name in part.columns)
        )
        named = (name for part in terms.expressions.values() for name in part.columns)
        self.removed = set(named).difference(self.columns)
        self.has_intercept, self.has_dot = terms.intercept, terms.dotted
        self.names: tuple[str, ...] = ()

    @property
    def factors(self) -> list[str]:
        """The expressions that are categories or booleans, known once `learn` has run."""
        return [*self._categories, *self._booleans]

    def learn(self, rows: Rows, notes: Notes) -> np.ndarray:
        """The float64 matrix of complete rows to fit, with a warning where R's would differ."""
        matrix = self._assemble(rows, self._learn_categories)
        terms = [variables(term) for term in self._terms if term]
        for warning in (
            *self._warnings,
            *(warning for part in self._expressions.values() for warning in part.warnings),
            *coding_warnings(terms, self.has_intercept, list(self._categories), self._booleans),
        ):
            notes.warn(warning)
        return matrix

    def matrix(self, rows: Rows) -> np.ndarray:
        """The same columns for new rows. A row with a missing value is all NaN."""
        rows = rows.spelled_as(self.columns)
        complete = rows.complete(self.columns)
        if complete.all() and len(rows):
            return self._assemble(rows, self._known_categories)
        matrix = np.full((len(rows), len(self.names)), np.nan)
        if complete.any():
            matrix[complete] = self.matrix(rows.take(complete))
        return matrix

    def factor_values(self, rows: Rows) -> dict[str, pd.Series]:
        """Each row's level of each factor."""
        return {
            text: pd.Series(self._expressions[text].evaluate(rows.frame)) for text in self.factors
        }

    def columns_of(self, name: str) -> tuple[str, ...]:
        """The data's columns behind one factor of the formula, such as `log(x)`."""
        return self._expressions[name].columns if name in self._expressions else (name,)

    def terms_sharing(self, name: str) -> list[str]:
        """The terms that read any column behind a factor."""
        columns = set(self.columns_of(name))
        readers = {text for text, part in self._expressions.items() if columns & set(part.columns)}
        return [":".join(map(str, term)) for term in self._terms if not readers.isdisjoint(term)]

    def _assemble(self, rows: Rows, encode: Callable[[str, Any, Rows], Any]) -> np.ndarray:
        values = {
            text: encode(text, part.evaluate(rows.frame), rows)
            for text, part in self._expressions.items()
        }
        columns = self._plain_columns(values, len(rows)) or self._expand(values, len(rows))
        self.names = tuple(name for name, _ in columns)
        matrix = np.empty((len(rows), len(columns)), order="F")
        for index, (name, column) in enumerate(columns):
            matrix[:, index] = column
            rows.require_finite(name, matrix[:, index])
        return matrix

    def _plain_columns(self, values: dict[str, Any], count: int) -> list[tuple[str, Any]]:
        """The columns without formulaic's copies, if every term is one numeric vector."""
        columns: list[tuple[str, Any]] = []
        for term in self._terms:
            name = str(term[0]) if term else INTERCEPT
            vector = values.get(name) if term else np.ones(count)
            if len(term) > 1 or type(vector) is not np.ndarray or vector.ndim != 1:
                return []
            columns.append((name, vector))
        return columns

    def _expand(self, values: dict[str, Any], count: int) -> list[tuple[str, Any]]:
        """Code categories and interactions. Formulaic only looks up values made here."""
        spec = self._spec or formulaic.ModelSpec(
            formula=formulaic.Formula([_as_lookups(term) for term in self._terms]),
            na_action="ignore",
            output="numpy",
        )
        table = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(count)), context=values)
        self._spec = table.model_spec
        names = list(table.model_spec.column_names)
        if self.has_intercept:
            names[0] = INTERCEPT
        return list(zip(names, np.asarray(table).T, strict=True))

    def _learn_categories(self, text: str, values: Any, rows: Rows) -> Any:
        if not isinstance(values, pd.Series) or is_numeric(values):
            if is_boolean(values) or text in rows.booleans:
                self._booleans[text] = self._expressions[text].source
            return _numbers(text, values)
        if doubt := check_stray_text(text, values, rows):
            self._warnings.append(doubt)
        coded = pd.Categorical(values).remove_unused_categories()
        levels = coded.categories
        if len(levels) == 1:
            raise InputError(
                f"'{text}' is '{levels[0]}' in every row used, so it has no effect to estimate. "
                "Leave it out of the formula."
            )
        if len(levels) > _MAX_CATEGORIES or len(levels) == len(rows):
            raise InputError(
                f"'{text}' has {counted(len(levels), 'category', 'categories')} in "
                f"{counted(len(rows), 'row')}, too many for a coefficient each. Leave it out if "
                f"it is an identifier, or make it a random effect: (1 | {text})."
            )
        self._categories[text] = levels
        if (coded.codes < 0).any():
            return self._known_categories(text, values, rows)
        return pd.Series(coded.as_unordered())

    def _known_categories(self, text: str, values: Any, rows: Rows) -> Any:
        if text not in self._categories:
            return rows.numbers(text, values) if isinstance(values, pd.Series) else values
        levels = self._categories[text]
        codes = positions(values, levels)
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            unseen = values.iloc[row]
            raise InputError(
                f"{rows.place(row)}: '{text}' is '{unseen}', a category that the fit never saw, "
                f"so it has no coefficient. Use one of {listing(levels)}, or leave the row out."
                + suggestion(unseen, levels)
            )
        return pd.Series(pd.Categorical.from_codes(codes, levels))


def _numbers(text: str, values: Any) -> Any:
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        raise InputError(f"'{text}' is a constant. A term must use a column of the data.")
    return values.to_numpy(np.float64) if isinstance(values, pd.Series) else values


def _as_lookups(term: tuple[str | float, ...]) -> Term:
    # The brackets keep a number apart from a column named "1".
    return Term(
        Factor(part, eval_method="lookup")
        if isinstance(part, str)
        else Factor(f"({part})", eval_method="literal")
        for part in term or (1,)
    )
