"""What to call an item's curves and their axes."""

from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item


def ability_label(trait: str) -> str:
    return "Ability (θ)" if trait == DEFAULT_TRAIT else f"{trait} (θ)"


def value_label(item: Item, kind: str) -> str:
    if kind == "score" and item.categories > 2:
        return "Expected score"
    return "Probability of a category or higher" if kind == "boundaries" else "Probability"


def value_range(item: Item, kind: str) -> tuple[float, float]:
    return 0, item.categories - 1 if kind == "score" else 1


def curve_labels(item: Item, kind: str) -> tuple[str, ...]:
    """The code that each of several curves belongs to."""
    return () if kind == "score" else tuple(map(str, item.codes[kind == "boundaries" :]))
