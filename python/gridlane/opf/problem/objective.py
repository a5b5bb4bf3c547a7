"""Objectives (9) to (12) of the paper, and the deviation from a target voltage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridlane._base.arguments import choice, positive
from gridlane._base.errors import InputError
from gridlane._base.types import Floats
from gridlane.opf.problem.costs import Costs
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.operation import Operation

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
    costs: dict[str, Costs]
    """As `read_case_costs` gives them; empty unless the cost is a term."""
    target_pu: float

    @property
    def fault(self) -> str:
        """Why a cone program or a quadratic one cannot take this objective; empty if it can."""
        return next((costs.fault for costs in self.costs.values() if costs.fault), "")

    def level_costs(self, grid: Grid) -> Floats:
        """The objective's factor of V^2 at each bus."""
        count = len(grid.buses.rows)
        costs = np.full(count, self.weights.get("voltage_level", 0.0))  # the last sum of (12)
        if weight := self.weights.get("voltage_drop"):  # (11), each branch taken away from its substation
            b, away = grid.branches, weight * grid.forest.direction
            costs += np.bincount(b.i, away, count) - np.bincount(b.j, away, count)
        return costs

    def deviation(self, u: Any) -> Any:
        """|V| - target to first order, yet linear in u = |V|^2."""
        return (u - self.target_pu**2) / (2 * self.target_pu)

    def cost(self, operation: Operation) -> float:
        """(10)."""
        outputs = {"p": operation.gen_p, "q": operation.gen_q, "own": operation.own_unknowns}
        return sum(costs.total(outputs[kind]) for kind, costs in self.costs.items())

    def value(self, operation: Operation) -> float:
        weights, u = self.weights, operation.vm**2
        return float(
            (weights["cost"] * self.cost(operation) if "cost" in weights else 0)
            + weights.get("loss", 0) * operation.loss_mw  # (9)
            + weights.get("voltage", 0) * np.sum(self.deviation(u) ** 2)
            + self.level_costs(operation.grid) @ u
        )
