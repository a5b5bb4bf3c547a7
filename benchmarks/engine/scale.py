"""Threads, size, memory, interrupts, the import, and other engines for scale.

python benchmarks/engine/scale.py [SECTION ...]
"""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import numpy as np
from oracle import CASES, TOLERANCE, Timed, duration, load, print_table, race, random_loads, residual

import gridlane as gl


def best(*calls, rounds: int = 5) -> list[float]:
    jobs = [Timed(call, lambda _: True) for call in calls]
    race(*jobs, rounds=rounds)
    return [job.seconds for job in jobs]


def threads() -> None:
    """By pairs of runs. Best times would favour one thread, which needs only one core in a fast spell."""
    rows = []
    for name in CASES[2:]:
        net = load(name)
        row = [name]
        for study in (
            partial(gl.power_flow_batch, net, **random_loads(net, 1024)),
            partial(gl.contingency_analysis, net, branches=range(1024)),
        ):
            one, two = (Timed(partial(study, threads=count), lambda _: True) for count in (1, 2))
            low, median, high = np.percentile([one.run() / two.run() for _ in range(21)], [25, 50, 75])
            row.append(f"{median:.2f} ({low:.2f} to {high:.2f})")
        rows.append(row)
    print_table("Two threads against one, 1,024 rows", ["Case", "Batch", "N-1"], rows)


def size() -> None:
    rows = []
    for name, count in (("case_ACTIVSg10k", 256), ("case_ACTIVSg10k", 2560), ("case_ACTIVSg70k", 256)):
        net = load(name)
        scenarios = random_loads(net, count)
        job = Timed(partial(gl.power_flow_batch, net, **scenarios, threads=1), lambda batch: batch.voltage)
        race(job, rounds=2)
        each = f"{job.seconds / count / len(net.bus) * 1e9:.0f} ns"
        rows.append(
            [name, count, duration(job.seconds), each, f"{residual(net, job.answer, **scenarios):.1e}"]
        )
    print_table("Batches by size", ["Case", "Rows", "Time", "Per bus and row", "Residual"], rows)


_JOBS = {
    "Load and solve case_SyntheticUSA": "assert gl.power_flow(gl.load('case_SyntheticUSA')).converged",
    "Full N-1 of case_ACTIVSg10k, one thread": "n1('case_ACTIVSg10k', 1)",
    "Full N-1 of case_ACTIVSg25k, two threads": "n1('case_ACTIVSg25k', 2)",
    "8,760 hours times 100 outages of case1354pegase, two threads (input: 208 MB)": "year('case1354pegase')",
    "Continuation of case_ACTIVSg70k to its nose": "nose('case_ACTIVSg70k')",
    "256 rows of case_ACTIVSg10k (input and output: 61 MB)": "batch('case_ACTIVSg10k', 256, 'voltages')",
    "2,560 rows of it (614 MB)": "batch('case_ACTIVSg10k', 2560, 'voltages')",
    "A million rows of case118, summaries only (input: 944 MB)": "batch('case118', 10**6, 'summary')",
}
_CHILD = """
import numpy as np, gridlane as gl

def n1(name, threads):
    result = gl.contingency_analysis(gl.load(name), threads=threads)
    print(f"{{result.converged.sum():,}} of {{len(result):,}} solved")

def year(name):
    net, rng = gl.load(name).with_distributed_slack(), np.random.default_rng(0)
    hours = np.arange(8760)[:, None]
    level = 0.8 - 0.12 * np.cos(hours * np.pi / 12) + 0.08 * np.cos(hours * np.pi / 4380)
    p = rng.uniform(0.98, 1.02, (8760, len(net.bus)))
    p *= level
    q = p * net.load_q_mvar
    p *= net.load_p_mw
    lost = rng.permutation(len(net.branch))[:100]
    inputs = dict(load_p_mw=p, load_q_mvar=q, gen_p_mw=level * net.gen_p_mw)
    result = gl.contingency_batch(net, **inputs, branches=lost, q_limits="all", threads=2)
    print(f"{{result.converged.sum():,}} solved; {{result.left_lanes.sum():,}} left the lanes")

def nose(name):
    curve = gl.continuation(gl.load(name))
    print(f"{{curve.end.name}} at {{curve.lambda_max:.6f}}")

def batch(name, rows, keep):
    net = gl.load(name)
    p = np.random.default_rng(0).uniform(0.9, 1.1, (rows, len(net.bus)))
    p *= net.load_p_mw
    assert gl.power_flow_batch(net, load_p_mw=p, keep=keep, threads=1).converged.all()

{}
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def memory() -> None:
    rows = []
    for title, code in _JOBS.items():
        began = time.perf_counter()
        printed = subprocess.check_output([sys.executable, "-Wignore", "-c", _CHILD.format(code)], text=True)
        *remarks, peak_kb = printed.splitlines()
        rows.append(
            [
                title,
                duration(time.perf_counter() - began),
                f"{int(peak_kb) * 1.024e-3:.0f} MB",
                " ".join(remarks),
            ]
        )
    print_table("Whole processes", ["Job", "Time", "Peak memory", "Notes"], rows)


def response() -> None:
    net = load("case_ACTIVSg25k")
    p = np.broadcast_to(net.load_p_mw, (10**6, len(net.bus)))
    calls = {
        "batch": lambda: gl.power_flow_batch(net, load_p_mw=p, keep="summary"),
        "N-1": lambda: gl.contingency_analysis(net),
        "margins": lambda: gl.outage_margins(net),
        "PMU placement": lambda: gl.place_pmus(load("case300"), 60, max_evaluations=10**7),
    }
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    rows = []
    for name, call in calls.items():
        began = time.perf_counter()
        threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            call()
        except KeyboardInterrupt:
            rows.append([f"Ctrl-C stops {name}", duration(time.perf_counter() - began - 3)])
    for code in ("import numpy", "import gridlane", "from gridlane import load, power_flow"):
        timed = f"import time; began = time.perf_counter(); {code}; print(time.perf_counter() - began)"
        rows.append(
            [
                f"`{code}`",
                duration(
                    min(float(subprocess.check_output([sys.executable, "-c", timed])) for _ in range(7))
                ),
            ]
        )
    print_table("Response", ["What", "Time"], rows)


def _grid_model_batch(net: gl.Network, scenarios: dict[str, np.ndarray]) -> Timed:
    """For a radial feeder with one source and no shunts or taps, by its faster method there."""
    import power_grid_model as pgm

    buses, closed, volts = len(net.bus), np.flatnonzero(net.branch_in_service), 1e4
    ohms, slack = volts**2 / (net.base_mva * 1e6), net.gen_bus_rows[0]

    def table(dataset: str, component: str, shape: object, **columns: object) -> np.ndarray:
        array = pgm.initialize_array(dataset, component, shape)
        for name, values in columns.items():
            array[name] = values
        return array

    loads = buses + np.arange(buses)
    lines = {"from_node": net.from_bus_rows[closed], "to_node": net.to_bus_rows[closed], "c1": 0, "tan1": 0}
    lines |= {
        "from_status": 1,
        "to_status": 1,
        "r1": net.branch[closed, 2] * ohms,
        "x1": net.branch[closed, 3] * ohms,
    }
    model = pgm.PowerGridModel(
        {
            "node": table("input", "node", buses, id=np.arange(buses), u_rated=volts),
            "sym_load": table("input", "sym_load", buses, id=loads, node=loads - buses, status=1, type=0),
            "line": table("input", "line", len(closed), id=2 * buses + 1 + closed, **lines),
            "source": table(
                "input", "source", 1, id=2 * buses, node=slack, status=1, u_ref=net.gen[0, 5], sk=1e20
            ),
        }
    )
    p, q = 1e6 * scenarios["load_p_mw"], 1e6 * scenarios["load_q_mvar"]
    update = {"sym_load": table("update", "sym_load", p.shape, id=loads, p_specified=p, q_specified=q)}
    options = {
        "calculation_method": "iterative_current",
        "output_component_types": {"node": ["u_pu", "u_angle"]},
    }
    return Timed(
        lambda: model.calculate_power_flow(
            update_data=update, error_tolerance=TOLERANCE, threading=-1, **options
        ),
        lambda result: result["node"]["u_pu"] * np.exp(1j * result["node"]["u_angle"]),
    )


def others() -> None:
    import pandapower
    import pandapower.networks
    from pypower.api import ppoption, runpf

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rows = []
    for name in ("case118", "case1354pegase", "case9241pegase"):
        net, theirs = load(name), getattr(pandapower.networks, name)()
        case = {key: value for key, value in net.to_matpower().items() if key != "bus_name"}
        ours, pypower, panda = best(
            partial(gl.power_flow, net),
            partial(runpf, case, ppoption(VERBOSE=0, OUT_ALL=0)),
            partial(pandapower.runpp, theirs, lightsim2grid=False, numba=False),
        )
        rows += [
            [f"One solve of {name}", peer, duration(t), f"{t / ours:.0f}", ""]
            for peer, t in (("PYPOWER", pypower), ("pandapower, without numba", panda))
        ]
    for name in ("case33bw", "case533mt_hi"):
        net = load(name)
        scenarios = random_loads(net, 1024)
        ours = Timed(partial(gl.power_flow_batch, net, **scenarios, threads=1), lambda batch: batch.voltage)
        peer = _grid_model_batch(net, scenarios)
        race(ours, peer, rounds=20)
        residuals = " / ".join(f"{residual(net, job.answer, **scenarios):.1e}" for job in (ours, peer))
        rows.append(
            [
                f"1,024 rows of {name}",
                "power-grid-model",
                duration(peer.seconds),
                f"{peer.seconds / ours.seconds:.1f}",
                residuals,
            ]
        )
    print_table("Other engines", ["Work", "Engine", "Its time", "Ratio", "Residuals"], rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (threads, size, memory, response, others)}
    for wanted in sys.argv[1:] or sections:
        sections[wanted]()
