"""Finds where R would code the same terms into another model, so that the user can be told.

Code each factor against its first level, and call a product of such codings and of numbers a
piece. Giving a factor all its levels adds the piece without it, so a model is a set of pieces.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations

from jaxpsy.api.notes import listing

Names = tuple[str, ...]
Piece = frozenset[str]


def coding_warnings(
    terms: Sequence[Names], intercept: bool, categories: Sequence[str], booleans: Mapping[str, str]
) -> list[str]:
    """What to say if R, to which a boolean is a factor, would fit another model.

    Args:
        terms: The texts of each term's expressions.
        intercept: Whether the model has one.
        categories: The expressions that are coded as factors.
        booleans: Those that count as 0 and 1, each with how to write it in a formula.
    """
    if not (categories or booleans):
        return []
    start = {Piece()} if intercept else set()
    ours = [_pieces(term, [name for name in term if name in categories]) for term in terms]
    in_full = _coded_in_full(terms, intercept, {*categories, *booleans})
    theirs = [_pieces(term, full) for term, full in zip(terms, in_full, strict=True)]
    all_ours, all_theirs = start.union(*ours), start.union(*theirs)
    warnings = []
    if culprits := _left_out(terms, theirs, all_ours, booleans):
        warnings.append(
            f"The boolean {_quoted(culprits)} counts as 0 and 1. R makes it a factor, and so fits "
            "another model where an intercept or a lower term is left out. For R's model write "
            f"factor({booleans[culprits[0]]}); for this one, I(1 * ({booleans[culprits[0]]}))."
        )
    if culprits := _left_out(terms, ours, all_theirs, categories):
        warnings.append(
            f"Every level of {_quoted(culprits)} has its own coefficient in an interaction here, "
            "where R would leave out the first level's and fit a smaller model. The two agree "
            "once the formula has the interaction's lower terms."
        )
    return warnings


def _coded_in_full(terms: Sequence[Names], intercept: bool, factors: set[str]) -> list[list[str]]:
    """R's rule: a factor loses a level if the rest of its term lies within any earlier term."""
    mentioned = list(dict.fromkeys(name for term in terms for name in term))
    in_full = []
    for place, term in enumerate(terms):
        rests = {name: set(term) - {name} for name in term if name in factors}
        in_full.append(
            [n for n, rest in rests.items() if rest and not any(map(rest.issubset, terms[:place]))]
        )
    for term, full in () if intercept else zip(terms, in_full, strict=True):
        if reduced := [name for name in term if name in factors and name not in full]:
            full.append(min(reduced, key=mentioned.index))
            break
    return in_full


def _pieces(term: Names, in_full: Sequence[str]) -> set[Piece]:
    subsets = (part for size in range(len(in_full) + 1) for part in combinations(in_full, size))
    return {Piece(term).difference(subset) for subset in subsets}


def _left_out(
    terms: Sequence[Names], pieces: Sequence[set[Piece]], other: set[Piece], kind: Collection[str]
) -> list[str]:
    """The factors of one kind whose first level gives a piece that the other model lacks."""
    found = (
        name
        for term, own in zip(terms, pieces, strict=True)
        for name in term
        if name in kind and any(name not in piece for piece in own - other)
    )
    return list(dict.fromkeys(found))


def _quoted(names: Iterable[str]) -> str:
    return listing(f"'{name}'" for name in names)
