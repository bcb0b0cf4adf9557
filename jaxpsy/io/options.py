"""The options that settle what a file leaves open."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from jaxpsy.errors import InputError

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass
class ReadOptions:
    """The options of `read_table`, which documents them. None leaves one to the reader."""

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int | None = None
    sheet: str | int | None = None
    long: bool | Sequence[str] | None = None
    id_width: int | None = None
    answers_start: int | None = None
    answer_width: int | None = None
    id_start: int | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            self.delimiter = _DELIMITERS.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n\0':
                raise InputError(
                    f"delimiter= (--delimiter) takes one ASCII character, 'tab' or 'space'; "
                    f"got {self.delimiter!r}."
                )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal= (--decimal) takes '.' or ','; got {self.decimal!r}.")
        if not isinstance(self.header, bool | None):
            raise InputError(
                f"header= takes True or False; got {self.header!r}. skip= passes over lines."
            )
        for name, least in {
            "skip": 0,
            "id_width": 0,
            "answers_start": 1,
            "answer_width": 1,
            "id_start": 1,
        }.items():
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise InputError(
                    f"{name}= (--{name.replace('_', '-')}) takes a whole number from {least}; "
                    f"got {value!r}."
                )

    def given(self, apart_from: Collection[str]) -> list[str]:
        """The options that have values, as messages name them."""
        names = (name for name, value in vars(self).items() if value is not None)
        return [f"{n}= (--{n.replace('_', '-')})" for n in names if n not in apart_from]

    @property
    def fixed_width(self) -> bool:
        """Whether the user described strings of answers."""
        return {self.id_width, self.answers_start, self.answer_width, self.id_start} != {None}
