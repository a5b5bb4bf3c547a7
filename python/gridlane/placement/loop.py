"""Arief and Nappu's loop: add a unit at the weakest low bus, solve again, and repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from gridlane._arguments import choice, finite, listed, positive
from gridlane._types import Bools, Floats, Ints, Progress
from gridlane.errors import InputError
from gridlane.flow import power_flow, power_flow_batch
from gridlane.margin import continuation
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network
from gridlane.options import QLimits
from gridlane.placement.result import ROUNDING_PU, Placement, PlacementEnd, Stage

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_MOST_UNITS = 2000
_TRIAL_ROWS = 512


def place_generation(
    net: Network,
    *,
    unit_mw: float,
    vm_min_pu: float = 0.95,
    power_factor: float = 1.0,
    rule: Literal["tangent", "nose", "trial"] = "tangent",
    candidates: ArrayLike | None = None,
    max_per_bus_mw: float | None = None,
    budget_mw: float | None = None,
    q_limits: QLimits = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Placement:
    """Add generators of `unit_mw` one at a time, until no bus is under `vm_min_pu`.

    Args:
        power_factor: positive supplies reactive power, negative absorbs it.
        rule: "tangent" takes the low bus with the largest |dV/dP| at the operating point, and "nose" that at
            the nose. "trial" solves a power flow for every candidate and takes the one that helps most.
        candidates: the bus numbers that may get units; by default, all.
        progress: is told how many of the buses that were low no longer are.
    """
    require_network(net)
    factor = finite("power_factor", power_factor)
    if not 0 < abs(factor) <= 1:
        raise InputError(f"power_factor must lie between -1 and 1 and not be 0, not {power_factor!r}")
    study = _Study(
        net=net,
        unit_mw=positive("unit_mw", unit_mw),
        mvar_per_mw=math.copysign(math.tan(math.acos(abs(factor))), factor),
        vm_min_pu=positive("vm_min_pu", vm_min_pu),
        rule=choice("rule", rule, ("tangent", "nose", "trial")),
        q_limits=q_limits,
        threads=threads,
    )
    room = np.zeros(len(net.bus))
    room[slice(None) if candidates is None else net.bus_rows(candidates)] = study.units_in(
        "max_per_bus_mw", max_per_bus_mw
    )
    room[net._engine.islands() < 0] = 0
    stages, rows, end, reason = study.run(room, study.units_in("budget_mw", budget_mw), progress)

    low = study.low(stages[0].vm_pu)
    total_mw = len(rows) * study.unit_mw
    return Placement(
        network=study.with_generation(stages[-1].dg_mw),
        buses=net.bus_ids[rows],
        total_mw=total_mw,
        end=end,
        reason=reason,
        vm_min_pu=study.vm_min_pu,
        stages=tuple(stages),
        even_split=study.solve(low * total_mw / low.sum()) if rows else None,
    )


def round_unit_mw(net: Network) -> float:
    """A unit size for users who give none: 2 % of the load to one digit, and at most the paper's 50 MW."""
    return min(float(f"{0.02 * np.abs(net.load_p_mw).sum():.0e}"), 50.0) or 1.0


@dataclass(frozen=True)
class _Study:
    net: Network
    unit_mw: float
    mvar_per_mw: float
    vm_min_pu: float
    rule: str
    q_limits: QLimits
    threads: int | None

    def units_in(self, name: str, limit_mw: float | None) -> int:
        if limit_mw is None:
            return _MOST_UNITS
        return int(min(positive(name, limit_mw, or_zero=True) / self.unit_mw * (1 + 1e-12), _MOST_UNITS))

    def low(self, vm_pu: Floats) -> Bools:
        return vm_pu < self.vm_min_pu - ROUNDING_PU

    def shortfall(self, vm_pu: Floats) -> Floats:
        return np.fmax(self.vm_min_pu - vm_pu, 0).sum(axis=-1)

    def with_generation(self, dg_mw: Floats, rows: Ints | None = None) -> Network:
        rows = np.flatnonzero(dg_mw) if rows is None else rows
        if len(rows) == 0:
            return self.net
        return self.net.with_generators(
            self.net.bus_ids[rows], p_mw=dg_mw[rows], q_mvar=self.mvar_per_mw * dg_mw[rows]
        )

    def solve(self, dg_mw: Floats) -> Stage:
        """The new units do not grow with lambda."""
        net = self.with_generation(dg_mw)
        flow = power_flow(net, q_limits=self.q_limits)
        unknown = np.full(len(net.bus), np.nan)
        growth = np.pad(self.net.gen_p_mw, (0, len(net.gen) - len(self.net.gen)))
        try:
            curve = continuation(
                net,
                load_p_mw=net.load_p_mw,
                load_q_mvar=net.load_q_mvar,
                gen_p_mw=growth,
                q_limits=self.q_limits,
            )
        except InputError:  # all load is at the slack, so there is no margin to find
            return Stage(dg_mw, flow.vm_pu, flow.loss_mw, np.nan, np.nan, unknown, unknown)
        per_mw = np.abs(curve.base_dvm_dlambda) / (abs(curve.load_growth_mw) or 1)
        return Stage(
            dg_mw, flow.vm_pu, flow.loss_mw, curve.lambda_max, curve.margin_mw, per_mw, curve.weakness
        )

    def run(
        self, room: Floats, budget: int, progress: Progress | None
    ) -> tuple[list[Stage], list[int], PlacementEnd, str]:
        stages = [self.solve(np.zeros(len(room)))]
        rows: list[int] = []
        if obstacle := self.obstacle():
            return stages, rows, *obstacle
        at_first = int(self.low(stages[0].vm_pu).sum())
        while (low := self.low(stages[-1].vm_pu)).any():
            remaining = f"bus {listed(self.net.bus_ids[low])} is still low"
            if progress is not None:
                progress(max(at_first - int(low.sum()), 0), at_first)
            if len(rows) >= budget:
                return (
                    stages,
                    rows,
                    PlacementEnd.BUDGET_SPENT,
                    f"the budget of {budget} units is spent, and {remaining}",
                )
            if not room.any():
                return (
                    stages,
                    rows,
                    PlacementEnd.NO_ROOM,
                    f"no candidate bus has room for a unit, and {remaining}",
                )
            if not (step := self.step(stages[-1], room > 0)):
                return (
                    stages,
                    rows,
                    PlacementEnd.NO_GAIN,
                    f"no further unit raises the voltages, and {remaining}",
                )
            rows.append(step[0])
            stages.append(step[1])
            room[step[0]] -= 1
        return stages, rows, PlacementEnd.LIMIT_MET, f"no bus is under {self.vm_min_pu:g} p.u."

    def obstacle(self) -> tuple[PlacementEnd, str] | None:
        flow = power_flow(self.net, q_limits=self.q_limits)
        if not flow.converged:
            return (
                PlacementEnd.BASE_UNSOLVED,
                f"the power flow does not converge. {flow.diagnosis.findings[0]}",
            )
        if (held := self.low(flow.vm_pu) & flow._magnitude_held()).any():
            return PlacementEnd.HELD_LOW, (
                f"generators hold bus {listed(self.net.bus_ids[held])} under the limit (down to "
                f"{flow.vm_pu[held].min():.4g} p.u.), which no placement changes; raise their set-points"
            )
        return None

    def step(self, stage: Stage, allowed: Bools) -> tuple[int, Stage] | None:
        """Where the tangent names no allowed bus, or its unit does not help, the trial rule decides."""
        eligible = allowed & self.low(stage.vm_pu)
        if self.rule != "trial" and eligible.any():
            score = stage.weakness if self.rule == "nose" else stage.dvm_dp_pu_per_mw
            row = int(np.where(eligible, np.nan_to_num(score), -1).argmax())
            if after := self.improved(stage, row):
                return row, after
        row = self.best_by_trial(stage, np.flatnonzero(allowed))
        return (row, after) if (after := self.improved(stage, row)) else None

    def improved(self, stage: Stage, row: int) -> Stage | None:
        after = self.solve(stage.dg_mw + self.unit_mw * (np.arange(len(stage.dg_mw)) == row))
        return (
            after
            if after.converged and self.shortfall(after.vm_pu) < self.shortfall(stage.vm_pu) - ROUNDING_PU
            else None
        )

    def best_by_trial(self, stage: Stage, rows: Ints) -> int:
        """The least sum of squared shortfalls, which favours the lowest buses; then the best minimum."""
        sites = np.union1d(rows, np.flatnonzero(stage.dg_mw))
        net = self.with_generation(stage.dg_mw, sites)
        scores = []
        for first in range(0, len(rows), _TRIAL_ROWS):
            tried = len(self.net.gen) + sites.searchsorted(rows[first : first + _TRIAL_ROWS])
            added = self.unit_mw * (np.arange(len(net.gen)) == tried[:, None])
            q = net.gen[:, col.QG] + self.mvar_per_mw * added
            batch = power_flow_batch(
                net, gen_p_mw=net.gen_p_mw + added, gen_q_mvar=q, q_limits=self.q_limits, threads=self.threads
            )
            squares = (np.fmax(self.vm_min_pu - batch.vm_pu, 0) ** 2).sum(axis=1)
            scores.append([-batch.min_vm_pu, np.where(batch.converged, squares, np.inf)])
        return int(rows[np.lexsort(np.hstack(scores))[0]])
