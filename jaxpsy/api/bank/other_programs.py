"""A bank from another program's own file."""

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item
from jaxpsy.api.bank.tables import required_scale
from jaxpsy.api.notes import placed
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError, warn
from jaxpsy.io.vendor_banks import VendorBank


def from_vendor(found: VendorBank, source: str, D: float | None) -> BankContents:
    """The bank that a reader found. `D` serves where the file records none."""
    scale = found.D or required_scale(D, f"{source}, a {found.program} file,")
    traits = list(dict.fromkeys(record.trait for record in found.items))
    items = []
    for place, name, model, parameters, se, trait in found.items:
        dimension = f"F{trait + 1}" if len(traits) > 1 else DEFAULT_TRAIT
        with placed(place):
            items.append(Item(name, model, parameters, scale, dimension, se=se))
    population = Population()
    with placed(source):
        if found.mean is not None and found.cov is not None and traits:
            if max(traits) >= len(found.mean):
                raise InputError("the items have more factors than the group.")
            population = Population(found.mean[traits], cov=found.cov[np.ix_(traits, traits)])
        bank = BankContents(tuple(items), population)
    for caution in found.cautions:
        warn(caution)
    return bank
