"""From a file to its text, whatever the encoding and the line ends."""

import stat
from pathlib import Path

from gridlane._base.errors import InputError
from gridlane._base.types import FilePath
from gridlane.io import limits
from gridlane.io.guard import note_input


def read_bytes(path: FilePath) -> bytes:
    """Every reader opens its files here, so that no output of a command replaces one."""
    note_input(path)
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


def as_utf8(data: bytes) -> bytes:
    """The text in UTF-8, with no byte-order mark and with plain line feeds."""
    import chardet

    data = data.rstrip(b"\x1a")  # DOS ends a file with Ctrl-Z
    found = chardet.detect(data, max_bytes=len(data) + 1, encoding_era=chardet.EncodingEra.MODERN_WEB)
    if found["encoding"] is None:
        raise InputError("it is not text")
    data = data.decode(found["encoding"], errors="replace").encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data
