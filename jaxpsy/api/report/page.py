"""`jp.report`: one page on a bank and its responses."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

import jaxpsy
from jaxpsy.api.bands import Band
from jaxpsy.api.bands.ellipsoids import checked_level
from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.item_bands import item_bands
from jaxpsy.api.bank.observed import Observed
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.progress import progress
from jaxpsy.api.report import sections
from jaxpsy.api.report.cards import answers_and_mean, card
from jaxpsy.api.report.evidence import Evidence, gather, tests_of
from jaxpsy.api.report.findings import findings, mostly_weak
from jaxpsy.api.results import Description, Result, show
from jaxpsy.api.review.answers import Answers, is_simple
from jaxpsy.api.review.classical import ItemAnalysis
from jaxpsy.api.sample.columns import option
from jaxpsy.api.unused import refuse_unused, warn_unused
from jaxpsy.errors import InputError
from jaxpsy.io import atomic_write, check_output

_FRAME = Markup(
    '<iframe sandbox title="{}" style="width:100%;height:40em;border:0" srcdoc="{}"></iframe>'
)
_EXACT = ("Raw", "Scaled", "Lowest", "Highest", "Points", "Cut")
_SCORES = ("Mean", "SD", "CSEM", "Raw SEM", "Scaled SEM", "S-X²")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Result):
    """A page that `save` writes, and that shows by itself in a notebook.

    Attributes:
        title: The page's title.
        html: The whole page.
        flags: What looks wrong, by item, with the gravest first.
        notes: Everything that was reported on the way.
    """

    title: str
    html: str
    flags: Mapping[str, tuple[str, ...]]
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to an .html file."""
        with atomic_write(checked_path(path)) as temporary:
            temporary.write_text(self.html, encoding="utf-8")

    def to_frame(self) -> pd.DataFrame:
        """The bank's table, with each item's answers, mean score, statistics and flags."""
        return self._table.copy()

    def _describe(self) -> Description:
        flags = [(item, "; ".join(flags)) for item, flags in self.flags.items()]
        tables = {"Flagged items": pd.DataFrame(flags, columns=["item", "flag"])}
        title = f"{self.title}: {counted(len(self._table), 'item')}"
        return Description(title, tables=tables, notes=self.notes)

    def _repr_html_(self) -> str:
        # In a frame of its own, the page's styles leave the notebook's alone.
        return str(_FRAME.format(self.title, self.html))


def report(
    bank: Any,
    responses: Any = None,
    *,
    level: float = 0.95,
    title: str = "Calibration report",
    id: str | None = None,
    missing: Any = None,
    weights: Any = None,
    groups: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
) -> Report:
    """A `Report`: one page with the items to fix, the fit, the item tables and each item's curve.

    Args:
        bank: A bank, the path of a saved one, or a calibration, which adds its convergence,
            AIC, BIC and notes.
        responses: A path, a frame or an array, for the likelihood, the observed proportions,
            the classical analysis, and item, person and model fit.
        level: The bands' level.
        title: The page's title.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
        weights: A column name, or one number a person.
        groups: A column name, or one label a person. It adds tests for DIF.
        reference: The group that the others are compared with; by default the bank's own
            reference, or else the first in sorted order.
        sampling_weights: A survey's weights, whose scale doesn't matter: a column name, or one
            number a person. With these, `cluster` or `strata`, the tests follow the design.
        cluster: Each person's sampling unit, such as a school.
        strata: Each person's stratum.
    """
    fit = bank if isinstance(bank, Calibration) else None
    bank, level, notes, answers = as_bank(bank), checked_level(level), Notes(), None
    reading = {"id": id, "missing": missing, "weights": weights}
    design = {"sampling_weights": sampling_weights, "cluster": cluster, "strata": strata}
    if responses is not None:
        answers = Answers.read(
            fit or bank, responses, notes, groups=groups, reference=reference, **reading, **design
        )
    elif groups is not None or reference is not None:
        raise InputError("groups= (--groups) and reference= (--reference) need responses.")
    else:
        reason = "there are no responses"
        refuse_unused(reason, {option(name): given for name, given in design.items()})
        warn_unused(notes, reason, {option(name): given for name, given in reading.items()})
    return written(bank, fit, answers, level, title, notes)


def written(
    bank: Bank,
    fit: Calibration | None,
    answers: Answers | None,
    level: float,
    title: str,
    notes: Notes,
    classical: ItemAnalysis | None = None,
) -> Report:
    """Work everything out, draw it, and fill the page."""
    banks, samples = tests_of(bank), [] if answers is None else answers.samples
    bands, observed = dict[str, Band](), {trait: list[Observed]() for trait in banks}
    if curves := is_simple(bank):
        bands = _bands(bank, answers, level, notes)
        observed = {trait: [Observed(one.of_trait(trait)) for one in samples] for trait in banks}
    else:
        notes.append("There are no curves, since some items have several slopes.")
    evidence = Evidence({}, {}) if answers is None else gather(answers, fit, notes, classical)
    statistics = _statistics(bank, answers, evidence)
    unanswered = list(statistics.index[statistics["answers"] == 0])
    found = findings(bank, evidence, unanswered, fit)
    if any(map(mostly_weak, evidence.classical.values())):
        notes.append(
            "Most item-rest correlations are weak, so they flag no item. That is usual in an "
            "adaptive test; in any other, check the key, and whether items are reversed."
        )
    names, cards = dict.fromkeys([*bank.names, *found]), {}
    with progress("Drawing: item", len(names)) as done:
        for name in names:
            trait = bank[name].dimension if curves and name in bank else bank.traits[0]
            cards[name] = card(
                banks[trait], name, bands.get(name), observed[trait], evidence, found.get(name, ())
            )
            done(1)
    tests = [
        sections.test_section(own, observed[trait], evidence.classical.get(trait), answers)
        for trait, own in banks.items()
    ]
    difs = [sections.dif_section(trait, own, notes) for trait, own in evidence.dif.items()]
    all_notes = tuple(dict.fromkeys([*(() if fit is None else fit.notes), *notes]))
    html = template("page.html").render(
        title=title,
        version=jaxpsy.__version__,
        facts=sections.facts(bank, fit),
        traits=bank.traits,
        correlations=bank.population.correlation,
        curves=curves,
        notes=all_notes,
        tests=tests,
        overall=sections.fit_section(evidence),
        difs=difs,
        cards=list(cards.values()),
        to_fix=[cards[name] for name in found],
        statistics=None if answers is None else statistics,
        parameters=list(dict.fromkeys(name for one in cards.values() for name in one.estimates)),
        band=next((band.label for band in bands.values()), None),
        level=f"{100 * level:g}%",
    )
    flags = {name: tuple(one.flag for one in own) for name, own in found.items()}
    table = bank.to_frame()
    table = table.assign(
        **{name: own.to_numpy() for name, own in statistics.items() if name not in table},
        flag=["; ".join(flags.get(name, ())) for name in bank.names],
    )
    return Report(title=title, html=html, flags=flags, notes=all_notes, _table=table)


def _bands(bank: Bank, answers: Answers | None, level: float, notes: Notes) -> dict[str, Band]:
    if bank.parameter_cov is None or bank.parameter_cov.empty:
        notes.warn(
            "The curves have no bands, since the bank has no covariance of its parameters. "
            "Calibrate with standard errors, and save the bank as .json."
        )
        return {}
    samples, known = ([], None) if answers is None else (answers.samples, answers.origin)
    if answers is not None and answers.surveyed:
        notes.append("The bands are the ellipsoid's, since a likelihood ignores a survey's design.")
        samples = []
    found = item_bands(
        bank, None, None, level, "score", False, samples=samples, known=known, only_if_own=True
    )
    notes.extend(found.notes)
    return dict(found.by_item)


def _statistics(bank: Bank, answers: Answers | None, evidence: Evidence) -> pd.DataFrame:
    """Indexed by the bank's items."""
    rows = [answers_and_mean(item, k, answers) for k, item in enumerate(bank)]
    table = pd.DataFrame(rows, list(bank.names), ["answers", "mean"])
    if evidence.classical:
        classical = pd.concat(own.to_frame() for own in evidence.classical.values())
        table = table.join(classical.set_index("item")[["item_rest", "alpha_if_dropped"]])
    if evidence.items is not None:
        table = table.join(evidence.items.to_frame().set_index("item").drop(columns="flag"))
    return table


def template(name: str) -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpsy.api.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"show": show, "cell": _cell, "figure": _figure}
    return environment.get_template(name)


def _cell(value: object, column: str) -> str:
    if isinstance(value, float) and not math.isnan(value):
        if column in ("p", "Adjusted p") and value < 0.001:
            return "< 0.001"
        digits = {"df": 0, "s_x2": 1, "χ²": 1}.get(column, 3)
        return f"{value:z,.{digits}f}"
    return show(value)


def _figure(value: object, column: str) -> str:
    """A cell of a table on the reporting scale."""
    if isinstance(value, float) and column in _EXACT and not math.isnan(value):
        return f"{value:z.10g}"
    if isinstance(value, float) and (column in _SCORES or column.endswith("%")):
        return "" if math.isnan(value) else f"{value:z.2f}"
    return _cell(value, column)


def checked_path(path: str | os.PathLike[str], inputs: Iterable[object] = ()) -> Path:
    """Refuse a path that can't be written, or that a browser wouldn't open."""
    check_output(path, inputs)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"A report is a web page, so end its name in .html, not as {path}. "
            "For a PDF, print the page from a browser."
        )
    return Path(path)
