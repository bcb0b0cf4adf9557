"""The one way that results print, as text and as HTML."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxpsy.deferred import pd

_BRIEF_ROWS = 20
_SUMMARY_ROWS = 500

# The classes stop a notebook's MathJax from setting a name such as $a_b$ as mathematics.
_HTML = """\
<div class="tex2jax_ignore mathjax_ignore"><p><strong>{{ title }}</strong></p>
{% if facts %}<table>{% for name, value in facts.items() %}
<tr><th style="text-align:left">{{ name }}</th><td style="text-align:left">{{ value }}</td></tr>
{% endfor %}</table>{% endif %}
{% for heading, table in tables.items() %}<p>{{ heading }}</p>{{ table | safe }}{% endfor %}
{% if notes %}<ul>{% for note in notes %}<li>{{ note }}</li>{% endfor %}</ul>{% endif %}</div>"""


def show(value: object) -> str:
    """A value as people would write it in a table."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:.3f}" if value == 0 or 1e-3 <= abs(float(value)) < 1e12 else f"{value:.2e}"
    return str(value)


@dataclass(frozen=True)
class Description:
    """What a result has to say. A table's index is shown unless it merely counts rows."""

    title: str
    facts: Mapping[str, object] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def text(self, rows: int) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"  {name:<{width}}  {show(value)}" for name, value in self.facts.items()]
        parts = ["\n".join([self.title, *facts])]
        for heading, table in self.tables.items():
            body = table.to_string(**_layout(table, rows)) if len(table) else "(none)"
            parts.append(f"{heading}\n{body}" if heading else body)
        if self.notes:
            parts.append("\n".join(f"Note: {note}" for note in self.notes))
        return "\n\n".join(parts)

    def html(self, rows: int) -> str:
        import jinja2

        return jinja2.Template(_HTML, autoescape=True).render(
            title=self.title,
            facts={name: show(value) for name, value in self.facts.items()},
            tables={
                heading: table.to_html(escape=True, border=0, **_layout(table, rows))
                for heading, table in self.tables.items()
            },
            notes=self.notes,
        )


def _layout(table: pd.DataFrame, rows: int) -> dict[str, object]:
    return {
        "index": not isinstance(table.index, pd.RangeIndex),
        "max_rows": rows,
        "na_rep": "",
        "float_format": show,
        "show_dimensions": len(table) > rows,
    }


def with_index(frame: pd.DataFrame, index: pd.Index | None) -> pd.DataFrame:
    """A table of people under the index of the frame that they came in, so that joins are right."""
    if index is not None:
        # pandas can't group or merge by a name that is both a column's and the index's.
        frame.index = index.set_names([None if name in frame else name for name in index.names])
    return frame


class Summary(str):
    """A result's full text. It is a string, and shows as tables in a notebook."""

    _description: Description

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._description.html(_SUMMARY_ROWS)


class Result(ABC):
    """Base of every result. A subclass that is a dataclass sets `repr=False, eq=False`."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The main table, as a pandas frame."""

    @abstractmethod
    def _describe(self) -> Description:
        """The title, facts, tables and notes to print."""

    def summary(self) -> Summary:
        """The result in full, as text."""
        description = self._describe()
        summary = Summary(description.text(_SUMMARY_ROWS))
        summary._description = description
        return summary

    def __repr__(self) -> str:
        return self._describe().text(_BRIEF_ROWS)

    def _repr_html_(self) -> str:
        return self._describe().html(_BRIEF_ROWS)
