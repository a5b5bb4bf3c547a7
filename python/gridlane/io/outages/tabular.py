"""Outage lists as plain tables: a row per element, and one outage of the rows that share a name."""

import re

from gridlane._base.errors import InputError
from gridlane.io.psse.contingencies import Contingency, Statement
from gridlane.io.tables import Table, TableSource, read_table
from gridlane.network.identifiers import plain

_HEADINGS = {
    "name": ("outage", "contingency", "outage_name", "contingency_name", "name", "label"),
    "kind": ("kind", "type", "element_type"),
    "from": ("from_bus", "from", "f_bus", "bus_from", "ibus", "bus_i", "from_bus_number", "from_number"),
    "to": ("to_bus", "to", "t_bus", "bus_to", "jbus", "bus_j", "to_bus_number", "to_number"),
    "third": ("third_bus", "tertiary_bus", "kbus", "bus_k"),
    "circuit": ("circuit", "ckt", "circuit_id"),
    "bus": ("bus", "bus_number", "gen_bus", "generator_bus"),
    "unit": ("unit", "unit_id", "machine", "machine_id", "gen_id"),
    "id": ("id", "identifier"),
    "branch": ("branch", "branches", "branch_name", "line"),
    "generator": ("generator", "generators", "gen", "gen_name", "generator_name"),
}
_KINDS = {
    **dict.fromkeys(["branch", "line", "transformer", "trafo"], "branch"),
    **dict.fromkeys(["unit", "generator", "gen", "machine"], "unit"),
    **{"load": "load", "shunt": "shunt", "fixed shunt": "shunt", "bus": "bus"},
    **dict.fromkeys(["switched shunt", "swshunt"], "switched shunt"),
}


def _by_name_or_row(place: str, element: str, text: str) -> Statement:
    kind = f"{element} row" if re.fullmatch("[0-9]{1,18}", text) else f"named {element}"
    return Statement(place, f"{element} {text}", kind, (), text)


def _statements(table: Table, row: int, cells: dict[str, str], headings: dict[str, str]) -> list[Statement]:
    place = table.place(row).removeprefix(f"{table.source}: ")
    kind = _KINDS.get(" ".join(cells["kind"].lower().replace("_", " ").split()), "")
    if cells["kind"] and not kind:
        raise table.error(row, headings["kind"], f"must be one of {', '.join(_KINDS)}")
    ends = tuple(filter(None, (cells["from"], cells["to"], cells["third"])))
    circuit, unit = cells["circuit"] or cells["id"], cells["unit"] or cells["id"]
    if not cells["bus"] and kind not in ("", "branch"):  # one pair of columns may serve every kind
        cells["bus"], unit, ends = cells["from"], unit or circuit, ()

    found = []
    if cells["branch"] and not (ends and circuit):
        found.append(_by_name_or_row(place, "branch", cells["branch"]))
    elif len(ends) == 1:
        raise table.error(
            row, headings["to" if cells["from"] else "from"], "must name the branch's other bus"
        )
    elif ends:
        text = "branch " + "-".join(ends) + f":{circuit}" * bool(circuit)
        found.append(Statement(place, text, "branch" if circuit else "sole branch", ends, circuit or None))
    if cells["generator"] and not (cells["bus"] and unit):
        found.append(_by_name_or_row(place, "generator", cells["generator"]))
    elif cells["bus"]:
        of_units = unit or "unit" in headings or "gen" in headings.get("bus", "").lower()
        kind = kind if kind not in ("", "branch") else "unit" if of_units else "bus"
        text = f"{kind} {cells['bus']}" + f":{unit}" * bool(unit)
        found.append(Statement(place, text, kind, (cells["bus"],), unit or None))
    return found or [Statement(place, cells["name"], "nothing")]


def read_outage_table(source: TableSource) -> tuple[str, list[Contingency]]:
    """What messages call the table, and its outages."""
    table = read_table(source, expect=[name for names in _HEADINGS.values() for name in names])
    headings = {key: heading for key, names in _HEADINGS.items() if (heading := table.find(*names))}
    if not (headings.keys() >= {"from", "to"} or headings.keys() & {"branch", "generator", "bus"}):
        raise InputError(
            f"{table.source}: a table of outages needs the columns from_bus and to_bus, or bus, branch or "
            f"generator; it has {', '.join(table.columns)}"
        )
    if ("from" in headings) != ("to" in headings):
        table.column(*_HEADINGS["to" if "from" in headings else "from"])
    columns = {key: table.text(heading, missing=True) for key, heading in headings.items()}
    outages: dict[str | int, Contingency] = {}
    for row, texts in enumerate(zip(*columns.values(), strict=True)):
        cells = dict.fromkeys(_HEADINGS, "") | dict(zip(columns, texts, strict=True))
        cells["third"] = cells["third"].strip("0") and cells["third"]
        outage = outages.setdefault(plain(cells["name"]) or row, Contingency(cells["name"], []))
        outage.statements.extend(_statements(table, row, cells, headings))
    return table.source, list(outages.values())
