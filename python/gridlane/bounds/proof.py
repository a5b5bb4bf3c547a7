"""The proof that a band of voltages holds a solution for every error.

sensitivity/enclosure.hpp has the argument. A pass takes a radius for each quantity that the equations'
remainder depends on, and bounds the change of each. The radii grow until no bound exceeds its radius, which
is the proof. Further passes then start from the bounds themselves, and each narrows them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.types import Floats, Ints
from gridlane.bounds.problem import SIGNS, Problem
from gridlane.bounds.uncertainty import Box
from gridlane.network.names import bus_name

ALLOWANCE_PU = 1e-8  # on each end of the band, which is the tolerance of a held voltage
_LEAST_ALLOWANCE = 1e-6  # relative, on every bound
_ALLOWANCE_PER_ERROR = 100
_LARGEST_SOLVE_ERROR = 1e-4
_LARGEST_RADIUS = 1.5  # radians; the remainder's bounds hold up to pi
_MOST_STEPS = 40
_WORTH_NARROWING = 0.02
_LEAST_SHARE = 1e-4


class _Effort(NamedTuple):
    widening: float
    narrowings: int
    share_precision: float


# A pass costs the square of the network's size, so a large one gets fewer and coarser ones.
_FINE, _COARSE, _MOST_BUSES_FINE = _Effort(1.005, 6, 1.05), _Effort(1.03, 0, 1.25), 2000


@dataclass(frozen=True, eq=False)
class Proof:
    vm_pu: Floats
    """(2, buses); NaN without a proof."""
    obstacle: str
    """Why there is none; empty if there is one."""
    covered: bool = True
    """Whether the argument applies to this network, so that a smaller uncertainty may have a proof."""

    @classmethod
    def absent(cls, problem: Problem, obstacle: str, *, covered: bool = False) -> Proof:
        return cls(np.full((2, len(problem.judged)), np.nan), obstacle, covered)

    def standing(self, share: float) -> str:
        """In words, given the share of the uncertainty that has a proof. Figures are rounded outwards."""
        if not self.obstacle:
            low, high = (
                np.floor(1e4 * np.nanmin(self.vm_pu) + 1e-3),
                np.ceil(1e4 * np.nanmax(self.vm_pu) - 1e-3),
            )
            span = f"{low / 1e4:.4f} to {high / 1e4:.4f} p.u."
            return f"every error has a solution within the proved band, which spans {span}"
        if not self.covered:
            return f"none: {self.obstacle}"
        part = f"{percent:.4g} %" if (percent := np.floor(1e4 * share) / 100) else "no share"
        return f"none: {self.obstacle}; {part} of the uncertainty has one"


def prove(problem: Problem, progress: Callable[[float], object] | None = None) -> Proof:
    """`progress` is told roughly what share of the work is done."""
    if obstacle := _uncovered(problem):
        return Proof.absent(problem, obstacle)
    prover = _Prover(problem, progress)
    if not prover.quantities.solve_error <= _LARGEST_SOLVE_ERROR:
        error = f"{prover.quantities.solve_error:.0e}"
        return Proof.absent(
            problem, f"solves with the Jacobian are too inexact (a relative error of {error})"
        )
    change, obstacle = prover.attempt(1, narrow=True)
    if obstacle:
        return Proof.absent(problem, obstacle, covered=True)
    return Proof(problem.forecast.vm_pu * np.exp(prover.magnitudes(change)) + SIGNS * ALLOWANCE_PU, "")


def largest_share(problem: Problem) -> float:
    """Of an uncertainty that has no proof as a whole, the largest multiple that was found to have one."""
    prover = _Prover(problem, None)
    precision = prover.effort.share_precision
    proved, refused = 0.0, min(prover.share_before_switching(), 1)
    share = refused / (2 if refused == 1 else precision)
    while refused > max(proved * precision * (1 + 1e-9), _LEAST_SHARE):
        if prover.attempt(share, narrow=False).obstacle:
            refused = share
        else:
            proved = share
        share = np.sqrt(proved * refused) if proved else refused / 3
    return float(proved)


def _uncovered(problem: Problem) -> str:
    if not problem.forecast.converged:
        return "the forecast has no solution"
    if np.isnan(problem.linear_half_widths[0][:, problem.forecast.energized]).any():
        return "the Jacobian is singular at the forecast"
    net, options = problem.network, problem.forecast.options
    if options.p_limits:
        return "the argument does not cover units that stop at their active limits (p_limits)"
    devices = {
        "taps": net.branch_controls,
        "shunts": net.switched_shunts,
        "phase_shifters": net.branch_controls,
    }
    if moving := [name for name, table in devices.items() if getattr(options, name) and table is not None]:
        return f"the argument does not cover controls that may move ({', '.join(moving)})"
    return ""


class _Attempt(NamedTuple):
    change: Floats
    """(2, quantities): the least and the greatest."""
    obstacle: str


class _Prover:
    def __init__(self, problem: Problem, progress: Callable[[float], object] | None) -> None:
        net, uncertainty = problem.network, problem.uncertainty
        self.problem, self.threads, self.progress, self.passes = (
            problem,
            problem.injector.threads,
            progress,
            0.0,
        )
        injections, columns, values = uncertainty.entries()
        errors = injections, columns, values / net.base_mva
        largest = uncertainty.injections, uncertainty.largest_errors / net.base_mva
        ball = not isinstance(uncertainty, Box)
        self.core = _core.bounds.Prover(problem.forecast.solved_point, *errors, *largest, ball)
        self.effort = _FINE if len(net.bus) <= _MOST_BUSES_FINE else _COARSE
        self.quantities = self.core.describe()
        self.allowance = max(_LEAST_ALLOWANCE, _ALLOWANCE_PER_ERROR * self.quantities.solve_error)
        self.of_voltage = self.quantities.equation < 0
        self.every = np.arange(len(self.of_voltage))
        self.linear = self.core.linear(self.threads)

    def allowed(self, change: Floats) -> Floats:
        return change + SIGNS * self.allowance * np.abs(change).max(axis=0)

    def bound(self, radii: Floats, share: float, chosen: Ints) -> Floats:
        """One pass over these quantities."""
        self.passes += len(chosen) / len(radii)
        if self.progress is not None:
            self.progress(1 - 0.7**self.passes)
        remainder = self.core.remainder(radii, share, chosen, self.threads)
        return self.allowed(share * self.linear[:, chosen] + remainder)

    def attempt(self, share: float, *, narrow: bool) -> _Attempt:
        """On a large network, the quantities that outgrow their radius settle before the next full pass."""
        widening = self.effort.widening
        radii, chosen = widening * share * self.linear[1], self.every
        excess, growth = radii.copy(), [np.inf, np.inf]
        for step in range(_MOST_STEPS):
            if not radii[self.of_voltage].max() < _LARGEST_RADIUS:
                break
            change = self.bound(radii, share, chosen)
            excess[:] = 0
            excess[chosen] = np.abs(change).max(axis=0) - radii[chosen]
            if (excess <= 0).all():
                if len(chosen) == len(radii):
                    return self.narrowed(change, radii, share, fully=narrow)
                chosen, growth = self.every, [np.inf]
                continue
            growth.append(excess[self.of_voltage].max())
            if len(growth) > 3 and growth[-1] > growth[-2] > growth[-3] > 0:
                break
            # More than the step, so that the radii pass the fixed point instead of creeping up to it.
            ahead = widening * (radii + excess) + (1 if step else 2) * excess.clip(min=0)
            radii[chosen] = np.maximum(radii, ahead)[chosen]
            if self.effort is _COARSE and len(chosen) == len(radii) and (excess > 0).mean() < 0.5:
                chosen = np.flatnonzero(excess > 0)
        row = self.quantities.bus_row[np.where(self.of_voltage, np.nan_to_num(excess), -np.inf).argmax()]
        return _Attempt(
            SIGNS * radii,
            f"the equations are too far from linear around {bus_name(self.problem.network, row)}, "
            "as they are near a collapse",
        )

    def narrowed(self, change: Floats, radii: Floats, share: float, *, fully: bool) -> _Attempt:
        for _ in range(self.effort.narrowings):
            reached = np.abs(change).max(axis=0)
            if not (self.narrows(radii, reached) and (fully or self.switching(change))):
                break
            radii, change = reached, self.bound(reached, share, self.every)
        return _Attempt(change, self.switching(change))

    def magnitudes(self, change: Floats) -> Floats:
        """(2, buses): the changes of log |V|. On a small network, all quantities are sharpened first."""
        buses = len(self.problem.judged)
        for _ in range(self.effort.narrowings):
            before, change = change, self.sharpened(change, self.every)
            if not self.narrows(np.abs(before).max(axis=0), np.abs(change).max(axis=0)):
                return change[:, :buses]
        return self.sharpened(change, self.every[:buses])

    def sharpened(self, change: Floats, chosen: Ints) -> Floats:
        sharp = self.allowed(self.core.sharpen(np.abs(change).max(axis=0), chosen, self.threads))
        return SIGNS * np.fmin(SIGNS * sharp, SIGNS * change[:, chosen])

    def narrows(self, before: Floats, after: Floats) -> bool:
        return after[self.of_voltage].sum() < (1 - _WORTH_NARROWING) * before[self.of_voltage].sum()

    def switching(self, change: Floats) -> str:
        """The equations change if a generator reaches or leaves a reactive limit, and the argument ends."""
        beyond = np.maximum(self.quantities.lowest - change[0], change[1] - self.quantities.highest)
        if (beyond <= 0).all():
            return ""
        worst = (beyond / np.ptp(change, axis=0).clip(min=1e-300)).argmax()
        where = bus_name(self.problem.network, self.quantities.bus_row[worst])
        if self.of_voltage[worst]:
            return f"a generator that regulates {where} may leave its reactive limit"
        return f"a generator at {where} may reach a reactive limit, or release another of its group"

    def share_before_switching(self) -> float:
        """To first order; no larger share has a proof."""
        room = np.minimum(-self.quantities.lowest, self.quantities.highest).clip(min=0)
        moving = self.linear[1] > 0
        return float((room[moving] / self.linear[1, moving]).min(initial=np.inf))
