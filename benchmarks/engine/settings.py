"""What remote regulation and moving devices cost, against our own simpler work.

python benchmarks/engine/settings.py [remote] [devices] [--raw FILE]
"""

import argparse
from functools import partial

import numpy as np
from oracle import Timed, duration, load, print_table, race, some_outages

import gridlane as gl
from gridlane.network import columns as col

CONTROLS = {"taps": True, "shunts": True, "phase_shifters": True}
HEADER = ["Case", "Plain", "With them", "Ratio", "Mismatch", "Solved", "Left the lanes"]


def outage_job(net: gl.Network, **options: object) -> Timed:
    return Timed(partial(gl.contingency_analysis, net, threads=1, **options), lambda n1: n1)


def compared(name: str, plain: Timed, harder: Timed) -> list[object]:
    race(plain, harder)
    n1 = harder.answer
    times = duration(plain.seconds), duration(harder.seconds), f"{harder.seconds / plain.seconds:.2f}"
    counts = f"{n1.converged.sum():,} of {len(n1):,}", n1.left_lanes.sum()
    return [name, *times, f"{n1.mismatch_pu[n1.converged].max():.1e}", *counts]


def with_remote_units(net: gl.Network, most: int) -> gl.Network:
    """Units behind a single branch hold its far side, at the voltage that it has anyway."""
    ends = net.from_bus_rows[net.branch_in_service], net.to_bus_rows[net.branch_in_service]
    far, at, kind = np.zeros(len(net.bus), int), net.gen_bus_rows, net.bus[:, col.BUS_TYPE]
    far[ends[0]], far[ends[1]] = ends[1], ends[0]
    alone = np.bincount(np.concatenate(ends), minlength=len(net.bus))[at] == 1
    units = np.flatnonzero(net.gen_in_service & alone & (kind[at] == col.PV) & (kind[far[at]] == col.PQ))[
        :most
    ]
    gen, regulation = net.gen.copy(), np.zeros((len(net.gen), 2))
    regulation[units] = np.column_stack([net.bus_ids[far[at[units]]], gen[units, col.QMAX].clip(1, 1000)])
    gen[units, col.VG] = gl.power_flow(net).vm_pu[far[at[units]]]
    return net.replace(gen=gen, regulation=regulation)


def with_taps(net: gl.Network, half_band: float) -> gl.Network:
    """Each transformer that feeds a load bus holds it near its present voltage, in 33 steps."""
    base_kv, ends = net.bus[:, col.BASE_KV], np.array([net.from_bus_rows, net.to_bus_rows])
    low = np.take_along_axis(ends, base_kv[ends].argmin(0)[None], 0)[0]
    rows = np.flatnonzero((np.ptp(base_kv[ends], axis=0) > 0) & (net.bus[low, col.BUS_TYPE] == col.PQ))
    controls, held = np.zeros((len(net.branch), 13)), gl.power_flow(net, q_limits=True).vm_pu[low[rows]]
    controls[rows, : col.DIRECTION] = col.ON_VOLTAGE, 0, -half_band, half_band, 0.9, 1.1, 33
    controls[rows, col.HELD_BUS] = net.bus_ids[low[rows]]
    controls[rows, col.BAND_LOW : col.BAND_HIGH + 1] += held[:, None]
    return net.replace(branch_controls=controls)


def remote() -> None:
    rows = []
    for name in ("case_ACTIVSg2000", "case_ACTIVSg10k"):
        local = load(name)
        far = with_remote_units(local, 200)
        for q_limits in (False, True):
            jobs = (
                outage_job(net, branches=some_outages(local, 256), q_limits=q_limits) for net in (local, far)
            )
            title = f"{name}, {np.count_nonzero(far.regulation[:, 0])} units{', limits' * q_limits}"
            rows.append(compared(title, *jobs))
    print_table(
        "N-1 of 256 branches, with units that regulate the far side of their transformer", HEADER, rows
    )


def devices(raw: str | None) -> None:
    networks = [load(raw)] if raw else []
    networks += [with_taps(load("case_ACTIVSg2000"), half_band) for half_band in (0.01, 0.005)]
    rows = []
    for net in networks:
        controls = gl.power_flow(net).controls
        width = (controls.band_high - controls.band_low).median()
        jobs = outage_job(net, q_limits=True), outage_job(net, q_limits=True, **CONTROLS)
        rows.append(compared(f"{net.name}, {len(controls)} devices, median band {width:.2g} p.u.", *jobs))
    print_table("Full N-1 with reactive limits, with every device free to move", HEADER, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*")
    parser.add_argument("--raw", help="a RAW file whose own devices are to move")
    arguments = parser.parse_args()
    sections = {"remote": remote, "devices": partial(devices, arguments.raw)}
    for wanted in arguments.sections or sections:
        sections[wanted]()
