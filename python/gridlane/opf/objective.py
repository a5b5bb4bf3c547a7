"""Objectives (9) to (12) of the paper, and the deviation from a target voltage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridlane._arguments import choice, positive
from gridlane.errors import InputError
from gridlane.opf.conic import Affine, Program
from gridlane.opf.costs import Costs
from gridlane.opf.scaling import Sizes
from gridlane.opf.state import Point, State, V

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

    def _linear_term(self, term: str, state: State[V]) -> V:
        if term == "loss":  # (9)
            return state.losses * state.grid.net.base_mva
        if term == "voltage_drop":  # (11), each branch taken away from its substation
            return (state.u[state.grid.branches.i] - state.u_j) * state.grid.forest.direction
        return state.u  # the last sum of (12)

    def _deviation(self, state: State[V]) -> V:
        """|V| - target to first order, yet linear in u."""
        return (state.u - self.target_pu**2) / (2 * self.target_pu)

    def term(self, term: str, point: Point) -> float:
        if term == "cost":  # (10)
            return sum(map(Costs.total, self.costs, (point.gen_p, point.gen_q)))
        if term == "voltage":
            return float(np.sum(self._deviation(point) ** 2))
        return float(self._linear_term(term, point).sum())

    def value(self, point: Point) -> float:
        return sum(weight * self.term(term, point) for term, weight in self.weights.items())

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
        for term, weight in self.weights.items():
            if term == "cost":
                for costs, output in zip(self.costs, (state.gen_p, state.gen_q), strict=False):
                    costs.add_to(program, factor * weight, output, sizes.generator)
            elif term == "voltage":
                program.minimise_squares(factor * weight, self._deviation(state))
            else:
                program.minimise(factor * weight * self._linear_term(term, state))
