"""Timing, and residuals recomputed from PYPOWER's admittance matrix: nothing here trusts either engine."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pypower.makeYbus import makeYbus

import gridlane as gl

os.environ.setdefault("GRIDLANE_INSTRUCTION_SET", "avx2")  # what most users have

TOLERANCE = 1e-8
CASES = ("case118", "case533mt_hi", "case1354pegase", "case_ACTIVSg2000", "case9241pegase", "case_ACTIVSg10k")


@dataclass
class Timed:
    """`call` is on the clock; `setup`, whose results it takes, and `read` are not."""

    call: Callable[..., Any]
    read: Callable[[Any], Any]
    setup: Callable[[], tuple[Any, ...]] = tuple
    seconds: float = np.inf
    answer: Any = None

    def run(self) -> float:
        arguments = self.setup()
        began = time.perf_counter()
        raw = self.call(*arguments)
        took = time.perf_counter() - began
        if self.answer is None:
            self.answer = self.read(raw)
        self.seconds = min(self.seconds, took)
        return took


def race(*jobs: Timed, rounds: int = 3) -> None:
    """Runs each job that often, and keeps its best time. They take turns, to meet the same slow spells."""
    in_a_row = int(np.clip(rounds // 4, 1, 20))
    for _ in range(rounds // in_a_row):
        for job in jobs:
            for _ in range(in_a_row):
                job.run()


def rounds_within(seconds: float, *jobs: Timed) -> int:
    return int(np.clip(seconds / sum(job.seconds for job in jobs), 3, 2000))


def load(name: str) -> gl.Network:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.InputWarning)
        return gl.load(name)


def plain_case(net: gl.Network) -> dict[str, Any]:
    """Buses numbered from 0, only what is in service, and PV buses without a generator as PQ."""
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    bus[:, 0], gen[:, 0] = np.arange(len(bus)), net.gen_bus_rows
    branch[:, 0], branch[:, 1] = net.from_bus_rows, net.to_bus_rows
    bus[~np.isin(bus[:, 0], gen[net.gen_in_service, 0]), 1] = 1
    return {
        "baseMVA": net.base_mva,
        "bus": bus,
        "gen": gen[net.gen_in_service],
        "branch": branch[net.branch_in_service],
    }


def start_voltages(net: gl.Network, start: str) -> np.ndarray:
    case = plain_case(net)
    bus, gen = case["bus"], case["gen"]
    vm, va = (bus[:, 7], bus[:, 8]) if start == "stored" else (np.ones(len(bus)), bus[bus[:, 1] == 3, 8][0])
    vm[gen[:, 0].astype(int)] = gen[:, 5]
    return vm * np.exp(1j * np.radians(va))


def random_loads(net: gl.Network, rows: int, seed: int = 0) -> dict[str, np.ndarray]:
    factors = np.random.default_rng(seed).uniform(0.9, 1.1, (rows, len(net.bus)))
    return {"load_p_mw": factors * net.load_p_mw, "load_q_mvar": factors * net.load_q_mvar}


def varied_rows(net: gl.Network, rows: int) -> dict[str, np.ndarray]:
    """Each has its own loads, each plant's set-point within 0.005 p.u. of the file's, and one branch out."""
    rng = np.random.default_rng(1)
    closed = np.tile(net.branch_in_service, (rows, 1))
    closed[np.arange(rows), rng.choice(some_outages(net, len(net.branch)), rows)] = False
    shifts = rng.uniform(-0.005, 0.005, (rows, len(net.bus)))[:, net.gen_bus_rows]
    set_points = np.ascontiguousarray(net.gen[:, 5] + shifts)
    return random_loads(net, rows) | {"gen_vm_pu": set_points, "branch_in_service": closed}


def daily_profile(net: gl.Network, rows: int) -> dict[str, np.ndarray]:
    """Load and generation swing between 60 and 110 %, and each load by a further 2 % of its own."""
    level = 0.85 - 0.25 * np.cos(np.linspace(0, 2 * np.pi, rows))[:, None]
    factors = level * np.random.default_rng(0).uniform(0.98, 1.02, (rows, len(net.bus)))
    return {
        "load_p_mw": factors * net.load_p_mw,
        "load_q_mvar": factors * net.load_q_mvar,
        "gen_p_mw": level * net.gen_p_mw,
    }


def residual(
    net: gl.Network,
    voltage: np.ndarray,
    *,
    branches: np.ndarray | None = None,
    generators: np.ndarray | None = None,
    **scenarios: np.ndarray,
) -> float:
    """The largest power mismatch in p.u. over the solved rows, each without its branch or its generator.

    Where the rows give set-points, a bus's distance from its own counts too.
    """
    case, voltage = plain_case(net), np.atleast_2d(voltage)
    admittance, into_from, into_to = makeYbus(net.base_mva, case["bus"], case["branch"])
    current, rows = (admittance @ voltage.T).T, np.arange(len(voltage))
    if "branch_in_service" in scenarios:
        branches = (net.branch_in_service & ~scenarios["branch_in_service"]).argmax(axis=1)
    if branches is not None:
        lost = np.cumsum(net.branch_in_service)[branches] - 1
        for ends, into in ((net.from_bus_rows, into_from), (net.to_bus_rows, into_to)):
            current[rows, ends[branches]] -= np.asarray(into[lost].multiply(voltage).sum(axis=1)).ravel()
    running = np.tile(net.gen_in_service, (len(voltage), 1))
    if generators is not None:
        running[rows, generators] = False
    power = voltage * current.conj() * net.base_mva
    power += scenarios.get("load_p_mw", net.load_p_mw) + 1j * scenarios.get("load_q_mvar", net.load_q_mvar)
    outputs = (scenarios.get("gen_p_mw", net.gen_p_mw) + 1j * net.gen[:, 2]) * running
    np.subtract.at(power.T, net.gen_bus_rows, outputs.T)
    kind = case["bus"][:, 1]
    if net.slack_weights is None:
        active = power.real[:, kind != 3]
    else:  # the imbalance is one more unknown, so it is fitted
        shares = np.zeros(power.shape)
        np.add.at(shares.T, net.gen_bus_rows, (net.slack_weights * running).T)
        active = power.real - shares * ((shares * power.real).sum(1) / (shares**2).sum(1))[:, None]
    mismatch = np.hstack([active, power.imag[:, kind == 1]])
    worst = np.fmax.reduce(np.abs(mismatch), axis=None) / net.base_mva
    if "gen_vm_pu" in scenarios:
        off_set_point = (abs(voltage[:, net.gen_bus_rows]) - scenarios["gen_vm_pu"])[running]
        worst = np.fmax.reduce(abs(off_set_point), initial=worst)
    return float(worst)


def some_outages(net: gl.Network, count: int) -> np.ndarray:
    """Of branches that do not island the network, since the peer skips those that do."""
    meshed = np.flatnonzero(net.branch_in_service)[~gl.contingency_analysis(net, model="dc").islanded]
    return np.sort(np.random.default_rng(0).permutation(meshed)[:count])


def solved_rows(voltage: np.ndarray) -> int:
    return int(np.isfinite(np.atleast_2d(voltage)).any(axis=1).sum())


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}" if seconds * scale < 999 else f"{seconds * scale:.0f} {unit}"


def print_table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
