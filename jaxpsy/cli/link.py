"""`jaxpsy link`."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, outputs, unused
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def _file(help: str) -> Any:
    return Option(metavar="FILE", help=help)


def link(
    banks: Annotated[
        list[Path],
        typer.Argument(
            metavar="NEW OLD [OLDER]...",
            help="Banks, newest first. Each is linked to the next; the last one's scale is kept.",
        ),
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Save the new bank on the old scale."),
    ] = None,
    method: Annotated[
        str,
        Option(
            "--method", metavar="METHOD", help="stocking-lord, haebara, mean-sigma or mean-mean."
        ),
    ] = "stocking-lord",
    anchors: Annotated[
        list[str] | None,
        Option(metavar="ITEMS", help="Such as q1,q2 or NEW=OLD,...; by default all common names."),
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="ITEMS", help="Anchors to leave out.")
    ] = None,
    purify: Annotated[bool, Option("--purify", help="Drop drifting anchors.")] = False,
    drift_limit: Annotated[
        float, Option(help="The RMSD between an anchor's curves above which it may be drifting.")
    ] = 0.05,
    symmetric: Annotated[
        bool, Option("--symmetric", help="Take the distance on both scales.")
    ] = False,
    equal_slopes: Annotated[
        bool | None,
        Option(help="Estimate only B; the default for Rasch anchors.", show_default=False),
    ] = None,
    mean: Annotated[
        float | None, Option(help="The population's mean, in place of the old bank's.")
    ] = None,
    sd: Annotated[
        float | None, Option(help="Its standard deviation, in place of the old bank's.")
    ] = None,
    nodes: Annotated[int, Option(metavar="N", help="Gauss-Hermite nodes.")] = 30,
    points: Annotated[
        list[str] | None, Option(metavar="NUMBERS", help="Abilities, in place of the nodes.")
    ] = None,
    weights: Annotated[
        list[str] | None, Option(metavar="NUMBERS", help="Those abilities' weights.")
    ] = None,
    D: Annotated[
        str | None,
        Option("--D", "-D", metavar="D", help="Where files don't record it: one, or one a bank."),
    ] = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    compare: Annotated[bool, Option("--compare", help="Print every method's A and B.")] = False,
    constants: Annotated[Path | None, _file("Write A, B and their standard errors.")] = None,
    diagnostics: Annotated[Path | None, _file("Write each anchor's drift and effect.")] = None,
    true_scores: Annotated[Path | None, _file("Write the true-score equating table.")] = None,
    observed_scores: Annotated[Path | None, _file("Write the observed-score one.")] = None,
    new_items: Annotated[
        list[str] | None, Option(metavar="ITEMS", help="Those that count in the new sum score.")
    ] = None,
    old_items: Annotated[
        list[str] | None, Option(metavar="ITEMS", help="Those that count in the old one.")
    ] = None,
    new_share: Annotated[
        float, Option(help="The new population's share in observed-score equating.")
    ] = 0.5,
    se: Annotated[bool, Option(help="Give equated scores standard errors.")] = True,
    plot: Annotated[Path | None, _file("Draw the link, as .png, .svg or .pdf.")] = None,
    pool: common.Pool = None,
    label: common.Label = None,
) -> None:
    """Put a new bank on an old scale, and equate sum scores.

    A table whose FILE is - goes to standard output, in place of the summary.
    """
    from jaxpsy.api.bank.files import save_bank

    if len(banks) < 2:
        raise InputError("Give two banks, as in: jaxpsy link new.json old.json -o linked.json")
    outputs.check([output, constants, diagnostics, true_scores, observed_scores], plot, banks)
    common.check_pool(pool, label, [output], banks)
    if len(banks) > 2:
        unused.refuse("a chain updates no pool", {"--pool": pool})
    if true_scores is None and observed_scores is None:
        of_tables = {"--new-items": new_items, "--old-items": old_items, "--no-se": not se}
        unused.note("neither --true-scores nor --observed-scores is given", of_tables)
    if observed_scores is None:
        unused.note("--observed-scores isn't given", {"--new-share": new_share != 0.5})
    forms = _read(banks, D, model, columns, attributes)
    options: dict[str, Any] = {
        "exclude": common.comma_list(exclude),
        "population": None if mean is sd is None else common.population(forms[-1], mean, sd),
        "nodes": nodes,
        "points": common.comma_numbers(points, "--points"),
        "weights": common.comma_numbers(weights, "--weights"),
        "symmetric": symmetric,
        "equal_slopes": equal_slopes,
        "purify": purify,
        "drift_limit": drift_limit,
    }
    result: jp.Link | jp.Chain
    if len(forms) == 2:
        result = jp.link(forms[0], forms[1], method, anchors=_anchors(anchors), **options)
    elif anchors:
        raise InputError("--anchors suits two banks. A chain uses common names, less --exclude.")
    else:
        result = jp.link_chain(dict(zip(_names(banks), forms, strict=True)), method, **options)

    equate = functools.partial(
        result.equate,
        new_items=common.comma_list(new_items),
        old_items=common.comma_list(old_items),
        new_share=new_share,
        se=se,
    )
    # Everything is worked out before anything is written, so that an error leaves no files.
    makers: list[tuple[Path | None, Any]] = [
        (constants, result.to_frame),
        (diagnostics, lambda: result.diagnostics),
        (true_scores, lambda: equate("true-score")),
        (observed_scores, lambda: equate("observed-score")),
    ]
    tables = [(path, make()) for path, make in makers if path is not None]
    if output is not None and not common.is_file(output):
        tables.append((output, result.bank.to_frame()))
    summary, notes = _summary(result, result.compare() if compare else None)
    common.print_notes(notes)
    if pool is not None:
        common.save_pool(forms[1].updated(result, label), pool, banks)
    if common.is_file(output):
        save_bank(result.bank, output, banks)
        typer.echo(f"Saved the linked bank to {output}.", err=True)
    for path, table in tables:
        common.emit(table, path, banks)
    if plot is not None:
        _draw(result, plot)
    typer.echo(summary, err=any(str(path) == "-" for path, _ in tables))


def _read(paths: list[Path], D: str | None, *flags: Any) -> "list[jp.Bank]":
    given: list[Any] = common.comma_numbers(D, "--D") or [None]
    if len(given) not in (1, len(paths)):
        raise InputError(f"--D takes one number, or one for each of the {len(paths)} banks.")
    sources = list(zip(paths, given * (len(paths) // len(given)), strict=True))
    # A file that closes a circle is read once, and so counts as one calibration.
    banks = {source: common.read_bank(*source, *flags) for source in dict.fromkeys(sources)}
    return [banks[source] for source in sources]


def _names(paths: list[Path]) -> list[str]:
    return [
        f"{path} ({place + 1})" if path in paths[:place] else str(path)
        for place, path in enumerate(paths)
    ]


def _anchors(texts: list[str] | None) -> dict[str, str] | None:
    entries = common.comma_list(texts)
    if entries is None:
        return None
    pairs = [entry if "=" in entry else f"{entry}={entry}" for entry in entries]
    return common.comma_pairs(pairs, "--anchors") or {}


def _summary(result: "jp.Link | jp.Chain", methods: "pd.DataFrame | None") -> tuple[str, list[str]]:
    whole = result._describe()
    tables = dict(whole.tables)
    if methods is not None:
        idle = [] if any(methods.note) else ["note"]
        tables["Methods"] = methods.drop(columns=idle).dropna(axis=1, how="all")
    rows = max(map(len, tables.values()))
    return dataclasses.replace(whole, tables=tables, notes=()).text(rows), list(whole.notes)


def _draw(result: Any, path: Path) -> None:
    from jaxpsy.api.linking.two_forms import PLOTS

    def panels(figure: Any) -> None:
        for kind, ax in zip(PLOTS, figure.subplots(2, 2).flat, strict=True):
            result.plot(kind, ax=ax)

    if isinstance(result, jp.Link):
        outputs.draw(path, (11, 8), panels)
    else:
        outputs.draw(path, (6, 4), lambda figure: result.plot(ax=figure.add_subplot()))
