"""How often a solution is found, whether the studies agree, and what failures and bus ties cost.

python benchmarks/engine/solvability.py [found] [devices] [failures] [ties]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from oracle import Timed, duration, load, print_table, race

import gridlane as gl

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from limit_states import is_normal, normal_solutions, remote_plants, three_ways
from networks import device_differences, scaled, with_remote_units, with_ties


def found(count: int = 2000) -> None:
    rows = []
    for net in map(remote_plants, range(count)):
        if solutions := list(normal_solutions(net)):
            listed = [min(abs(vm - s).max() for s in solutions) < 1e-6 for vm in three_ways(net)]
            rows.append(
                [listed, np.logical_and([is_normal(vm) for vm in three_ways(net)], np.logical_not(listed))]
            )
    right, unlisted = np.sum(rows, axis=0)
    print_table(
        f"{len(rows):,} of {count:,} networks with remote plants have a normal solution",
        ["Study", "Found", "Normal, but not among the search's"],
        [
            [name, f"{right[k] / len(rows):.2%}", unlisted[k]]
            for k, name in enumerate(["Flow", "Batch", "N-1"])
        ],
    )


def devices(count: int = 400) -> None:
    studies = [device_differences(seed) for seed in range(count)]
    parts = {
        "Batch rows": np.concatenate([s[:16] for s in studies]),
        "Outages": np.concatenate([s[16:] for s in studies]),
    }
    print_table(
        "With moving devices, against the power flow of the edited network",
        ["Work", "Count", "Differ", "In the lanes"],
        [
            [name, len(p), f"{p['differs'].mean():.3%}", f"{p['in_lanes'].mean():.1%}"]
            for name, p in parts.items()
        ],
    )


def edge(net: gl.Network, failed: float) -> float:
    """The share of the load, between the whole and one that fails, at which the power flows end."""
    solved = 1.0
    while abs(failed - solved) > 1e-4:
        middle = (solved + failed) / 2
        solves = gl.power_flow(scaled(net, middle), q_limits=True).converged
        solved, failed = (middle, failed) if solves else (solved, middle)
    return solved


def cost_in_flows(net: gl.Network, share: float) -> list[str]:
    """Of a row, and of an outage of an hour, at this share of the load."""
    own = {"load_p_mw": net.load_p_mw, "load_q_mvar": net.load_q_mvar, "gen_p_mw": net.gen_p_mw}
    rows = {name: np.outer(np.full(32, share), values) for name, values in own.items()}
    hour, options = {name: values[:1] for name, values in rows.items()}, {"q_limits": True, "threads": 1}
    flow = Timed(partial(gl.power_flow, net, q_limits=True), lambda result: result)
    batch = Timed(partial(gl.power_flow_batch, net, **rows, **options), lambda result: result)
    n1 = Timed(
        partial(gl.contingency_batch, net, **hour, branches=range(16), **options), lambda result: result
    )
    race(flow, rounds=10)
    race(flow, batch, n1, rounds=1 if len(net.bus) > 1000 else 3)
    if batch.answer.converged.any():
        return ["solved", ""]
    return [f"{batch.seconds / 32 / flow.seconds:.1f}", f"{n1.seconds / 16 / flow.seconds:.1f}"]


def failures() -> None:
    rows, texas = [], load("case_ACTIVSg2000")
    networks = {
        name: load(name) for name in ("case118", "case1354pegase", "case_ACTIVSg2000", "case9241pegase")
    }
    for name, net in {**networks, "case_ACTIVSg2000, 200 remote": with_remote_units(texas, 200)}.items():
        last, nose = edge(net, 4), 1 + gl.continuation(net, q_limits=True).lambda_max
        for share in (1.01 * last, 1.3 * last, *([0.81, 0.6] if "ACTIVS" in name else [])):
            rows.append([name, f"{last:.4f}", f"{nose:.4f}", f"{share:.3f}", *cost_in_flows(net, share)])
    header = ["Case", "Solved up to", "Nose", "Share", "A row", "An outage of an hour"]
    print_table("Without a solution: the cost in power flows with limits", header, rows)


def ties() -> None:
    rows = []
    for name, count in (("case118", 2), ("case1354pegase", 25), ("case_ACTIVSg2000", 40)):
        networks = [with_ties(load(name), count, reactance) for reactance in (1e-4, 0)]
        jobs = [
            Timed(partial(gl.contingency_analysis, n, q_limits=True, threads=1), lambda n1: n1)
            for n in networks
        ]
        race(*jobs, rounds=2)
        short, tied = jobs
        times = duration(short.seconds), duration(tied.seconds), f"{tied.seconds / short.seconds:.2f}"
        mismatch = tied.answer.mismatch_pu[tied.answer.converged].max()
        rows.append([name, count, *times, f"{tied.answer.left_lanes.mean():.1%}", f"{mismatch:.0e}"])
    header = ["Case", "Ties", "At 1e-4 p.u.", "At no impedance", "Ratio", "Left the lanes", "Mismatch"]
    print_table("Full N-1 with reactive limits, with buses split by ties", header, rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (found, devices, failures, ties)}
    for wanted in sys.argv[1:] or sections:
        sections[wanted]()
