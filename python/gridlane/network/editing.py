"""Edits that must keep several tables in step."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridlane._arguments import floats
from gridlane._labels import Labels, aligned, is_pandas
from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import columns as col
from gridlane.network.data import NetworkData

AnyNetwork = TypeVar("AnyNetwork", bound=NetworkData)
OutputAndLimits = tuple[Any, Any, Any]


class _NewGenerators(NamedTuple):
    labels: Labels
    buses: Any
    """As the user gave them."""

    def values(self, name: str, value: Any) -> Floats:
        """One per generator. Columns of the table that `buses` is a column of go by that table's index."""
        labels, count = self.labels, len(self.labels)
        if is_pandas(value, "Series") and is_pandas(self.buses, "Series") and self.buses.dtype.kind != "b":
            if value.index.equals(self.buses.index):
                value = value.to_numpy()
            elif set(value.index) == set(self.buses.index) != set(self.buses):
                labels = Labels("entry of buses", self.buses.index.tolist())
        array = floats(name, aligned(name, value, labels))
        if array.shape not in ((), (1,), (count,)):
            raise InputError(f"{name} must be one number or {count}, one per bus, not of shape {array.shape}")
        if np.isnan(array).any():
            raise InputError(f"{name} holds NaN")
        return np.broadcast_to(array, count)


def _output_and_limits(
    letter: str, unit: str, given: OutputAndLimits, new: _NewGenerators, bus_ids: Ints
) -> list[Floats]:
    names = f"{letter}_{unit}", f"{letter}_min_{unit}", f"{letter}_max_{unit}"
    output, low, high = (
        new.values(name, default if value is None else value)
        for name, value, default in zip(names, given, (0, -np.inf, np.inf), strict=True)
    )
    if (low > high).any():
        raise InputError(
            f"the new generator at bus {bus_ids[(low > high).argmax()]}: {names[1]} exceeds {names[2]}"
        )
    output = output.clip(low, high)
    return [output, output if given[1] is None else low, output if given[2] is None else high]


def _extended_costs(net: NetworkData, prices: Floats) -> Floats | None:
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
    net: AnyNetwork, buses: Any, active: OutputAndLimits, reactive: OutputAndLimits, cost_per_mwh: Any
) -> AnyNetwork:
    bus_rows = net.bus_rows(buses)
    if bus_rows.ndim != 1:
        raise InputError(f"buses must be a flat list of bus numbers, not of shape {bus_rows.shape}")
    count, bus_ids = len(bus_rows), net.bus_ids[bus_rows]
    new = _NewGenerators(net._bus_labels.at(bus_rows), buses)
    set_point = np.full(len(net.bus), np.nan)
    set_point[net.gen_bus_rows[net.gen_in_service]] = net.gen[net.gen_in_service, col.VG]

    added = np.zeros((count, net.gen.shape[1]))
    added[:, col.GEN_BUS] = bus_ids
    added.T[[col.PG, col.PMIN, col.PMAX]] = _output_and_limits("p", "mw", active, new, bus_ids)
    added.T[[col.QG, col.QMIN, col.QMAX]] = _output_and_limits("q", "mvar", reactive, new, bus_ids)
    added[:, col.VG] = np.nan_to_num(set_point[bus_rows], nan=1.0)
    added[:, [col.MBASE, col.GEN_STATUS]] = net.base_mva, 1

    # A PV or reference bus whose generators are all off acts as a PQ bus, and must stay one.
    bus = net.bus.copy()
    idle = np.isnan(set_point[bus_rows]) & (bus[bus_rows, col.BUS_TYPE] != col.ISOLATED)
    bus[bus_rows[idle], col.BUS_TYPE] = col.PQ

    labels = {
        key: (*value, *["" if key == "gen_name" else "unknown"] * count)
        for key, value in net.extra_fields.items()
        if key in ("gentype", "genfuel", "gen_name") and isinstance(value, tuple | list)
    }
    # Beside a unit that holds the voltage, one with no reactive range must not take over when that is lost.
    fixed = (bus[bus_rows, col.BUS_TYPE] != col.PQ) & (added[:, col.QMIN] == added[:, col.QMAX])
    roles = np.zeros(len(net.gen)) if net.gen_roles is None else net.gen_roles
    return net.replace(
        gen_roles=np.r_[roles, fixed * col.FIXED_INJECTION],
        bus=bus,
        gen=np.vstack([net.gen, added]),
        gencost=_extended_costs(net, new.values("cost_per_mwh", cost_per_mwh)),
        extra_fields={**net.extra_fields, **labels},
    )
