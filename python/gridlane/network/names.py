"""What messages and tables call a bus, a branch or a generator."""

import numpy as np

from gridlane.network.model import Network


def branch_label(net: Network, row: int | np.intp) -> str:
    """Its name, or else those of its buses, as most lines of a RAW file have none."""
    if net.branch_names[row]:
        return net.branch_names[row]
    ends = net.bus_names[net.from_bus_rows[row]], net.bus_names[net.to_bus_rows[row]]
    return " - ".join(ends) if all(ends) else ""


def _named(text: str, name: str) -> str:
    return f"{text} {' '.join(name.split())!r}" if name.strip() else text


def bus_name(net: Network, row: int | np.intp) -> str:
    """With the file's name for it, if it has one: bus 3 'Cedar'."""
    return _named(f"bus {net.bus_ids[row]}", net.bus_names[row])


def branch_name(net: Network, row: int | np.intp) -> str:
    ends = net.bus_ids[net.from_bus_rows[row]], net.bus_ids[net.to_bus_rows[row]]
    if not (circuit := net.circuit_ids[row]):
        return _named(f"branch {row} ({ends[0]}-{ends[1]})", net.branch_names[row])
    return _named(f"branch {row} ({ends[0]}-{ends[1]} ckt {circuit})", branch_label(net, row))


def generator_name(net: Network, row: int | np.intp) -> str:
    bus, name = net.gen_bus_rows[row], net.gen_names[row]
    if not (unit := net.unit_ids[row]):
        return _named(f"generator {row} (bus {net.bus_ids[bus]})", name)
    name = name or net.bus_names[bus]
    return _named(f"generator {row} (bus {net.bus_ids[bus]} unit {unit})", name)
