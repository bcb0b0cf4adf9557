"""`jaxpsy calibrate`."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, people, unused
from jaxpsy.cli.cluster import Scheduler, connected
from jaxpsy.cli.flags_named import without_flags
from jaxpsy.cli.traits import by_item, items_by_trait, models_by_rule
from jaxpsy.errors import InputError


@common.with_reading_flags
def calibrate(
    responses: Annotated[Path, typer.Argument(help="One row a person; - for standard input.")],
    read: common.Reader,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Save the bank: .json keeps everything; .csv, .xlsx and .parquet lack the "
            "covariance.",
        ),
    ] = None,
    model: Annotated[
        str,
        Option(
            "--model",
            metavar="MODEL",
            help="Rasch, 1PL, 2PL, 3PL, 4PL, GRM, GPCM, PCM, RSM or NRM; or pairs such as "
            "q1=3PL,q2=GRM; or a file with the columns item and model.",
        ),
    ] = "2PL",
    model_by: Annotated[
        list[str] | None,
        Option(
            metavar="RULES",
            help="Choose models by the other columns of the --model file, such as "
            "type:MC=3PL,points:1=2PL,points:2=GPCM. The first rule that fits an item holds.",
        ),
    ] = None,
    D: Annotated[float, Option("--D", "-D", help="The constant in D·a·(θ − b).")] = 1.0,
    id: common.Id = None,
    items: Annotated[
        list[str] | None,
        Option("--items", metavar="COLUMNS", help="The columns to calibrate, such as q1,q2."),
    ] = None,
    answer_key: Annotated[
        str | None,
        Option(
            "--answer-key",
            metavar="KEY",
            help="A file with the columns item and key, or the right choices in order, such as "
            "BDCA.",
        ),
    ] = None,
    missing: common.Missing = None,
    codes: Annotated[
        str | None,
        Option(
            "--codes", metavar="CODES", help="The responses that mean the categories, lowest first."
        ),
    ] = None,
    weights: common.Weights = None,
    prior: Annotated[
        list[str] | None,
        Option(
            "--prior",
            metavar="PRIOR",
            help="Such as 'a=LogNormal(0,0.5)', repeatable; or none. Replaces the default, "
            "'c=LogitNormal(-1.4,0.5)'. For one item, 'q1:c=Beta(5,17)'.",
        ),
    ] = None,
    fixed: Annotated[
        Path | None, Option("--fixed", metavar="BANK", help="A bank whose items are held.")
    ] = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
    dimensions: Annotated[
        list[str] | None,
        Option(
            "--dimensions",
            metavar="TRAITS",
            help="Each trait's items, such as 'verbal=v1,v2;maths=m*', repeatable; or a file "
            "with the columns item and dimension.",
        ),
    ] = None,
    bifactor: Annotated[
        list[str] | None,
        Option(metavar="TRAITS", help="Each specific trait's items, written as for --dimensions."),
    ] = None,
    testlets: Annotated[
        list[str] | None,
        Option(metavar="TRAITS", help="Each testlet's items, written as for --dimensions."),
    ] = None,
    hold: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="A parameter to hold, such as q1:c=0.25, repeatable."),
    ] = None,
    equal: Annotated[
        list[str] | None,
        Option(metavar="SET", help="Items that share a parameter, such as a=q2,q3, repeatable."),
    ] = None,
    groups: people.Groups = None,
    reference: people.Reference = None,
    differ: people.Differ = None,
    regress: people.Regress = None,
    shape: people.Shape = "normal",
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
    plausible_values: people.PlausibleValues = 0,
    values: people.Values = None,
    seed: people.Seed = 0,
    plot: people.Plot = None,
    se: Annotated[bool, Option(help="Work out standard errors.")] = True,
    integration: Annotated[
        str, Option(metavar="RULE", help="For several traits: auto, grid or ep.")
    ] = "auto",
    max_iterations: Annotated[
        int, Option(metavar="N", help="The most passes over the data.")
    ] = 2000,
    precision: Annotated[
        str, Option(metavar="NAME", help="Of the passes over the data: auto, float64 or float32.")
    ] = "auto",
    scheduler: Scheduler = None,
    item_map: Annotated[
        Path | None,
        Option(metavar="FILE", help="A row an item: its key, model and attributes to keep."),
    ] = None,
    displacement: Annotated[
        Path | None, Option(metavar="FILE", help="Write each --fixed item's drift to this table.")
    ] = None,
    pool: common.Pool = None,
    label: common.Label = None,
) -> None:
    """Estimate item parameters from responses."""
    from jaxpsy.api.bank.files import save_bank
    from jaxpsy.api.records import source_of

    inputs = [
        responses,
        model,
        answer_key,
        fixed,
        item_map,
        *(dimensions or ()),
        *(bifactor or testlets or ()),
    ]
    about_people = people.Outputs(plausible_values, values, seed, plot, inputs)
    about_people.check(output)
    if plausible_values and groups is None and regress is None:
        raise InputError(
            "--plausible-values needs --groups or --regress to condition on. Without them, draw "
            "with jaxpsy score --plausible-values."
        )
    common.check_pool(pool, label, [output, displacement], inputs)
    common.check_table_output(displacement, inputs)
    if fixed is None:
        unused.refuse("there is no --fixed bank", {"--pool": pool, "--displacement": displacement})
        of_bank = {"--columns": columns, "--attributes": attributes, "--lowest-code": lowest_code}
        unused.note("there is no --fixed bank to read", of_bank)
    models = models_by_rule(model, model_by) if model_by else by_item(model, "--model", "model")
    anchors = None
    if fixed is not None:
        with without_flags(["--D", "--model"]):  # these are for the new items
            anchors = common.read_bank(fixed, None, None, columns, attributes, lowest_code)
    with connected(scheduler) as client:
        fit = jp.calibrate(
            read.in_batches(responses, client),
            models or model,
            D=D,
            id=id,
            items=common.comma_list(items),
            answer_key=answer_key,
            missing=common.comma_list(missing),
            codes=common.comma_list(codes),
            weights=weights,
            priors=_priors(prior),
            fixed=anchors,
            dimensions=items_by_trait(dimensions),
            bifactor=items_by_trait(bifactor, "--bifactor"),
            testlets=items_by_trait(testlets, "--testlets"),
            hold=_held(hold),
            equal=_equal(equal),
            groups=groups,
            reference=reference,
            differ=common.comma_list(differ),
            regress=regress,
            shape=shape,
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
            se=se,
            integration=integration,
            max_iterations=max_iterations,
            precision=precision,
            item_map=item_map or (model if models and Path(model[:255]).is_file() else None),
        )
        if fixed is not None:  # it was read beforehand, so the record lacks its file
            fit.record["inputs"]["fixed"].update(source_of(fixed))
        about_people.write(fit)
    common.print_notes(fit.notes)
    if pool is not None and anchors is not None:
        common.save_pool(anchors.updated(fit, label), pool, inputs)
    if displacement is not None:
        common.emit(fit.displacement, displacement, inputs)
    if common.is_file(output):
        save_bank(fit.bank, output, inputs)
        typer.echo(f"Saved the bank to {output}.", err=True)
    typer.echo(dataclasses.replace(fit, notes=()).summary())


def _held(texts: list[str] | None) -> dict[str, dict[str, float]]:
    held: dict[str, dict[str, float]] = {}
    for text in texts or ():
        try:
            name, value = text.rsplit("=", 1)
            item, parameter = name.rsplit(":", 1)
            held.setdefault(item.strip(), {})[parameter.strip()] = float(value)
        except ValueError:
            raise InputError(f"Can't read --hold {text!r}. Write it like q1:c=0.25.") from None
    return held


def _equal(texts: list[str] | None) -> dict[str, list[Any]]:
    sets: dict[str, list[Any]] = {}
    for text in texts or ():
        parameter, _, items = text.partition("=")
        if not items.strip():
            raise InputError(f"Can't read --equal {text!r}. Write it like a=q2,q3.")
        sets.setdefault(parameter.strip(), []).append(common.comma_list(items))
    return sets


def _priors(texts: list[str] | None) -> dict[str, Any] | None:
    if not texts:
        return None
    kinds = {
        kind.__name__.lower(): kind for kind in (jp.Normal, jp.LogNormal, jp.LogitNormal, jp.Beta)
    }
    priors: dict[str, Any] = {}
    for text in texts:
        if text.strip().lower() == "none":
            continue
        item = re.match(r"([^=]+):(?=\s*\w+\s*=)", text)
        own = priors.setdefault(item[1].strip(), {}) if item else priors
        name, kind, *numbers = [
            *filter(None, re.split(r"[=(),:\s]+", text[item.end() if item else 0 :])),
            "",
            "",
        ]
        try:
            first, second = map(float, filter(None, numbers))
            own[name] = kinds[kind.lower()](first, second)
        except (KeyError, ValueError):
            raise InputError(
                f"Can't read --prior {text!r}. Write it like 'c=LogitNormal(-1.4,0.5)', with "
                "Normal, LogNormal, LogitNormal or Beta."
            ) from None
    return priors
