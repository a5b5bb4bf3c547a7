"""The buses of a pypowsybl network's bus view, with their loads and shunts. Units: kV, MW and siemens."""

from typing import Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints
from gridlane.network import columns as col
from gridlane.network.building import USUAL_VM_LIMITS, table

_LEAST_DEADBAND_KV = 0.1


def voltage_band(controls: Any, base_kv: Floats) -> tuple[Floats, Floats]:
    """In p.u., of tap changers or shunts."""
    half = np.where(controls.target_deadband > 0, controls.target_deadband, _LEAST_DEADBAND_KV) / 2
    return (np.asarray(controls.target_v) - half) / base_kv, (np.asarray(controls.target_v) + half) / base_kv


class Buses:
    """Those of the network come first. The model adds star points, boundary nodes and open ends."""

    def __init__(self, network: Any) -> None:
        found, self._levels = network.get_buses(all_attributes=True), network.get_voltage_levels()
        if not len(found):
            raise InputError("the network has no bus")
        self._rows = {name: row for row, name in enumerate(found.index)}
        self._connectable = network.get_bus_breaker_view_buses().bus_id.map(self._rows).dropna().to_dict()
        only = found.voltage_level_id.drop_duplicates(keep=False)
        self._only_bus = {level: self._rows[name] for name, level in only.items()}
        self.names: list[str] = []
        self.levels: list[str] = []
        self.values = np.empty((0, col.VMIN + 1))
        self.add(found.index, found.voltage_level_id)
        self.own = len(found)
        vm_pu, limits = found.v_mag / self.base_kv, self._levels.loc[self.levels]
        self.values[:, col.VM], self.values[:, col.VA] = vm_pu.where(vm_pu > 0, 1), found.v_angle.fillna(0)
        for column, limit, usual in zip((col.VMIN, col.VMAX), ("low", "high"), USUAL_VM_LIMITS, strict=True):
            self.values[:, column] = (limits[f"{limit}_voltage_limit"] / limits.nominal_v).fillna(usual)
        self.values[:, [col.PD, col.QD]] = found[["fictitious_p0", "fictitious_q0"]].fillna(0)

    @property
    def base_kv(self) -> Floats:
        return self.values[:, col.BASE_KV]

    def nominal_kv(self, levels: Any) -> Floats:
        return self._levels.nominal_v.loc[levels].to_numpy(float)

    def add(self, names: Any, levels: Any, base_kv: Any = None, like: Ints | None = None) -> Ints:
        """Returns their rows. They start from the stored voltages of the rows in `like`."""
        rows = len(self.names) + np.arange(len(names))
        self.names += list(names)
        self.levels += list(levels)
        columns = {
            col.BUS_I: rows + 1,
            col.BUS_TYPE: col.PQ,
            col.VM: 1,
            col.ZONE: 1,
            col.VMIN: 0.5,
            col.VMAX: 1.5,
        }
        added = table(
            len(rows),
            col.VMIN + 1,
            {**columns, col.BASE_KV: self.nominal_kv(levels) if base_kv is None else base_kv},
        )
        if like is not None:
            added[like >= 0, col.VM : col.VA + 1] = self.values[like[like >= 0], col.VM : col.VA + 1]
        self.values = np.vstack([self.values, added])
        return rows

    def rows(self, bus_ids: Any) -> Ints:
        """-1 where there is none, as at a terminal that is not connected."""
        return np.array([self._rows.get(name, -1) for name in bus_ids], np.int64)

    def terminals(self, elements: Any, side: str = "", open_ends: Any = False) -> Ints:
        """The bus of each element, or that to which it could be connected.

        One that has none, and each of `open_ends`, gets a bus of its own.
        """
        levels, rows = elements[f"voltage_level{side}_id"], self.rows(elements[f"bus{side}_id"])
        for place in np.flatnonzero(rows < 0):
            spare = self._only_bus.get(levels.iloc[place], -1)
            rows[place] = self._connectable.get(elements[f"bus_breaker_bus{side}_id"].iloc[place], spare)
        own = (rows < 0) | open_ends
        rows[own] = self.add(
            [f"{name} open end {side}".strip() for name in elements.index[own]], levels[own], like=rows[own]
        )
        return rows

    def table(self) -> Floats:
        return self.values.copy()


def add_loads(network: Any, buses: Buses) -> None:
    loads = network.get_loads().query("bus_id != ''")
    np.add.at(
        buses.values[:, col.PD : col.QD + 1], buses.rows(loads.bus_id), loads[["p0", "q0"]].to_numpy(float)
    )


def add_shunts(network: Any, buses: Buses) -> Floats | None:
    """Sets GS and BS, and returns `switched_shunts`."""
    shunts = network.get_shunt_compensators().query("bus_id != ''")
    rows = buses.rows(shunts.bus_id)
    present = shunts[["g", "b"]].fillna(0).to_numpy(float) * buses.base_kv[rows, None] ** 2
    np.add.at(buses.values[:, col.GS : col.BS + 1], rows, present)

    held = buses.rows(shunts.regulating_bus_id)
    moves = shunts.voltage_regulation_on.to_numpy(bool) & (held >= 0) & (shunts.target_v > 0).to_numpy()
    if not moves.any():
        return None
    linear, stepped = (
        network.get_linear_shunt_compensator_sections(),
        network.get_non_linear_shunt_compensator_sections(),
    )
    levels = [
        np.unique(
            linear.b_per_section[name] * np.arange(linear.max_section_count[name] + 1)
            if name in linear.index
            else np.r_[0, stepped.b[name]]
        )
        for name in shunts.index[moves]
    ]
    counts, (low, high) = (
        np.array(list(map(len, levels))),
        voltage_band(shunts[moves], buses.base_kv[held[moves]]),
    )
    columns = {
        col.SHUNT_BUS: rows[moves] + 1,
        col.HELD_BUS: held[moves] + 1,
        col.BAND_LOW: low,
        col.BAND_HIGH: high,
    }
    found = table(
        len(levels),
        col.LEVELS + counts.max(),
        {**columns, col.PRESENT_MVAR: present[moves, 1], col.LEVEL_COUNT: counts},
    )
    for row, siemens, base_kv in zip(found, levels, buses.base_kv[rows[moves]], strict=True):
        row[col.LEVELS : col.LEVELS + len(siemens)] = siemens * base_kv**2
    return found[counts > 1]
