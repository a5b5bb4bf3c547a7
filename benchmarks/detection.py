"""Outage detection and the spider search: accuracy, false alarms, speed and memory.

python benchmarks/detection.py [--full] [--case PATH]... [SECTION]...

The default sizes take under two minutes; `--full` gives those of docs/study-benchmarks.md.
"""

import argparse
import itertools
import resource
import time
import warnings
from functools import cache

import numpy as np
from scipy.optimize import differential_evolution, rosen

import gridlane as gl
from gridlane.detection import evaluate_detection, simulate_pmus
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import make_settings

case = cache(gl.load)


def table(title, headings, rows):
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def meshed(net):
    return gl.OutageDetector(net).coverage()["chance"].dropna().index.to_numpy()


def evaluated(net, buses=None, **options):
    options = {"false_alarm_intervals_s": 86400, "quiet_frames": 1} | options
    trials = evaluate_detection(net, buses, **options).trials
    return trials[trials["outcome"] != "unsolved"]


def share_right(trials):
    return (trials["outcome"] == "right").mean()


def naming(arguments):
    def row(name, before=100, most=None, model="ac"):
        net = case(name)
        branches = np.random.default_rng(0).permutation(meshed(net))[:most]
        trials = evaluated(net, branches=branches, frames_before=before, model=model)
        counts = [(trials["outcome"] == outcome).sum() for outcome in ("wrong", "missed", "early")]
        delay = trials["delay_frames"].mean()
        return net.name, model, before, len(trials), f"{share_right(trials):.1%}", *counts, f"{delay:.2f}"

    runs = [(name, before) for name in ["case118", *arguments.case] for before in (100, 10)]
    runs += [("case118", 100, None, "dc"), ("case1354pegase", 100, 300 if arguments.full else 40)]
    table(
        "Outages named within 30 frames, PMUs everywhere, one false alarm a day",
        ["case", "model", "frames before", "outages", "right", "wrong", "missed", "early", "delay (frames)"],
        itertools.starmap(row, runs),
    )


def alarms(arguments):
    net, frames = case("case118"), 200_000 if arguments.full else 60_000
    seconds = np.arange(frames) / 30
    steady = simulate_pmus(net, frames)
    drifting = simulate_pmus(net, frames, load_scale=1 + 0.1 * np.sin(2 * np.pi * seconds / 600), seed=1)

    def row(label, angles, interval):
        detector = gl.OutageDetector(net, false_alarm_interval_s=interval)
        outages = dismissed = 0
        for start in range(0, len(angles), 100):
            if events := detector.process(angles[start : start + 100]):
                outages, dismissed = outages + len(events), dismissed + len(detector.disturbances)
                detector.reset()
        dismissed += len(detector.disturbances)
        measured = f"{len(angles) / 30 / (outages + dismissed):.0f}" if outages + dismissed else "-"
        return label, len(angles), interval, outages, dismissed, measured

    short = 600 if arguments.full else 200
    runs = [("steady", steady, 86400), ("+-10 % in 10 minutes", drifting, 86400)]
    runs += [("steady", steady[: int(30 * short * interval)], interval) for interval in (0.2, 1, 10)]
    table(
        "False alarms on case118",
        ["load", "frames", "asked (s)", "outages", "dismissed alarms", "measured, both kinds (s)"],
        itertools.starmap(row, runs),
    )


def placement(arguments):
    net, random = case("case118"), np.random.default_rng(0)
    started = time.process_time()
    placed = gl.place_pmus(net, count=35, seed=0)
    seconds = time.process_time() - started
    share = share_right(evaluated(net, placed.buses))
    draws = [random.choice(net.bus_ids, 35, replace=False) for _ in range(10 if arguments.full else 1)]
    shares = [share_right(evaluated(net, buses)) for buses in draws]
    table(
        "35 PMUs on case118",
        ["placement", "named rightly"],
        [
            (f"place_pmus ({seconds:.1f} s; it expects {placed.expected_share:.1%})", f"{share:.1%}"),
            (f"best of {len(shares)} random", f"{max(shares):.1%}"),
            ("their mean", f"{np.mean(shares):.1%}"),
        ],
    )


def shifts(net, outages):
    """Each solvable outage's mean shift over 30 frames, scaled to the covariance of one frame."""
    for seed, branches in enumerate(outages):
        angles = np.radians(simulate_pmus(net, 60, outages={30: branches}, seed=seed))
        if np.isfinite(angles).all():
            yield seed, (angles[30:].mean(0) - angles[:30].mean(0)) * np.sqrt(15)


def searches(arguments):
    rows, random = [], np.random.default_rng(0)
    for name, size in (("case118", 1), ("case1354pegase", 1), ("case1354pegase", 2)):
        net = case(name)
        model, lines = AngleModel(net, make_settings(net, None, 3.0, 0.01)), meshed(net)
        trials = len(lines) if name == "case118" else 100 if arguments.full else 20
        outages = random.permutation(lines)[: size * trials].reshape(-1, size)
        found = {method: [] for method in ("scan", "spider", "random")[: size + 1]}
        for seed, shift in shifts(net, outages):
            scores = model.estimator.line_evidence(shift[None]).transfer[0] ** 2
            for method, results in found.items():
                started = time.process_time()
                if size == 1:
                    search = model.grid.find_lines(scores, method, 1, seed)
                else:
                    search = model.estimator.find_pairs(shift, method, 1, seed)
                results.append((search.best[0].score, search.evaluations, time.process_time() - started))
        exact = np.array(found["scan"])
        for method, results in found.items():
            score, evaluations, seconds = np.transpose(results)
            agreement = np.isclose(score, exact[:, 0], rtol=1e-9, atol=0).mean()
            cost = f"{evaluations.mean():,.0f} ({evaluations.mean() / exact[0, 1]:.1%})"
            rows.append(
                (name, size, len(score), method, f"{agreement:.1%}", cost, f"{1e3 * seconds.mean():.2f}")
            )
    table(
        "Searches against the exact scan",
        ["case", "lines out", "trials", "method", "same best score", "evaluations", "ms"],
        rows,
    )


def doubles(arguments):
    def row(name, trials):
        net = case(name)
        detector, outcomes = gl.OutageDetector(net), []
        ends = np.sort(np.column_stack([net.from_bus_rows, net.to_bus_rows])).tolist()
        for seed, pair in enumerate(
            np.random.default_rng(1).permutation(meshed(net))[: 2 * trials].reshape(-1, 2)
        ):
            angles = simulate_pmus(net, 130, outages={100: pair}, seed=seed)
            if np.isfinite(angles).all():
                detector.reset()
                named = [branch for event in detector.process(angles) for branch in event.branches]
                outcomes.append(sorted(ends[k] for k in named) == sorted(ends[k] for k in pair))
        return name, len(outcomes), f"{np.mean(outcomes):.1%}"

    runs = [("case118", 80), ("case1354pegase", 40)] if arguments.full else [("case118", 30)]
    table("Double outages", ["case", "trials", "both named, and no other"], itertools.starmap(row, runs))


def functions(arguments):
    def rastrigin(x):
        return (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(0)

    def ackley(x):
        return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((x**2).mean(0))) - np.exp(np.cos(2 * np.pi * x).mean(0))

    def griewank(x):
        return 1 + (x**2).sum(0) / 4000 - np.cos(x / np.sqrt(np.arange(1, len(x) + 1))[:, None]).prod(0)

    def sphere(x):
        return (x**2).sum(0)

    def row(function, reach, size=10, budget=60_000):
        bounds, seeds = [(-0.8 * reach, 1.2 * reach)] * size, range(5 if arguments.full else 1)
        started = time.process_time()
        spider = [
            gl.spider_search(
                function, bounds, seed=seed, vectorized=True, max_evaluations=budget, tolerance=0
            ).fun
            for seed in seeds
        ]
        middle = time.process_time()
        options = {"maxiter": budget // (15 * size) - 1, "tol": 0, "polish": False, "updating": "deferred"}
        peer = [
            differential_evolution(function, bounds, seed=seed, vectorized=True, **options).fun
            for seed in seeds
        ]
        ratio = (time.process_time() - middle) / (middle - started)
        return function.__name__, f"{np.median(spider):.1e}", f"{np.median(peer):.1e}", f"{ratio:.1f}"

    table(
        "Test functions in 10 dimensions, at most 60,000 evaluations (median best value; the minimum is 0)",
        ["function", "spider", "differential evolution", "its time / the spider's"],
        itertools.starmap(row, [(sphere, 100), (rosen, 5), (rastrigin, 5.12), (ackley, 32), (griewank, 600)]),
    )


def quickest(run, repeats=3):
    times = []
    for _ in range(repeats):
        started = time.process_time()
        run()
        times.append(time.process_time() - started)
    return min(times)


def frame_time(net, frames, missing=0.0):
    """A quiet stream's time a frame, and its count of alarms."""
    angles, detector = simulate_pmus(net, frames), gl.OutageDetector(net)
    angles = angles[np.isfinite(angles).all(1)]  # case300's weak buses cannot always bear the fluctuation
    angles[np.random.default_rng(0).random(angles.shape) < missing] = np.nan
    events = []
    seconds = quickest(lambda: (detector.reset(), events.extend(detector.process(angles))))
    return seconds / len(angles), len(events) + len(detector.disturbances)


def speed(_):
    rows = []
    for name in ("case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase"):
        buses = len(case(name).bus)
        seconds, raised = frame_time(case(name), min(3_000_000 // buses, 2000))
        gappy, _ = frame_time(case(name), min(200_000 // buses, 500), missing=0.02)
        figures = f"{1e6 * seconds:.1f}", f"{1e9 * seconds / buses:.0f}", f"{1 / seconds / 60:,.0f}"
        rows.append((name, *figures, raised, f"{1e6 * gappy:,.0f}"))
    headings = ["case", "us a frame", "ns a bus", "times 60 frames a second", "alarms", "us with 2 % NaN"]
    table("A frame, on one thread", headings, rows)

    # The dense way keeps one precision matrix per line. Its time does not depend on their values.
    net, random = case("case300"), np.random.default_rng(0)
    size, ours = len(net.bus) - 1, frame_time(net, 2000)[0]
    precisions, frames = random.random((len(meshed(net)), size, size)), random.random((100, size))
    streaming = quickest(lambda: [precisions @ frame @ frame for frame in frames[:5]]) / 5
    blocked = (
        quickest(lambda: [np.einsum("ti,ti->t", frames @ matrix, frames) for matrix in precisions]) / 100
    )
    table(
        "Dense per-line likelihoods in NumPy on case300",
        ["way", "us a frame", "over gridlane's"],
        [
            (way, f"{1e6 * seconds:,.0f}", f"{seconds / ours:,.0f}")
            for way, seconds in (("frame by frame", streaming), ("100 frames at once", blocked))
        ],
    )


def memory(_):
    net = case("case118")
    detector, angles, rows = gl.OutageDetector(net), simulate_pmus(net, 2000), []
    for done in range(1, 101):
        detector.process(angles)
        if done in (5, 100):
            rows.append((f"{2000 * done:,}", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    table("Memory on case118", ["frames", "peak resident size (kB on Linux)"], rows)


if __name__ == "__main__":
    sections = {
        section.__name__: section
        for section in (memory, naming, alarms, placement, searches, doubles, functions, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--case", action="append", default=[], help="another case for the naming table")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gl.InputWarning)
    for section in given.sections or sections:
        sections[section](given)
