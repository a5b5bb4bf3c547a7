"""From a file to its text, whatever the encoding and the line ends."""

import codecs
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gridlane._types import FilePath
from gridlane.errors import InputError
from gridlane.io import limits

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")


def read_bytes(path: FilePath) -> bytes:
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file")
        data = b""
        if status.st_size <= limits.FILE_BYTES:
            with Path(path).open("rb") as file:
                data = file.read(-1 if status.st_size else limits.FILE_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    if max(status.st_size, len(data)) > limits.FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES:,} bytes")
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy_encoding(data: bytes) -> str:
    """Chinese characters come in runs of high bytes, and Western accents mostly alone."""
    runs = _HIGH_BYTES.findall(data)
    mostly_runs = 2 * sum(len(run) > 1 for run in runs) > len(runs)
    for encoding in ["gb18030"] * mostly_runs + ["cp1252"]:
        with suppress(UnicodeDecodeError):
            data.decode(encoding)
            return encoding
    return "latin-1"


def as_utf8(data: bytes, encoding: str | None = None, guessed: Callable[[str], None] | None = None) -> bytes:
    """The text in UTF-8, with no byte-order mark and with plain line feeds. `guessed` hears of a guess."""
    encoding = encoding or _wide_encoding(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(f"it cannot be read as {encoding} ({error})") from None
    if not data.isascii():
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            data.decode()
        except UnicodeDecodeError:
            encoding = _legacy_encoding(data)
            data = data.decode(encoding).encode()
            if guessed is not None:
                guessed(encoding)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a\0")  # DOS ends a file with Ctrl-Z
