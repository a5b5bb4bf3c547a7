"""The objective as terms of a cone program."""

from __future__ import annotations

import numpy as np

from gridlane._base.types import Floats
from gridlane.opf.cone.program import Affine, Program
from gridlane.opf.cone.scaling import Sizes
from gridlane.opf.cone.state import State
from gridlane.opf.problem.costs import Costs
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.objective import Objective


def objective_size(objective: Objective, grid: Grid, sizes: Sizes) -> float:
    """About how much the objective can vary."""
    buses, priced = len(grid.buses.rows), objective.costs.keys() - {"own"}
    prices = np.concatenate([[], *(objective.costs[kind].prices(sizes.generator) for kind in priced)])
    typical = {
        "loss": float(np.abs(grid.branches.r) @ sizes.branch**2) * grid.net.base_mva,
        "cost": float(np.median(prices[prices > 0])) * sizes.total if prices.any() else 0,
        "voltage": 1e-3 * buses,
        "voltage_drop": 1e-2 * buses,
        "voltage_level": 1e-1 * buses,
    }
    return sum(weight * typical[term] for term, weight in objective.weights.items()) or 1.0


def _add_costs(program: Program, costs: Costs, weight: float, output: Affine, size: Floats) -> None:
    constant, linear, quadratic = costs.polynomial.T[:3]
    program.minimise(weight * (linear * output + constant))
    if quadratic.any():
        program.minimise_squares(weight * quadratic, output)
    if costs.owner.size:
        owners, own = np.unique(costs.owner, return_inverse=True)
        unit = (costs.prices(size) * size)[owners]
        unit[unit == 0] = 1 / weight
        cost = program.variables(unit)
        program.nonnegative((cost[own] - costs.slope * output[costs.owner] - costs.intercept) / unit[own])
        program.minimise(weight * cost)


def add_objective(
    program: Program, objective: Objective, factor: float, state: State[Affine], sizes: Sizes
) -> None:
    """Minimise `factor` times the objective."""
    if weight := objective.weights.get("cost"):
        outputs = {"p": state.gen_p, "q": state.gen_q, "own": state.own_unknowns}
        for kind, costs in objective.costs.items():
            _add_costs(program, costs, factor * weight, outputs[kind], sizes.generator)
    if weight := objective.weights.get("loss"):
        program.minimise(factor * weight * state.grid.net.base_mva * state.losses)
    if weight := objective.weights.get("voltage"):
        program.minimise_squares(factor * weight, objective.deviation(state.u))
    program.minimise(factor * objective.level_costs(state.grid) * state.u)
