"""N-1 and a batch beyond the workers' memory, on two worker processes on loopback."""

import os
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

import gridlane as gl

CASE = "case9241pegase"
OUTAGE_STRIDE = 4
BATCH_ROWS = 6000
MEMORY_LIMIT = 600 * 10**6
HOURS = 8760


def outages(net, client):
    branches = np.flatnonzero(net.branch_in_service)[::OUTAGE_STRIDE]
    victims = [min(client.run(os.getpid).values())]

    def kill_a_worker(done, total):
        if victims and done > total / 3:
            os.kill(victims.pop(), 9)

    runs = {
        "one thread": {"threads": 1},
        "two workers": {"client": client},
        "two workers, one killed": {"client": client, "progress": kill_a_worker},
    }
    print(
        f"| N-1 of {CASE}, {len(branches):,} outages | Seconds | Outages a second "
        "| Same verdicts | Largest difference, p.u. |"
    )
    print("|---|---|---|---|---|")
    first = None
    for name, options in runs.items():
        began = time.perf_counter()
        result = gl.contingency_analysis(net, branches=branches, **options)
        seconds = time.perf_counter() - began
        if first is None:
            first, rate = result, len(branches) / seconds
        same = (result.status == first.status).all() and (result.new_violations == first.new_violations).all()
        difference = np.nanmax(np.abs(result.min_vm_pu - first.min_vm_pu))
        print(f"| {name} | {seconds:.1f} | {len(branches) / seconds:,.0f} | {same} | {difference:.1e} |")
    year = HOURS * net.branch_in_service.sum()
    print(f"\nA year of hourly N-1 is {year:,} outages: {year / rate / 3600:.0f} core-hours.\n")


def batch(net, client):
    client.wait_for_workers(2)
    scale = da.linspace(0.99, 1.01, BATCH_ROWS, chunks=100)[:, None]
    lazy = gl.power_flow_batch(net, load_p_mw=scale * net.load_p_mw)
    workers = set(client.run(os.getpid).values())
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        lazy.to_zarr(Path(folder, "batch.zarr"))
        seconds = time.perf_counter() - began
        stored = zarr.open_group(Path(folder, "batch.zarr"), mode="r")
        solved, sample = stored["converged"][:].sum(), stored["voltage"][::97]
    plain = gl.power_flow_batch(net, load_p_mw=scale[::97].compute() * net.load_p_mw)
    restarts = len(set(client.run(os.getpid).values()) - workers)
    print(
        "| Rows solved | Voltages, MB | Worker's limit, MB | Restarts | Seconds | Largest difference, p.u. |"
    )
    print("|---|---|---|---|---|---|")
    print(
        f"| {solved:,} of {BATCH_ROWS:,} | {lazy.voltage.nbytes / 1e6:,.0f} | {MEMORY_LIMIT / 1e6:.0f} "
        f"| {restarts} | {seconds:.1f} | {np.abs(sample - plain.voltage).max():.1e} |"
    )


if __name__ == "__main__":
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=MEMORY_LIMIT,
            silence_logs=50,
        ) as cluster,
        Client(cluster) as connected,
    ):
        network = gl.load(CASE)
        outages(network, connected)
        batch(network, connected)
