"""Opens a file or standard input, unpacks gzip, and turns any encoding into UTF-8 lines."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from jaxpsy.errors import InputError, warn
from jaxpsy.io import limits
from jaxpsy.io.output import FilePath

BLOCK_BYTES = 16 << 20
HEAD_BYTES = 4096
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1255, 1256, 874, 932, 936, 949)]


@dataclass
class Source:
    """An open stream of unpacked bytes, and what was learnt while reading it."""

    name: str
    path: Path | None
    head: bytes  # the first bytes, already taken from `rest`
    rest: IO[bytes]
    on_disk: bool  # whether `path` holds these very bytes, so that a library can open it
    notes: list[str] = field(default_factory=list)

    def whole(self) -> bytes:
        """Every byte, for formats that can't be read in pieces."""
        content = self.head + self.rest.read(limits.DOCUMENT_BYTES)
        if len(content) > limits.DOCUMENT_BYTES:
            raise InputError(
                f"{self.name} is larger than the limit of {limits.DOCUMENT_BYTES >> 20:,} MB "
                "for its format. Save it as CSV or Parquet."
            )
        return content

    def seekable(self) -> str | io.BytesIO:
        """A path or buffer for a library that jumps about in the file."""
        return str(self.path) if self.on_disk else io.BytesIO(self.whole())


@contextmanager
def open_source(path: FilePath) -> Iterator[Source]:
    """Open a path, or standard input for "-". A failure to read becomes an InputError."""
    piped = os.fspath(path) == "-"
    name = "standard input" if piped else os.fspath(path)
    if "\0" in name or "\n" in name:
        raise InputError(f"{name[:40]!r} is not a path. Give a file's name, not its content.")
    file = None if piped else Path(os.path.expanduser(path))  # noqa: PTH111 (never raises)
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if file is None else stack.enter_context(file.open("rb"))
            head = stream.read(HEAD_BYTES)
            on_disk = file is not None and file.is_file()
            if head.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.GzipFile(fileobj=_Rewound(head, stream)))
                head, on_disk = stream.read(HEAD_BYTES), False
            yield Source(name, file, head, stream, on_disk)
    except FileNotFoundError:
        raise InputError(f"{name} doesn't exist. Check the name and the folder.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file ({error}).") from None
    except OSError as error:
        raise InputError(f"Can't read {name}: {error.strerror or error}.") from None


class _Rewound(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe can't seek."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)


def read_text(source: Source, encoding: str | None = None) -> str:
    """A whole document as text, with line feeds for line ends. It can be read again."""
    content = source.whole()
    source.rest = io.BytesIO(content[len(source.head) :])
    whole = Source(source.name, None, content, io.BytesIO(), False)
    return b"".join(_utf8_pieces(whole, encoding, len(content))).decode()


def text_blocks(source: Source, encoding: str | None, size: int = BLOCK_BYTES) -> Iterator[bytes]:
    """Whole lines in UTF-8, about `size` bytes at a time, each ending in a line feed."""
    pending = b""
    for piece in _utf8_pieces(source, encoding, size):
        pending += piece
        cut = _last_record_end(pending)
        if len(pending) - cut > limits.LINE_BYTES:
            raise _long_line(source)
        if cut:
            yield pending[:cut]
            pending = pending[cut:]
    if pending := pending.rstrip(b"\x1a"):  # DOS programs end a file with Ctrl-Z
        yield pending if pending.endswith(b"\n") else pending + b"\n"


def _long_line(source: Source) -> InputError:
    return InputError(
        f"{source.name} has a line longer than the limit of {limits.LINE_BYTES >> 20} MB. "
        "Is it a table?"
    )


def _last_record_end(block: bytes) -> int:
    """Just past the last line feed that isn't inside a quoted cell."""
    last = cut = block.rfind(b"\n") + 1
    quotes = block.count(b'"', 0, cut) if b'"' in block else 0
    while quotes % 2 and last - cut <= limits.CELL_CHARACTERS and cut:
        earlier = block.rfind(b"\n", 0, cut - 1) + 1
        quotes -= block.count(b'"', earlier, cut)
        cut = earlier
    return last if quotes % 2 else cut  # no cell is that long, so the odd quote is a stray one


def _utf8_pieces(source: Source, encoding: str | None, size: int) -> Iterator[bytes]:
    encoding = _checked(encoding) if encoding else _marked_encoding(source.head)
    piece = source.head.removeprefix(codecs.BOM_UTF8) + source.rest.read(size)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    settled, held = encoding is not None, b""
    while piece:
        following = source.rest.read(size)
        try:
            if settled or not piece.isascii():
                text = decoder.decode(piece, final=not following)
                piece, settled = text.encode(), True
        except UnicodeError as error:
            if encoding or settled:
                raise InputError(
                    f"{source.name} isn't {encoding or 'UTF-8'} text throughout ({error}). "
                    "Give its encoding with read_table's encoding= (--encoding)."
                ) from None
            encoding, settled = _code_page(source, piece), True
            decoder = codecs.getincrementaldecoder(encoding)()
            source.rest = _Rewound(following, source.rest)  # type: ignore[assignment]
            continue
        if b"\0" in piece:
            raise _not_text(source)
        piece, held = held + piece, b""
        if following and piece.endswith(b"\r"):  # its line feed may start the next piece
            piece, held = piece[:-1], b"\r"
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece
        piece = following


def _not_text(source: Source) -> InputError:
    return InputError(
        f"{source.name} holds zero bytes, so it isn't text; nor is it an Excel, Parquet or SPSS "
        "file. Save it as one of these."
    )


def _checked(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Examples are utf-8, utf-16 and cp1252."
        ) from None
    return encoding


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and delimiter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(source: Source, piece: bytes) -> str:
    """The likeliest Windows code page. Nothing in a file records it, hence the warning."""
    if b"\0" in piece:
        raise _not_text(source)
    sample = piece[:1_000_000].decode(errors="replace")
    broken = sample.count("\ufffd")
    if 0 < 2 * broken < len(re.findall(r"[^\0-\x7f]", sample)) - broken:
        line = sample.count("\n", 0, sample.index("\ufffd")) + 1
        raise InputError(
            f"{source.name} is UTF-8 but for stray bytes, first near line {line}. "
            "Mend them, or give the encoding with read_table's encoding= (--encoding)."
        )
    page = "cp1252"
    # Western text has only scattered accents, and none of the bytes that cp1252 leaves out.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", piece):
        import charset_normalizer

        words = [word for word in re.split(rb'[\s,;"]+', piece[:1_000_000]) if not word.isascii()]
        best = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
        page = best.encoding if best and words else page
    source.notes.append(
        f"{source.name} isn't UTF-8, and was read as {page}, which is a guess. Check the names, "
        "and save the file as UTF-8 or give read_table's encoding= (--encoding)."
    )
    warn(source.notes[-1])
    return page
