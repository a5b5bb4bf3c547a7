"""How the power flows of a study with many rows ended."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from gridlane._base.status import Status
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.devices import DeviceSettings
from gridlane._study.options import SolveOptions
from gridlane._study.quantities import Summaries, bus_numbers, optional_integers
from gridlane.network import Network
from gridlane.network.names import bus_name, generator_name

if TYPE_CHECKING:
    from numpy.typing import NDArray

Columns = TypeVar("Columns", bound=tuple[Any, ...])

ROW_FIELDS = (
    *("status", "converged", "iterations", "mismatch_pu", "loss_mw", "islanded", "lost_load_mw"),
    *("min_vm_pu", "max_vm_pu", "max_loading", "min_vm_bus", "worst_branch"),
)
"""What every result with many power flows keeps of each."""
ROW_VALUES = 128
"""The real numbers that the core holds for each power flow of a call, beside its voltages."""

_CAUSES = {
    Status.DIVERGED: "the network cannot carry these flows",
    Status.ITERATION_LIMIT: "the iterations ran out",
    Status.SINGULAR: "the equations are singular",
    Status.LIMITS_UNSETTLED: "the reactive limits switch back and forth",
    Status.NO_SOURCE: "no generator is left to hold a voltage",
    Status.INVALID_INPUT: "the scenario holds NaN or infinity",
}


def taken(columns: Columns, index: Any) -> Columns:
    return type(columns)(*(column[index] for column in columns))


class Outcomes(NamedTuple):
    """Per row, as the core gives them."""

    status: NDArray[np.int8]
    iterations: NDArray[np.int32]
    mismatch_pu: Floats
    in_lanes: Bools
    lost_to_limits: Bools
    worst_row: NDArray[np.int32]
    p_excess_mw: Floats
    p_excess_generator: NDArray[np.int32]
    unsettled: NDArray[np.int32]
    first_unsettled: NDArray[np.int32]

    def failure(self, net: Network, row: Any) -> str:
        """Why a row has no solution."""
        status = Status(self.status[row])
        if status in (Status.LIMITS_UNSETTLED, Status.NO_SOURCE, Status.INVALID_INPUT):
            return _CAUSES[status]
        cause = "it solves only without reactive limits" if self.lost_to_limits[row] else _CAUSES[status]
        worst = self.worst_row[row]
        return cause if worst < 0 else f"{cause}; the largest mismatch is at {bus_name(net, worst)}"

    def columns(self, net: Network, options: SolveOptions) -> dict[str, object]:
        """For the end of a table."""
        failures = np.full(len(self.status), "", object)
        for row in np.flatnonzero(self.status > Status.SOLVED_TO_ROUNDING):
            failures[row] = self.failure(net, row)
        return {
            "p_excess_mw": self.p_excess_mw,
            "p_excess_generator": optional_integers(self.p_excess_generator.astype(np.int64)),
            **({"out_of_band": self.unsettled} if options.moves_devices else {}),
            "failure": failures,
        }


class RowOutcomes(DeviceSettings):
    """What every result with many power flows says of them. The figures are NaN in a row not solved."""

    _outcomes: Outcomes
    _summaries: Summaries

    @property
    def status(self) -> NDArray[np.int8]:
        return self._outcomes.status

    @cached_property
    def converged(self) -> Bools:
        return self.status <= Status.SOLVED_TO_ROUNDING

    @property
    def loss_mw(self) -> Floats:
        return self._summaries.loss_mw

    @property
    def min_vm_pu(self) -> Floats:
        return self._summaries.min_vm_pu

    @property
    def max_vm_pu(self) -> Floats:
        return self._summaries.max_vm_pu

    @property
    def max_loading(self) -> Floats:
        """Of the branch that is most loaded against its RATE_A; NaN if none has one."""
        return self._summaries.max_loading

    @property
    def min_vm_bus(self) -> Ints:
        """The number of the lowest bus; -1 in a row that was not solved."""
        return bus_numbers(self.network, self._summaries.min_vm_row)

    @property
    def worst_branch(self) -> Ints:
        return self._summaries.worst_branch

    @property
    def iterations(self) -> NDArray[np.int32]:
        return self._outcomes.iterations

    @property
    def mismatch_pu(self) -> Floats:
        return self._outcomes.mismatch_pu

    @property
    def p_excess_mw(self) -> Floats:
        """The most by which taking up the imbalance pushes a unit past its PMAX; negative for PMIN."""
        return self._outcomes.p_excess_mw

    @property
    def p_excess_generator(self) -> NDArray[np.int32]:
        """That unit's row; -1 if there is none."""
        return self._outcomes.p_excess_generator

    @property
    def left_lanes(self) -> Bools:
        """The rows that needed the single solver, which is some twenty times slower."""
        return ~self._in_lanes

    @property
    def _in_lanes(self) -> Bools:
        return self._outcomes.in_lanes

    @property
    def _past_p_limit(self) -> Bools:
        return self.p_excess_generator >= 0

    def _outcome_figures(self) -> dict[str, Any]:
        return {
            "left_lanes": int(self.left_lanes.sum()),
            "past_p_limit": int(self._past_p_limit.sum()),
            "with_devices_out_of_band": int(np.count_nonzero(self._outcomes.unsettled)),
            **self._options.keywords(),
        }

    def _outcome_lines(self, place: Callable[..., str]) -> list[str]:
        """`place` puts an index into words, such as 'in row 3'."""
        figures, lines = self._outcome_figures(), []
        if figures["past_p_limit"]:
            worst = np.unravel_index(
                np.where(self._past_p_limit, abs(self.p_excess_mw), 0).argmax(), self.status.shape
            )
            excess, unit = self.p_excess_mw[worst], int(self.p_excess_generator[worst])
            lines.append(
                f"  the imbalance pushes a unit past its limit in {figures['past_p_limit']:,}; the worst is "
                f"{generator_name(self.network, unit)}, {abs(excess):,.4g} MW "
                f"{'above PMAX' if excess > 0 else 'below PMIN'} {place(*worst)}"
            )
        if figures["with_devices_out_of_band"]:
            worst = np.unravel_index(self._outcomes.unsettled.argmax(), self.status.shape)
            others = self._outcomes.unsettled[worst] - 1
            lines.append(
                f"  devices are left out of band in {figures['with_devices_out_of_band']:,}, "
                f"such as {self._devices.name(self._outcomes.first_unsettled[worst])}"
                f"{f' and {others} more' if others else ''} {place(*worst)}"
            )
        if figures["left_lanes"] and self.status.size > 2:  # one or two rows always go to the single solver
            lines.append(
                f"  {figures['left_lanes']:,} of {self.status.size:,} needed the slower single solver"
            )
        return lines
