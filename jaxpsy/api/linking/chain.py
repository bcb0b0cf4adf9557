"""Links over several forms, each linked to the next."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.linking.anchors import as_names
from jaxpsy.api.linking.delta_method import Influence
from jaxpsy.api.linking.methods import METHODS, as_method
from jaxpsy.api.linking.transformation import Transformation
from jaxpsy.api.linking.two_forms import Link, link
from jaxpsy.api.notes import counted, listing, placed, suggestion
from jaxpsy.api.results import Description
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Chain(Transformation):
    """The line θ_old = A·θ_new + B from the first form's scale to the last form's.

    Attributes:
        A: The slope.
        B: The intercept.
        method: The method of every link.
        converged: Whether every link converged.
        forms: The forms' names, newest first.
        links: The `Link` from each form to the next.
        notes: Every link's notes.
    """

    forms: tuple[str, ...]
    links: tuple[Link, ...]

    def starting_at(self, form: str) -> Chain:
        """The rest of the chain, from this form to the last."""
        if form not in self.forms[:-1]:
            raise InputError(
                f"The chain links the forms {listing(self.forms[:-1])}, not {form!r}."
                + suggestion(form, self.forms[:-1])
            )
        return self._tail(self.forms.index(form))

    def _tail(self, start: int) -> Chain:
        return _composed(self.forms[start:], self.links[start:])

    def to_frame(self) -> pd.DataFrame:
        """One row a form: A and B onto the last form's scale, and its population there."""
        rows = []
        for start, step in enumerate(self.links):
            tail, group = self._tail(start), step._influences[0].bank.population
            moments = {"mean": tail.A * group.mean[0] + tail.B, "sd": tail.A * group.sd[0]}
            anchors = len(step.anchors)
            rows.append({"form": self.forms[start], **tail._row(), **moments, "anchors": anchors})
        return pd.DataFrame(rows)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Every link's `diagnostics`, under the name of its newer form."""
        return self._stacked([step.diagnostics for step in self.links])

    def compare(self) -> pd.DataFrame:
        """Every method on each link, under the name of its newer form."""
        return self._stacked([step.compare() for step in self.links])

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        named = [table.assign(form=form) for form, table in zip(self.forms, tables, strict=False)]
        return pd.concat(named, ignore_index=True)[["form", *tables[0].columns]]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each form's population mean on the last scale, with the links' 95% error."""
        from jaxpsy.plot.linking import trend

        means, errors = [], []
        for start, step in enumerate(self.links):
            tail, along = self._tail(start), [step._influences[0].bank.population.mean[0], 1]
            means.append(tail.transform(along[0]))
            errors.append(np.sqrt(np.maximum(along @ tail.cov @ along, 0)))
        base = self._influences[-1].bank.population.mean[0]
        return trend(self.forms[::-1], [base, *means[::-1]], [0, *errors[::-1]], ax)

    def _describe(self) -> Description:
        title = f"{METHODS[self.method]} chain of {counted(len(self.links), 'link')}"
        drift = _by_link(self.forms, [step._drift_notes() for step in self.links])
        tables = {f"Each form on the scale of {self.forms[-1]}": self.to_frame()}
        return Description(title, self._facts(), tables, [*self.notes, *drift])


def link_chain(
    forms: Sequence[Any] | Mapping[str, Any],
    method: str = "stocking-lord",
    *,
    anchors: Sequence[Any] | None = None,
    exclude: Sequence[str] | None = None,
    **options: Any,
) -> Chain:
    """Link each form to the next, and so the first to the last.

    The standard errors allow for each middle form's being in two links.

    Args:
        forms: Banks, calibrations or paths, from the newest to the one whose scale is kept; a
            dict also names them. One that occurs twice, as in a circle, has the same errors twice.
        method: The method of every link.
        anchors: One entry for each link, as `link` takes it; None stands for the common names.
        exclude: Anchors to leave out wherever they occur.
        **options: The other options of `link`, for every link. A population or points are taken
            on the older scale of each.

    Returns:
        A `Chain`, with `A`, `B` and `se` from the first form to the last, and the single `links`.
    """
    names, banks = _named_banks(forms)
    method, steps = as_method(method), list(pairwise(banks))
    chosen = _anchors_by_link(anchors, len(steps))
    excluded = [] if exclude is None else as_names(exclude, "exclude")
    if unknown := [name for name in excluded if not any(name in bank for bank in banks)]:
        raise InputError(f"Can't exclude {listing(unknown)}: no form has such an item.")
    links = []
    for (new, old), (ours, theirs), own in zip(steps, pairwise(names), chosen, strict=True):
        candidates = set(new.names) & set(old.names) if own is None else as_names(own, "anchors")
        left_out = [name for name in excluded if name in candidates]
        with placed(f"Linking {ours} to {theirs}"):
            links.append(link(new, old, method, anchors=own, exclude=left_out, **options))
    return _composed(tuple(names), tuple(links))


def _named_banks(forms: Any) -> tuple[list[str], list[Bank]]:
    if isinstance(forms, str) or not isinstance(forms, Sequence | Mapping) or len(forms) < 2:
        raise InputError("A chain needs a list or dict of at least two forms, the newest first.")
    sources = list(forms.values() if isinstance(forms, Mapping) else forms)
    paths = [os.fspath(s) if isinstance(s, str | os.PathLike) else None for s in sources]
    keys = [path or id(source) for path, source in zip(paths, sources, strict=True)]
    banks = {key: as_bank(source) for key, source in dict(zip(keys, sources, strict=True)).items()}
    names = [path or f"form {number}" for number, path in enumerate(paths, 1)]
    return list(map(str, forms)) if isinstance(forms, Mapping) else names, [banks[k] for k in keys]


def _anchors_by_link(anchors: Any, links: int) -> list[Any]:
    if anchors is None:
        return [None] * links
    by_link = isinstance(anchors, Sequence) and not any(isinstance(x, str) for x in anchors)
    if not by_link or len(anchors) != links:
        raise InputError(
            f"anchors needs one list, dict or None a link; the chain has {counted(links, 'link')}."
        )
    return list(anchors)


def _composed(names: tuple[str, ...], links: tuple[Link, ...]) -> Chain:
    A, B = 1.0, 0.0
    influences: list[Influence] = []
    for step in links:
        # Both constants are linear in those so far, and in the step's own.
        influences = [influence.through(step.A * np.eye(2)) for influence in influences]
        influences += [each.through(np.array([[A, 0], [B, 1]])) for each in step._influences]
        A, B = step.A * A, step.A * B + step.B
    return Chain(
        A=A,
        B=B,
        method=links[0].method,
        converged=all(step.converged for step in links),
        forms=names,
        links=links,
        notes=tuple(_by_link(names, [step.notes for step in links])),
        _influences=tuple(influences),
    )


def _by_link(names: Sequence[str], notes: Sequence[Sequence[str]]) -> list[str]:
    links = zip(pairwise(names), notes, strict=True)
    return [f"{new} to {old}: {note}" for (new, old), own in links for note in own]
