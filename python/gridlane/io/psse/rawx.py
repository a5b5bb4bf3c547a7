"""From the JSON of a RAWX file to the records that a RAW file would hold."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gridlane._base.errors import InputError
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.layouts import FURTHER_LINES, SOLVER_SETTINGS
from gridlane.io.psse.records import Records, unquoted

_TABLES = {
    **{"bus": "bus", "load": "load", "fixshunt": "fixed shunt", "generator": "generator", "acline": "branch"},
    **{"sysswd": "switching device", "transformer": "transformer", "twotermdc": "two-terminal DC"},
    **{"vscdc": "VSC DC", "ntermdc": "multi-terminal DC", "ntermdcconv": "DC converter"},
    **{"ntermdcbus": "DC bus", "ntermdclink": "DC link", "msline": "multi-section line"},
    **{"facts": "FACTS device", "swshunt": "switched shunt", "gne": "GNE status"},
    **{"indmach": "induction machine", "voltagedroop": "voltage droop", "swdratset": "rating set"},
    **{"subnode": "node", "subswd": "switch", "subterm": "terminal", "area": "area"},
    **{"zone": "zone", "owner": "owner", "iatrans": "transfer", "sub": "substation"},
}
# Fields that RAW calls otherwise than by the same name in capitals.
_NAMES = {
    **{"ibus": "I", "jbus": "J", "kbus": "K", "rpu": "R", "xpu": "X", "bpu": "B", "status": "STAT"},
    **dict.fromkeys(["ckt", "loadid", "shntid", "machid", "imid", "mslid", "swdid", "eqid"], "ID"),
    **{"dgenm": "DGENF", "swreg": "SWREM", "fcreg": "REMOT", "vsreg": "REMOT", "node": "NREG"},
    **{"bc": "BCODE", "isub": "OF", "inode": "NI", "jnode": "NJ"},
    **dict.fromkeys(["iarea", "izone", "iowner"], "I"),
    **dict.fromkeys(["arname", "zoname", "owname"], "NAME"),
    **{"nbrdg": "NB", "angmx": "ANMX", "angmn": "ANMN", "tpmx": "TMX", "tpmn": "TMN"},
}
_NAMES_IN = {"DC converter": {"ib": "IP"}, "VSC converter": {"ibus": "IBUS"}}
# One row holds all the lines of a record. These find the fields of each, and their names in it.
_PARTS = {
    "impedances": "(.+)",
    **{f"winding {k}": rf"wdg{k}(rate\d+)|([a-z]+){k}" for k in (1, 2, 3)},
    **{"converter 1": "(.+)r", "converter 2": "(.+)i"},
    **{f"VSC converter {k}": f"(.+){k}" for k in (1, 2)},
}


def _name(kind: str, field: str) -> str:
    if kind in _PARTS:
        found = re.fullmatch(_PARTS[kind], field)
        field = found[found.lastindex or 0] if found else "-"
    names = _NAMES | _NAMES_IN.get(kind.rstrip(" 123"), {})
    return names.get(field, field.upper().replace("_", "-"))


def _text(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}'" if value.strip() else ""
    return "" if value is None else str(value)


def _table(network: dict[str, Any], name: str, kind: str = "") -> Records:
    table = network.get(name) or {"fields": [], "data": []}
    fields, data = (table.get(key) if isinstance(table, dict) else None for key in ("fields", "data"))
    data = [] if data is None else data
    if not (isinstance(fields, list) and isinstance(data, list) and all(isinstance(f, str) for f in fields)):
        raise InputError(f"the table {name!r} must have a list of 'fields' and a list of 'data'")
    rows = [data] if data and not isinstance(data[0], list) else data
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or any(value is not None for value in row[len(fields) :]):
            raise InputError(f"row {number} of {name!r} must be a list of at most {len(fields)} values")
    spelling = [field.strip().lower() for field in fields]
    texts = [tuple(map(_text, row)) for row in rows]
    layout = [_name(kind, field) for field in spelling]
    return Records(name, layout, texts, list(range(1, len(rows) + 1)), spelling)


def _network(text: str) -> dict[str, Any]:
    try:
        whole = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: it is no JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError("it is nested too deeply, or holds a number of thousands of digits") from None
    network = whole.get("network") if isinstance(whole, dict) else None
    if not isinstance(network, dict):
        raise InputError("a RAWX file has its tables under 'network', and this has none")
    return {name.lower(): table for name, table in network.items()}


def _system_lines(network: dict[str, Any]) -> Iterator[str]:
    """The system-wide data as a RAW file has them."""
    for name in ("general", "gauss", "newton", "adjust", "tysl", "solver", "rating"):
        table = _table(network, name)
        for row in table.rows:
            pairs = zip(table.layout, row, strict=False)
            words = (unquoted(text) if key == "METHOD" else f"{key}={text}" for key, text in pairs if text)
            yield ", ".join([name.upper(), *(row if name == "rating" else words)])


def _heading(network: dict[str, Any]) -> RawFile:
    def setting(table: str, name: str, default: float) -> float:
        return float([*_table(network, table).numbers(name, default), default][0])

    settings = {name: setting("caseid", name, 0) for name in ("IC", "XFRRAT", "NXFRAT", "BASFRQ")}
    settings |= {"THRSHZ": setting("general", "THRSHZ", 1e-4)}
    stated = (name for name in SOLVER_SETTINGS if any(_table(network, "solver").fields(name)))
    settings |= {name: setting("solver", name, 0) for name in stated}
    if not 1e-9 < (base_mva := setting("caseid", "SBASE", 100)) < 1e9:
        raise InputError(f"'caseid': sbase is {base_mva:g}, but must be a positive base MVA")
    title = (line for k in (1, 2) for line in _table(network, "caseid").text(f"TITLE{k}"))
    return RawFile(36, base_mva, settings, tuple(title), list(_system_lines(network)))


def _number_dc_networks(raw: RawFile) -> None:
    """RAWX ties converters, DC buses and links to their line by its name."""
    numbers = {
        name: number for number, name in enumerate(map(str.upper, raw["multi-terminal DC"].text("NAME")), 1)
    }
    for kind in ("DC converter", "DC bus", "DC link"):
        owners = [str(numbers.get(name.upper(), math.nan)) for name in raw[kind].text("NAME")]
        raw[kind].put(range(len(owners)), "OF", owners)
        unknown = ~(raw[kind].numbers_or_nan("OF") > 0)
        raw[kind].refuse(unknown, "NAME", "which is not in 'ntermdc'")


def parse_rawx(text: str) -> RawFile:
    network = _network(text)
    raw = _heading(network)
    for name, kind in _TABLES.items():
        if name not in network:
            continue
        whole = raw.records[kind] = _table(network, name, kind)
        for part in FURTHER_LINES.get(kind, ()):
            layout = [_name(part, field) for field in whole.spelling or ()]
            raw.records[part] = replace(whole, layout=layout, rows=list(whole.rows), lines=list(whole.lines))
    _number_dc_networks(raw)
    points = _table(network, "impcor")
    factors = points.numbers("REFACT", 0) + 1j * points.numbers("IMFACT", 0)
    for table, setting, factor in zip(
        points.numbers("ITABLE"), points.numbers("TAP", 0), factors, strict=True
    ):
        if factor:
            raw.corrections.setdefault(table, []).append((setting, factor))
    return raw
