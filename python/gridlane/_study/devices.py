"""Where a study left the taps, phase shifters and switched shunts."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.memory import require_memory
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.access import engine_of
from gridlane._study.options import SolveOptions
from gridlane._study.quantities import bus_names, bus_numbers, name_column, optional_integers
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.names import branch_name, bus_name

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

TAP, PHASE_SHIFTER, SHUNT = range(3)
IN_BAND, AT_LIMIT, OVERRULED, OUT_OF_BAND, OFF = range(5)
_KINDS = np.array(["tap", "phase shifter", "switched shunt"], object)
_SETTING_UNITS = np.array(["p.u.", "deg", "Mvar"], object)
_CONTROLLED_UNITS = np.array(["", "p.u.", "Mvar", "MW"], object)
_STANDINGS = np.array(["in band", "at limit", "overruled", "out of band", "off"], object)
_LEAST_MOVE = 1e-6  # in p.u. and radians


class Devices:
    """A network's devices, in the core's order. The core's settings are in p.u. and radians."""

    def __init__(self, net: Network) -> None:
        self.net, self._listed = net, engine_of(net).devices()
        self.kind, self.row, self.stored = self._listed.kind, self._listed.row, self._listed.stored
        self._unit = np.array([1, 180 / np.pi, net.base_mva])[self.kind]
        self._shunts = self.kind == SHUNT
        self._bus_row = np.empty(len(self.kind), np.int64)
        self._bus_row[~self._shunts] = net.from_bus_rows[self.row[~self._shunts]]
        if net.switched_shunts is not None:
            self._bus_row[self._shunts] = net.bus_rows(net.switched_shunts[:, col.SHUNT_BUS])

    def free(self, options: SolveOptions) -> Bools:
        return np.array([options.taps, options.phase_shifters, options.shunts])[self.kind]

    def moved(self, settings: Floats, start: Floats) -> Bools:
        return abs(settings - start) > _LEAST_MOVE

    def column(self, kind: int, settings: Floats) -> Floats:
        """The network's TAP, SHIFT or BS with the devices of this kind at `settings`, on the last axis."""
        net, own = self.net, self.kind == kind
        stored = net.bus[:, col.BS] if kind == SHUNT else net.branch[:, col.TAP if kind == TAP else col.SHIFT]
        values = np.tile(stored, (*settings.shape[:-1], 1))
        given, usual, unit = settings[..., own], self.stored[own], self._unit[own]
        if kind == SHUNT:
            np.add.at(values.T, self._bus_row[own], ((given - usual) * unit).T)
        else:
            values[..., self.row[own]] = np.where(given == usual, stored[self.row[own]], given * unit)
        return values

    def name(self, device: int | np.integer[Any]) -> str:
        if self._shunts[device]:
            return f"the switched shunt at {bus_name(self.net, self._bus_row[device])}"
        return f"the {_KINDS[self.kind[device]]} of {branch_name(self.net, self.row[device])}"

    def columns(self, devices: Ints, start: Floats, final: Floats) -> dict[str, Any]:
        """For a table with a line for each of these devices, which went from `start` to `final`."""
        net, kind = self.net, self.kind[devices]
        branches = np.where(kind == SHUNT, -1, self.row[devices])
        columns = {
            "device": _KINDS[kind],
            "branch": optional_integers(branches),
            "bus": net.bus_ids[self._bus_row[devices]],
        }
        if any(net.branch_names) or any(net.bus_names):
            of_branch = np.array([*net.branch_names, ""], object)[branches]
            columns["name"] = np.where(kind == SHUNT, bus_names(net, self._bus_row[devices]), of_branch)
        unit = self._unit[devices]
        return columns | {"start": start * unit, "final": final * unit, "unit": _SETTING_UNITS[kind]}

    def duties(self, values: Floats, standings: NDArray[np.int8]) -> dict[str, Any]:
        """More columns, for all the devices: what each controls, and how that stands."""
        net, listed = self.net, self._listed
        unit = np.where(listed.controlled == col.ON_VOLTAGE, 1, net.base_mva)
        return {
            "held_bus": optional_integers(bus_numbers(net, listed.held_row)),
            **name_column(net, "held_bus_name", listed.held_row),
            "value": values * unit,
            "band_low": listed.band_low * unit,
            "band_high": listed.band_high * unit,
            "value_unit": _CONTROLLED_UNITS[listed.controlled],
            "standing": _STANDINGS[standings],
        }

    def locked(self, settings: Floats) -> Network:
        """The network that stores these settings, with the impedances and conductances that they bring."""
        net = self.net
        bus, branch = net.bus.copy(), net.branch.copy()
        bus[:, col.BS] = self.column(SHUNT, settings)
        branch[:, col.TAP], branch[:, col.SHIFT] = (self.column(k, settings) for k in (TAP, PHASE_SHIFTER))
        changes: dict[str, Any] = {"bus": bus, "branch": branch}

        rows = self.row[~self._shunts & (settings != self.stored)]
        before, after = engine_of(net).branch_model(), engine_of(net).branch_model(settings=settings)
        rescaled = rows[after.series[rows] != before.series[rows]]
        impedance = 1 / after.series[rescaled]
        branch[rescaled, col.BR_R], branch[rescaled, col.BR_X] = impedance.real, impedance.imag
        branch[rescaled, col.BR_B] = after.charging[rescaled]
        if net.branch_shunts is not None:
            changes["branch_shunts"] = ends = net.branch_shunts.copy()
            ends[rows] = np.column_stack([after.from_shunt[rows], after.to_shunt[rows]]).view(np.float64)
        if net.switched_shunts is not None:
            changes["switched_shunts"] = shunts = net.switched_shunts.copy()
            added = (settings - self.stored)[self._shunts] * net.base_mva
            shunts[:, col.PRESENT_MVAR] += added
            np.add.at(bus[:, col.GS], self._bus_row[self._shunts], added * shunts[:, col.MW_PER_MVAR])
        return net.replace(**changes)


class DeviceSettings:
    """The final settings of a result. The last axis runs over branches or buses; NaN if it was not solved."""

    network: Network
    _options: SolveOptions
    _settings: Floats | None
    """The last axis runs over `Devices`. None if no device could move, or if they were not kept."""

    @property
    def options(self) -> SolveOptions:
        """Those with which it was solved."""
        return self._options

    @cached_property
    def tap_ratio(self) -> Floats:
        """MATPOWER's TAP, in which 0 stands for a line."""
        return self._column(TAP)

    @cached_property
    def shift_deg(self) -> Floats:
        return self._column(PHASE_SHIFTER)

    @cached_property
    def shunt_mvar(self) -> Floats:
        """Fixed and switched together, at 1 p.u.; positive when capacitive."""
        return self._column(SHUNT)

    @cached_property
    def _devices(self) -> Devices:
        return Devices(self.network)

    def _solved(self) -> Bools:
        return np.asarray(self.converged)  # type: ignore[attr-defined]

    def _final_settings(self) -> Floats:
        if self._settings is not None:
            return np.where(self._solved()[..., None], self._settings, np.nan)
        if self._devices.free(self._options).any():
            raise InputError("the devices' settings are kept along with the voltages, and those were not")
        return np.broadcast_to(self._devices.stored, (*self._solved().shape, len(self._devices.stored)))

    def _column(self, kind: int) -> Floats:
        net, solved = self.network, self._solved()
        require_memory(
            f"keeping the settings of {solved.size:,} cases",
            8 * solved.size * len(net.bus if kind == SHUNT else net.branch),
            "read `moves`, or solve fewer at a time",
        )
        values = self._devices.column(kind, self._final_settings())
        values[~solved] = np.nan
        return values

    def _moves(self, start: Floats, *axes: str) -> pd.DataFrame:
        """A line for each device that is not at `start`, after the indices of its case."""
        import pandas as pd

        final = self._final_settings()
        at = self._devices.moved(final, start).nonzero()
        places = dict(zip(axes, at[:-1], strict=True))
        first = np.broadcast_to(start, final.shape)[at]
        return pd.DataFrame(places | self._devices.columns(at[-1], first, final[at]))
