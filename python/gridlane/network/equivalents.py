"""Standard tables from which MATPOWER finds a network's voltages, and the way back from them.

MATPOWER ignores gridlane's further fields. So a case holds, in its standard tables, values with the same
effect, and lists in `own_values` what each stands for: [table, row, column, written, own], counted from 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._base.arguments import floats
from gridlane._base.errors import InputError, warn
from gridlane._base.status import Status
from gridlane._base.types import Floats
from gridlane.network import columns as col
from gridlane.network.data import NetworkData
from gridlane.network.validation import matrix, standard_table

OWN_VALUES, BUS_ZERO = "own_values", "bus_zero"
_FORMER_SHUNTS = "branch_shunts_in_bus"  # of version 0.1: per bus, what was added to GS and BS
KEYS = OWN_VALUES, BUS_ZERO, _FORMER_SHUNTS

_TABLES = "bus", "gen", "branch"
_BUS_COLUMNS = {
    "bus": [col.BUS_I],
    "gen": [col.GEN_BUS],
    "branch": [col.F_BUS, col.T_BUS],
    "dcline": [col.DC_F_BUS, col.DC_T_BUS],
}
_SWITCH_PU = 1e-6  # the rounding of a larger admittance would exceed MATPOWER's tolerance
_LARGE_SHIFT_DEG = 20
_TOLERANCE_PU, _MOST_ITERATIONS = 1e-9, 60
_NO_CHANGE = 1e-10


def equivalent_tables(net: NetworkData) -> dict[str, Floats]:
    """`bus`, `gen` and `branch`; and `own_values` if they differ from the network's."""
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    if net.branch_shunts is not None:
        shunts = net.branch_shunts * net.branch_in_service[:, None] * net.base_mva
        np.add.at(bus[:, col.GS : col.BS + 1], net.from_bus_rows, shunts[:, [col.G_FROM, col.B_FROM]])
        np.add.at(bus[:, col.GS : col.BS + 1], net.to_bus_rows, shunts[:, [col.G_TO, col.B_TO]])
    largest_tie = 0 if net.tie_reactances is None else net.tie_reactances
    branch[(branch[:, col.BR_R] == 0) & (abs(branch[:, col.BR_X]) <= largest_tie), col.BR_X] = _SWITCH_PU
    if _needs_solution(net):
        _store_solution(net, bus, gen)
    tables, changes = dict(zip(_TABLES, (bus, gen, branch), strict=True)), []
    for number, (name, written) in enumerate(tables.items(), 1):
        own = getattr(net, name)
        rows, columns = np.nonzero((written != own) & ~np.isnan(own))
        places = np.full(len(rows), number), rows + 1, columns + 1
        changes.append(np.column_stack([*places, written[rows, columns], own[rows, columns]]))
    return tables | ({OWN_VALUES: np.vstack(changes)} if any(map(len, changes)) else {})


def _needs_solution(net: NetworkData) -> bool:
    """Whether it has a model that MATPOWER can only stand in for at one operating point."""
    if any(field is not None for field in (net.load_shares, net.reactive_shares, net.slack_weights)):
        return True
    running, types = net.gen_in_service, net.bus[net.gen_bus_rows, col.BUS_TYPE]
    if net.regulation is not None:
        held = net.regulation[running, col.REGULATED_BUS]
        if ((held != 0) & (held != net.gen[running, col.GEN_BUS])).any():
            return True
    if (
        net.gen_roles is not None
        and (running & (net.gen_roles == col.FIXED_INJECTION) & (types != col.PQ)).any()
    ):
        return True
    # pandapower stores a flat start, from which Newton's method fails across a vector group's shift.
    return net.source_tool == "pandapower" and bool((abs(net.branch[:, col.SHIFT]) > _LARGE_SHIFT_DEG).any())


def _store_solution(net: NetworkData, bus: Floats, gen: Floats) -> None:
    """Each load takes, and each unit gives and holds, what it does in the power flow with devices locked."""
    limits = (
        (False, True, "all").index(net.default_q_limits),
        net.default_p_limits and net.slack_weights is not None,
    )
    ended = _core.power_flow(net._engine, 0, None, (_TOLERANCE_PU, _MOST_ITERATIONS, *limits, *[False] * 3))
    if ended.status > Status.SOLVED_TO_ROUNDING:
        warn(f"{net.name} has no power-flow solution, so MATPOWER gets its set-points and loads as stored")
        return
    point = _core.OperatingPoint(net._engine, ended.voltage, ended.controls)
    live = net._engine.islands() >= 0
    running = net.gen_in_service & live[net.gen_bus_rows]
    loads, outputs = point.loads() * net.base_mva, point.generator_outputs() * net.base_mva
    types = bus[:, col.BUS_TYPE].copy()
    types[~live], types[net._engine.references()] = col.ISOLATED, col.REF
    for table, column, rows, solved in (
        (bus, col.BUS_TYPE, True, types),
        (bus, col.PD, live, loads.real),
        (bus, col.QD, live, loads.imag),
        (bus, col.VM, live, abs(ended.voltage)),
        (bus, col.VA, live, np.angle(ended.voltage, deg=True)),
        (gen, col.PG, running, outputs.real),
        (gen, col.QG, running, outputs.imag),
        (gen, col.VG, running, abs(ended.voltage)[net.gen_bus_rows]),
    ):
        moved = rows & (abs(solved - table[:, column]) > _NO_CHANGE)
        table[moved, column] = solved[moved]


def without_bus_zero(case: dict[str, Any]) -> dict[str, Any]:
    """MATPOWER needs positive bus numbers, so bus 0 gets the next free one, which `bus_zero` records."""
    numbers = case["bus"][:, col.BUS_I]
    return case if numbers.all() else _renumbered(case, 0, numbers.max() + 1) | {BUS_ZERO: numbers.max() + 1}


def _renumbered(case: Mapping[str, Any], old: float, new: float) -> dict[str, Any]:
    tables = {}
    for name, columns in _BUS_COLUMNS.items():
        if np.size(case.get(name, ())) and (table := matrix(name, case[name])).shape[1] > columns[-1]:
            tables[name] = table.copy()
            tables[name][:, columns] = np.where(table[:, columns] == old, new, table[:, columns])
    return {**case, **tables}


def with_own_values(case: Mapping[str, Any]) -> Mapping[str, Any]:
    """The case with the network's own values back. A value that was edited since keeps that change."""
    if BUS_ZERO in case:
        case = _renumbered(case, floats(BUS_ZERO, case[BUS_ZERO]).max(initial=0), 0)
    if _FORMER_SHUNTS not in case and not np.size(case.get(OWN_VALUES, ())):
        return case
    tables = {name: standard_table(name, case[name]).copy() for name in _TABLES}
    if _FORMER_SHUNTS in case:
        added = matrix(_FORMER_SHUNTS, case[_FORMER_SHUNTS])
        if added.shape != (len(tables["bus"]), 2):
            raise InputError(f"{_FORMER_SHUNTS} must have two columns, and one row for each bus")
        with np.errstate(all="ignore"):
            tables["bus"][:, col.GS : col.BS + 1] -= added
    changes = matrix(OWN_VALUES, case.get(OWN_VALUES, np.empty((0, 5))))
    for number, (name, table) in enumerate(tables.items(), 1):
        _restore(name, table, changes[changes[:, 0] == number])
    return {**case, **tables}


def _restore(name: str, table: Floats, changes: Floats) -> None:
    places = changes[:, 1:3]
    if changes.shape[1] != 5 or not ((places >= 1) & (places <= table.shape)).all():
        raise InputError(f"{OWN_VALUES} does not fit the {name} table, which was edited; remove the field")
    (rows, columns), (written, own) = places.T.astype(int) - 1, changes[:, 3:].T
    found = table[rows, columns]
    with np.errstate(all="ignore"):
        is_shunt = (name == "bus") & np.isin(columns, (col.GS, col.BS))
        is_load = (name == "bus") & np.isin(columns, (col.PD, col.QD)) & (written != 0)
        edited = np.select([is_shunt, is_load], [found - written + own, found / written * own], found)
    # MATPOWER's `savecase` keeps nine digits.
    table[rows, columns] = np.where(np.isclose(found, written, rtol=1e-8, atol=0), own, edited)
