"""Unbalanced feeders against OpenDSS at its best: a batch, a year, and hosting capacity.

python benchmarks/feeders.py MASTER.dss [MASTER.dss ...] [--peer-seconds 1] [--long]

The scripts are run as they stand, so give only ones that you trust. Times are processor times of one thread,
at a tolerance of 1e-6 and with summaries only. gridlane's are of the whole call. OpenDSS runs the first rows
only, as many as fit in --peer-seconds, with no Python between them and without its first row, by the quicker
of two ways to build its matrix. Those rows are then solved again, to compare the answers.
--long times a year and ten years of the script's own shapes, and their memory, in place of all that.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from dss import DSS, DSSException

import gridlane as gl

ROWS, STEPS, PLACES, PEER_ROWS_PER_PLACE = 4096, 8760, 256, 10
OPTIONS = {"tolerance": 1e-6, "threads": 1}
STILL = {"taps": False, "shunts": False}


class OpenDSS:
    """In yearly mode, with a shape of its own for each load."""

    def __init__(self, script, scales, controls, tolerance, load_in_matrix=0.01):
        DSS.AllowChangeDir = DSS.AllowEditor = DSS.AllowForms = False
        self._outputs, self._engine = tempfile.TemporaryDirectory(), DSS.NewContext()
        self._engine.DataPath = self._outputs.name
        self._run("set DefaultBaseFrequency=60", f'redirect "{script}"')
        self._run(*(f"batchedit {kind}..* enabled=no" for kind in ("Monitor", "EnergyMeter")))
        self._run("batchedit RegControl..* DebugTrace=no")
        self.circuit = circuit = self._engine.ActiveCircuit
        self.solution = solution = circuit.Solution
        for column, name in zip(scales.T, [load.Name for load in circuit.Loads], strict=True):
            self._run(f"new Loadshape.of_{name} npts={len(column)} interval=1")
            circuit.LoadShapes.Name = f"of_{name}"
            circuit.LoadShapes.Pmult = np.ascontiguousarray(column)
            self._run(f"edit Load.{name} yearly=of_{name} status=variable")
        # The loads' admittance stays in the matrix as it is built. With little of it, most converge sooner.
        solution.LoadMult = load_in_matrix
        solution.BuildYMatrix(2, True)
        solution.LoadMult = 1
        self._run(f"set mode=yearly stepsize=1h number=1 ControlMode={'static' if controls else 'off'}")
        self._run(f"set tolerance={tolerance} MinIterations=1 MaxIterations=100 MaxControlIter=100")
        self._engine.YMatrix.SolverOptions = 3  # a tap change keeps the ordering and the pivots

    def _run(self, *commands):
        for command in commands:
            self._engine.Text.Command = command

    def seconds_per_row(self, rows, budget):
        self.solution.Solve()
        done, start = 0, time.process_time()
        self.solution.Number = 8
        while done + 8 < rows and time.process_time() - start < budget:
            self.solution.Solve()
            done += 8
        return (time.process_time() - start) / done, done

    def step(self):
        """Volts, and taps."""
        self.solution.Solve()
        transformers, taps = self.circuit.Transformers, []
        for control in self.circuit.RegControls:
            transformers.Name, transformers.Wdg = control.Transformer, control.TapWinding
            taps.append(transformers.Tap)
        return np.asarray(self.circuit.YNodeVarray).view(complex), taps


def best_seconds(call):
    times = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return min(times), result


def peer_seconds(script, scales, controls, budget):
    """Per row; and how many rows it was timed on."""
    head = scales[:1024]
    return min(
        OpenDSS(script, head, controls, 1e-6, share).seconds_per_row(len(head), budget / 2)
        for share in (0.01, 1)
    )


def differences(script, feeder, scales, ours, controls):
    """Over the first rows: the median and the largest error of the extreme voltages, and the wrong taps."""
    peer, errors, wrong = OpenDSS(script, scales, controls, 1e-9), [], 0
    for row in range(len(scales)):
        volts, taps = peer.step()
        vm = (abs(volts) / feeder.node_base_kv / 1e3)[feeder.is_phase]
        if peer.solution.Converged and ours.converged[row]:
            errors.append(max(abs(vm.min() - ours.min_vm_pu[row]), abs(vm.max() - ours.max_vm_pu[row])))
            wrong += not np.allclose(taps, ours.tap_ratio[row], rtol=0, atol=1e-9)
    return f"error {np.median(errors):.0e} to {max(errors):.0e} p.u., other taps in {wrong} of {len(errors)}"


def compare(script, feeder, title, study, levels, controls, budget):
    """Prints a line, and returns the ratio and OpenDSS's seconds per row."""
    scales = levels[:, None] * np.random.default_rng(2).uniform(
        0.9, 1.1, (len(levels), len(feeder.load_names))
    )
    rows = {"load_p_mw": scales * feeder.load_p_mw, "load_q_mvar": scales * feeder.load_q_mvar}
    options = OPTIONS | ({} if controls else STILL)
    seconds, ours = best_seconds(lambda: study(feeder, **rows, **options, keep="summary"))
    theirs, timed = peer_seconds(script, scales, controls, budget)
    check = differences(script, feeder, scales[: min(timed, 100)], ours, controls)
    ratio = theirs * len(levels) / seconds
    print(
        f"  {title:8}{1e6 * seconds / len(levels):8.1f} us, OpenDSS {1e6 * theirs:7,.0f} ({timed} rows): "
        f"{ratio:4.0f}x; {(~ours.converged).sum()} not solved; {check}"
    )
    return ratio, theirs


def hosting(feeder, peer_row_seconds):
    """At buses and nodes in turn, with limits that leave the feeder some room."""
    flow, random = gl.power_flow(feeder, **STILL), np.random.default_rng(3)
    vm = flow.vm_pu[feeder.is_phase]
    limits = {"vm_min_pu": min(0.95, vm.min() - 0.01), "vm_max_pu": max(1.05, vm.max() + 0.01)}
    limits["max_loading"] = max(1, 1.2 * np.nanmax(flow.loading))
    nodes = random.choice(np.array(feeder.node_names)[feeder.is_phase], PLACES)
    places = [node if k % 2 else node.partition(".")[0] for k, node in enumerate(nodes)]
    seconds, _ = best_seconds(lambda: gl.hosting_capacity(feeder, places, **limits, **STILL, **OPTIONS))
    ratio = PLACES * PEER_ROWS_PER_PLACE * peer_row_seconds / seconds
    print(f"  hosting {1e3 * seconds:8.0f} ms for {PLACES} places: {ratio:.0f}x")
    return ratio


def long_series(feeder):
    for steps in STEPS, 10 * STEPS:
        tracemalloc.start()
        start = time.process_time()
        gl.time_series(feeder, steps=steps, keep="summary", **OPTIONS)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {steps:,} steps: {seconds:.2f} s, {peak / 1e6:.1f} MB of arrays")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scripts", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--peer-seconds", type=float, default=1)
    parser.add_argument("--long", action="store_true")
    arguments = parser.parse_args()
    random, hours, ratios = np.random.default_rng(1), np.arange(STEPS), []
    levels = random.uniform(0.4, 1, ROWS)
    year = 0.62 + 0.2 * np.sin(2 * np.pi * (hours - 9) / 24) + 0.13 * np.cos(4 * np.pi * hours / STEPS)
    year += 0.02 * random.standard_normal(STEPS)
    for script in arguments.scripts:
        feeder, budget = gl.load_feeder(script), arguments.peer_seconds
        print(feeder, flush=True)
        if arguments.long:
            long_series(feeder)
            continue
        try:
            batch, row_seconds = compare(script, feeder, "batch", gl.power_flow_batch, levels, False, budget)
            series, _ = compare(script, feeder, "year", gl.time_series, year, True, budget)
        except DSSException as error:
            print(f"  OpenDSS gave up: {error}")
            continue
        ratios.append((batch, series, hosting(feeder, row_seconds)))
    if ratios:
        print(
            "Geometric means: batch {:.0f}x, year {:.0f}x, hosting {:.0f}x".format(
                *np.exp(np.log(ratios).mean(axis=0))
            )
        )


if __name__ == "__main__":
    main()
