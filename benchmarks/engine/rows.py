"""Gradients, commitments, a year of outages, N-2 and small edits, each against our own simpler work.

python benchmarks/engine/rows.py [gradient] [commitment] [year] [n2] [edits] [memory] [--cases CASE ...]
"""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
from oracle import Timed, duration, load, print_table, race, residual, some_outages, varied_rows

import gridlane as gl

CASES = "case118", "case1354pegase", "case_ACTIVSg2000", "case9241pegase", "case_ACTIVSg10k"
ROWS = 1024
SETTINGS = {"plain": {}, "operator's": {"q_limits": "all"}}


def network(name: str, settings: str) -> gl.Network:
    return load(name) if settings == "plain" else load(name).with_distributed_slack()


def slope_error(
    net: gl.Network, rows: dict[str, np.ndarray], weights: np.ndarray, found: np.ndarray
) -> float:
    """Of the first rows' derivatives along their reactive loads, against central differences."""
    few = {name: values[:8] for name, values in rows.items()}
    loads, step = few.pop("load_q_mvar"), 1e-3
    above, below = (gl.power_flow_batch(net, **few, load_q_mvar=loads * (1 + s)).vm_pu for s in (step, -step))
    expected = (weights[:8] * (above - below)).sum(axis=1) / (2 * step)
    return float(np.nanmax(abs((found[:8] * loads).sum(axis=1) / expected - 1)))


def gradient(cases: Sequence[str]) -> None:
    lines, ratios = [], []
    for name in cases or CASES:
        net = load(name)
        rows = varied_rows(net, ROWS)
        solve = partial(gl.power_flow_batch, net, **rows, threads=1)
        weights = np.random.default_rng(0).uniform(0, 1, (ROWS, len(net.bus)))
        forward = Timed(solve, lambda _: True)
        backward = Timed(
            partial(solve().gradient, vm_pu=weights, threads=1), lambda g: g.load_q_mvar[:8].copy()
        )
        race(forward, backward, rounds=3 if len(net.bus) > 5000 else 9)
        ratios.append(backward.seconds / forward.seconds)
        error = slope_error(net, rows, weights, backward.answer)
        lines.append(
            [name, duration(forward.seconds), duration(backward.seconds), f"{ratios[-1]:.2f}", f"{error:.0e}"]
        )
    lines.append(["geometric mean", "", "", f"**{np.exp(np.log(ratios).mean()):.2f}**", ""])
    print_table(
        f"The gradient of {ROWS:,} rows", ["Case", "Solve", "Gradient", "Ratio", "Relative error"], lines
    )


def commitment(cases: Sequence[str]) -> None:
    """Each row stops another tenth of the smaller half of the units, and the others share their power."""
    lines = []
    for name in cases or CASES[:3]:
        net, rng = load(name).with_distributed_slack(), np.random.default_rng(0)
        small = net.gen_p_mw <= np.median(net.gen_p_mw[net.gen_in_service])
        running = net.gen_in_service & ~(small & (rng.random((256, len(net.gen))) < 0.1))
        copies = [net.without(generators=np.flatnonzero(net.gen_in_service & ~row)) for row in running[:16]]
        loop = Timed(lambda copies=copies: [gl.power_flow(copy).voltage for copy in copies], np.array)
        batch = Timed(partial(gl.power_flow_batch, net, gen_in_service=running, threads=1), lambda b: b)
        race(loop, batch)
        each = loop.seconds / len(copies), batch.seconds / len(running)
        gap = np.nanmax(abs(batch.answer.voltage[:16] - loop.answer))
        stopped = (net.gen_in_service & ~running).sum(axis=1).mean()
        lines.append([name, f"{stopped:.0f}", *map(duration, each), f"{each[0] / each[1]:.1f}", f"{gap:.0e}"])
    header = ["Case", "Units stopped", "A single solve", "A row", "Ratio", "Voltages differ by"]
    print_table("256 commitments, against single solves of networks that are ready", header, lines)


def four_weeks(net: gl.Network) -> dict[str, np.ndarray]:
    """Load and generation follow the day and the week, and each load strays by 2 % of its own."""
    hours = np.arange(672)[:, None]
    level = 0.85 - 0.12 * np.cos(hours * np.pi / 12) + 0.03 * np.cos(hours * np.pi / 84)
    factors = level * np.random.default_rng(0).uniform(0.98, 1.02, (672, len(net.bus)))
    loads = {"load_p_mw": factors * net.load_p_mw, "load_q_mvar": factors * net.load_q_mvar}
    return loads | {"gen_p_mw": level * net.gen_p_mw}


def year(cases: Sequence[str]) -> None:
    lines = []
    for name in cases or ("case1354pegase", "case2869pegase"):
        for settings, options in SETTINGS.items():
            net = network(name, settings)
            hours, lost = four_weeks(net), some_outages(net, 64)
            study = {"branches": lost, "threads": 1, **options}
            one = Timed(partial(gl.contingency_analysis, net, **study), lambda _: True)
            every = Timed(partial(gl.contingency_batch, net, **hours, **study), lambda b: b.converged.mean())
            race(one, rounds=20)
            race(every, rounds=1)
            race(one, rounds=20)
            day = {key: rows[:48] for key, rows in hours.items()}
            voltage = gl.contingency_batch(net, **day, **study, keep_voltages=True).voltage[-1]
            worst = residual(net, voltage, branches=lost, **{key: rows[-1] for key, rows in day.items()})
            each = one.seconds / len(lost), every.seconds / len(lost) / 672
            lines.append(
                [
                    name,
                    settings,
                    *map(duration, each),
                    f"{each[1] / each[0]:.2f}",
                    f"{worst:.1e}",
                    f"{every.answer:.1%}",
                ]
            )
    header = ["Case", "Settings", "An outage", "A pair", "Ratio", "Residual", "Solved"]
    print_table("672 hours times 64 outages, against those outages in the file's own hour", header, lines)


def n2(cases: Sequence[str]) -> None:
    lines = []
    for name in cases or CASES[:4]:
        net = load(name)
        lost = some_outages(net, 64)
        one, two = (
            Timed(partial(gl.contingency_analysis, net, branches=rows, threads=1), lambda found: found)
            for rows in (np.tile(lost, 32), list(combinations(lost, 2)))
        )
        race(one, two, rounds=5)
        each = [job.seconds / len(job.answer.converged) for job in (one, two)]
        steps = "; ".join(f"{job.answer.iterations[job.answer.converged].mean():.1f}" for job in (one, two))
        worst = two.answer.mismatch_pu[two.answer.converged].max()
        lines.append([name, *map(duration, each), f"{each[1] / each[0]:.2f}", steps, f"{worst:.1e}"])
    header = ["Case", "One branch", "Two", "Ratio", "Steps", "Mismatch"]
    print_table("All pairs of 64 branches, against those branches one at a time", header, lines)


def edits(cases: Sequence[str]) -> None:
    lines = []
    for name in cases or CASES[:2]:
        net = load(name)
        start, bus = gl.power_flow(net).voltage, net.bus.copy()
        bus[:, 2:4] *= 1.01
        ready = net.replace(bus=bus)
        alone = Timed(partial(gl.power_flow, ready, start=start), lambda flow: flow.voltage)
        whole = Timed(
            lambda n=net, b=bus, s=start: gl.power_flow(n.replace(bus=b), start=s), lambda flow: flow.voltage
        )
        race(alone, whole, rounds=400)
        times = duration(alone.seconds), duration(whole.seconds), f"{whole.seconds / alone.seconds:.1f}"
        lines.append([name, *times, f"{residual(ready, whole.answer):.1e}"])
    print_table(
        "1 % more load, by `replace`", ["Case", "A warm solve", "With the edit", "Ratio", "Residual"], lines
    )


_CHILD = """
import time, gridlane as gl
from oracle import load, varied_rows

def peak_mb():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) / 1000

net = load({name!r})
rows = varied_rows(net, {rows})
open("/proc/self/clear_refs", "w").write("5")
before, began = peak_mb(), time.process_time()
batch = gl.power_flow_batch(net, **rows, keep={keep!r}, threads=1)
seconds = time.process_time() - began
print(seconds, peak_mb() - before, 0 if batch.voltage is None else batch.voltage.nbytes / 1e6)
"""


def memory(cases: Sequence[str]) -> None:
    lines = []
    for name in cases or CASES[1:2]:
        for keep in ("voltages", "summary"):
            for rows in (ROWS, 10 * ROWS):
                code = _CHILD.format(name=name, rows=rows, keep=keep)
                printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
                seconds, growth, voltages = map(float, printed.split())
                lines.append(
                    [name, keep, f"{rows:,}", duration(seconds), f"{growth:.0f} MB", f"{voltages:.0f} MB"]
                )
    header = ["Case", "Kept", "Rows", "Time", "Peak memory grows by", "The voltages"]
    print_table("Ten times the rows, each with its own set-points and topology", header, lines)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (gradient, commitment, year, n2, edits, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: {' '.join(sections)}")
    parser.add_argument("--cases", nargs="+", default=())
    arguments = parser.parse_args()
    for wanted in arguments.sections or sections:
        sections[wanted](arguments.cases)
