"""XIIDM, UCTE and CGMES files, which pypowsybl parses."""

import logging
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from io import BytesIO
from pathlib import PurePosixPath
from typing import Any

from gridlane._base.errors import InputError
from gridlane.io import limits
from gridlane.io.text import as_utf8
from gridlane.network import Network

_MOST_MEMBERS = 10_000
_UUID = re.compile(r"(?i)_?[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")
_NAMED = (
    "lines tie_lines boundary_lines 2_windings_transformers 3_windings_transformers generators batteries "
    "static_var_compensators vsc_converter_stations lcc_converter_stations"
)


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


def _with_names(net: Network, network: Any) -> Network:
    """A UUID, as CGMES has for identifiers, gives way to the name of its element, if that is unique."""
    buses, levels = network.get_buses(), network.get_voltage_levels()
    station = buses.voltage_level_id.map(levels.substation_id).map(network.get_substations().name.to_dict())
    names = (station.astype("string").fillna("") + " " + buses.name).to_dict()
    for table in _NAMED.split():
        names |= getattr(network, f"get_{table}")().name.to_dict()
    names = {key: name.strip() for key, name in names.items() if _UUID.match(key) and name.strip()}

    def renamed(identifiers: tuple[str, ...]) -> list[str]:
        parts = [text.partition(" ") for text in identifiers]  # an added bus is "<identifier> open end 1"
        uses = Counter(names.get(key, key) for key in {key for key, _, _ in parts})
        known = {key: name for key, name in names.items() if uses[name] == 1}
        return [known.get(key, key) + blank + rest for key, blank, rest in parts]

    fields: dict[str, Any] = {
        key: renamed(getattr(net, key)) for key in ("bus_names", "branch_names", "gen_names")
    }
    return net.replace(**fields)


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
    return _with_names(Network.from_pypowsybl(network), network).replace(name=name)
