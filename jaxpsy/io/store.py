"""A folder of compiled code: private to its owner, of limited size, and safe to share."""

import hashlib
import os
import re
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 256 << 20
_SUFFIX = ".kernel"
# JAX's own cache may share the folder, and has no limit of its own. Other files are left alone.
_ENTRY = re.compile(r".*\.kernel|.+-[0-9a-f]{64}-(?:cache|atime)")
_SEAL_BYTES = hashlib.sha256().digest_size


def is_private(found: os.stat_result) -> bool:
    """Whether a file or folder is ours, and nobody else may write to it."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's cache folder private itself
        return True
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class FolderStore:
    """One file a key. A failure to read or to write costs only time, so none is reported.

    Args:
        folder: Where the files are.
        machine: Whatever else the code depends on, which becomes part of every key.
    """

    def __init__(self, folder: Path, machine: str) -> None:
        self._folder, self._machine = folder, machine

    def read(self, key: str) -> bytes | None:
        """What was written under this key; None if that is absent, damaged or another's."""
        path = self._path(key)
        try:
            with path.open("rb") as file:
                if not is_private(os.fstat(file.fileno())):
                    return None
                seal, payload = file.read(_SEAL_BYTES), file.read()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)  # the entries that go first are those longest unused
        return payload if seal == _seal(path, payload) else None

    def write(self, key: str, payload: bytes) -> None:
        """Replace an entry in one step, so that another process sees all of it or none."""
        path = self._path(key)
        with suppress(OSError):
            handle, temporary = tempfile.mkstemp(_SUFFIX, ".", self._folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_seal(path, payload) + payload)
                Path(temporary).replace(path)
            finally:
                Path(temporary).unlink(missing_ok=True)
            trim(self._folder)

    def _path(self, key: str) -> Path:
        name = hashlib.sha256(f"{self._machine}\n{key}".encode()).hexdigest()[:40]
        return self._folder / f"{name}{_SUFFIX}"


def trim(folder: Path) -> None:
    """Remove the entries longest unused, until the rest are within the limit."""
    entries = []
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with suppress(OSError):  # another process may be trimming too
                found = path.stat()
                entries.append((max(found.st_mtime, found.st_atime), found.st_size, path))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        with suppress(OSError):
            path.unlink()
        excess -= size


def _seal(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one entry can't pass for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()
