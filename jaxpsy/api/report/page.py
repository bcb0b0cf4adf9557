"""`jp.report`: one page on a bank and its responses."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

import jaxpsy
from jaxpsy.api.bands import Band
from jaxpsy.api.bands.ellipsoids import checked_level
from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.confidence_bands import confidence_bands
from jaxpsy.api.bank.observed import Observed, Sample
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.progress import progress
from jaxpsy.api.report import sections
from jaxpsy.api.report.sections import ADVICE
from jaxpsy.api.results import Description, Result, show
from jaxpsy.errors import InputError
from jaxpsy.io import atomic_write, check_output

_FRAME = Markup(
    '<iframe sandbox title="{}" style="width:100%;height:40em;border:0" srcdoc="{}"></iframe>'
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Result):
    """A page that `save` writes, and that shows by itself in a notebook.

    Attributes:
        title: The page's title.
        html: The whole page.
        flags: What looks wrong, by item.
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
        """The bank's table, with each item's answers, mean score and flags."""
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
) -> Report:
    """One self-contained page: the fit, the flagged items, the item table and each item's curve.

    Args:
        bank: A bank, the path of a saved one, or a calibration, which adds its convergence,
            AIC, BIC and notes.
        responses: A path, a frame or an array, for the likelihood and the observed proportions.
        level: The bands' level.
        title: The page's title.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
        weights: A column name, or one number a person.
    """
    fit = bank if isinstance(bank, Calibration) else None
    bank, level, notes = as_bank(bank), checked_level(level), Notes()
    sample = None
    if responses is not None:
        sample = Sample.read(bank, responses, notes, id=id, missing=missing, weights=weights)
    bands = _bands(bank, level, notes)
    tests, cards = [], {}
    with progress("Drawing: item", len(bank)) as done:
        for trait in bank.traits:
            own = bank.select(trait=trait)
            observed = None if sample is None else Observed(sample.of_trait(trait))
            tests.append(sections.test_section(own, observed))
            for item in own:
                cards[item.name] = sections.card(own, item, bands.get(item.name), observed)
                done(1)
    in_order = [cards[name] for name in bank.names]
    all_notes = tuple(dict.fromkeys([*(() if fit is None else fit.notes), *notes]))
    html = _template().render(
        title=title,
        version=jaxpsy.__version__,
        facts=sections.facts(bank, fit),
        correlations=bank.population.correlation,
        notes=all_notes,
        tests=tests,
        cards=in_order,
        parameters=list(dict.fromkeys(name for item in bank for name in item.parameters)),
        advice=ADVICE,
        band=next((band.label for band in bands.values()), None),
        level=f"{100 * level:g}%",
        observed=sample is not None,
    )
    flags = {card.item.name: card.flags for card in in_order if card.flags}
    return Report(
        title=title, html=html, flags=flags, notes=all_notes, _table=_table(bank, in_order)
    )


def _bands(bank: Bank, level: float, notes: Notes) -> dict[str, Band]:
    if bank.parameter_cov is None or bank.parameter_cov.empty:
        notes.warn(
            "The curves have no bands, since the bank has no covariance of its parameters. "
            "Calibrate with standard errors, and save the bank as .json."
        )
        return {}
    found = confidence_bands(bank, level=level)
    notes.extend(found.notes)
    return dict(found.by_item)


def _table(bank: Bank, cards: list[sections.Card]) -> pd.DataFrame:
    return bank.to_frame().assign(
        answers=[card.answers for card in cards],
        mean=[card.mean for card in cards],
        flag=["; ".join(card.flags) for card in cards],
    )


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["show"] = show
    source = resources.files("jaxpsy.api.report").joinpath("page.html").read_text("utf-8")
    return environment.from_string(source)


def checked_path(path: str | os.PathLike[str], inputs: Iterable[object] = ()) -> Path:
    """Refuse a path that can't be written, or that a browser wouldn't open."""
    check_output(path, inputs)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"A report is a web page, so end its name in .html, not as {path}. "
            "For a PDF, print the page from a browser."
        )
    return Path(path)
