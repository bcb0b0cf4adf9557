"""Which column of the responses holds what, in each of the four formats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd

from jaxpsy.api.notes import choose, counted, listing, suggestion
from jaxpsy.api.tables import Table, find_columns, match_names
from jaxpsy.api.thurstonian.design import Block, Design
from jaxpsy.errors import InputError
from jaxpsy.io.cells import folded, names_a_person

FORMATS = ("most-least", "ranks", "order", "pairs")


@dataclass(frozen=True)
class Coding:
    """How a table of responses is to be read. The fields are `fit`'s options."""

    format: str = "most-least"
    rank_one: str = "most"
    id: str | None = None
    ignore: tuple[str, ...] = ()
    missing: tuple[Any, ...] = ()
    inherited: tuple[str, ...] = ()  # those of `id` and `ignore` that the table may lack

    @classmethod
    def of(
        cls, format: str, rank_one: str, id: Any = None, ignore: Any = None, missing: Any = None
    ) -> "Coding":
        """Check a user's options."""
        format = choose("format", str(format).replace("_", "-").replace("/", "-"), FORMATS)
        rank_one = choose("rank_one", rank_one, ("most", "least"))
        if rank_one == "least" and format not in ("ranks", "order"):
            raise InputError(f"rank_one applies to ranks and orders, not to the format '{format}'.")
        name = None if id is None else str(id)
        return cls(format, rank_one, name, tuple(map(str, _several(ignore))), _several(missing))

    def amended(
        self,
        format: str | None = None,
        rank_one: str | None = None,
        id: Any = None,
        ignore: Any = None,
        missing: Any = None,
    ) -> "Coding":
        """The coding of other responses: this one, but for the options that are given."""
        format = Coding.of(self.format if format is None else format, "most").format
        alike = format == self.format
        if rank_one is None:
            rank_one = self.rank_one if alike else "most"
        if missing is None and alike:
            missing = self.missing
        given = Coding.of(format, rank_one, id, ignore, missing)
        inherited = tuple(n for n in (self.id, *self.ignore) if n and n not in (id, *given.ignore))
        id = self.id if id is None else given.id
        return replace(given, id=id, ignore=given.ignore + inherited, inherited=inherited)

    def without(self, column: Any) -> "Coding":
        """This coding with a column of groups set aside, if `column` is a name."""
        if not isinstance(column, str):
            return self
        inherited = tuple(name for name in self.inherited if name != column)
        return replace(self, ignore=(*dict.fromkeys((*self.ignore, column)),), inherited=inherited)


def require_count(argument: str, value: Any, *, least: int = 1) -> None:
    """Refuse an option that isn't a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}; got {value!r}.")


def _several(given: Any) -> tuple[Any, ...]:
    return () if given is None else tuple(given) if pd.api.types.is_list_like(given) else (given,)


class Slot(NamedTuple):
    """One column that the design calls for."""

    block: Block
    names: tuple[str, ...]  # the usual name first
    reversed_names: tuple[str, ...] = ()  # for a pair, with the second item first
    optional: bool = False
    run_together: tuple[str, ...] = ()  # a pair's name such as i1i2, then i2i1


class Source(NamedTuple):
    """Where a slot's column is."""

    position: int
    reversed: bool = False


def slots(design: Design, format: str) -> list[Slot]:
    """The columns of a format, in the design's order."""
    if format == "most-least":
        return [
            Slot(block, (f"{block.name}_{end}",), optional=end == "least" and block.size == 2)
            for block in design.blocks
            for end in ("most", "least")
        ]
    if format == "order":
        return [
            Slot(block, (f"{block.name}_{place}",))
            for block in design.blocks
            for place in range(1, block.size + 1)
        ]
    size = 1 if format == "ranks" else 2
    groups = [
        (block, items) for block in design.blocks for items in combinations(block.items, size)
    ]
    uses = Counter(frozenset(items) for _, items in groups)

    def spellings(block: Block, items: Sequence[str]) -> tuple[str, ...]:
        short = ("_".join(items),) if uses[frozenset(items)] == 1 else ()
        return ("_".join([block.name, *items]), *short)

    if size == 1:
        return [Slot(block, spellings(block, items)) for block, items in groups]
    joined = Counter(folded(a + b) for _, items in groups for a, b in (items, items[::-1]))

    def pair(block: Block, a: str, b: str) -> Slot:
        plain = joined[folded(a + b)] == joined[folded(b + a)] == 1
        names = spellings(block, (a, b)), spellings(block, (b, a))
        return Slot(block, *names, run_together=(a + b, b + a) if plain else ())

    return [pair(block, *items) for block, items in groups]


def find_sources(
    table: Table, design: Design, coding: Coding
) -> tuple[list[Source | None], int | None]:
    """The column of each slot, and of the ids. Every other column has to be ignored by name."""
    wanted = slots(design, coding.format)
    lacked = {name for name in coding.inherited if None in match_names([name], table.names)}
    id_position = None
    if coding.id is not None and coding.id not in lacked:
        id_position = find_columns(table, [coding.id], "id=")[0]
    ignored = [name for name in coding.ignore if name not in lacked]
    set_aside = {id_position, *find_columns(table, ignored, "ignore=")}
    free = [position for position in range(len(table.names)) if position not in set_aside]
    if not table.named:
        if len(free) != len(wanted):
            raise InputError(
                f"The design needs {counted(len(wanted), 'column')} in the format "
                f"'{coding.format}' ({listing((slot.names[0] for slot in wanted), 4)}), but "
                f"{table.source} has {len(free)}. Give them in that order, or name them."
            )
        return [Source(position) for position in free], id_position

    sources = _match(wanted, {table.names[position]: position for position in free})
    used = {source.position for source in sources if source}
    spare = [position for position in free if position not in used]
    absent = [slot for slot, at in zip(wanted, sources, strict=True) if not (at or slot.optional)]
    if absent:
        raise InputError(_lacking(table, design, coding, absent, spare))
    if id_position is None and (ids := [at for at in spare if names_a_person(table.names[at])]):
        id_position = ids[0]
        spare.remove(id_position)
    if spare:
        names = listing(f"'{table.names[position]}'" for position in spare)
        raise InputError(
            f"The design has no place for {counted(len(spare), 'column')} of {table.source}: "
            f"{names}. Add the block to the design, name a column of ids with id= (--id), or set "
            "columns aside with ignore= (--ignore)."
        )
    return sources, id_position


def _match(wanted: list[Slot], columns: dict[str, int]) -> list[Source | None]:
    spellings = [
        (number, name, name in (*slot.reversed_names, *slot.run_together[1:]))
        for number, slot in enumerate(wanted)
        for name in (*slot.names, *slot.reversed_names, *slot.run_together)
    ]
    names = list(columns)
    sources: list[Source | None] = [None] * len(wanted)
    found = match_names([name for _, name, _ in spellings], names)
    for (number, _, is_reversed), at in zip(spellings, found, strict=True):
        if at is not None and sources[number] is None and names[at] in columns:
            sources[number] = Source(columns.pop(names[at]), is_reversed)
    return sources


def _lacking(
    table: Table, design: Design, coding: Coding, absent: list[Slot], spare: list[int]
) -> str:
    slot = absent[0]
    others = f" ({counted(len(absent) - 1, 'more column is', 'more columns are')} absent too)"
    message = (
        f"Block '{slot.block.name}' needs a column "
        + " or ".join(f"'{name}'" for name in slot.names)
        + f" in the format '{coding.format}', but {table.source} has none"
        + (f"{others}." if absent[1:] else ".")
    )
    everything = {name: position for position, name in enumerate(table.names)}
    for format in set(FORMATS) - {coding.format}:
        if all(_match(slots(design, format), dict(everything))):
            return f"{message} Its columns suit format='{format}' (--format {format})."
    nearest = suggestion(slot.names[0], (table.names[position] for position in spare))
    return message + (nearest or " Add the column, or remove the block from the design.")
