"""From the records of any version, and of RAWX, to the layouts of version 33 or 35."""

import numpy as np

from gridlane._base.unmodelled import unmodelled
from gridlane.io.psse.buses import load_parts, load_records
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.layouts import DEFAULTS, LISTS, layout
from gridlane.io.psse.records import Records, number, unquoted
from gridlane.io.psse.writing.draft import Draft, as_texts
from gridlane.io.psse.writing.text import KINDS

# Fields that a version lacks, and whose values go into other fields or records.
_MOVED = {"PL", "QL", "GL", "BL", "RATIO", "ANGLE", "RSETNAM", "BP", "ZCOD", *(f"S{k}" for k in range(1, 9))}
_ONLY_IN_36 = "voltage droop", "load type", "interface"


def _in_layout(records: Records, kind: str, version: int) -> Records:
    names = layout(kind, version)
    defaults = DEFAULTS | ({"MET": "'I'"} if kind == "two-terminal DC" else {})
    columns = ([text or defaults.get(name, "") for text in records.fields(name)] for name in names)
    return Records(records.section, names, list(zip(*columns, strict=True)), records.lines)


def _dropped_fields(records: Records, kind: str, source: int, version: int) -> list[str]:
    def is_default(name: str, text: str) -> bool:
        return not unquoted(text) or number(text) == number(DEFAULTS.get(name, "0"))

    absent = (name for name in layout(kind, source) if name not in {*layout(kind, version), *_MOVED})
    return [name for name in absent if not all(is_default(name, text) for text in set(records.fields(name)))]


def _set(records: Records, rows: np.ndarray, name: str, values: np.ndarray) -> None:
    if len(rows):
        records.put(rows.tolist(), name, as_texts(values[rows]))


def _from_before_31(raw: RawFile) -> None:
    """Shunts, and in version 23 loads, leave the bus records. A minus sign marked the metered end."""
    buses, branches = raw["bus"], raw["branch"]
    raw.records["load"] = load_records(raw)
    raw.records["fixed shunt"] = buses.where((buses.numbers("GL", 0) != 0) | (buses.numbers("BL", 0) != 0))
    for records, name in ((buses, "IDE"), (branches, "J")):
        values = records.numbers(name, 1)
        _set(records, rows := np.flatnonzero(values < 0), name, abs(values))
    _set(branches, rows, "MET", np.full(len(branches), 2.0))


def _number_substations(raw: RawFile) -> None:
    """RAWX ties nodes, switches and terminals to a substation by its number; RAW does so by their place."""
    stations = raw.records["substation"] = _in_layout(raw["substation"], "substation", 35)
    for unlisted in np.setdiff1d(raw["node"].numbers("OF"), stations.numbers("OF")):
        stations.add([f"{unlisted:.0f}", "''"], 0)
    places = {station: place for place, station in enumerate(stations.numbers("OF").tolist(), 1)}
    for kind in LISTS["substation"]:
        owners = [str(places.get(station, 0)) for station in raw[kind].numbers("OF").tolist()]
        raw[kind].put(range(len(owners)), "OF", owners)


def _fold_for_33(raw: RawFile) -> None:
    """Version 33 has no distributed generation in a load, and no status of a shunt's blocks."""
    loads, shunts = raw["load"], raw["switched shunt"]
    generating, power = np.flatnonzero(loads.numbers("DGENF", 0)), load_parts(loads)[0]
    _set(loads, generating, "PL", power[0])
    _set(loads, generating, "QL", power[1])
    status, counts, sizes = ([shunts.fields(f"{letter}{k}") for k in range(1, 9)] for letter in "SNB")
    for row in range(len(shunts)):
        if len(used := [k for k in range(8) if number(status[k][row]) != 0]) == 8:
            continue
        for letter, columns in (("N", counts), ("B", sizes)):
            for k in range(8):
                shunts.put([row], f"{letter}{k + 1}", [columns[used[k]][row] if k < len(used) else ""])
    for table, points in raw.corrections.items():
        if len(points) > 11 or any(factor.imag for _, factor in points):
            what = f"RAW 33 cannot hold correction table {table:g}, which is complex or has over 11 points"
            unmodelled("tables", what, "the real parts of its first 11 points are written")
            raw.corrections[table] = [(setting, complex(factor.real)) for setting, factor in points[:11]]


def convert(draft: Draft) -> None:
    raw, version = draft.raw, draft.version
    if "GL" in raw["bus"].layout:
        _from_before_31(raw)
    if raw["node"] and raw["node"].spelling is not None:
        _number_substations(raw)
    if version == 33 < raw.version:
        _fold_for_33(raw)
    draft.lost += [f"{kind} records" for kind in _ONLY_IN_36 if raw[kind]]
    draft.lost += ["GNE records"] * bool(raw["GNE status"] and not raw["GNE line"])
    for kind in KINDS:
        if (records := raw[kind]).layout != layout(kind, version) or records.spelling is not None:
            if dropped := _dropped_fields(records, kind, raw.version, version):
                draft.lost.append(f"{', '.join(dropped)} in {records.section} records")
            raw.records[kind] = _in_layout(records, kind, version) if layout(kind, version) else records
    if version == 33 and raw["switching device"]:
        draft.lost.append("the types of switching devices, which become branches")
        for fields in _in_layout(raw["switching device"], "branch", version).rows:
            raw["branch"].add(fields, 0)
        draft.keep("switching device", np.zeros(len(raw["switching device"]), bool))
    raw.version, raw.base_mva = version, draft.net.base_mva
