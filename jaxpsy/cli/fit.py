"""`jaxpsy item-fit`, `person-fit` and `model-fit`."""

from typing import Annotated

from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, people
from jaxpsy.cli import review_flags as flags


@common.with_reading_flags
def item_fit(
    bank: flags.Bank,
    responses: flags.Responses,
    read: common.Reader,
    output: common.Output = None,
    groups: flags.Groups = None,
    id: common.Id = None,
    missing: common.Missing = None,
    weights: common.Weights = None,
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
    D: common.BankD = None,
) -> None:
    """Write each item's S-X2, infit, outfit, RMSD and MD."""
    common.check_table_output(output, [bank, responses])
    options = {
        "groups": groups,
        "id": id,
        "missing": common.comma_list(missing),
        "weights": weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
        "strata": strata,
    }
    found = jp.item_fit(common.read_bank(bank, D), read(responses), **options)  # type: ignore[arg-type]
    flags.finish(found.notes, found.to_frame(), output, [bank, responses])


@common.with_reading_flags
def person_fit(
    bank: flags.Bank,
    responses: flags.Responses,
    read: common.Reader,
    output: common.Output = None,
    groups: flags.Groups = None,
    id: common.Id = None,
    missing: common.Missing = None,
    D: common.BankD = None,
) -> None:
    """Write each person's lz, lz*, infit and outfit."""
    common.check_table_output(output, [bank, responses])
    found = jp.person_fit(
        common.read_bank(bank, D),
        read(responses),
        groups=groups,
        id=id,
        missing=common.comma_list(missing),
    )
    flags.finish(found.notes, found.to_frame(), output, [bank, responses])


@common.with_reading_flags
def model_fit(
    bank: flags.Bank,
    responses: flags.Responses,
    read: common.Reader,
    output: common.Output = None,
    q3: Annotated[bool, Option("--q3", help="Write Q3 for every pair of items instead.")] = False,
    groups: flags.Groups = None,
    id: common.Id = None,
    missing: common.Missing = None,
    weights: common.Weights = None,
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
    D: common.BankD = None,
) -> None:
    """Write M2 or C2, RMSEA, SRMSR, CFI and TLI, and name dependent pairs."""
    from jaxpsy.api.notes import listing

    common.check_table_output(output, [bank, responses])
    options = {
        "groups": groups,
        "id": id,
        "missing": common.comma_list(missing),
        "weights": weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
        "strata": strata,
    }
    found = jp.model_fit(common.read_bank(bank, D), read(responses), **options)  # type: ignore[arg-type]
    pairs = [f"{item} with {other} ({q3:.2f})" for item, other, q3, _ in found.dependent.to_numpy()]
    notes = [*found.notes, *[f"Dependent pairs, by Q3: {listing(pairs)}."] * bool(pairs)]
    common.print_notes(notes)
    matrix = found.q3.rename_axis("item").reset_index(allow_duplicates=True)
    common.emit(matrix if q3 else found.to_frame(), output, [bank, responses])
