"""The tables of ltm, catR, PROsetta, TestDesign, NAEP and Winsteps, under our own headers."""

from typing import Any

import numpy as np

from jaxpsy.api.bank.layout import Layout
from jaxpsy.api.bank.winsteps import not_winsteps, read_winsteps
from jaxpsy.api.notes import listing
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare

# TestDesign's models by name and by number; those of unit slope start with their difficulty.
_TEST_DESIGN = {"1pl": "Rasch", "2pl": "2PL", "3pl": "3PL", "pc": "PCM", "gpc": "GPCM", "gr": "GRM"}
_TEST_DESIGN |= {str(number): model for number, model in enumerate(_TEST_DESIGN.values(), 1)}


def recognise(table: Table, model: str | None, steps: Any = None) -> Layout:
    """The layout that the headers show; an empty one if they are no program's in particular."""
    layout = Layout(table)
    has = layout.find
    if has("measure") and has("entry|inmsq"):
        read_winsteps(layout, model, steps)
    elif steps is not None:
        raise not_winsteps(table.source)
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
                "one trait. Make them traits with read_bank's "
                f"columns={{'{subtest}': 'dimension'}} (--columns), or keep one trait with "
                f"read_bank's attributes=['{subtest}'] (--attributes)."
            )
