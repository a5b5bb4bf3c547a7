"""lightsim2grid at its best settings. Each function prepares off the clock and returns the call to time."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from lightsim2grid import lightsim2grid_cpp
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
from lightsim2grid.network import init_from_matpower
from oracle import TOLERANCE, Timed, plain_case

import gridlane as gl

# KLU throughout. "chord" factorises once per solve, "every3" at each third step; "xb" and "bx" are decoupled.
METHODS = ("newton", "chord", "every2", "every3", "every4", "xb", "bx")
_EVERY_NTH, _ONCE = 1, 2


def _choose(
    solver: Any, method: str, get_config: Callable[[], Any], set_config: Callable[[Any], None]
) -> None:
    decoupled = {"xb": AlgorithmType.FDPF_XB_KLU, "bx": AlgorithmType.FDPF_BX_KLU}
    solver.change_algorithm(decoupled.get(method, AlgorithmType.NRSing_KLU))
    if method == "newton" or method in decoupled:
        return
    config = get_config()
    settings = list(config.int_params[:4])
    settings[1] = _ONCE if method == "chord" else _EVERY_NTH
    if method != "chord":
        settings[3] = int(method.removeprefix("every"))
    config.int_params = settings
    set_config(config)


def _grid(net: gl.Network, method: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        grid = init_from_matpower(plain_case(net))
    grid.deactivate_result_computation()
    _choose(grid, method, grid.get_ac_algo_config, grid.set_ac_algo_config)
    return grid


def _study(kind: Any, net: gl.Network, method: str) -> Any:
    study = kind(_grid(net, method))
    _choose(study, method, study.get_algo_config, study.set_algo_config)
    study.nb_thread = 1
    return study


def _limits(net: gl.Network, method: str) -> tuple[int, float]:
    """The most steps, and the tolerance, which these calls take in MVA."""
    return 30 if method == "newton" else 100, TOLERANCE * net.base_mva


def _solved_rows(study: Any, voltage: np.ndarray) -> np.ndarray:
    return np.where(np.array(study.converged_mask(), bool)[:, None], voltage, np.nan)


def single(net: gl.Network, start: np.ndarray, method: str, *, cold: bool) -> Timed:
    grid, limits = _grid(net, method), _limits(net, method)
    grid.allow_ac_cache_reuse(not cold)
    return Timed(lambda: grid.ac_pf(start, *limits), lambda v: v if v.size else start * np.nan)


def batch(net: gl.Network, start: np.ndarray, scenarios: dict[str, np.ndarray], method: str) -> Timed:
    study, limits = _study(lightsim2grid_cpp.InjectionSweepCPP, net, method), _limits(net, method)
    loads = (net.load_p_mw != 0) | (net.load_q_mvar != 0)
    p, q = (np.ascontiguousarray(scenarios[name][:, loads]) for name in ("load_p_mw", "load_q_mvar"))
    gen = (
        np.ascontiguousarray(scenarios["gen_p_mw"][:, net.gen_in_service])
        if "gen_p_mw" in scenarios
        else None
    )

    def call() -> np.ndarray:
        study.modify_load_p(p)
        study.modify_load_q(q)
        if gen is not None:
            study.modify_gen_p(gen)
        study.compute(start, *limits)
        return study.get_voltages()

    return Timed(call, lambda voltage: _solved_rows(study, voltage))


def outages(net: gl.Network, start: np.ndarray, branches: np.ndarray, method: str) -> Timed:
    """The peer numbers the lines in service before the transformers, and answers in that order."""
    study, limits = _study(lightsim2grid_cpp.ContingencyAnalysisCPP, net, method), _limits(net, method)
    closed = np.flatnonzero(net.branch_in_service)
    transformer = net.branch[closed, 8:10].any(axis=1)
    number = np.empty(len(net.branch), int)
    number[np.r_[closed[~transformer], closed[transformer]]] = np.arange(len(closed))
    study.add_multiple_n1(number[branches].tolist())

    def call() -> np.ndarray:
        study.compute(start, *limits)
        return study.get_voltages()

    place = np.searchsorted(np.sort(number[branches]), number[branches])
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
