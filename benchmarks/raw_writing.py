"""Time to write a RAW file against the time to read it, at one size and at ten times that size.

python benchmarks/raw_writing.py [CASE]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import gridlane as gl
from gridlane.network import columns as col


def best_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def side_by_side(net: gl.Network, copies: int) -> gl.Network:
    def tiled(table: np.ndarray, bus_columns: int) -> np.ndarray:
        step = net.bus_ids.max() * (np.arange(table.shape[1]) < bus_columns)
        return np.vstack([table + k * step for k in range(copies)])

    return gl.Network(net.base_mva, tiled(net.bus, 1), tiled(net.gen, 1), tiled(net.branch, 2))


def measure(path: Path, scratch: Path) -> None:
    net = gl.load(path)
    reading, bus = best_seconds(partial(gl.load, path)), net.bus.copy()
    bus[:, [col.PD, col.QD]] *= 1.01
    print(f"{len(bus):,} buses: read in {1e3 * reading:.0f} ms")
    for what, network, version in (
        ("unchanged", net, None),
        ("every load changed", net.replace(bus=bus), None),
        ("as version 35", net, 35),
        ("without its records", net.replace(source_file=None), None),
    ):
        writing = best_seconds(partial(gl.save, network, scratch, version=version))
        flows = (gl.power_flow(each).voltage for each in (network, gl.load(scratch)))
        gap = np.nanmax(abs(np.subtract(*flows)))
        print(f"  {what:20} {1e3 * writing:6.0f} ms, {writing / reading:.1f} readings; within {gap:.0e}")


def main() -> None:
    warnings.simplefilter("ignore", gl.InputWarning)
    case = sys.argv[1] if len(sys.argv) > 1 else "case_ACTIVSg2000"
    with tempfile.TemporaryDirectory() as name:
        path, scratch, net = Path(name, "case.raw"), Path(name, "again.raw"), gl.load(case)
        for network in (net, side_by_side(net, 10)):
            gl.save(network, path)
            measure(path, scratch)


if __name__ == "__main__":
    main()
