"""Tables of load profiles: a row per scenario."""

import re

import numpy as np

from gridlane._arguments import listed
from gridlane._types import Floats
from gridlane.errors import InputError
from gridlane.io.tables import Table, TableSource, read_table
from gridlane.network import Network

_LABELS = ("time", "timestamp", "date", "datetime", "hour", "step", "row", "scenario", "name", "index")
_LOAD_SCALE, _GEN_SCALE = ("load_scale", "scale", "load_factor"), ("gen_scale", "generation_scale")
_BUS = re.compile(r"(?:load)?(p|q)?(?:mw|mvar)?(?:bus)?(\d+)(p|q)?(mw|mvar|kw|kvar)?")
_GENERATOR = re.compile(r"gen(?:erator)?(?:p)?(?:mw)?(\d+)(?:p)?(mw|kw)?")
_HELP = "name columns load_scale, gen_scale, p_BUS (or just BUS) in MW, q_BUS in MVAr, or gen_ROW in MW"


def _meaning(heading: str) -> tuple[str, int, float] | None:
    """The quantity, the element, and the factor to MW or MVAr."""
    key = re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", re.sub(r"^(\d+)[.,]0$", r"\1", heading.casefold()))
    if match := _GENERATOR.fullmatch(key):
        return "gen", int(match[1]), 1e-3 if match[2] == "kw" else 1
    if match := _BUS.fullmatch(key):
        reactive = "q" in (match[1], match[3]) or "var" in key
        return "q" if reactive else "p", int(match[2]), 1e-3 if match[4] in ("kw", "kvar") else 1
    return None


def _columns(table: Table, known: set[str | None]) -> dict[str, dict[int, tuple[str, float]]]:
    found: dict[str, dict[int, tuple[str, float]]] = {"p": {}, "q": {}, "gen": {}}
    for position, heading in enumerate(table.columns):
        if heading in known or (position == 0 and heading == "column 1" and len(table.columns) > 1):
            continue
        if (meaning := _meaning(heading)) is None:
            if not table.is_numeric(heading):
                continue  # remarks
            raise InputError(f"{table.source}: column {heading!r} is not understood; {_HELP}")
        quantity, element, factor = meaning
        if element in found[quantity]:
            raise InputError(
                f"{table.source}: columns {found[quantity][element][0]!r} and {heading!r} give the same value"
            )
        found[quantity][element] = heading, factor
    return found


def read_profiles(source: TableSource, net: Network) -> dict[str, Floats]:
    """The arguments of `power_flow_batch`. A bus that is given MW alone keeps its power factor."""
    table = read_table(source, expect=(*_LABELS, *_LOAD_SCALE, *_GEN_SCALE))
    scales = {table.find(*_LOAD_SCALE), table.find(*_GEN_SCALE)} - {None}
    columns = _columns(table, scales | {table.find(label) for label in _LABELS})
    if not scales and not any(columns.values()):
        raise InputError(f"{table.source} gives no load or generation; {_HELP}")
    if unknown := [row for row in columns["gen"] if row >= len(net.gen)]:
        raise InputError(f"{table.source}: there is no generator {listed(unknown)}; rows count from 0")

    def scaled(names: tuple[str, ...], values: Floats) -> Floats:
        return np.outer(table.numbers(*names) if table.find(*names) else np.ones(len(table)), values)

    def given(quantity: str) -> Floats:
        entries = columns[quantity].values()
        return table.matrix([heading for heading, _ in entries]) * [factor for _, factor in entries]

    try:
        p_rows, q_rows = net.bus_rows(columns["p"]), net.bus_rows(columns["q"])
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    p, q, gen = (
        scaled(_LOAD_SCALE, net.load_p_mw),
        scaled(_LOAD_SCALE, net.load_q_mvar),
        scaled(_GEN_SCALE, net.gen_p_mw),
    )
    p[:, p_rows] = given("p")
    loaded = p_rows[net.load_p_mw[p_rows] != 0]
    q[:, loaded] = p[:, loaded] * net.load_q_mvar[loaded] / net.load_p_mw[loaded]
    q[:, q_rows] = given("q")
    gen[:, list(columns["gen"])] = given("gen")
    return {"load_p_mw": p, "load_q_mvar": q, "gen_p_mw": gen}
