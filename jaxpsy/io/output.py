"""Writing that either succeeds whole or leaves everything as it was."""

import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxpsy.errors import InputError

FilePath = str | os.PathLike[str]

_unfinished: set[Path] = set()


def check_output(path: FilePath, inputs: Iterable[object] = ()) -> Path:
    """Refuse a path that can't be written, so that a command fails before its long work.

    Args:
        path: The file to write.
        inputs: Paths, or tables read from paths, that must not be overwritten. Anything else
            among them is ignored.

    Returns:
        The file that will be written, with links followed.
    """
    try:
        target = Path(path).expanduser().resolve()
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not an ordinary file"
            raise InputError(f"Can't write {path}: it is {kind}. Name a file.")
        if not target.parent.is_dir():
            raise InputError(f"Can't write {path}: the folder {target.parent} doesn't exist.")
    except (OSError, RuntimeError) as error:
        raise InputError(f"Can't write {path}: {error}.") from None
    if any(_is_same_file(target, source) for source in inputs):
        raise InputError(f"Writing {path} would overwrite an input. Choose another name.")
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise InputError(f"Can't write {path}: permission denied.")
    return target


@contextmanager
def atomic_write(path: FilePath, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces `path` on success.

    Args:
        path: The file to write. Any failure or interrupt leaves an older one intact.
        inputs: Paths that must not be overwritten.
    """
    target = check_output(path, inputs)
    temporary = target.with_name(f".jaxpsy-{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    _unfinished.add(temporary)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)
        _unfinished.discard(temporary)


def check_folder(path: FilePath, own: Collection[str], inputs: Iterable[object] = ()) -> Path:
    """Refuse a folder that can't be written, or that holds anything but files of these names."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Can't write {path}: {target.parent} is no folder that can be written.")
    if not target.exists():
        return target
    if not target.is_dir():
        raise InputError(f"Can't write {path}: it is a file. Name a folder.")
    for entry in sorted(target.iterdir()):
        if entry.name not in own or not entry.is_file():
            raise InputError(
                f"The folder {path} holds {entry.name}, which would be lost. Name a new folder."
            )
        if any(_is_same_file(entry, source) for source in inputs):
            raise InputError(f"Writing {path} would overwrite an input. Name a new folder.")
    return target


@contextmanager
def atomic_folder(path: FilePath, own: Collection[str]) -> Iterator[Path]:
    """Yield a temporary folder, which takes the place of `path` on success."""
    target = check_folder(path, own)
    draft = target.with_name(f".jaxpsy-{uuid.uuid4().hex[:12]}")
    earlier = draft.with_name(f"{draft.name}-earlier")
    _unfinished.add(draft)
    try:
        draft.mkdir()
        yield draft
        if check_folder(path, own).exists():
            shutil.copymode(target, draft)
            target.rename(earlier)
        try:
            draft.rename(target)
        finally:
            if earlier.exists() and not target.exists():
                earlier.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        _unfinished.discard(draft)


def remove_unfinished() -> None:
    """Delete the files that are being written, before the process is ended by force."""
    for temporary in tuple(_unfinished):
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.unlink()


def _is_same_file(target: Path, source: object) -> bool:
    if type(source).__name__ == "Table":  # by name, since importing it would load Arrow
        source = getattr(source, "path", None)
    if not isinstance(source, str | os.PathLike):
        return False
    try:
        return target.samefile(Path(source).expanduser())
    except (OSError, ValueError):
        return False
