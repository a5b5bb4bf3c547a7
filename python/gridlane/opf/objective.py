"""Objectives (9) to (12) of the paper, and the deviation from a target voltage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridlane._arguments import choice, positive
from gridlane._types import Floats
from gridlane.errors import InputError
from gridlane.opf.conic import Affine, Program
from gridlane.opf.costs import Costs
from gridlane.opf.grid import Grid
from gridlane.opf.operation import Operation
from gridlane.opf.scaling import Sizes
from gridlane.opf.state import State, V

TERMS = ("loss", "cost", "voltage", "voltage_drop", "voltage_level")


def objective_weights(objective: str | Mapping[str, float]) -> dict[str, float]:
    """The terms that count, by name."""
    if not isinstance(objective, Mapping):
        return {choice("objective", objective, TERMS): 1.0}
    weights = {
        choice("a term of the objective", term, TERMS): positive(
            f"the weight of {term}", weight, or_zero=True
        )
        for term, weight in objective.items()
    }
    if not any(weights.values()):
        raise InputError("the objective needs a term with a positive weight")
    return {term: weight for term, weight in weights.items() if weight}


@dataclass(frozen=True)
class Objective:
    weights: dict[str, float]
    costs: list[Costs]
    target_pu: float
    damping: Floats | None = None
    """(2, buses): w and v of the terms w (|V| - v)^2, which steady the AC method and count for nothing."""

    @property
    def fault(self) -> str:
        """Why a cone program or a quadratic one cannot take this objective; empty if it can."""
        return next((costs.fault for costs in self.costs if costs.fault), "")

    def level_costs(self, grid: Grid) -> Floats:
        """The objective's factor of V^2 at each bus."""
        count = len(grid.buses.rows)
        costs = np.full(count, self.weights.get("voltage_level", 0.0))  # the last sum of (12)
        if weight := self.weights.get("voltage_drop"):  # (11), each branch taken away from its substation
            b, away = grid.branches, weight * grid.forest.direction
            costs += np.bincount(b.i, away, count) - np.bincount(b.j, away, count)
        return costs

    def _deviation(self, u: V) -> V:
        """|V| - target to first order, yet linear in u = |V|^2."""
        return (u - self.target_pu**2) / (2 * self.target_pu)

    def cost(self, operation: Operation) -> float:
        """(10)."""
        return sum(map(Costs.total, self.costs, (operation.gen_p, operation.gen_q)))

    def value(self, operation: Operation) -> float:
        weights, u = self.weights, operation.vm**2
        return float(
            (weights["cost"] * self.cost(operation) if "cost" in weights else 0)
            + weights.get("loss", 0) * operation.loss_mw  # (9)
            + weights.get("voltage", 0) * np.sum(self._deviation(u) ** 2)
            + self.level_costs(operation.grid) @ u
        )

    def size(self, state: State[V], sizes: Sizes) -> float:
        """About how much the objective can vary."""
        grid, buses = state.grid, len(state.u)
        prices = np.concatenate([[], *(costs.prices(sizes.generator) for costs in self.costs)])
        typical = {
            "loss": float(np.abs(grid.branches.r) @ sizes.branch**2) * grid.net.base_mva,
            "cost": float(np.median(prices[prices > 0])) * sizes.total if prices.any() else 0,
            "voltage": 1e-3 * buses,
            "voltage_drop": 1e-2 * buses,
            "voltage_level": 1e-1 * buses,
        }
        return sum(weight * typical[term] for term, weight in self.weights.items()) or 1.0

    def add_to(self, program: Program, factor: float, state: State[Affine], sizes: Sizes) -> None:
        if weight := self.weights.get("cost"):
            for costs, output in zip(self.costs, (state.gen_p, state.gen_q), strict=False):
                costs.add_to(program, factor * weight, output, sizes.generator)
        if weight := self.weights.get("loss"):
            program.minimise(factor * weight * state.grid.net.base_mva * state.losses)
        if weight := self.weights.get("voltage"):
            program.minimise_squares(factor * weight, self._deviation(state.u))
        program.minimise(factor * self.level_costs(state.grid) * state.u)
