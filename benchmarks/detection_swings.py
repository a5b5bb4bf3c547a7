"""Outage detection in grids that swing: accuracy, bad data, false alarms and speed.

python benchmarks/detection_swings.py [--streams FOLDER] [--case NAME]... [--misses] [SECTION]...

The streams come from the swing model of the tests. `--streams` adds a folder of recorded ones: for each
network NAME.m a file NAME.npz, with the arrays that `recorded` reads. All sections take about 15 minutes.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gridlane as gl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "detection"))
from swing import Grid, Stream

# No constant of the detector was chosen on these.
HELD_OUT = ["case30", "case60nordic", "case_RTS_GMLC", "case89pegase", "case_ACTIVSg200"]
MIX = {"trip": 14, "fault_trip": 8, "reclose": 6, "gen_trip": 4, "load_step": 5, "fault": 5, "quiet": 2}
DISTURBANCES = {
    "fault_trip": "fault",
    "fault": "fault",
    "gen_trip": "generator_trip",
    "load_step": "load_step",
}
FRAMES, IN_TIME = 165, 30


class Trial(NamedTuple):
    kind: str
    stream: Stream
    branch: int
    bus: int
    switchings: dict
    """The frame of the "trip" and of the "reclose"."""


def table(title, headings, rows):
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def draw(net, kind, lines, random):
    onset, branch, bus = int(random.integers(55, 66)), -1, -1
    actions, switchings = {}, {}
    if kind in ("trip", "fault_trip", "reclose"):
        branch = int(random.choice(lines))
        switchings["trip"] = onset
    if "fault" in kind:
        bus = int(random.choice(net.bus_ids if branch < 0 else net.branch[branch, :2]))
        cleared = onset + int(random.integers(2, 5))
        actions = {onset: [("fault", bus, random.uniform(0.4, 0.9))], cleared: [("clear",)]}
        switchings = dict.fromkeys(switchings, cleared)
    if kind == "reclose":
        switchings["reclose"] = onset + int(random.integers(35, 61))
    for name, frame in switchings.items():
        actions.setdefault(frame, []).append(("open" if name == "trip" else "close", branch))
    if kind == "gen_trip":
        unit = int(random.choice(np.flatnonzero(net.gen_in_service & (net.gen_p_mw > 1))))
        actions, bus = {onset: [("lose", unit)]}, int(net.gen[unit, 0])
    if kind == "load_step":
        bus = int(random.choice(net.bus_ids[net.load_p_mw > 0]))
        actions = {onset: [("load", bus, 1 + random.choice([-1, 1]) * random.uniform(0.2, 0.6))]}
    grid = Grid(net, exponents=(random.uniform(0.7, 2), random.uniform(1.5, 2.5)))
    return Trial(kind, grid.run(FRAMES, actions, seed=random.integers(2**32)), branch, bus, switchings)


@cache
def simulated(name):
    """A draw in which the grid loses synchronism or collapses is made again."""
    net, random, trials = gl.load(name), np.random.default_rng(0), []
    lines = gl.OutageDetector(net).coverage()["chance"].dropna().index
    for kind in Counter(MIX).elements():
        while True:
            angles, vm = (trial := draw(net, kind, lines, random)).stream
            if np.ptp(angles - angles[0], axis=1).max() < 120 and vm[-20:].min() > 0.7:
                trials.append(trial)
                break
    return net, gl.place_pmus(net, round(0.3 * len(net.bus)), max_evaluations=1500).buses, trials


def recorded(path):
    data = dict(np.load(path))
    trials = [
        Trial(
            str(kind),
            Stream(data["angles_deg"][k], data["vm_pu"][k]),
            int(data["branch"][k]),
            int(data["bus"][k]),
            {name: int(frame) for name in ("trip", "reclose") if (frame := data[f"{name}_frame"][k]) >= 0},
        )
        for k, kind in enumerate(data["kind"])
    ]
    return gl.load(path.with_suffix(".m")), data["pmu_buses"], trials


def is_alike(net, named, true):
    """The same branch, or a parallel one within 1 %."""
    first, second = net.branch[[named, true]]
    return set(first[:2]) == set(second[:2]) and np.allclose(
        first[[2, 3, 4, 8]], second[[2, 3, 4, 8]], 0.01, 1e-6
    )


def judge(detector, net, trial, stream):
    detector.reset()
    events = detector.process(*stream) + detector.flush()
    due, counts = dict(trial.switchings), Counter()
    for event in events:
        for branch in event.branches:
            if event.kind in due and event.frame >= due[event.kind] and is_alike(net, branch, trial.branch):
                counts[event.kind] = int(event.frame - due.pop(event.kind) <= IN_TIME)
            else:
                counts["false"] += 1
                counts["listed"] += (trial.branch,) in event.indistinguishable
    counts["lines" if trial.switchings else "others"] = 1
    counts["right"] = int(bool(trial.switchings) and all(counts[kind] for kind in trial.switchings))
    counts["closings"] = int("reclose" in trial.switchings)
    counts["blamed"] = int(bool(events) and not trial.switchings)
    if trial.kind in DISTURBANCES:
        buses = [item.bus for item in detector.disturbances if item.kind == DISTURBANCES[trial.kind]]
        counts.update(disturbances=1, kind=int(bool(buses)), bus=int(trial.bus in buses))
    return counts, [*events, *detector.disturbances]


def naming(arguments):
    def rows(systems):
        for few, magnitudes in ((False, True), (True, True), (False, False), (True, False)):
            total = Counter()
            for net, placed, trials in systems:
                buses = placed if few else net.bus_ids
                detector = gl.OutageDetector(net, buses)
                for k, trial in enumerate(trials):
                    stream = trial.stream.measured(net.bus_rows(buses), [0, k])[: 1 + magnitudes]
                    counts, findings = judge(detector, net, trial, stream)
                    total.update(counts)
                    if arguments.misses and (counts["false"] or counts["right"] < counts["lines"]):
                        print(" ", net.name, k, trial.kind, f"of branch {trial.branch}:", *findings)
            yield (
                "30 %" if few else "all",
                "yes" if magnitudes else "no",
                *(
                    f"{total[part]} of {total[whole]}"
                    for part, whole in (("right", "lines"), ("reclose", "closings"))
                ),
                f"{total['false']} ({total['listed']})",
                f"{total['blamed']} of {total['others']}",
                f"{total['kind']} ({total['bus']}) of {total['disturbances']}",
            )

    headings = [
        "buses with a PMU",
        "magnitudes",
        "line events right",
        "reclosings",
        "false lines (true one listed)",
    ]
    headings += ["other events blamed on a line", "disturbances of the right kind (and bus)"]
    if arguments.streams:
        table(
            f"Streams in {arguments.streams.name}",
            headings,
            rows([*map(recorded, sorted(arguments.streams.glob("*.npz")))]),
        )
    if names := [name for name in arguments.case or HELD_OUT if name != "none"]:
        table(f"The swing model on {', '.join(names)}", headings, rows([*map(simulated, names)]))


def clocks(arguments):
    """One PMU's angle jumps by 0.1 to 30 degrees, in the calm or in the swing after a fault."""

    def row(few, magnitudes):
        random, counts = np.random.default_rng(0), Counter()
        for net, placed, trials in map(simulated, (arguments.case or HELD_OUT)[:3]):
            buses = placed if few else net.bus_ids
            detector = gl.OutageDetector(net, buses)
            for trial in 3 * [trial for trial in trials if trial.kind in ("quiet", "fault")]:
                stream, column = trial.stream.measured(net.bus_rows(buses)), random.integers(len(buses))
                stream.angles_deg[110:, column] += random.choice([-0.1, 0.1]) * 300 ** random.random()
                findings = judge(detector, net, trial, stream[: 1 + magnitudes])[1]
                kinds = [(item.kind, getattr(item, "bus", None)) for item in findings if item.frame >= 110]
                counts.update(
                    jumps=1, named=("pmu_jump", buses[column]) in kinds, blamed=("trip", None) in kinds
                )
        return (
            "30 %" if few else "all",
            "yes" if magnitudes else "no",
            counts["jumps"],
            counts["named"],
            counts["blamed"],
        )

    headings = ["buses with a PMU", "magnitudes", "jumps", "PMU named", "blamed on a line"]
    table(
        "Clock jumps",
        headings,
        (row(few, magnitudes) for magnitudes in (True, False) for few in (False, True)),
    )


def alarms(_):
    def row(name, wander, frames=9000):
        net = gl.load(name)
        stream, detector = Grid(net, wander=wander).run(frames).measured(), gl.OutageDetector(net)
        return name, f"{wander:.1%}", frames, len(detector.process(*stream)), len(detector.disturbances)

    headings = ["case", "wander of each load", "frames", "events", "disturbances"]
    table("Quiet streams", headings, (row(name, wander) for name in HELD_OUT[:3] for wander in (0.005, 0.02)))


def speed(_):
    net, frames = gl.load("case_ACTIVSg10k"), 200
    detector = gl.OutageDetector(net)
    heavy = abs(gl.power_flow(net).branch.p_from_mw.to_numpy()) > 100
    line = int(np.flatnonzero((detector.coverage()["status"] == "covered") & heavy)[50])
    story = {
        60: [("fault", int(net.branch[line, 0]), 0.7)],
        63: [("clear",), ("open", line)],
        120: [("close", line)],
    }

    def row(label, actions, missing=0.0):
        angles, vm = Grid(net).run(frames, actions).measured()
        angles[np.random.default_rng(0).random(angles.shape) < missing] = np.nan
        detector.reset()
        events, seconds = [], []
        for frame in zip(angles, vm, strict=True):
            started = time.process_time()
            events += detector.process(*frame)
            seconds.append(time.process_time() - started)
        right = [event.branches for event in events] == [(line,)] * (2 if actions else 0)
        return (
            label,
            right,
            f"{1e3 * np.mean(seconds):.1f}",
            f"{1 / 30 / np.mean(seconds):.1f}",
            f"{max(seconds):.2f}",
        )

    table(
        f"10,000 PMUs with magnitudes on {net.name}, {frames} frames, one at a time on one thread",
        ["stream", "right", "ms a frame", "times 30 frames a second", "slowest frame (s)"],
        [
            row("quiet", {}),
            row("a fault, a trip and a reclosing", story),
            row("the same, 2 % missing", story, 0.02),
        ],
    )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (naming, clocks, alarms, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--streams", type=Path)
    parser.add_argument("--case", action="append", help="in place of the usual ones; or none")
    parser.add_argument(
        "--misses", action="store_true", help="print the findings in each stream that is missed"
    )
    given = parser.parse_args()
    warnings.simplefilter("ignore", gl.InputWarning)
    for section in given.sections or sections:
        sections[section](given)
