"""Optimal power flow on feeders: against PYPOWER and CVXPY, and its growth with size.

The default method proves its optimum here; "ac" does not. For meshed networks see opf_pglib.py.

python benchmarks/opf.py
"""

import time
import warnings
from copy import deepcopy

import cvxpy as cp
import numpy as np
from pypower.api import ppoption, runopf
from scipy import sparse

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf.cone.formulation import BranchFlowModel
from gridlane.opf.cone.scaling import estimated_sizes
from gridlane.opf.problem.costs import read_case_costs
from gridlane.opf.problem.grid import energised_grid
from gridlane.opf.problem.objective import Objective

SUBSTATION_COST = [[2, 0, 0, 2, 90, 0]]


def best_time(function, repeats):
    """The least processor time in ms, and the last answer."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        answer = function()
        times.append(time.process_time() - start)
    return 1e3 * min(times), answer


def with_dgs(net, buses, p_max_mw, cost_per_mwh):
    bus, gen = net.bus.copy(), net.gen.copy()
    bus[1:, col.VMAX] = 1.05
    gen[0, [col.PMIN, col.PMAX, col.QMIN, col.QMAX]] = -30, 30, -30, 30
    q = 0.3 * np.asarray(p_max_mw)
    return net.replace(bus=bus, gen=gen, gencost=SUBSTATION_COST).with_generators(
        buses, p_min_mw=0, p_max_mw=p_max_mw, q_min_mvar=-q, q_max_mvar=q, cost_per_mwh=cost_per_mwh
    )


def generated_feeder(count, seed=0):
    """10 MW on a random tree about 8 ln(count) branches deep, with a DG at one bus in fifty."""
    rng = np.random.default_rng(seed)
    child = np.arange(1, count)
    parent = (child * rng.uniform(0.75, 1, count - 1)).astype(int)
    load = np.r_[0, rng.uniform(0, 20 / count, count - 1)]
    bus = np.column_stack([np.arange(count), np.r_[col.REF, np.ones(count - 1)], load, 0.4 * load])
    r = rng.uniform(0.5, 1.5, count - 1) * 4e-4 * np.sqrt(child)
    net = gl.Network(10, bus, [[0, 0, 0, 30, -30, 1]], np.column_stack([parent, child, r, 0.8 * r]))
    bus = net.bus.copy()
    bus[0, [col.VMIN, col.VMAX]] = 1
    sites = rng.choice(child, count // 50, replace=False)
    return with_dgs(net.replace(bus=bus), sites, 4 / len(sites), rng.uniform(80, 100, len(sites)))


def pypower_cost(net, repeats):
    mpc = {key: value for key, value in net.to_matpower().items() if isinstance(value, np.ndarray | float)}
    if not mpc["branch"][:, col.RATE_A].any():
        mpc["branch"][0, col.RATE_A] = 9900  # PYPOWER fails without a single rating
    ms, solved = best_time(lambda: runopf(mpc, ppoption(VERBOSE=0, OUT_ALL=0)), repeats)
    return ms, solved["f"] if solved["success"] else np.nan


def cvxpy_cost(net):
    """The same cone program, vectorised, for a feeder without taps or shunts. It checks nothing."""
    closed, buses, base = net.branch_in_service, len(net.bus), net.base_mva
    i, j, (r, x) = net.from_bus_rows[closed], net.to_bus_rows[closed], net.branch[closed, 2:4].T
    at_i, at_j, at_gen = (sparse.identity(buses, format="csc")[:, rows] for rows in (i, j, net.gen_bus_rows))
    p, q, ell = (cp.Variable(len(r)) for _ in range(3))
    u = cp.Variable(buses, bounds=list(net.bus.T[[col.VMIN, col.VMAX]] ** 2))
    gen_p = cp.Variable(len(net.gen), bounds=list(net.gen.T[[col.PMIN, col.PMAX]] / base))
    gen_q = cp.Variable(len(net.gen), bounds=list(net.gen.T[[col.QMIN, col.QMAX]] / base))
    constraints = [
        at_gen @ gen_p - net.load_p_mw / base == at_i @ p - at_j @ (p - cp.multiply(r, ell)),
        at_gen @ gen_q - net.load_q_mvar / base == at_i @ q - at_j @ (q - cp.multiply(x, ell)),
        u[j] == u[i] - 2 * (cp.multiply(r, p) + cp.multiply(x, q)) + cp.multiply(r**2 + x**2, ell),
        cp.SOC(u[i] + ell, cp.vstack([2 * p, 2 * q, u[i] - ell])),
    ]
    return cp.Problem(cp.Minimize(base * net.gencost[:, col.COST] @ gen_p), constraints).solve(cp.CLARABEL)


def assemble(net):
    grid = energised_grid(net, "power")
    model = BranchFlowModel(grid, Objective({"cost": 1}, read_case_costs(grid), 1), estimated_sizes(grid))
    model.relax()
    return model.program.assemble()


def least_cost(net, repeats, method="auto"):
    """On a fresh copy each time. "auto" includes its proof."""

    def solve():
        result = gl.optimal_power_flow(deepcopy(net), "cost", method=method)
        assert result.exact or method == "ac"
        return result

    return best_time(solve, repeats)


def heading(title, *columns):
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def feeders():
    heading(
        "Feeders with DGs, least cost",
        *("Case", "gridlane (ms)", "As ac (ms)", "PYPOWER (ms)", "Ratio", "CVXPY (ms)", "Ratio"),
        *("Cost against PYPOWER", "Mismatch (p.u.)"),
    )
    for name, *units in (
        ("case33bw", [14, 25, 30], [1, 1, 1], [84, 92, 95]),
        ("case141", [15, 42, 80], [3, 4, 3], [84, 93, 97]),
    ):
        net = with_dgs(gl.load(name), *units)
        ms, result = least_cost(net, 20)
        ac_ms, local = least_cost(net, 20, "ac")
        pypower_ms, optimum = pypower_cost(net, 3)
        cvxpy_ms, relaxed = best_time(lambda net=net: cvxpy_cost(net), 20)
        assert abs(local.objective / result.objective - 1) < 1e-6
        assert abs(relaxed / result.objective - 1) < 1e-5
        print(
            f"| {name} | {ms:.1f} | {ac_ms:.1f} | {pypower_ms:.0f} | {pypower_ms / ms:.0f} "
            f"| {cvxpy_ms:.1f} | {cvxpy_ms / ms:.1f} | {result.objective / optimum - 1:.0e} "
            f"| {result.mismatch_pu:.0e} |"
        )


def growth():
    heading(
        "Generated feeders",
        *(
            "Buses",
            "Whole call (ms)",
            "As ac (ms)",
            "Growth",
            "Assembly (%)",
            "CVXPY (ms)",
            "Gap",
            "Mismatch (p.u.)",
        ),
    )
    first_ms = None
    for count in 1_000, 10_000:
        net = generated_feeder(count)
        ms, result = least_cost(net, 3)
        ac_ms, local = least_cost(net, 3, "ac")
        assert abs(local.objective / result.objective - 1) < 1e-6
        assembly_ms, _ = best_time(lambda net=net: assemble(net), 3)
        cvxpy_ms, _ = best_time(lambda net=net: cvxpy_cost(net), 2)
        first_ms = first_ms or ms
        print(
            f"| {count:,} | {ms:.0f} | {ac_ms:.0f} | {ms / first_ms:.1f} | {100 * assembly_ms / ms:.1f} "
            f"| {cvxpy_ms:.0f} | {result.gap:.0e} | {result.mismatch_pu:.0e} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    feeders()
    growth()
