"""Voltage bounds: the AC range against corners and samples, and the cost on a large network.

python benchmarks/bounds.py [accuracy] [search] [speed] [everything]      (default: the first three)

`everything` searches all buses of case9241pegase, which takes minutes. Times are of one thread.
"""

import itertools
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import gridlane as gl
from gridlane.network import columns as col

IEEE34 = Path(__file__).resolve().parents[2] / "shared/systems/feeders/ieee34_balanced.m"
PAPER_BUSES = [3, 7, 10, 15, 18, 23, 27, 29, 30, 34]


def heading(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def timed(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


def extremes(net, p_mw, samples):
    """(2, buses) over every corner and these many samples, each source being an added generator."""
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(p_mw))))
    points = np.vstack([corners, np.random.default_rng(1).uniform(-1, 1, (samples, len(p_mw)))])
    output = np.hstack([np.tile(net.gen_p_mw, (len(points), 1)), points * list(p_mw.values())])
    flow, bus = gl.power_flow(net, start="stored"), net.bus.copy()
    bus[:, col.VM], bus[:, col.VA] = flow.vm_pu, flow.va_deg
    batch = gl.power_flow_batch(net.replace(bus=bus).with_generators(list(p_mw)), gen_p_mw=output)
    return np.array([batch.vm_pu.min(0), batch.vm_pu.max(0)])


def outside(bounds, seen):
    return np.max([bounds.vm_min_pu - seen[0], seen[1] - bounds.vm_max_pu])


def accuracy():
    studies = {
        "case33bw, 8 of 0.15 MW": (gl.load("case33bw"), dict.fromkeys([6, 10, 14, 18, 22, 25, 28, 33], 0.15)),
        "case118, 10 of 50 MW": (
            gl.load("case118"),
            dict.fromkeys([10, 20, 26, 38, 44, 52, 65, 80, 95, 108], 50.0),
        ),
    }
    for forecast_mw in (0.04, 0.1) if IEEE34.exists() else ():
        net = gl.load(IEEE34).with_generators(PAPER_BUSES, p_mw=forecast_mw)
        studies[f"IEEE 34, 10 of {forecast_mw / 2} MW"] = net, dict.fromkeys(PAPER_BUSES, forecast_mw / 2)
    heading("Study", "Farthest outside", "Widest band", "Over the sampled", "Linearisation error", "ms")
    for name, (net, p_mw) in studies.items():
        bounds, seconds = timed(lambda net=net, p_mw=p_mw: gl.voltage_bounds(net, p_mw=p_mw, threads=1), 3)
        seen, widest = extremes(net, p_mw, 100_000), (bounds.vm_max_pu - bounds.vm_min_pu).max()
        print(
            f"| {name} | {outside(bounds, seen):.1e} | {widest:.5f} "
            f"| {widest / np.ptp(seen, axis=0).max():.5f} "
            f"| {bounds.linearization_error_pu.max():.1e} | {1e3 * seconds:.0f} |"
        )


def search():
    """Random boxes with too many corners for the search to try."""
    heading("Case", "Sources", "Boxes", "Boxes with a corner outside by 1e-6", "Farthest outside")
    for name, sources, largest_mw in (("case33bw", 16, 0.2), ("case57", 15, 8), ("case118", 14, 80)):
        net, random, misses = gl.load(name), np.random.default_rng(0), []
        for _ in range(20):
            buses = random.choice(net.bus_ids, sources, replace=False)
            p_mw = dict(zip(buses, random.uniform(0.2, 1, sources) * largest_mw, strict=True))
            misses.append(outside(gl.voltage_bounds(net, p_mw=p_mw), extremes(net, p_mw, 0)))
        print(f"| {name} | {sources} | 20 | {sum(not m <= 1e-6 for m in misses)} | {np.max(misses):.1e} |")


def large_study():
    net = gl.load("case9241pegase")
    return net, dict.fromkeys(np.random.default_rng(0).choice(net.bus_ids, 1000, replace=False).tolist(), 5.0)


def peak_megabytes():
    # A process inherits its parent's figure from getrusage, but not the one in /proc.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def cost(*labels):
    net, p_mw = large_study()
    _, single = timed(lambda: gl.power_flow(net), 20)
    choices = {
        "linear": {"ac": False},
        "near": {"near_limit_pu": 0.005},
        "hundredth": {"buses": net.bus_ids[::100]},
        "all": {},
    }
    for label in labels:
        options = choices[label]
        bounds, seconds = timed(
            lambda options=options: gl.voltage_bounds(net, p_mw=p_mw, threads=1, **options),
            10 if label == "linear" else 1,
        )
        print(
            f"| {label} | {bounds.watched.sum():,} | {seconds:.3f} | {seconds / single:,.1f} "
            f"| {1e3 * single:.1f} | {peak_megabytes():.0f} "
            f"| {bounds.forecast.mismatch_pu:.0e} | {bounds.search_gap_pu:.0e} |"
        )


def speed(labels=("linear", "near", "hundredth")):
    """In a process of its own, whose peak memory counts."""
    heading(
        *("case9241pegase, 1,000 sources of 5 MW", "Buses searched", "s", "In single power flows"),
        *("One power flow, ms", "Peak MB", "Forecast mismatch", "Search gap"),
    )
    sys.stdout.flush()
    subprocess.run([sys.executable, __file__, "--cost", *labels], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--cost"]:
        cost(*sys.argv[2:])
    else:
        parts = {"accuracy": accuracy, "search": search, "speed": speed, "everything": lambda: speed(["all"])}
        for part in sys.argv[1:] or ("accuracy", "search", "speed"):
            parts[part]()
