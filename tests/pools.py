"""Made-up pools with attributes, for assembly and adaptive tests."""

from dataclasses import replace

import numpy as np

from tests.brute_force import category_probabilities, random_bank


def pool(size, models=("2PL",), seed=0, **options):
    """Items whose `content`, `level` and `format` cross at random, with `passage`s of three."""
    bank, rng = (
        random_bank(np.resize(models, size).tolist(), seed, **options),
        np.random.default_rng(seed),
    )
    items = [
        replace(
            item,
            name=f"q{k}",
            attributes={
                "content": "abc"[k % 3],
                "level": int(rng.integers(1, 4)),
                "format": "xy"[rng.integers(2)],
                "passage": f"p{k // 3}" if k < 6 else None,
            },
        )
        for k, item in enumerate(bank)
    ]
    return replace(bank, items=items)


def information(bank, theta, step=1e-5):
    """(abilities, items), from differences of the textbook curves."""
    theta, columns = np.atleast_1d(np.asarray(theta, float)), []
    for item in bank:
        low, at, high = (category_probabilities(item, theta + d) for d in (-step, 0, step))
        columns.append((((high - low) / (2 * step)) ** 2 / at).sum(axis=1))
    return np.stack(columns, axis=1)


def keeps(bank, names, counts):
    """Whether these items meet the counts."""
    return all(
        least <= sum(bank[name].attributes[attribute] == value for name in names) <= most
        for attribute, limits in counts.items()
        for value, (least, most) in limits.items()
    )
