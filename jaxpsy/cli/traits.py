"""The flags of `calibrate` and `score` that concern each item, or several traits."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Integration = Annotated[
    str,
    Option(
        metavar="RULE",
        help="For EAP: auto, grid, ep, gauss-hermite, importance, adaptive, monte-carlo or sobol.",
    ),
]
ProposalMean = Annotated[
    str | None, Option(metavar="NUMBERS", help="The importance rule's centre: one, or one a trait.")
]
ProposalSd = Annotated[
    str | None, Option(metavar="NUMBERS", help="The importance rule's spread: one, or one a trait.")
]
Composite = Annotated[
    str | None,
    Option(metavar="WEIGHTS", help="Add a weighted sum of traits, such as verbal=0.4,maths=0.6."),
]
Covariances = Annotated[
    bool, Option("--covariances", help="Add each person's covariance for every pair of traits.")
]
PlausibleValues = Annotated[
    int, Option(metavar="N", help="Add this many draws from each person's posterior.")
]


def items_by_trait(
    texts: list[str] | None, flag: str = "--dimensions"
) -> dict[str, list[str]] | None:
    """Read `verbal=v1,v2;maths=m1,m2`, or a file with the columns item and dimension."""
    if not texts:
        return None
    traits: dict[str, list[str]] = {}
    for text in texts:
        if "=" not in text and Path(text).suffix:
            for item, trait in _rows_of(Path(text), flag, "dimension"):
                traits.setdefault(trait, []).append(item)
            continue
        for part in filter(str.strip, text.split(";")):
            trait, _, items = part.partition("=")
            if not items.strip() or "=" in items:
                raise InputError(
                    f"Can't read {flag} {text!r}. Write it like 'verbal=v1,v2;maths=m1,m2', "
                    "or name a file with the columns item and dimension."
                )
            traits.setdefault(trait.strip(), []).extend(common.comma_list(items) or ())
    return traits


def proposal(bank: "jp.Bank", mean: str | None, sd: str | None) -> "jp.Population | None":
    """The importance rule's proposal; what isn't given is the population's."""
    if mean is None and sd is None:
        return None
    means = common.comma_numbers(mean, "--proposal-mean") or list(bank.population.mean)
    sds = common.comma_numbers(sd, "--proposal-sd") or list(bank.population.sd)
    count = len(bank.traits)
    if {len(means), len(sds)} - {1, count} or min(sds) <= 0:
        raise InputError(
            f"--proposal-mean and --proposal-sd each take one number or {count}, and the "
            "standard deviations must be positive."
        )
    return jp.Population(means * (count // len(means)), sd=sds)


def score_table(
    scores: "jp.Scores", composite: str | None, covariances: bool, draws: int, seed: int
) -> "pd.DataFrame":
    """The scores, and the further columns that flags ask for."""
    import pandas as pd

    from jaxpsy.api.scoring.result import trait_suffixes

    frame, further = scores.to_frame(covariances=covariances), dict[str, Any]()
    if composite is not None:
        pairs = common.comma_pairs(composite, "--composite") or {}
        weights = common.comma_numbers(pairs.values(), "--composite") or ()
        total = scores.composite(dict(zip(pairs, weights, strict=False)))
        further |= {"composite": total.theta, "composite_se": total.se}
        if total.scale is not None:
            names = ("scaled", "scaled_se", "level")
            further |= {f"composite_{name}": getattr(total, name) for name in names}
    if draws:
        values = scores.plausible_values(draws, seed=seed).reshape(
            len(scores), draws, len(scores.traits)
        )
        for at, suffix in enumerate(trait_suffixes(scores.traits)):
            further |= {f"pv{k + 1}{suffix}": values[:, k, at] for k in range(draws)}
    return pd.concat([frame, pd.DataFrame(further, frame.index)], axis=1) if further else frame


def by_item(text: str, flag: str, column: str) -> dict[str, str] | None:
    """Read `q1=x,q2=y`, or a file with the columns item and `column`; None for a plain word."""
    path = Path(text)
    if "=" in text and not path.suffix.isalpha():
        return common.comma_pairs(text, flag)
    if not path.suffix:
        return None
    rows = _rows_of(path, flag, column)
    if repeated := [item for item, count in Counter(item for item, _ in rows).items() if count > 1]:
        raise InputError(f"{path} lists the item '{repeated[0]}' twice.")
    return dict(rows)


def _rows_of(path: Path, flag: str, column: str) -> list[tuple[str, str]]:
    from jaxpsy.api.joins import named_cells
    from jaxpsy.api.tables import as_table

    return named_cells(as_table(path), column, flag)


def models_by_rule(path: str, texts: list[str]) -> dict[str, str]:
    """Each item's model, from a table of items and rules such as `type:MC=3PL`."""
    from jaxpsy.api.notes import listing
    from jaxpsy.io.cells import cell_value, comparable

    rules = common.comma_pairs(texts, "--model-by") or {}
    if not Path(path).suffix or not all(":" in rule for rule in rules):
        raise InputError(
            "--model-by takes rules such as type:MC=3PL,type:CR=GPCM, and needs --model to name a "
            "table with the column item and those of the rules."
        )
    models: dict[str, str] = {}
    items: dict[str, str] = {}
    for rule, model in rules.items():
        column, _, wanted = rule.partition(":")
        items = by_item(path, "--model", column.strip().lower()) or {}
        for item, cell in items.items():
            one, other = cell_value(cell), cell_value(wanted)
            if one is not None and other is not None and comparable(one) == comparable(other):
                models.setdefault(item, model)
    if without := [item for item in items if item not in models]:
        raise InputError(f"No rule of --model-by fits {listing(without)} in {path}. Add one.")
    return models
