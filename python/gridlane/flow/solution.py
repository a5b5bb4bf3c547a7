"""The numbers of one AC power flow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.status import Status
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import SolvedPoint, engine_of
from gridlane._study.devices import DeviceSettings
from gridlane._study.options import SolveOptions
from gridlane._study.quantities import VoltageQuantities
from gridlane._study.supply import Unserved
from gridlane.flow import matrices
from gridlane.network import columns as col
from gridlane.network.model import Network

if TYPE_CHECKING:
    from numpy.typing import NDArray

LOW_VOLTAGE_PU = 0.5


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Solution(VoltageQuantities, DeviceSettings):
    network: Network
    status: Status
    voltage: Complexes
    iterations: int
    mismatch_pu: float
    _end: tuple[Complexes, bytes, SolveOptions]

    def __init__(
        self,
        network: Network,
        status: Status,
        voltage: Complexes,
        iterations: int,
        mismatch_pu: float,
        _end: tuple[Complexes, bytes, SolveOptions],
    ) -> None:
        # A frozen dataclass's own __init__ would be a fifteenth of a small solve.
        own = self.__dict__
        own["network"], own["status"], own["voltage"] = network, status, voltage
        own["iterations"], own["mismatch_pu"], own["_end"] = iterations, mismatch_pu, _end

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def low_voltage(self) -> bool:
        """Whether some bus is under 0.5 p.u., which is most likely no state that a grid can stay in."""
        return bool((self.vm_pu < LOW_VOLTAGE_PU).any())

    @cached_property
    def island(self) -> Ints:
        """Each bus's island, counted from 0; -1 on a dead bus."""
        return engine_of(self.network).islands()

    @property
    def energized(self) -> Bools:
        return self.island >= 0

    @property
    def dead_buses(self) -> Ints:
        return self.network.bus_ids[~self.energized]

    @property
    def reference_buses(self) -> Ints:
        """The buses that served as references, which differ from the file's if one has no generator."""
        return self.network.bus_ids[engine_of(self.network).references()]

    @property
    def unserved_load_mw(self) -> float:
        """On the dead buses. A negative load cancels none of it."""
        return Unserved.of(self.network).load_mw

    @cached_property
    def loss_mw(self) -> float:
        """In the branches; the shunts' consumption is not counted, as in MATPOWER."""
        return float(np.nansum(self.p_from_mw + self.p_to_mw)) if self.converged else np.nan

    @property
    def gen_p_mw(self) -> Floats:
        return self._at_buses[0].real

    @property
    def gen_q_mvar(self) -> Floats:
        return self._at_buses[0].imag

    @property
    def gen_q_limit(self) -> NDArray[np.int8]:
        """Per generator: 1 if its bus is held at the upper reactive limit, -1 at the lower, else 0."""
        return self._at_buses[2][self.network.gen_bus_rows] * self.network.gen_in_service

    def locked_network(self) -> Network:
        """The network with these voltages and settings stored. With no control on, it solves to the same."""
        if not self.converged:
            raise InputError(f"there is nothing to lock: the power flow did not converge ({self.status})")
        net = self.network if self._settings is None else self._devices.locked(self._settings)
        bus, live = net.bus.copy(), self.energized
        bus[live, col.VM], bus[live, col.VA] = self.vm_pu[live], self.va_deg[live]
        return net.replace(bus=bus)

    def jacobian(self, *, reduced: bool = True) -> matrices.LabelledMatrix:
        """dP and dQ (p.u.) by angle (radians) and magnitude (p.u.) at the solution.

        `reduced` leaves out what is held, as Newton's method does; otherwise every bus has all four.
        """
        if not self.converged:
            raise InputError(f"there is no Jacobian: the power flow did not converge ({self.status})")
        return matrices.jacobian(self.network, self._point(), self.vm_pu, reduced)

    def _voltages(self) -> Complexes:
        return self.voltage

    @property
    def _options(self) -> SolveOptions:  # type: ignore[override]
        return self._end[2]

    @property
    def solved_point(self) -> SolvedPoint:
        """For the studies that linearise this solution."""
        return SolvedPoint(self.options.engine(self.network), *self._end)

    @cached_property
    def _device_states(self) -> _core.DeviceStates:
        return self._point().devices()

    @property
    def _settings(self) -> Floats | None:  # type: ignore[override]
        return self._device_states.settings if self._options.moves_devices else None

    def _point(self) -> _core.OperatingPoint:
        return _core.OperatingPoint(*self.solved_point[:3])

    @property
    def magnitude_held(self) -> Bools:
        """The buses whose magnitude is no unknown of this solution."""
        return self._point().held() & matrices.MAGNITUDE_HELD > 0

    @cached_property
    def _at_buses(self) -> tuple[Complexes, Complexes, NDArray[np.int8]]:
        """Generator outputs and bus loads in MVA, and each bus's reactive limit."""
        net, unknown = self.network, complex(np.nan, np.nan)
        if not self.converged:
            return (
                np.full(len(net.gen), unknown),
                np.full(len(net.bus), unknown),
                np.zeros(len(net.bus), np.int8),
            )
        point = self._point()
        return point.generator_outputs() * net.base_mva, point.loads() * net.base_mva, point.limits()
