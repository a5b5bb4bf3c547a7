"""gridlane against tuned lightsim2grid: whole Python calls, one thread, tolerance 1e-8.

python benchmarks/engine/compare.py [WORK ...] [--cases CASE ...]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import peer
from oracle import (
    CASES,
    Timed,
    daily_profile,
    duration,
    load,
    print_table,
    race,
    random_loads,
    residual,
    solved_rows,
    start_voltages,
)

import gridlane as gl

ROWS = 1024
MOST_OUTAGES = 512


class Match(NamedTuple):
    ours: Timed
    theirs: Timed
    residuals: tuple[float, float]
    remark: str


def best_of(jobs: dict[str, Timed]) -> str:
    """The fastest of the methods that solve the most rows."""
    race(*jobs.values(), rounds=1, seconds=0.02)
    if min(job.seconds for job in jobs.values()) < 0.2:
        race(*jobs.values(), rounds=8, seconds=0.02)
    return min(jobs, key=lambda method: (-solved_rows(jobs[method].answer), jobs[method].seconds))


def match(ours: Timed, jobs: dict[str, Timed], check: Callable[[np.ndarray], float]) -> Match:
    method = best_of(jobs)
    theirs = jobs[method]
    # Many short turns, so that each side meets the machine's fast spells.
    rounds = int(np.clip(15 / theirs.seconds, 1, 60))
    race(ours, theirs, rounds=rounds, seconds=np.clip(theirs.seconds / 4, 0.02, 3))
    solved = f"{solved_rows(ours.answer)} / {solved_rows(theirs.answer)}"
    return Match(ours, theirs, (check(ours.answer), check(theirs.answer)), f"{method}; solved {solved}")


def single(net: gl.Network, start: str, cold: bool) -> Match | None:
    """Cold: a new network each time, so the ordering, the analysis and the admittances are on the clock."""
    given = start_voltages(net, start)
    setup = (lambda: (net.replace(),)) if cold else lambda: (net,)
    ours = Timed(lambda network: gl.power_flow(network, start=start), lambda flow: flow.voltage, setup)
    jobs = {method: peer.single(net, given, method, cold=cold) for method in peer.METHODS}
    found = match(ours, jobs, partial(residual, net))
    return found if solved_rows(found.theirs.answer) else None


def batch(
    net: gl.Network, make: Callable[[gl.Network, int], dict[str, np.ndarray]], methods: tuple[str, ...]
) -> Match:
    scenarios, solved = make(net, ROWS), gl.power_flow(net).voltage
    ours = Timed(lambda: gl.power_flow_batch(net, **scenarios, threads=1), lambda result: result.voltage)
    jobs = {method: peer.batch(net, solved, scenarios, method) for method in methods}
    return match(ours, jobs, partial(residual, net, **scenarios))


def limited_batch(net: gl.Network) -> Match | None:
    """The peer has no reactive limits, so this is against our own single solves of a sample of the rows."""
    if len(net.gen) < 2:
        return None
    scenarios, sample = random_loads(net, ROWS), 32
    ours = Timed(
        lambda: gl.power_flow_batch(net, **scenarios, q_limits=True, threads=1), lambda result: result.voltage
    )
    networks = []
    for row in range(sample):
        bus = net.bus.copy()
        bus[:, 2], bus[:, 3] = scenarios["load_p_mw"][row], scenarios["load_q_mvar"][row]
        networks.append(net.replace(bus=bus))
    loop = Timed(
        lambda: [gl.power_flow(n, q_limits=True) for n in networks],
        lambda flows: np.array([f.voltage for f in flows]),
    )
    race(ours, loop)
    loop.seconds *= ROWS / sample
    first = {name: values[:sample] for name, values in scenarios.items()}
    gap = np.nanmax(abs(ours.answer[:sample] - loop.answer))
    remark = f"solved {solved_rows(ours.answer)}; voltages differ by {gap:.0e}"
    return Match(
        ours, loop, (residual(net, ours.answer, **scenarios), residual(net, loop.answer, **first)), remark
    )


def outages(net: gl.Network) -> Match | None:
    """Of branches that do not island the network, since the peer skips those that do."""
    meshed = np.flatnonzero(net.branch_in_service)[~gl.contingency_analysis(net, model="dc").islanded]
    if len(meshed) == 0:
        return None
    lost = np.sort(np.random.default_rng(0).permutation(meshed)[:MOST_OUTAGES])
    ours = Timed(
        lambda: gl.contingency_analysis(net, branches=lost, keep_voltages=True, threads=1),
        lambda n1: n1.voltage,
    )
    solved = gl.power_flow(net).voltage
    return match(
        ours, {"chord": peer.outages(net, solved, lost, "chord")}, partial(residual, net, opened=lost)
    )


def nose(net: gl.Network) -> Match:
    ours = Timed(lambda: gl.continuation(net), lambda curve: (curve.lambda_max, curve.voltage[-1]))
    theirs = peer.nose(net, gl.power_flow(net).voltage)
    race(ours, theirs)

    def check(lam: float, voltage: np.ndarray) -> float:
        grown = {name: (1 + lam) * getattr(net, name) for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")}
        return residual(net, voltage, **grown)

    return Match(
        ours,
        theirs,
        (check(*ours.answer), check(*theirs.answer)),
        f"lambda {ours.answer[0]:.8f} / {theirs.answer[0]:.8f}",
    )


WORKS: dict[str, tuple[str, Callable[[gl.Network], Match | None]]] = {
    "batch": (
        f"Batch of {ROWS:,}, loads at 0.9 to 1.1",
        partial(batch, make=random_loads, methods=("chord",)),
    ),
    "n1": (f"AC N-1, up to {MOST_OUTAGES} outages", outages),
    "single": ("One solve, repeated, from the stored voltages", partial(single, start="stored", cold=False)),
    "flat": ("One solve, repeated, from flat", partial(single, start="flat", cold=False)),
    "cold": ("One solve, cold, from the stored voltages", partial(single, start="stored", cold=True)),
    "nose": ("Continuation to the nose", nose),
    "daily": (
        "Batch of a daily profile, 60 to 110 %",
        partial(batch, make=daily_profile, methods=("chord", "every3")),
    ),
    "limits": ("Batch with reactive limits, against our own single solves", limited_batch),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", help=f"default: {' '.join(WORKS)}")
    parser.add_argument("--cases", nargs="+", default=CASES)
    arguments = parser.parse_args()
    print(f"Instruction set: {gl.build_info()['instruction_set']}. Pairs are ours / theirs.")
    for title, work in (WORKS[name] for name in arguments.works or WORKS):
        rows, ratios = [], []
        for name in arguments.cases:
            if (found := work(load(name))) is None:
                continue
            ratios.append(found.theirs.seconds / found.ours.seconds)
            times = duration(found.ours.seconds), duration(found.theirs.seconds)
            rows.append(
                [name, *times, f"{ratios[-1]:.1f}", "{:.1e} / {:.1e}".format(*found.residuals), found.remark]
            )
        rows.append(["geometric mean", "", "", f"**{np.exp(np.mean(np.log(ratios))):.1f}**", "", ""])
        print_table(title, ["Case", "Ours", "Theirs", "Ratio", "Residuals", "Notes"], rows)


if __name__ == "__main__":
    main()
