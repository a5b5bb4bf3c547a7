"""lightsim2grid at its best settings. Each function prepares off the clock and returns the call to time."""

import warnings
from typing import Any

import numpy as np
from lightsim2grid import lightsim2grid_cpp
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
from lightsim2grid.network import init_from_matpower
from oracle import TOLERANCE, Timed, plain_case

import gridlane as gl

# KLU throughout. "chord" factorises once per solve, "every3" at each third step; "xb" and "bx" are decoupled.
# The static ones do without a search for pivots.
SINGLE_METHODS = ("newton", "chord", "every3", "static newton", "static chord", "static every3", "xb", "bx")
BATCH_METHODS = ("chord", "static chord", "static every3", "xb")
OPERATOR_METHODS = ("chord", "static chord", "static every3")
_POLICY, _INTERVAL, _SWITCHES = 1, 3, 4  # places among a configuration's integers
_EVERY_NTH, _ONCE = 1, 2


def _choose(solver: Any, method: str, *, outer_loops: bool = False) -> None:
    if method in ("xb", "bx"):
        solver.change_algorithm(f"FDPF_{method.upper()}_KLU")
        return
    *static, steps = method.split()
    family = "NROuterDist" if outer_loops else "NRSing"
    solver.change_algorithm(f"{family}_KLU{'StaticPivot' if static else ''}")
    topic = "ac_algo_config" if hasattr(solver, "get_ac_algo_config") else "algo_config"
    config = getattr(solver, f"get_{topic}")()
    settings = list(config.int_params[:5])
    if steps != "newton":
        settings[_POLICY] = _ONCE if steps == "chord" else _EVERY_NTH
    if steps == "every3":
        settings[_INTERVAL] = 3
    if static:
        settings[_SWITCHES] = 3 if outer_loops else 2
    config.int_params = settings
    getattr(solver, f"set_{topic}")(config)


def _grid(net: gl.Network, method: str) -> Any:
    """A network that shares its slack gets the outer loops for that, and for reactive limits everywhere."""
    case = plain_case(net)
    with warnings.catch_warnings(action="ignore"):
        grid = init_from_matpower(case)
    grid.deactivate_result_computation()
    if net.slack_weights is not None:
        weights = net.slack_weights[net.gen_in_service]
        unbounded = np.full(len(weights), 1e9)
        grid.set_gen_p_limits(-unbounded, unbounded)
        at_reference = case["bus"][case["gen"][:, 0].astype(int), 1] == 3
        for unit in np.flatnonzero(at_reference & (weights > 0)).tolist():
            grid.add_gen_slackbus(unit, weights[unit])
        grid.set_gen_can_participate_slack((weights > 0).tolist(), weights)
        grid.clear_outer_loops()
        grid.add_outer_loop(lightsim2grid_cpp.DistributedSlack(slack_bus_p_max_mismatch_mw=1e-3))
        grid.add_outer_loop(lightsim2grid_cpp.ReactiveLimits(max_reactive_power_mismatch=TOLERANCE))
        grid.set_outer_loop_driver_params(lightsim2grid_cpp.OuterLoopDriverParams(max_outer_iterations=100))
    _choose(grid, method, outer_loops=net.slack_weights is not None)
    return grid


def _study(kind: Any, net: gl.Network, method: str) -> Any:
    study = kind(_grid(net, method))
    _choose(study, method, outer_loops=net.slack_weights is not None)
    study.nb_thread = 1
    if net.slack_weights is not None:
        study.init_from_n_powerflow = True
    return study


def _limits(net: gl.Network, method: str) -> tuple[int, float]:
    """The most steps, and the tolerance, which these calls take in MVA."""
    return 30 if method.endswith("newton") else 100, TOLERANCE * net.base_mva


def _solved_rows(study: Any, voltage: np.ndarray) -> np.ndarray:
    return np.where(np.array(study.converged_mask(), bool)[:, None], voltage, np.nan)


def single(net: gl.Network, start: np.ndarray, method: str, *, cold: bool) -> Timed:
    grid, limits = _grid(net, method), _limits(net, method)
    grid.allow_ac_cache_reuse(not cold)
    return Timed(lambda: grid.ac_pf(start, *limits), lambda v: v if v.size else start * np.nan)


def batch(net: gl.Network, start: np.ndarray, scenarios: dict[str, np.ndarray], method: str) -> Timed:
    """With set-points and statuses, the peer takes the outages of lines and of transformers apart."""
    varied = "branch_in_service" in scenarios
    kind = lightsim2grid_cpp.ScenarioSweepCPP if varied else lightsim2grid_cpp.InjectionSweepCPP
    study, limits = _study(kind, net, method), _limits(net, method)
    loads = (net.load_p_mw != 0) | (net.load_q_mvar != 0)
    inputs = {
        setter: scenarios[name][:, columns]
        for setter, name, columns in (
            ("modify_load_p", "load_p_mw", loads),
            ("modify_load_q", "load_q_mvar", loads),
            ("modify_gen_p", "gen_p_mw", net.gen_in_service),
            ("modify_gen_v", "gen_vm_pu", net.gen_in_service),
        )
        if name in scenarios
    }
    if varied:
        opened, transformer = ~scenarios["branch_in_service"], net.branch[:, 8:10].any(axis=1)
        inputs["set_contingency_lines"] = opened[:, net.branch_in_service & ~transformer]
        inputs["set_contingency_trafos"] = opened[:, net.branch_in_service & transformer]
    inputs = {setter: np.ascontiguousarray(rows) for setter, rows in inputs.items()}

    def call() -> np.ndarray:
        for setter, rows in inputs.items():
            getattr(study, setter)(rows)
        study.compute(start, *limits)
        return study.get_voltages()

    return Timed(call, lambda voltage: _solved_rows(study, voltage))


def outages(
    net: gl.Network,
    start: np.ndarray,
    method: str,
    *,
    branches: np.ndarray | None = None,
    generators: np.ndarray | None = None,
) -> Timed:
    """The peer numbers what is in service, lines before transformers, and answers in its own order."""
    study, limits = _study(lightsim2grid_cpp.ContingencyAnalysisCPP, net, method), _limits(net, method)
    if branches is not None:
        closed = np.flatnonzero(net.branch_in_service)
        transformer = net.branch[closed, 8:10].any(axis=1)
        number = np.empty(len(net.branch), int)
        number[np.r_[closed[~transformer], closed[transformer]]] = np.arange(len(closed))
        study.add_multiple_n1(number[branches].tolist())
        place = np.searchsorted(np.sort(number[branches]), number[branches])
    else:
        units = (np.cumsum(net.gen_in_service) - 1)[generators].tolist()
        for unit in units:
            study.add_contingency_gen(unit)
        answered = {lost[3][0]: row for row, lost in enumerate(study.my_contingencies())}
        place = np.array([answered[unit] for unit in units])

    def call() -> np.ndarray:
        study.compute(start, *limits)
        return study.get_voltages()

    return Timed(call, lambda voltage: _solved_rows(study, voltage)[place])


def nose(net: gl.Network, solved: np.ndarray) -> Timed:
    """With the fastest settings that we found: one long step, halved on failure."""
    tracer = ContinuationPowerFlow(_grid(net, "newton"))
    # From an exact solution it factorises nothing, and stops at once.
    start = np.where(plain_case(net)["bus"][:, 1] == 1, solved * (1 + 1e-6), solved)
    return Timed(
        lambda: tracer.run(
            2.0, v_init=start, step=1.0, step_max=1.0, max_iter=4, nose_tol=1e-3, tol=TOLERANCE
        ),
        lambda curve: (
            curve.lam_max if curve.success else np.nan,
            np.atleast_2d(curve.V)[np.argmax(curve.lam)],
        ),
    )
