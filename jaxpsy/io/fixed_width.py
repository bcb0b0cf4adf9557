"""Strings of answers beside an id, as BILOG and Winsteps users keep them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from jaxpsy.errors import InputError
from jaxpsy.io.answer_strings import FEWEST_EVIDENT, characters_of, id_comes_last, item_column
from jaxpsy.io.cells import names_an_id
from jaxpsy.io.grid import Block
from jaxpsy.io.header import SAMPLE_RECORDS, Header
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.table import check_width

_MOST_CHARACTERS = 1 << 26


@dataclass(frozen=True)
class Strings:
    """Where the id and the answers stand in each line, in characters from 0."""

    id: slice | None
    start: int
    stop: int | None  # where the answers end, if the id follows them
    gap: slice  # positions that were taken to be blank in every line
    answer_width: int
    items: int
    has_blanks: bool  # blanks mean missing here, so a line may have lost those at its end

    def header(self, first_line: int, source: str) -> Header:
        """Names for the columns, and a note of the layout."""
        names = ["id"] * bool(self.id) + [f"item{n}" for n in range(1, self.items + 1)]
        note = f"Read {source} as strings of {self.items} answers from character {self.start + 1}."
        return Header(tuple(names), False, [], first_line, (note,))


def find_strings(lines: list[str], options: ReadOptions, source: str) -> Strings | None:
    """The layout that the options give or that is evident; None for another kind of file."""
    lines = [line for line in lines if line.strip()]
    if not lines:
        return None
    words = lines[0].split()
    if not options.fixed_width and (names_an_id(words[0]) or names_an_id(words[-1])):
        return None
    if (stop := _start_of_last_id(lines, options)) is not None:
        start = gap_start = (options.answers_start or 1 + _indent(lines)) - 1
    elif options.answers_start is not None:
        start = gap_start = options.answers_start - 1
    elif options.id_width is not None:
        gap_start = options.id_width
        start = gap_start + _indent(line[gap_start:] for line in lines)
    elif (evident := _evident_start(lines, source, options.fixed_width)) is not None:
        start, gap_start = evident, evident - 1
    else:
        return None
    id_width = start if options.id_width is None else options.id_width
    id = slice(0, id_width) if id_width else None
    if stop is not None:
        id, id_width = slice(stop, stop + options.id_width if options.id_width else None), 0
    answers = [line[start:stop].rstrip() for line in lines]
    has_blanks = stop is not None or any(" " in line[start:] for line in lines)
    lengths = [len(answer) for answer in answers]
    length = max(lengths) if has_blanks else max(set(lengths), key=lambda n: (lengths.count(n), n))
    if id_width > start or not length:
        raise InputError(
            f"{source} has no answers beside an id of {id_width} characters. Check read_table's "
            "id_width= (--id-width), id_start= (--id-start) and answers_start= (--answers-start)."
        )
    width = options.answer_width or 1
    check_width(items := -(-length // width), source)
    return Strings(id, start, stop, slice(gap_start, start), width, items, has_blanks)


def _start_of_last_id(lines: list[str], options: ReadOptions) -> int | None:
    """The position of an id that follows the answers, as given or where blanks show it."""
    if options.id_start is not None:
        return options.id_start - 1 or None
    if options.id_width is not None or options.answers_start is not None:
        return None
    sample = lines[:: 1 + len(lines) // SAMPLE_RECORDS]
    used = (characters_of(sample, max(map(len, sample))) != ord(" ")).any(axis=0)
    gaps = np.flatnonzero(used[:-1] & ~used[1:]) + 1
    if not len(gaps):
        return None
    first = [line[: gaps[0]].strip() for line in sample]
    last = [line[gaps[0] :].strip() for line in sample]
    one_field = len(gaps) == 1 or all(re.search("[a-z]{2}", text) for text in last)
    evident = one_field and _look_like_answers(first) and id_comes_last(first, last)
    return int(gaps[0]) if evident else None


def _indent(texts: Iterable[str]) -> int:
    return min((len(text) - len(text.lstrip()) for text in texts if text.strip()), default=0)


def _evident_start(lines: list[str], source: str, asked: bool) -> int | None:
    """The answers start after the last run of positions that are blank in every line."""
    width = max(map(len, lines))
    if width * len(lines) > _MOST_CHARACTERS:
        return None
    used = (characters_of(lines, width) != ord(" ")).any(axis=0)
    gaps = np.flatnonzero(~used[: len(used) - used[::-1].argmax()])
    start = int(gaps[-1]) + 1 if len(gaps) else 0
    sample = lines[:: 1 + len(lines) // SAMPLE_RECORDS]
    labels = [line[:start].split() for line in sample]
    plausible = _look_like_answers([line[start:].rstrip() for line in sample])
    if not asked and not (plausible and max(map(len, labels)) <= 3):
        return None
    # A second run of digits or letters before the gap may be answers too.
    doubtful = any(re.fullmatch("[0-9A-E.]{3,}", word) for words in labels for word in words[1:])
    if plausible and any(labels) and not doubtful:
        return start
    if not asked and not any(labels) and not re.fullmatch("[0-9A-Z .*?_-]+|.*[0-9]{4}.*", lines[0]):
        return None  # the header of a single column
    raise InputError(
        f"{source} looks like strings of answers, and nothing shows where an id ends. "
        "Give its number of characters with read_table's id_width= (--id-width), "
        "or 0 if there is none; or, if it follows the answers, id_start= (--id-start)."
    )


def _look_like_answers(strings: list[str]) -> bool:
    """Long enough, from a small alphabet, and neither decimals nor separate numbers."""
    joined = "".join(strings)
    words = joined.split()
    return (
        max(map(len, strings)) >= FEWEST_EVIDENT
        and re.fullmatch(r"[0-9A-Za-z .*?_-]+", joined) is not None
        and len(set(joined.upper())) <= 14
        and not all(re.fullmatch(r"-?[0-9]+\.[01]*[2-9][0-9]*", string) for string in strings)
        and sum(len(word) > 2 for word in words) >= len(words) / 5
    )


def parse_blocks(
    texts: Iterable[bytes], strings: Strings, first_line: int, source: str
) -> Iterator[Block]:
    """Cut blocks of whole lines into an id and one column for each answer."""
    length = strings.items * strings.answer_width
    for text in texts:
        every = text.decode().split("\n")[:-1]
        numbers = np.array([at for at, line in enumerate(every) if line.strip()], np.int64)
        lines = [every[at] for at in numbers]
        for number, line in zip(numbers, lines, strict=True):
            if line[strings.gap].strip():
                raise InputError(
                    f"{source}, line {first_line + number} has text before character "
                    f"{strings.start + 1}, where the answers seemed to start. "
                    "Give their start with read_table's answers_start= (--answers-start)."
                )
        answers = [line[strings.start : strings.stop].rstrip() for line in lines]
        lengths = np.array([len(answer) for answer in answers], np.int64)
        ragged = (lengths > length) | ((lengths < length) & (not strings.has_blanks))
        if ragged.any():
            at = ragged.argmax()
            raise InputError(
                f"{source}, line {first_line + numbers[at]}: a ragged row, with {lengths[at]} "
                f"characters of answers where other lines have {length}. Mend the line, or "
                "check read_table's id_width= (--id-width) and skip= (--skip)."
            )
        ids = pa.chunked_array(
            [[line[strings.id or slice(0)].strip() for line in lines]], pa.string()
        )
        cells = characters_of(answers, length).reshape(-1, strings.items, strings.answer_width)
        columns = [item_column(cells[:, item]) for item in range(strings.items)]
        empty = np.zeros(len(lines), bool)
        yield Block([ids] * bool(strings.id) + columns, first_line + numbers, empty)
        first_line += len(every)
