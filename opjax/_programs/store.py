"""A folder of entries by key, which can only ever cost time.

Entries are machine code and pickles, so none is read that another user could have written.
"""

import contextlib
import dataclasses
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

MAX_BYTES = 2**30
_SUFFIX, _PARTIAL = ".program", ".program-part"
_DIGEST_BYTES = 32
_ABANDONED_AFTER = 3600  # seconds, for a partial entry whose writer was killed


def default_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME")
    return Path(base, "opjax") if base else platformdirs.user_cache_path("opjax", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@dataclasses.dataclass(frozen=True)
class Store:
    folder: Path
    max_bytes: int = MAX_BYTES

    @property
    def is_exposed(self) -> bool:
        """Whether the folder exists and someone else may write to it."""
        try:
            return not _is_private(self.folder.stat())
        except OSError:
            return False

    def read(self, key: str) -> bytes | None:
        """The entry, if it is there, whole and the user's own."""
        path = self.folder / (key + _SUFFIX)
        try:
            if self.is_exposed or not path.is_file():
                return None
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                digest, content = file.read(_DIGEST_BYTES), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the oldest entry is the one that has gone longest unused
        return content if digest == _digest(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        """Readers see the whole entry or none, however many write it at once."""
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if self.is_exposed or len(content) + _DIGEST_BYTES > self.max_bytes:
                return
            handle, name = tempfile.mkstemp(_PARTIAL, dir=self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_digest(key, content) + content)
                os.replace(name, self.folder / (key + _SUFFIX))
            finally:
                Path(name).unlink(missing_ok=True)
            self._drop_oldest()

    def sizes(self) -> list[int]:
        """The bytes of each entry."""
        return [status.st_size for _, status in self._files(_SUFFIX)]

    def clear(self) -> None:
        """Remove the entries, and leave any other file."""
        for path, _ in (*self._files(_SUFFIX), *self._files(_PARTIAL)):
            path.unlink(missing_ok=True)

    def _files(self, suffix: str) -> list[tuple[Path, os.stat_result]]:
        found = []
        with contextlib.suppress(OSError):
            for path in self.folder.glob("*" + suffix):
                with contextlib.suppress(OSError):  # another process may have just removed it
                    found.append((path, path.stat()))
        return found

    def _drop_oldest(self) -> None:
        total = 0
        for path, status in sorted(self._files(_SUFFIX), key=lambda file: -file[1].st_mtime_ns):
            total += status.st_size
            if total > self.max_bytes:
                path.unlink(missing_ok=True)
        for path, status in self._files(_PARTIAL):
            if status.st_mtime < time.time() - _ABANDONED_AFTER:
                path.unlink(missing_ok=True)
