"""Tables of load profiles: a row per scenario."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._arguments import listed
from gridlane._memory import require_memory
from gridlane._summaries import statistic_named
from gridlane._types import Floats
from gridlane.errors import InputError, warn
from gridlane.io.tables import Table, TableSource, parse_heading, read_table
from gridlane.io.tables.units import unit_named
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ("time", "timestamp", "date", "datetime", "hour", "step", "row", "scenario", "name", "index")
_MORE_LABELS = ("t", "minute", "day", "week", "month", "year", "period", "interval", "case", "id", "timestep")
_LOAD_SCALE, _GEN_SCALE = ("load_scale", "scale", "load_factor"), ("gen_scale", "generation_scale")
_ACTIVE, _REACTIVE = {"p", "pd", "pg", "active"}, {"q", "qd", "reactive"}
_GENERATION = {"gen", "generator", "generation", "pg"}
_WORDS = _ACTIVE | _REACTIVE | _GENERATION | {"load", "demand", "power", "bus", "node", "at", "no", "nr"}
_UNITS = {"p": "MW", "q": "MVAr", "gen": "MW"}
_LEAST_PERCENTAGE = 10
_HELP = "name columns load_scale, gen_scale, p_BUS (or just BUS) in MW, q_BUS in MVAr, or gen_ROW in MW"


class Profiles(NamedTuple):
    inputs: dict[str, Floats]
    """The arguments of `power_flow_batch`."""
    labels: pd.Index | None
    """The times or names of the rows, as they were written."""


def _meaning(table: Table, text: str, net: Network) -> tuple[str, int] | None:
    """The quantity, and the bus number or generator row."""
    heading = parse_heading(text)
    words = set(heading.words)
    if heading.element is None or heading.aside or not words <= _WORDS:
        return None
    if not words & _GENERATION:
        unit = table.unit(text)
        in_mvar = unit is not None and unit.dimension == "reactive power" and not words & _ACTIVE
        return "q" if words & _REACTIVE or in_mvar else "p", heading.element
    if words & _REACTIVE or words & {"load", "demand"}:
        return None
    if heading.element_kind != "bus":
        return "gen", heading.element
    rows = np.flatnonzero(net.bus_ids[net.gen_bus_rows] == heading.element)
    if len(rows) != 1:
        raise InputError(
            f"{table.source}: column {text!r}: bus {heading.element} has {len(rows)} generators; "
            "name one by its row, as in gen_0"
        )
    return "gen", int(rows[0])


def _is_label(table: Table, text: str) -> bool:
    heading = parse_heading(text)
    if heading.unit is not None:
        return heading.unit.dimension == "time"
    first = text == table.columns[0] and (text == "column 1" or heading.words == ("unnamed",))
    return (first and len(table.columns) > 1) or (
        heading.element is None and heading.name in _LABELS + _MORE_LABELS
    )


def _columns(
    table: Table, scales: set[str | None], net: Network
) -> tuple[dict[str, dict[int, str]], list[str]]:
    """The heading of each quantity at each element, and the headings of the labels."""
    found: dict[str, dict[int, str]] = {quantity: {} for quantity in _UNITS}
    labels = []
    for heading in table.columns:
        if heading in scales:
            continue
        meaning = _meaning(table, heading, net)
        if meaning is not None:
            quantity, element = meaning
            if element in found[quantity]:
                raise InputError(
                    f"{table.source}: columns {found[quantity][element]!r} and {heading!r} "
                    "give the same value"
                )
            found[quantity][element] = heading
        elif _is_label(table, heading) or not table.is_numeric(heading):
            labels.append(heading)
        elif statistic_named(heading)[0] in ("total", "mean") and parse_heading(heading).element is None:
            warn(f"{table.source}: column {heading!r} sums up the others, and is left out")
        else:
            raise InputError(f"{table.source}: column {heading!r} is not understood; {_HELP}")
    return found, labels


def _labels(table: Table, headings: list[str]) -> pd.Index | None:
    import pandas as pd

    columns = {}
    for heading in headings:
        texts = pd.Series(table.as_written(heading))
        whole = texts.str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        columns["scenario" if heading == "column 1" else heading] = texts.astype("int64") if whole else texts
    return pd.DataFrame(columns).set_index(list(columns)).index if columns else None


def _scale(table: Table, names: tuple[str, ...]) -> Floats:
    heading = table.find_quantity(*names)
    if heading is None:
        return np.ones(len(table))
    scale = table.quantity(*names)
    if table.unit(heading) is None and np.median(scale) >= _LEAST_PERCENTAGE:
        warn(
            f"{table.source}: column {heading!r} multiplies by up to {scale.max():g}; "
            f"for per cent, call it '{heading} (%)'"
        )
    return scale


def read_profiles(source: TableSource, net: Network) -> Profiles:
    """A bus that is given MW alone keeps its power factor."""
    table = read_table(source, expect=(*_LABELS, *_LOAD_SCALE, *_GEN_SCALE))
    scales = {table.find_quantity(*_LOAD_SCALE), table.find_quantity(*_GEN_SCALE)} - {None}
    columns, labels = _columns(table, scales, net)
    if not scales and not any(columns.values()):
        raise InputError(f"{table.source} gives no load or generation; {_HELP}")
    if unknown := [row for row in columns["gen"] if row >= len(net.gen)]:
        raise InputError(f"{table.source}: there is no generator {listed(unknown)}; rows count from 0")
    require_memory(
        f"reading {len(table):,} scenarios of {len(net.bus):,} buses from {table.source}",
        8 * len(table) * (2 * len(net.bus) + len(net.gen)),
        "split the table into shorter ones",
    )

    def given(quantity: str) -> Floats:
        return table.matrix(list(columns[quantity].values()), unit=unit_named(_UNITS[quantity]))

    try:
        p_rows, q_rows = net.bus_rows(list(columns["p"])), net.bus_rows(list(columns["q"]))
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    load_scale = _scale(table, _LOAD_SCALE)
    p, q = np.outer(load_scale, net.load_p_mw), np.outer(load_scale, net.load_q_mvar)
    gen = np.outer(_scale(table, _GEN_SCALE), net.gen_p_mw)
    p[:, p_rows] = given("p")
    loaded = p_rows[net.load_p_mw[p_rows] != 0]
    q[:, loaded] = p[:, loaded] * net.load_q_mvar[loaded] / net.load_p_mw[loaded]
    q[:, q_rows] = given("q")
    gen[:, list(columns["gen"])] = given("gen")
    return Profiles({"load_p_mw": p, "load_q_mvar": q, "gen_p_mw": gen}, _labels(table, labels))
