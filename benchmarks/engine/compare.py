"""gridlane against tuned lightsim2grid: whole Python calls, one thread, tolerance 1e-8.

python benchmarks/engine/compare.py [WORK ...] [--cases CASE ...] [--chart FILE]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import peer
from chart import draw_ratios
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
    rounds_within,
    solved_rows,
    some_outages,
    start_voltages,
    varied_rows,
)

import gridlane as gl

ROWS, OUTAGES, OPERATOR_ROWS = 1024, 512, 256
RACE_SECONDS = 3
SAMPLE_STEP = 16


class Match(NamedTuple):
    ours: Timed
    theirs: Timed
    residuals: tuple[float, float]
    remark: str


def best_of(jobs: dict[str, Timed]) -> str:
    """The fastest of the methods that solve the most rows. A first call, which also orders, is never all."""
    race(*jobs.values(), rounds=2)
    if sum(job.seconds for job in jobs.values()) < 0.5:
        race(*jobs.values(), rounds=rounds_within(1, *jobs.values()))
    return min(jobs, key=lambda method: (-solved_rows(jobs[method].answer), jobs[method].seconds))


def match(
    net: gl.Network,
    ours: Timed,
    make_theirs: Callable[[str, int], Timed],
    methods: tuple[str, ...],
    check: Callable[[np.ndarray], float],
) -> Match:
    """`make_theirs(method, step)` takes every step-th row: on a large network, a sample picks the method."""
    step = SAMPLE_STEP if len(net.bus) > 1500 else 1
    trials = {method: make_theirs(method, step) for method in methods}
    method = best_of(trials)
    theirs = make_theirs(method, 1)
    rounds = rounds_within(RACE_SECONDS / step, trials[method])
    race(ours, theirs, rounds=rounds)
    gaps = np.fmax.reduce(abs(abs(np.atleast_2d(ours.answer)) - abs(theirs.answer)), axis=1)
    remark = f"{method}; solved {solved_rows(ours.answer)} / {solved_rows(theirs.answer)}"
    if apart := np.count_nonzero(gaps > 1e-6):
        remark += f"; {apart} differ, by up to {np.nanmax(gaps):.0e} p.u."
    return Match(ours, theirs, (check(ours.answer), check(theirs.answer)), remark)


def settings_for(net: gl.Network) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Our options, and the peer's methods. Shared slack and reactive limits go together, as in `peer`."""
    return (
        ({}, peer.BATCH_METHODS)
        if net.slack_weights is None
        else ({"q_limits": "all"}, peer.OPERATOR_METHODS)
    )


def single(net: gl.Network, start: str, cold: bool) -> Match | None:
    """Cold: a new network each time, so the ordering, the analysis and the admittances are on the clock."""
    given = start_voltages(net, start)
    setup = (lambda: (gl.Network(net.base_mva, net.bus, net.gen, net.branch),)) if cold else lambda: (net,)
    ours = Timed(lambda network: gl.power_flow(network, start=start), lambda flow: flow.voltage, setup)

    def theirs(method: str, _: int) -> Timed:
        return peer.single(net, given, method, cold=cold)

    found = match(net, ours, theirs, peer.SINGLE_METHODS, partial(residual, net))
    return found if solved_rows(found.theirs.answer) else None


def batch(net: gl.Network, rows: int, make: Callable[..., dict[str, np.ndarray]] = random_loads) -> Match:
    options, methods = settings_for(net)
    scenarios, solved = make(net, rows), gl.power_flow(net, **options).voltage
    ours = Timed(lambda: gl.power_flow_batch(net, **scenarios, **options, threads=1), lambda b: b.voltage)

    def theirs(method: str, step: int) -> Timed:
        return peer.batch(net, solved, {name: rows[::step] for name, rows in scenarios.items()}, method)

    return match(net, ours, theirs, methods, partial(residual, net, **scenarios))


def varied(net: gl.Network) -> Match | None:
    return batch(net, ROWS, varied_rows) if len(some_outages(net, 1)) else None


def outages(net: gl.Network, count: int, kind: str = "branches") -> Match | None:
    options, methods = settings_for(net)
    units = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(net.gen_in_service))[:count])
    lost = {kind: some_outages(net, count) if kind == "branches" else units}
    if len(lost[kind]) == 0:
        return None
    ours = Timed(
        lambda: gl.contingency_analysis(net, **lost, **options, keep_voltages=True, threads=1),
        lambda n1: n1.voltage,
    )
    solved = gl.power_flow(net, **options).voltage

    def theirs(method: str, step: int) -> Timed:
        return peer.outages(net, solved, method, **{kind: lost[kind][::step]})

    return match(net, ours, theirs, methods, partial(residual, net, **lost))


def as_operator(work: Callable[..., Match | None], **more: Any) -> Callable[[gl.Network], Match | None]:
    return lambda net: work(net.with_distributed_slack(), OPERATOR_ROWS, **more) if len(net.gen) > 1 else None


def nose(net: gl.Network) -> Match:
    ours = Timed(lambda: gl.continuation(net), lambda curve: (curve.lambda_max, curve.voltage[-1]))
    theirs = peer.nose(net, gl.power_flow(net).voltage)
    race(ours, theirs, rounds=1)
    race(ours, theirs, rounds=rounds_within(RACE_SECONDS, theirs))

    def check(lam: float, voltage: np.ndarray) -> float:
        grown = {name: (1 + lam) * getattr(net, name) for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")}
        return residual(net, voltage, **grown)

    remark = f"lambda {ours.answer[0]:.6f} / {theirs.answer[0]:.6f}"
    return Match(ours, theirs, (check(*ours.answer), check(*theirs.answer)), remark)


WORKS: dict[str, tuple[str, Callable[[gl.Network], Match | None]]] = {
    "batch": ("Batch", partial(batch, rows=ROWS)),
    "daily": ("Batch of a daily profile", partial(batch, rows=ROWS, make=daily_profile)),
    "varied": ("Batch of set-points and topologies", varied),
    "n1": ("N-1", partial(outages, count=OUTAGES)),
    "operator-batch": ("Operator's batch", as_operator(batch)),
    "operator-branches": ("Operator's N-1, branches", as_operator(outages)),
    "operator-generators": ("Operator's N-1, generators", as_operator(outages, kind="generators")),
    "nose": ("Continuation to the nose", nose),
    "single": ("One solve, from the stored voltages", partial(single, start="stored", cold=False)),
    "flat": ("One solve, from flat", partial(single, start="flat", cold=False)),
    "cold": ("One solve, cold", partial(single, start="stored", cold=True)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", help=f"default: {' '.join(WORKS)}")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--chart", help="draw the ratios into this file")
    arguments = parser.parse_args()
    print(f"Instruction set: {gl.build_info()['instruction_set']}. Pairs are ours / theirs.")
    ratios: dict[str, dict[str, float]] = {}
    for title, work in (WORKS[name] for name in arguments.works or WORKS):
        rows, ratios[title] = [], {}
        for name in arguments.cases:
            if (found := work(load(name))) is None:
                continue
            ratio = ratios[title][name] = found.theirs.seconds / found.ours.seconds
            times = duration(found.ours.seconds), duration(found.theirs.seconds)
            residuals = "{:.1e} / {:.1e}".format(*found.residuals)
            rows.append([name, *times, f"{ratio:.1f}", residuals, found.remark])
        mean = np.exp(np.log(list(ratios[title].values())).mean())
        rows.append(["geometric mean", "", "", f"**{mean:.1f}**", "", ""])
        print_table(title, ["Case", "Ours", "Theirs", "Ratio", "Residuals", "Notes"], rows)
    if arguments.chart:
        draw_ratios(ratios, arguments.cases, arguments.chart)


if __name__ == "__main__":
    main()
