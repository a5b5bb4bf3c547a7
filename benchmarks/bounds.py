"""Voltage bounds: the AC range and the proved band against corners and samples, and their cost.

python benchmarks/bounds.py [accuracy] [search] [soundness] [widths] [speed] [everything]

The default is all but `everything`, which searches all buses of case9241pegase and takes minutes. Times are
processor times of one thread.
"""

import itertools
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import gridlane as gl
from gridlane.network import columns as col

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from networks import random_network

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


def soundness(seeds=60, points=2000):
    """A box without a proof shrinks to its proved share. The searched extremes are checked too."""
    heading("Model", "Boxes proved", "Of those, at their largest share", "Power flows", "Outside the band")
    models = {"plain": {}, "dependent loads": {"loads": True}, "shared slack": {"shared_slack": True}}
    models |= {"remote regulation": {"remote": True}}
    for (name, model), q_limits in itertools.product(models.items(), (False, True)):
        boxes = shrunk = outside_band = 0
        for seed in range(seeds):
            net, random = random_network(1000 + seed, **model), np.random.default_rng(seed)
            buses = random.choice(net.bus_ids, random.integers(1, 7), replace=False)
            widths = random.uniform(0, 60, len(buses)) * random.choice([0.1, 1, 6])
            options = {"q_limits": q_limits, "threads": 1}
            share = gl.voltage_bounds(net, p_mw=dict(zip(buses, widths, strict=True)), ac=False, **options)
            widths *= share.proved_share
            bounds = gl.voltage_bounds(net, p_mw=dict(zip(buses, widths, strict=True)), **options)
            if not (bounds.proved and widths.any()):
                continue
            unit = random.uniform(-1, 1, (points, len(buses)))
            unit[: points // 2] = np.sign(unit[: points // 2])
            output = np.hstack([np.tile(net.gen_p_mw, (points, 1)), unit * widths])
            batch = gl.power_flow_batch(net.with_generators(buses), gen_p_mw=output, **options)
            vm_pu = np.vstack([batch.vm_pu, bounds.vm_min_pu, bounds.vm_max_pu])
            within = (vm_pu >= bounds.proved_min_pu) & (vm_pu <= bounds.proved_max_pu)
            boxes, shrunk = boxes + 1, shrunk + (not share.proved)
            outside_band += (~within.all(axis=1)).sum()
        print(
            f"| {name}{', q_limits' * q_limits} | {boxes} | {shrunk} | {boxes * points:,} | {outside_band} |"
        )


def widths():
    """The proved band over the searched one. A large network has every tenth bus searched."""
    heading(
        "Case", "Box", "Widest searched, p.u.", "Ratio of the widest", "Of the sums", "Median", "Worst bus"
    )
    for name in ("case57", "case69", "case141", "case1354pegase", "case39", "case118"):
        net = gl.load(name)
        sources = np.random.default_rng(0).choice(net.bus_ids, 20, replace=False).tolist()
        boxes = {
            f"loads, {share:.0%}".replace("%", " %"): {
                "p_mw": share * abs(net.load_p_mw),
                "q_mvar": share * abs(net.load_q_mvar),
            }
            for share in (0.05, 0.1)
        } | {"20 sources": {"p_mw": dict.fromkeys(sources, 0.05 * net.load_p_mw.sum() / 20)}}
        for label, box in boxes.items():
            buses = net.bus_ids[::10] if len(net.bus) > 1000 else None
            bounds = gl.voltage_bounds(net, **box, buses=buses, threads=1)
            moves = bounds.vm_max_pu - bounds.vm_min_pu > 1e-6
            searched = (bounds.vm_max_pu - bounds.vm_min_pu)[moves]
            proved = (bounds.proved_max_pu - bounds.proved_min_pu)[moves]
            print(
                f"| {name} | {label} | {searched.max():.4f} | {proved.max() / searched.max():.3f} "
                f"| {proved.sum() / searched.sum():.3f} | {np.median(proved / searched):.3f} "
                f"| {(proved / searched).max():.3f} |"
            )


def large_study(name, sources, half_width_mw):
    net = gl.load(name)
    buses = np.random.default_rng(0).choice(net.bus_ids, sources, replace=False)
    return net, dict.fromkeys(buses.tolist(), half_width_mw)


def peak_megabytes():
    # A process inherits its parent's figure from getrusage, but not the one in /proc.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


STUDIES = {
    "2869": (("case2869pegase", 200, 5.0), {}),
    "2869 wide": (("case2869pegase", 200, 30.0), {}),
    "9241 linear": (("case9241pegase", 1000, 5.0), {"ac": False}),
    "9241": (("case9241pegase", 1000, 5.0), {}),
    "9241 all": (("case9241pegase", 1000, 5.0), {"search": "all"}),
}


def cost(label):
    (name, sources, half_width_mw), options = STUDIES[label]
    net, p_mw = large_study(name, sources, half_width_mw)
    _, single = timed(lambda: gl.power_flow(net, start="flat"), 20)
    bounds, seconds = timed(lambda: gl.voltage_bounds(net, p_mw=p_mw, threads=1, **options))
    _, printing = timed(lambda: str(bounds))
    print(
        f"| {name}, {sources:,} of {half_width_mw:g} MW {options or ''} "
        f"| {'-' if 'ac' in options else bounds.proved} | {bounds.watched.sum():,} | {seconds:.2f} "
        f"| {seconds / single:,.0f} | {printing / single:,.0f} | {peak_megabytes():.0f} "
        f"| {bounds.forecast.mismatch_pu:.0e} |"
    )


def speed(labels=tuple(STUDIES)[:-1]):
    """Each in a process of its own, whose peak memory counts. Printing finds `largest_multiple`."""
    heading(
        *("Study", "Proved", "Buses searched", "s", "In flat-start flows", "Printing, in flows"),
        *("Peak MB", "Forecast mismatch"),
    )
    sys.stdout.flush()
    for label in labels:
        subprocess.run([sys.executable, __file__, "--cost", label], check=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gl.InputWarning)
    if sys.argv[1:2] == ["--cost"]:
        cost(sys.argv[2])
    else:
        parts = {part.__name__: part for part in (accuracy, search, soundness, widths, speed)}
        for part in sys.argv[1:] or parts:
            speed(["9241 all"]) if part == "everything" else parts[part]()
