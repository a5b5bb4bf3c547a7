"""The one call of the core that every study of a feeder makes, and what it finds."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridlane._base.arguments import flag, positive
from gridlane._base.status import Status
from gridlane._base.types import Bools, Complexes, Floats
from gridlane._study.options import TOLERANCE, SolverKeywords
from gridlane._study.run import Call, Job
from gridlane.feeder.demand import Demand
from gridlane.network.feeder import Feeder

KEEP = "summary", "voltages", "flows"
CAUSES = {
    Status.DIVERGED: "the iteration does not converge, so most likely there is no solution",
    Status.SINGULAR: "the circuit's matrix is singular",
    Status.INVALID_INPUT: "a power is NaN or infinite",
    Status.DEVICES_UNSETTLED: "the regulators or capacitors hunt",
    Status.LOADS_UNSETTLED: "a load of model 3 or 4 jumps to and fro at its vminpu or vmaxpu",
}


class Options(NamedTuple):
    tolerance: float = TOLERANCE
    taps: bool = True
    shunts: bool = True
    clock_s: float = 0
    """At the first row."""
    step_s: float = 0

    def keywords(self) -> SolverKeywords:
        return {"tolerance": self.tolerance, "taps": self.taps, "shunts": self.shunts}

    def words(self) -> str:
        return "; ".join(
            f"{devices} {'act' if acts else 'held still'}"
            for devices, acts in (("regulators", self.taps), ("capacitor controls", self.shunts))
        )


def feeder_options(
    tolerance: float = TOLERANCE, taps: bool | None = None, shunts: bool | None = None
) -> Options:
    """None lets the devices act."""
    acting = (value is None or flag(name, value) for name, value in (("taps", taps), ("shunts", shunts)))
    return Options(positive("tolerance", tolerance), *acting)


class Found(NamedTuple):
    """A line per row. What is not solved is NaN or -1, but for `state`."""

    status: NDArray[np.int8]
    iterations: NDArray[np.int32]
    state: Floats
    """Where the row leaves the devices; see cpp/gridlane/threephase/controls.hpp."""
    min_vm_pu: Floats
    max_vm_pu: Floats
    max_loading: Floats
    max_unbalance: Floats
    loss_mw: Floats
    source_mva: Complexes
    min_vm_node: NDArray[np.int32]
    max_vm_node: NDArray[np.int32]
    max_loading_branch: NDArray[np.int32]
    voltage: Complexes | None
    loading: Floats | None
    power_mva: Complexes | None
    """What each load takes, and then what each generator gives."""

    @property
    def converged(self) -> Bools:
        return np.asarray(self.status == Status.SOLVED)

    def tap_ratio(self, feeder: Feeder) -> Floats:
        return np.where(self.converged[:, None], self.state[:, : len(feeder.regulator_names)], np.nan)

    def capacitor_on(self, feeder: Feeder) -> Bools:
        on = np.tile(feeder.capacitor_on, (len(self.status), 1))
        for device, control in enumerate(feeder.circuit.capacitors, len(feeder.regulator_names)):
            on[:, control.capacitor] = self.state[:, device] == control.steps
        return on


def solve(
    feeder: Feeder, demand: Demand, options: Options, keep: str, call: Call, state: Floats | None = None
) -> Found:
    """The rows follow each other in time if `options` has a step. `state` is the stored one by default."""
    rows, circuit, flows = demand.rows, feeder.circuit, keep == "flows"
    voltage = None if keep == "summary" else call.output("voltage", (rows, len(feeder.node_bus)), complex)
    loading = np.empty((rows, circuit.branches)) if flows else None
    power = np.empty((rows, circuit.units), complex) if flows else None
    start = feeder.engine.stored_state() if state is None else state
    found = feeder.engine.solve(
        demand, options, start, options.step_s > 0, voltage, loading, power, call.threads, call.report
    )
    if loading is not None:
        loading = np.where(np.isinf(feeder.branch_rating_a), np.nan, loading[:, circuit.metered_as])
    return Found(**vars(found), voltage=voltage, loading=loading, power_mva=power)


@dataclass(frozen=True)
class Items:
    """A list or an array, for the runner to split."""

    items: Any

    def __len__(self) -> int:
        return len(self.items)

    def split(self, size: int) -> Iterator[Items]:
        return (Items(self.items[first : first + size]) for first in range(0, len(self), size))


def in_parts(solve_part: Callable[[Items, Call], Any], size: int, **job: Any) -> Job[Items, Any]:
    """A job whose parts have just that size."""
    return Job(solve_part, values=sys.maxsize, work=0, least=size, **job)
