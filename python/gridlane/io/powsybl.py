"""XIIDM, UCTE and CGMES files, which pypowsybl parses."""

import logging
import zipfile
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import PurePosixPath

from gridlane._base.errors import InputError
from gridlane.io import limits
from gridlane.io.text import as_utf8
from gridlane.network import Network

_MOST_MEMBERS = 10_000


class _Unpacker:
    """Holds an archive, and the archives in it together, to the limits of one file."""

    def __init__(self) -> None:
        self._bytes, self._members = limits.FILE_BYTES, _MOST_MEMBERS

    def members(self, data: bytes, *, nested: bool = False) -> Iterator[tuple[str, bytes]]:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            self._bytes -= sum(member.file_size for member in archive.infolist())
            self._members -= len(archive.infolist())
            if self._bytes < 0:
                raise InputError(f"unpacked, it is larger than the limit of {limits.FILE_BYTES:,} bytes")
            if self._members < 0:
                raise InputError(f"it holds more than the limit of {_MOST_MEMBERS:,} files")
            for member in archive.infolist():
                path = PurePosixPath(member.filename)
                if member.is_dir() or path.name.startswith("."):  # macOS adds a hidden twin of each file
                    continue
                with archive.open(member) as file:
                    contents = file.read(member.file_size)
                if path.suffix.lower() == ".zip" and not nested:  # CGMES often has an archive per profile
                    yield from self.members(contents, nested=True)
                else:
                    yield path.stem + path.suffix.lower(), contents


def _archive(data: bytes, suffix: str) -> BytesIO:
    """The files side by side in one archive that is not compressed, so that its size is known."""
    flat = BytesIO()
    files = (
        _Unpacker().members(data)
        if suffix == ".zip"
        else [(f"network{suffix}", as_utf8(data) if suffix == ".uct" else data)]
    )
    try:
        with zipfile.ZipFile(flat, "w") as archive:
            for name, contents in files:
                if name in archive.NameToInfo and archive.read(name) != contents:
                    raise InputError(f"it holds two different files called {name}")
                if name not in archive.NameToInfo:
                    archive.writestr(name, contents)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError) as error:
        raise InputError(f"it is no zip archive that can be read ({error})") from None
    return flat


def read_powsybl(data: bytes, name: str, suffix: str) -> Network:
    archive = _archive(data, suffix)
    log = logging.getLogger("powsybl")
    was_disabled, log.disabled = log.disabled, True  # its import reports that its own OPF is not installed
    try:
        import pypowsybl
    except ImportError:
        raise InputError(
            f"a {suffix} file needs pypowsybl: in gridlane's folder, pip install '.[powsybl]'"
        ) from None
    finally:
        log.disabled = was_disabled
    try:
        network = pypowsybl.network.load_from_binary_buffer(archive)  # type: ignore[attr-defined, unused-ignore]
    except pypowsybl.PyPowsyblError as error:
        raise InputError(f"pypowsybl cannot read it: {error}") from None
    return Network.from_pypowsybl(network).replace(name=name)
