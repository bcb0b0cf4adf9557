"""`jp.item_analysis`: what the answers say of each item, without a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc

from jaxpsy.api.bank.items import choice_scores, family
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, Unheard, counted, listing, suggestion
from jaxpsy.api.responses import Coding, Responses, responses_for_calibration
from jaxpsy.api.responses.declared import missing_codes
from jaxpsy.api.responses.doubts import warn_of_sampling_weights
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.responses.survey import survey
from jaxpsy.api.results import Description, Result
from jaxpsy.api.review.marks import (
    MULTIPLE,
    OMITTED,
    Choices,
    Marks,
    choices_of,
    is_asterisk,
    multiple_marks,
)
from jaxpsy.api.review.sampling import Sampling, in_pairs, read_sampling
from jaxpsy.api.sample.design import SampleOptions
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.tables import Table, as_table, match_names
from jaxpsy.core.review.classical import Options, RestScores, alphas, options_of
from jaxpsy.core.review.pairs import in_pieces, pairs_of, ratio
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DOUBTFUL_KEY, NEGATIVE, WEAK = "doubtful key", "negative item-rest", "weak item-rest"
WEAK_BELOW = 0.1
# A rival to the key must be this many standard errors clear of no correlation.
_CLEARLY = 2.5
_FEWEST_CHOOSERS = 5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ItemAnalysis(Result):
    """Classical statistics of a test's items.

    Attributes:
        alpha: Cronbach's alpha, or NaN where some items were never answered together.
        options: One row for each item and option: `key` says whether it scores as right, `people`
            and `share` how many chose it, `ability` their mean rest score in standard deviations,
            and `correlation` that of choosing it with the rest score.
        choices: A keyed item's options as `plot` draws them, with one row for "multiple marks" and
            one for "omitted" where there are any. The share of "omitted" is of everyone who
            answered any item, and the others are of those who marked this one.
        likely_keys: For each item with a doubtful key, the option that looks right.
        notes: Everything that was reported on the way.
    """

    alpha: float
    options: pd.DataFrame
    choices: pd.DataFrame
    likely_keys: Mapping[str, str]
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _by_level: Mapping[str, np.ndarray]
    _choices: Mapping[str, Choices]

    def to_frame(self) -> pd.DataFrame:
        """One row an item: answers, mean, item_rest, alpha_if_dropped and flag.

        Under a survey's design, se_mean is the mean's standard error.
        """
        return self._table.copy()

    def plot(self, item: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw an item's options by fifths of the rest score, or else every item's statistics."""
        from jaxpsy.plot import review

        if item is None:
            table, labels = self._table, ("Mean score", "Item-rest correlation")
            return review.items(table["mean"], table["item_rest"], table, labels, ax)
        if item not in self._by_level:
            raise InputError(f"There is no item {item!r}." + suggestion(item, self._by_level))
        rival = self.likely_keys.get(item)
        if (keyed := self._choices.get(item)) is not None:
            shares, right = keyed.by_level, list(keyed.key)
            return review.options(shares, keyed.option, right, rival, item, ax, (MULTIPLE, OMITTED))
        own = self.options[self.options["item"] == item]
        return review.options(self._by_level[item], own["option"], own["key"], rival, item, ax)

    def _describe(self) -> Description:
        tables = {"Items": self._table}
        if (flagged := self._table["flag"] != "").any():
            tables = {
                "Flagged": self._table.loc[flagged, ["item", "flag"]].set_index("item")
            } | tables
        facts = {"Cronbach's alpha": "not defined" if np.isnan(self.alpha) else self.alpha}
        title = f"Classical analysis of {counted(len(self._table), 'item')}"
        return Description(title, facts, tables, self.notes)


def item_analysis(
    responses: Any,
    *,
    id: str | None = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
) -> ItemAnalysis:
    """Each item's mean score, item-rest correlation and options, and the test's alpha.

    An item is flagged for a doubtful key, with the option that looks right, or for an item-rest
    correlation below 0.1. The arguments are those of `jp.calibrate`. Under a survey's design,
    means, shares and correlations are weighted, and `answers` and `people` count rows.

    Returns:
        An `ItemAnalysis`, with `alpha`, the `options`, and a row an item in `to_frame()`.

    Examples:
        >>> round(jp.item_analysis(jp.datasets.lsat7()).alpha, 3)
        0.453
    """
    notes = Notes()
    table = wide_table(as_table(responses), id, Unheard())
    options = SampleOptions(
        weights=weights, sampling_weights=sampling_weights, cluster=cluster, strata=strata
    )
    table, _, sampling = read_sampling(table, options, notes)
    data = read_answers(
        table, sampling, notes, id=id, items=items, answer_key=answer_key, missing=missing,
        codes=codes, weights=weights,
    )  # fmt: skip
    if weights is not None:
        warn_of_sampling_weights(sampling.weights, data.codings, notes)
    return analysis_of(data, sampling, table, missing, notes)


def read_answers(
    table: Table,
    sampling: Sampling,
    notes: Notes,
    spec: Specification | None = None,
    *,
    weights: Any,
    **options: Any,
) -> Responses:
    """The items of a table as `calibrate` would find them, in memory and with weights."""
    if weights is None and sampling.units is not None:
        weights = sampling.weights
    data = responses_for_calibration(
        table,
        known={},
        binary=lambda name: spec is not None and spec.is_binary(name),
        family_of=None if spec is None else lambda name: family(spec.model_of(name)),
        notes=notes,
        weights=weights,
        **options,
    )
    if len(data.items) < 2:
        raise InputError(f"At least two items are needed, and {table.source} has only one.")
    values = data.values[:]
    return Responses(values, data.items, data.codings, data.counts, data.ids, sampling.weights)


def analysis_of(
    data: Responses,
    sampling: Sampling,
    table: Table,
    missing: Any,
    notes: Notes,
    positions: Mapping[str, int | None] | None = None,
) -> ItemAnalysis:
    """From coded answers, and the table that holds their raw choices.

    `positions` are the items' columns there; by default, those of the same names.
    """
    if positions is None:
        positions = dict(zip(data.items, match_names(data.items, table.names), strict=True))
    weights, scores = sampling.weights, np.empty(data.values.shape, order="F")
    for k, coding in enumerate(data.codings):
        scores[:, k] = np.append(_points(coding), np.nan)[data.values[:, k]]
    choices = _raw_choices(data, table, missing, positions)
    rows, options, by_level, likely = [], [], {}, dict[str, str]()
    shown = {}
    sat = data.values.max(axis=1) >= 0
    with one_blas_thread():
        rests = RestScores(scores, weights)
        answers = sampling.heads @ ~np.isnan(scores)
        alpha, without = _alphas(scores, sampling, answers > 1, notes)
        for k, (name, coding) in enumerate(zip(data.items, data.codings, strict=True)):
            labels, chosen = list(map(str, coding.codes)), data.values[:, k]
            if name in choices:
                labels, chosen = choices[name].answers()
            people, rest, correlation = rests.of(k)
            found = options_of(chosen.astype(int), len(labels), weights, people, rest)
            right = (
                np.isin(labels, coding.key or ())
                if name in choices
                else np.zeros(len(labels), bool)
            )
            heads = np.bincount(chosen.astype(int) + 1, sampling.heads, len(labels) + 1)[1:]
            if name in choices:
                rivals = ~right & (heads >= _FEWEST_CHOOSERS) & ~(found.correlation <= correlation)
                rivals &= ~np.array(list(map(is_asterisk, labels)))
                rivals &= _clear(found, rivals, chosen[people], rest, sampling.take(people))
                if rivals.any():
                    likely[name] = labels[np.where(rivals, found.correlation, 0).argmax()]
                key, everyone = coding.key or (), rests.with_omitters(k)
                rival = likely.get(name)
                shown[name] = choices_of(choices[name], key, rival, sampling, sat, everyone)
            share, by_level[name] = ratio(found.people, found.people.sum()), found.by_level
            columns = labels, right, whole(heads), share, found.ability, found.correlation
            options += [(name, *row) for row in zip(*columns, strict=True)]
            rows.append(
                (name, correlation, _flag(scores[weights > 0, k], correlation, likely.get(name)))
            )
    frame = pd.DataFrame(rows, columns=["item", "item_rest", "flag"])
    frame = frame.assign(answers=whole(answers), mean=rests.means, alpha_if_dropped=without)
    frame = frame[["item", "answers", "mean", "item_rest", "alpha_if_dropped", "flag"]]
    if sampling.units is not None:
        frame.insert(3, "se_mean", rests.errors_of_means(sampling.units))
    names = ["item", "option", "key", "people", "share", "ability", "correlation"]
    if lacking := [n for n, _, flag in rows if flag in ("no answers", "no variation")]:
        notes.append(f"No correlation is defined for {listing(lacking)}, whose scores don't vary.")
    return ItemAnalysis(
        alpha=alpha,
        options=pd.DataFrame(options, columns=names),
        choices=_frame_of(shown),
        likely_keys=likely,
        notes=tuple(notes),
        _table=frame,
        _by_level=by_level,
        _choices=shown,
    )


def _frame_of(choices: Mapping[str, Choices]) -> pd.DataFrame:
    rows = [
        (name, *row)
        for name, own in choices.items()
        for row in zip(own.option, own.key, whole(own.people), own.share, own.ability, strict=True)
    ]
    return pd.DataFrame(rows, columns=["item", "option", "key", "people", "share", "ability"])


def whole(counts: np.ndarray) -> np.ndarray:
    """Sums of weights, as integers if they all are."""
    return counts.round().astype(int) if np.allclose(counts, counts.round(), 0, 1e-6) else counts


def _points(coding: Coding) -> np.ndarray:
    """What each category scores: its code where those are rising numbers, or else its place."""
    if coding.keeps_choices:
        return np.array(choice_scores(coding.codes, coding.key), float)
    codes: Any = coding.codes
    numbers = not any(isinstance(code, str) for code in codes)
    rising = numbers and all(low < high for low, high in pairwise(codes))
    return np.array(codes if rising else range(len(codes)), float)


def _raw_choices(
    data: Responses, table: Table, missing: Any, positions: Mapping[str, int | None]
) -> dict[str, Marks]:
    """Each keyed item's options, and each person's. There are none if the answers came scored."""
    codings = zip(data.items, data.codings, strict=True)
    keys = {name: own.key for name, own in codings if own.key and positions[name] is not None}
    if not keys:
        return {}
    # Multiple marks are told from blanks even where both count as missing.
    absent = missing_codes(missing)
    texts = {code for code in absent if isinstance(code, str)}
    columns, cells = survey(table, {name: positions[name] for name in keys}, absent - texts)
    seen = {choice(value) for answers in columns for value in answers.counts} - texts
    letters = {label for label in seen.union(*keys.values()) if len(label) == 1 and label.isalpha()}
    labels, numbers, multiple = {}, {}, {}
    for answers in columns:
        key = keys[answers.name]
        own = sorted({*map(choice, answers.counts), *key}, key=lambda text: (len(text), text))
        multiple[answers.name] = set(compress(own, multiple_marks(own, key, letters)))
        blanks = texts - multiple[answers.name] - set(key)
        labels[answers.name] = own = [label for label in own if label not in blanks]
        numbers[answers.name] = {
            value: own.index(choice(value))
            for value in answers.counts
            if value not in texts - multiple[answers.name]
        }
    chosen = dict(zip(keys, cells.recoded(numbers)[:].T, strict=True))
    for k, (name, coding) in enumerate(zip(data.items, data.codings, strict=True)):
        if name in keys:
            given = chosen[name] >= 0
            right = np.isin(labels[name], keys[name])[chosen[name][given]]
            scored = data.values[given, k]
            if np.any((right != np.append(_points(coding), 0)[scored]) & (scored >= 0)):
                return {}
    found = {}
    for name in keys:
        several = np.array([label in multiple[name] for label in labels[name]])
        unscored = several & np.array([label in texts for label in labels[name]])
        found[name] = Marks(labels[name], chosen[name], several, unscored)
    return found


def _alphas(
    scores: np.ndarray, sampling: Sampling, answered: np.ndarray, notes: Notes
) -> tuple[float, np.ndarray]:
    pieces = in_pieces(*scores.shape)
    pairs = pairs_of((scores[rows][:, answered], sampling.weights[rows]) for rows in pieces)
    people = pairs.people
    if sampling.weighted:
        people = in_pairs(~np.isnan(scores)[:, answered], sampling.heads)
    without = np.full(len(answered), np.nan)
    if answered.sum() < 2 or people.min() <= 1:
        notes.append(
            "Alpha isn't defined, since some items were never answered together. "
            "For booklets, analyse each one by itself."
        )
        return np.nan, without
    if np.ptp(people) > 1e-9 * people.max():
        notes.append("There are gaps, so alpha takes each covariance from those who answered both.")
    alpha, without[answered] = alphas(pairs, people)
    return alpha, without


def _clear(
    options: Options, asked: np.ndarray, chosen: np.ndarray, rest: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Which of the options that are asked about go with ability, beyond doubt."""
    if sampling.units is None:
        return options.correlation * np.sqrt(options.people.sum()) > _CLEARLY
    clear = asked & (options.correlation > 0)
    for option in np.flatnonzero(clear):
        chose = chosen == option
        parts = (chose - np.average(chose, weights=sampling.weights)) * rest
        totals = sampling.units.totals(parts[:, None], sampling.weights)
        found = sampling.units.correction(totals, 1)
        clear[option] = found.p_value(totals.sum() ** 2 / found.effect, 1) < chdtrc(1, _CLEARLY**2)
    return clear


def _flag(scores: np.ndarray, item_rest: float, likely_key: str | None) -> str:
    if likely_key is not None:
        return f"{DOUBTFUL_KEY}: option {likely_key} looks right"
    if np.isnan(scores).all():
        return "no answers"
    if np.nanmin(scores) == np.nanmax(scores):
        return "no variation"
    return NEGATIVE if item_rest < 0 else WEAK if item_rest < WEAK_BELOW else ""
