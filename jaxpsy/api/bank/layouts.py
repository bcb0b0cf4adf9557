"""The tables of ltm, catR, PROsetta, TestDesign, NAEP and Winsteps, under our own headers."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpsy.api.notes import listing
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare, cell_text
from jaxpsy.io.columns import arrow_column

# TestDesign's models by name and by number; those of unit slope start with their difficulty.
_TEST_DESIGN = {"1pl": "Rasch", "2pl": "2PL", "3pl": "3PL", "pc": "PCM", "gpc": "GPCM", "gr": "GRM"}
_TEST_DESIGN |= {str(number): model for number, model in enumerate(_TEST_DESIGN.values(), 1)}
# In logits, a binary item's error is 1 / √(n·p·(1 − p)) times a factor that the people's spread
# raises from 1, and hardly beyond this.
_ERROR_FACTORS = (0.85, 3.0)


@dataclass
class Layout:
    """What a program's table means, built up as its columns are taken.

    Attributes:
        columns: New columns, under our headers.
        used: The table's columns that they replace.
        attributes: The table's columns that are known to be no parameters.
        cautions: What the table leaves open.
    """

    table: Table
    columns: dict[str, Any] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    attributes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def find(self, pattern: str) -> list[str]:
        """The headers that match, but for letter case and punctuation."""
        return [name for name in self.table.names if re.fullmatch(pattern, bare(name))]

    def numbers(self, name: str) -> np.ndarray:
        return self.table.numbers(self.table.names.index(name))

    def texts(self, name: str) -> list[str]:
        column = arrow_column(self.table.columns[self.table.names.index(name)])
        return [cell_text(cell) for cell in column.to_pylist()]

    def take(self, name: str) -> np.ndarray:
        self.used.add(name)
        return self.numbers(name)

    def series(self, stem: str) -> dict[int, np.ndarray]:
        """Take the columns stem1, stem2, …, by their numbers."""
        found = self.find(f"{stem}[1-9][0-9]?")
        return {int(bare(name).removeprefix(stem)): self.take(name) for name in found}

    def thresholds(self, steps: dict[int, np.ndarray]) -> None:
        self.columns |= {f"b{number}": values for number, values in steps.items()}

    def state(self, model: str | None = None, D: float | None = None) -> None:
        """Give every item the program's model or D, unless the table has a column for it."""
        if model is not None and not self.find("(?:irt|item)?model"):
            self.columns["model"] = [model] * len(self.table)
        if D is not None and "D" not in self.table.names and not self.find("scaling(?:constant)?"):
            self.columns["scaling"] = np.full(len(self.table), D)


def recognise(table: Table, model: str | None) -> Layout:
    """The layout that the headers show; an empty one if they are no program's in particular."""
    layout = Layout(table)
    has = layout.find
    if has("measure") and has("entry|inmsq"):
        _winsteps(layout)
    elif has("naepid") and has("b"):
        _naep(layout)
    elif has("par1") and has("model"):
        _test_design(layout)
    elif has("dscrmn") or (has("intercept") and has("z1")):
        _ltm(layout)
    elif has("alphaj|lambdaj|deltaj1"):
        _catr(layout)
    elif has("cb1"):
        layout.thresholds(layout.series("cb"))
        layout.state(model or "GRM", D=1.0)
        layout.attributes += has("itemorder|ncat")
    return layout


def _ltm(layout: Layout) -> None:
    """`coef()` of ltm, rasch, tpm, grm and gpcm. The other headers are among the customary ones."""
    layout.attributes += layout.find("px1z0")
    layout.columns |= {f"a{factor}": slopes for factor, slopes in layout.series("z").items()}
    if steps := layout.series("catgr"):
        layout.thresholds(steps)
        layout.cautions.append(
            f"{layout.table.source} was read as the steps of ltm's gpcm(), which are its default. "
            "With IRT.param = FALSE it prints intercepts under the same headers; in that case, "
            "fit again without that option."
        )
    layout.state("GPCM" if steps else "GRM" if layout.find("extrmt1") else None, D=1.0)


def _catr(layout: Layout) -> None:
    """catR takes D as an argument, so its tables don't record one."""
    slopes = layout.find("alphaj")
    if slopes:
        layout.columns["a"] = layout.take(slopes[0])
    if steps := layout.series("betaj"):
        layout.state("GRM")
    elif steps := layout.series("deltaj"):
        layout.state("GPCM" if slopes else "PCM")
    elif slopes and layout.find("bj") and layout.find("c1"):  # the modified graded model
        location = layout.take(layout.find("bj")[0])
        steps = {k: location - offsets for k, offsets in layout.series("c").items()}
        layout.state("GRM")
    elif layout.find("lambdaj") and layout.find("delta1"):  # the rating scale model
        location = layout.take(layout.find("lambdaj")[0])
        steps = {k: location + offsets for k, offsets in layout.series("delta").items()}
        layout.state("RSM")
    layout.thresholds(steps)


def _test_design(layout: Layout) -> None:
    """PAR1, PAR2, … hold each item's parameters in an order that its model sets."""
    (header, *_), table = layout.find("model"), layout.table
    layout.used.add(header)
    stated, parameters = layout.texts(header), sorted(layout.series("par").items())
    models = [_TEST_DESIGN.get(bare(text), "") for text in stated]
    steps = [f"b{number}" for number, _ in parameters]
    orders = {"Rasch": ["b"], "2PL": ["a", "b"], "3PL": ["a", "b", "c"], "PCM": steps}
    for row, model in enumerate(models):
        if not model:
            raise InputError(
                f"{table.place(row)}: jaxpsy lacks TestDesign's model '{stated[row]}'. It reads "
                "1PL, 2PL, 3PL, PC, GPC and GR."
            )
        order = orders.get(model, ["a", *steps])
        for number, values in parameters:
            if np.isnan(values[row]):
                continue
            if number > len(order):
                raise InputError(
                    f"{table.place(row)}: TestDesign's {stated[row]} item has only "
                    f"{listing(order)}, but PAR{number} is filled. Check the model."
                )
            column = layout.columns.setdefault(order[number - 1], np.full(len(table), np.nan))
            column[row] = values[row]
    layout.columns["model"] = models
    layout.state(D=1.0)


def _naep(layout: Layout) -> None:
    """A longer item is a GPCM one, whose steps are b − d1, b − d2, …"""
    (name,), location = layout.find("naepid"), layout.take(layout.find("b")[0])
    steps = {number: location - offsets for number, offsets in layout.series("d").items()}
    longer = np.any([np.zeros(len(location), bool), *(~np.isnan(b) for b in steps.values())], 0)
    layout.used.add(name)
    layout.thresholds(steps)
    layout.columns |= {"item": layout.texts(name), "b": np.where(longer, np.nan, location)}
    layout.columns["model"] = ["GPCM" if is_longer else "" for is_longer in longer]
    layout.state(D=1.7)
    layout.attributes += layout.find("level|year")
    for subtest in layout.find("subtest"):
        if len(scales := dict.fromkeys(layout.texts(subtest))) > 1:
            layout.cautions.append(
                f"NAEP scales each subtest on its own ({listing(scales)}), and they were read as "
                f"one trait. Make them traits with columns={{'{subtest}': 'dimension'}} "
                f"(--columns), or keep one trait with attributes=['{subtest}'] (--attributes)."
            )


def _winsteps(layout: Layout) -> None:
    """An item file holds Rasch measures. All else, DISCRIM and UPPER too, describes their fit."""
    layout.columns["b"] = layout.take(layout.find("measure")[0])
    for name in layout.find("error|modlse|modelse|realse")[:1]:
        layout.columns["se_b"] = layout.take(name)
    for name in layout.find("name")[:1]:
        layout.used.add(name)
        layout.columns["item"] = layout.texts(name)
    layout.columns |= {
        "model": ["Rasch"] * len(layout.table),
        "scaling": np.ones(len(layout.table)),
    }
    ours = layout.find("item|codes|key|dimension|population(?:mean|sd)")
    layout.attributes += [name for name in layout.table.names if name not in {*layout.used, *ours}]
    _check_statuses(layout)
    _require_binary_logits(layout)


def _check_statuses(layout: Layout) -> None:
    for header in layout.find("st|status")[:1]:
        status = layout.numbers(header)
        names = np.array(layout.columns.get("item", range(1, len(status) + 1)))
        if (status < -1).any():
            raise InputError(
                f"{layout.table.source}: the status of {listing(names[status < -1])} says deleted, "
                "unanswered or inestimable, so Winsteps has no measure. Remove their lines."
            )
        if (status < 1).any():
            layout.cautions.append(
                f"Everyone gave the same answer to {listing(names[status < 1])}, so the measures "
                "in Winsteps's file are only its stand-ins for infinite ones."
            )


def _require_binary_logits(layout: Layout) -> None:
    """The file records neither the categories nor the unit, but its counts betray them."""
    source, headers = layout.table.source, layout.find("score")[:1] + layout.find("count")[:1]
    longer = (
        "more than two categories, whose steps Winsteps writes to another file (SFILE). Make a "
        "table of item, model (PCM) and b1, b2, …, each the item's measure plus a step"
    )
    if len(headers) < 2 or "se_b" not in layout.columns:
        layout.cautions.append(
            f"{source} lacks Winsteps's COUNT, SCORE or ERROR, so nothing confirms that its items "
            "have two categories and its measures are logits. They were read so."
        )
    tops = [layout.numbers(name) for name in layout.find("upper")]
    if len(headers) == 2:
        score, count = map(layout.numbers, headers)
        tops.append(share := score / np.maximum(count, 1))
    if any((top > 1).any() for top in tops):
        raise InputError(f"{source}: the scores show items with {longer}.")
    if len(headers) == 2 and "se_b" in layout.columns:
        error, spread = layout.columns["se_b"], np.sqrt(count * share * (1 - share))
        telling = (error >= 0.05) & (spread > 0)  # smaller ones are mostly rounding
        factor = np.median((error * spread)[telling]) if telling.any() else 1
        if not _ERROR_FACTORS[0] < factor < _ERROR_FACTORS[1]:
            raise InputError(
                f"{source}: the errors aren't those of binary items in logits. If the measures "
                f"were rescaled, write the file with USCALE=1. Or the items have {longer}."
            )
