"""Edits that must keep several tables in step."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._arguments import floats
from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import columns as col

if TYPE_CHECKING:
    from gridlane.network.model import Network

OutputAndLimits = tuple[Any, Any, Any]


def _per_generator(name: str, value: Any, count: int) -> Floats:
    array = floats(name, value)
    if array.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} must be one number or {count}, one per bus, not of shape {array.shape}")
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    return np.broadcast_to(array, count)


def _output_and_limits(letter: str, unit: str, given: OutputAndLimits, bus_ids: Ints) -> list[Floats]:
    names = f"{letter}_{unit}", f"{letter}_min_{unit}", f"{letter}_max_{unit}"
    output, low, high = (
        _per_generator(name, default if value is None else value, len(bus_ids))
        for name, value, default in zip(names, given, (0, -np.inf, np.inf), strict=True)
    )
    if (low > high).any():
        raise InputError(
            f"the new generator at bus {bus_ids[(low > high).argmax()]}: {names[1]} exceeds {names[2]}"
        )
    output = output.clip(low, high)
    return [output, output if given[1] is None else low, output if given[2] is None else high]


def _extended_costs(net: Network, prices: Floats) -> Floats | None:
    """`gencost` with linear rows added. Rows past one per generator price reactive power."""
    if net.gencost is None and not prices.any():
        return None
    old = len(net.gen)
    costs = np.empty((0, 0)) if net.gencost is None else net.gencost
    costs = np.pad(costs, ((0, 0), (0, max(0, col.COST + 2 - costs.shape[1]))))

    def linear(slopes: Floats) -> Floats:
        table = np.zeros((len(slopes), costs.shape[1]))
        table[:, [col.COST_MODEL, col.NCOST]] = col.POLYNOMIAL, 2
        table[:, col.COST] = slopes
        return table

    active = [costs[:old], linear(np.zeros(max(0, old - len(costs)))), linear(prices)]
    return np.vstack([*active, costs[old:], linear(0 * prices)] if len(costs) > old else active)


def add_generators(
    net: Network, bus_rows: Ints, active: OutputAndLimits, reactive: OutputAndLimits, cost_per_mwh: Any
) -> Network:
    count, bus_ids = len(bus_rows), net.bus_ids[bus_rows]
    set_point = np.full(len(net.bus), np.nan)
    set_point[net.gen_bus_rows[net.gen_in_service]] = net.gen[net.gen_in_service, col.VG]

    added = np.zeros((count, net.gen.shape[1]))
    added[:, col.GEN_BUS] = bus_ids
    added.T[[col.PG, col.PMIN, col.PMAX]] = _output_and_limits("p", "mw", active, bus_ids)
    added.T[[col.QG, col.QMIN, col.QMAX]] = _output_and_limits("q", "mvar", reactive, bus_ids)
    added[:, col.VG] = np.nan_to_num(set_point[bus_rows], nan=1.0)
    added[:, [col.MBASE, col.GEN_STATUS]] = net.base_mva, 1

    # A PV or reference bus whose generators are all off acts as a PQ bus, and must stay one.
    bus = net.bus.copy()
    idle = np.isnan(set_point[bus_rows]) & (bus[bus_rows, col.BUS_TYPE] != col.ISOLATED)
    bus[bus_rows[idle], col.BUS_TYPE] = col.PQ

    labels = {
        key: (*value, *["unknown"] * count)
        for key, value in net.extra_fields.items()
        if key in ("gentype", "genfuel", "gen_name") and isinstance(value, tuple | list)
    }
    return net.replace(
        bus=bus,
        gen=np.vstack([net.gen, added]),
        gencost=_extended_costs(net, _per_generator("cost_per_mwh", cost_per_mwh, count)),
        regulation=None if net.regulation is None else np.pad(net.regulation, ((0, count), (0, 0))),
        slack_weights=None if net.slack_weights is None else np.pad(net.slack_weights, (0, count)),
        extra_fields={**net.extra_fields, **labels},
    )
