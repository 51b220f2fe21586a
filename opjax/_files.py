"""The one place where files are read, decoded and written."""

import codecs
import os
import secrets
import shutil
import stat
import warnings
from pathlib import Path

from opjax.errors import LimitError, OpjaxError

MAX_FILE_BYTES = 256 * 2**20

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise OpjaxError(f"expected the path of a file, but got a {type(path).__name__}")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            too_large = size > MAX_FILE_BYTES
            # A read reserves all that it asks for. A pipe states no size.
            data = b"" if too_large else file.read(size + 1)
            if len(data) > size:
                data += file.read(MAX_FILE_BYTES - size)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise OpjaxError(f"cannot read {path}: {reason}. Check the path") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise LimitError(f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB; split it")
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode(data: bytes, name: object, *, warn_of_guess: bool = False) -> str:
    """Text with plain newlines. Bytes that are not Unicode are taken as Windows-1252."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise OpjaxError(f"{name} is damaged {encoding} text; save it again as UTF-8") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        if warn_of_guess:
            message = f"{name} is not UTF-8, so it is read as Windows-1252; save it as UTF-8"
            warnings.warn(message, stacklevel=2)
    if "\0" in text:
        raise OpjaxError(f"{name} is not a text file; unpack it, or save it as UTF-8 text")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.strip():
        raise OpjaxError(f"{name} is empty; check that it was saved or downloaded in full")
    return text


def real_path(path: PathLike) -> Path:
    """With `~` and links followed as far as they lead. Unlike `Path.resolve` it never fails."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def writable_target(path: PathLike) -> Path:
    """The file that writing to `path` would make or replace, unless that is sure to fail."""
    try:
        target = real_path(path)
        is_regular = stat.S_ISREG(target.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        is_regular = True
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise OpjaxError(f"cannot write {path}: {reason}. Check the path") from None
    if not is_regular:
        raise OpjaxError(f"cannot write {path}: it is not a regular file. Name a file")
    return target


def write_atomically(path: PathLike, data: bytes) -> None:
    """Write beside the target and rename, so that a failure leaves the old file whole."""
    target = writable_target(path)
    draft = target.parent / f".opjax-{secrets.token_hex(8)}.tmp"
    try:
        try:
            with open(draft, "xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OpjaxError(f"cannot write {path}: {error.strerror}. Check the folder") from None
