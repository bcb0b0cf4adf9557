"""Where an answer key or `codes=` speaks of items whose bank has already said how to read them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answer_keys import Key
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.declared import Coding, Declared
from jaxpsy.errors import InputError
from jaxpsy.io.cells import choice, comparable


def unlike_keys(known: Mapping[str, Coding], keys: Mapping[str, Key]) -> str:
    """The items whose key isn't their bank's, for a message; empty if there are none."""
    return listing(
        f"{name} ({'|'.join(keys[name])}, and {'|'.join(own.key)} in the bank)"
        for name, own in known.items()
        if own.key is not None and keys.get(name) and set(keys[name]) != set(map(choice, own.key))
    )


def reconciled(
    columns: Sequence[Answers],
    declared: Declared,
    keys: Mapping[str, Key],
    nominal: Collection[str],
    notes: Notes,
) -> dict[str, Coding]:
    """The fixed items' codings, with the keys that their bank lacks. A conflict is an error."""
    known = dict(declared.known)
    if unlike := unlike_keys(known, keys):
        raise InputError(
            f"The answer key disagrees with the fixed bank on {unlike}. Correct answer_key= "
            "(--answer-key), or leave those items out of the fixed bank. If their options were "
            "reordered, change the column 'key' in the bank's table."
        )
    scored = []
    for answers in (one for one in columns if one.name in known):
        name = answers.name
        if name not in nominal:
            _check_order(name, known[name], declared)
        if known[name].key is not None or name not in keys:
            continue
        codes = set(map(choice, known[name].codes))
        if codes.isdisjoint(keys[name]) and codes.issuperset(map(choice, answers.counts)):
            scored += [name] * bool(answers.counts)
        else:
            known[name] = _with_key(name, known[name], keys[name], name in nominal)
    if scored:
        notes.warn(
            f"The answers to the fixed items {listing(scored)} are their bank's codes, so they "
            "were taken as already scored, without the key."
        )
    return known


def _with_key(name: str, coding: Coding, key: Key, nominal: bool) -> Coding:
    if nominal and set(key) < set(map(choice, coding.codes)):
        return replace(coding, key=key, keeps_choices=True)
    if len(coding.codes) == 2 and not nominal:
        return Coding((0, 1), key)
    raise InputError(
        f"The answer key has {'|'.join(key)} for the fixed item '{name}', but its bank gives it "
        f"the categories {listing(coding.codes)}, which that key can't score. Leave the item out "
        "of answer_key= (--answer-key), or out of the fixed bank."
    )


def _check_order(name: str, coding: Coding, declared: Declared) -> None:
    """One list may cover items of several lengths, so only another order is a conflict."""
    if coding.key is not None:
        return
    given = [comparable(code) for code in declared.codes.get(name, ())]
    own = [comparable(code) for code in coding.codes]
    if [code for code in given if code in own] != [code for code in own if code in given]:
        raise InputError(
            f"codes= (--codes) puts the categories of '{name}' in the order "
            f"{listing(declared.codes[name])}, but the fixed bank has {listing(coding.codes)}. "
            "Give the bank's order for this item, or leave it out of the fixed bank."
        )
