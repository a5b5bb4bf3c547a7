"""Hosting capacity: every bus checked by PYPOWER at 0.5 % below and above its value, and the cost.

python benchmarks/hosting.py [CASE ...]

Times are processor times of one thread. A row of an ordinary batch has each load within 10 % of the case's.
"""

import sys
import time
import warnings

import numpy as np
from pypower.api import makeSbus, makeYbus, newtonpf, ppoption

import gridlane as gl
from gridlane.network import columns as col

OPTIONS = ppoption(VERBOSE=0, PF_TOL=1e-7, PF_MAX_IT=30)


def seconds(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


class Pypower:
    """PYPOWER's admittances and Newton's method, for a feeder: one reference, and no other generator."""

    def __init__(self, net):
        bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
        bus[:, 0], gen[:, 0] = np.arange(len(bus)), net.gen_bus_rows
        branch[:, 0], branch[:, 1] = net.from_bus_rows, net.to_bus_rows
        self.net, self.power = net, makeSbus(net.base_mva, bus, gen)
        self.bus_matrix, self.from_matrix, self.to_matrix = makeYbus(net.base_mva, bus, branch)
        self.kinds = [np.flatnonzero(bus[:, 1] == kind) for kind in (col.REF, col.PV, col.PQ)]

    def broken(self, row, p_mw):
        """The limits as (kind, element). It goes there in two steps, to stay on the upper branch."""
        net = self.net
        voltage = np.full(len(net.bus), net.gen[0, col.VG], complex)
        for share in (0.6, 1):
            power = self.power + share * p_mw / net.base_mva * (np.arange(len(net.bus)) == row)
            voltage, success, _ = newtonpf(self.bus_matrix, power, voltage, *self.kinds, OPTIONS)
            if not success:
                return {("collapse", -1)}
        sent = abs(voltage[net.from_bus_rows] * (self.from_matrix @ voltage))
        mva = net.base_mva * np.maximum(sent, abs(voltage[net.to_bus_rows] * (self.to_matrix @ voltage)))
        rating = net.branch[:, col.RATE_A]
        return {
            *(("high voltage", bus) for bus in net.bus_ids[abs(voltage) > net.bus[:, col.VMAX] + 1e-9]),
            *(("low voltage", bus) for bus in net.bus_ids[abs(voltage) < net.bus[:, col.VMIN] - 1e-9]),
            *(("rating", branch) for branch in np.flatnonzero((rating > 0) & (mva > rating))),
        }


def compare(name):
    net = gl.load(name)
    room, peer = gl.hosting_capacity(net, threads=1), Pypower(net)
    elements, rows = np.maximum(room.limit_bus, room.limit_branch), np.flatnonzero(np.isfinite(room.p_mw))
    safe = sum(not peer.broken(row, 0.995 * room.p_mw[row]) for row in rows)
    named = sum((room.limit[row], elements[row]) in peer.broken(row, 1.005 * room.p_mw[row]) for row in rows)

    loads = net.load_p_mw * np.random.default_rng(0).uniform(0.9, 1.1, (1024, len(net.bus)))
    row = seconds(lambda: gl.power_flow_batch(net, load_p_mw=loads, threads=1), 5) / len(loads)
    flow = seconds(lambda: gl.power_flow(net, start="flat"), 50)
    whole, summary = seconds(lambda: gl.hosting_capacity(net, threads=1), 5), room.summary()
    print(
        f"| {name} | {len(rows)} | {safe} | {named} | {summary['power_flows'] / len(net.bus):.1f} "
        f"| {summary['curves']} | {1e3 * whole:.0f} | {whole / flow / len(net.bus):.1f} "
        f"| {whole / row / len(net.bus):.0f} |"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Case | Buses with a limit | Safe at -0.5 % | That limit broken at +0.5 % | Batch rows a bus "
        "| Curves | ms | Time a bus, in flat-start flows | In rows of an ordinary batch |\n"
        + "|---" * 9
        + "|"
    )
    for case in sys.argv[1:] or ("case69", "case141", "case533mt_hi"):
        compare(case)
