"""Equipment as engineers know it: by its buses, without the row, which means nothing in another network."""

from collections.abc import Iterable

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Ints
from gridlane.network.identifiers import Directory
from gridlane.network.model import Network
from gridlane.network.names import branch_label, bus_name


def real_buses(net: Network) -> Bools:
    """Not a transformer's star point or the open end of a line, which only the model has."""
    return np.ones(len(net.bus), np.bool_) if net.auxiliary_buses is None else net.auxiliary_buses == 0


def directory_of(net: Network) -> Directory:
    """It finds buses, circuits and units by the file's own numbers and names."""
    return net._directory


def changed_bus(net: Network, bus: int, of_generation: bool) -> int:
    """The bus at which a statement changes load or generation; of a split one, the part that has it."""
    engine, parts = net._engine, net._directory.bus_rows(bus)
    if of_generation:
        machines = net.gen_bus_rows[engine.running_units() & (net.gen_dc_lines == 0)]
        parts = [row for row in parts if row in machines]
    else:
        parts = [row for row, island in zip(parts, engine.islands()[parts], strict=True) if island >= 0]
        parts = [row for row in parts if net.load_p_mw[row]] or parts[:1]
    if len(parts) != 1:
        lack = "has no running generator" if of_generation else "has no supply"
        raise InputError(f"bus {bus} {'is split by open switches' if parts else lack}")
    if of_generation and net.slack_weights is None and parts[0] in engine.references():
        raise InputError(f"bus {bus} is the slack, whose generation the solution decides")
    return int(net.bus_ids[parts[0]])


def element_label(net: Network, element: str, row: int) -> str:
    """Of a "bus", a "branch" or a "generator": 'branch 101-102 ckt 1', 'unit G1 at bus 7'."""
    if element == "bus":
        return bus_name(net, row)
    if element == "generator":
        bus, unit = net.gen_bus_rows[row], net.unit_ids[row]
        if not unit and len(there := np.flatnonzero(net.gen_bus_rows == bus)) > 1:
            unit = str(there.searchsorted(row) + 1)
        text = f"{f'unit {unit}' if unit else 'generator'} at bus {net.bus_ids[bus]}"
        return _with_name(text, net.gen_names[row] or net.bus_names[bus])
    if len(windings := _windings(net, row)):
        own_bus = _winding_buses(net, windings)[windings == row][0]
        return f"winding {own_bus} of {_transformer(net, windings)}"
    text = f"branch {net.bus_ids[net.from_bus_rows[row]]}-{net.bus_ids[net.to_bus_rows[row]]}"
    return _with_name(text + _circuit(net, row), branch_label(net, row))


def branch_labels(net: Network, rows: Iterable[int]) -> list[str]:
    """A transformer whose three windings are all among them is named once."""
    rows = list(rows)
    return list(
        dict.fromkeys(
            _transformer(net, windings)
            if len(windings := _windings(net, row)) and set(windings.tolist()) <= set(rows)
            else element_label(net, "branch", row)
            for row in rows
        )
    )


def _windings(net: Network, row: int) -> Ints:
    """The three rows of this branch's transformer, or none."""
    return net.three_winding_rows[(net.three_winding_rows == row).any(axis=1)].ravel()[:3]


def _winding_buses(net: Network, windings: Ints) -> Ints:
    first, last = net.from_bus_rows[windings], net.to_bus_rows[windings]
    return net.bus_ids[np.where(np.asarray(net.auxiliary_buses)[first] != 0, last, first)]


def _transformer(net: Network, windings: Ints) -> str:
    text = f"transformer {'-'.join(map(str, _winding_buses(net, windings)))}{_circuit(net, windings[0])}"
    return _with_name(text, net.branch_names[windings[0]].removesuffix(" (hv)"))


def _circuit(net: Network, row: int) -> str:
    """In a case without identifiers, parallel branches count from 1."""
    if circuit := net.circuit_ids[row]:
        return f" ckt {circuit}"
    directory = net._directory
    parallel = directory.circuit(
        directory.bus_numbers[[net.from_bus_rows[row], net.to_bus_rows[row]]].tolist(), None
    )
    return "".join(f" ckt {one.identifier}" for one in parallel if one.rows == (row,) and len(parallel) > 1)


def _with_name(text: str, name: str) -> str:
    return f"{text} {' '.join(name.split())!r}" if name.strip() else text
