"""Studies on two worker processes, against the same on one machine."""

import json
import os
import socket
import threading
import time
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import gridlane as gl
from support import case

da = pytest.importorskip("dask.array")
zarr = pytest.importorskip("zarr")

NET = case("case24_ieee_rts")
PAIRS = list(combinations(range(38), 2))


def worker_pids(client):
    client.wait_for_workers(2, timeout=60)
    return set(client.run(os.getpid).values())


def assert_same_outages(spread, plain):
    for name in ("status", "islanded", "new_violations"):
        assert_array_equal(getattr(spread, name), getattr(plain, name))
    for name in ("min_vm_pu", "loss_mw", "max_loading", "lost_load_mw", "severity"):
        assert_allclose(getattr(spread, name), getattr(plain, name), atol=1e-5)
    ours, theirs = (
        r.violations.sort_values(["row", "kind", "element"], ignore_index=True) for r in (spread, plain)
    )
    assert_frame_equal(ours, theirs, atol=1e-6)
    assert_frame_equal(spread.base_violations, plain.base_violations)


@pytest.mark.parametrize("options", [{"keep_voltages": True}, {"model": "dc"}, {"q_limits": True}])
def test_outages_equal_those_of_one_machine(client, options):
    bus = NET.bus.copy()
    bus[2, 12] = 1.0  # a violation in the base case, which every task finds
    net, told = NET.replace(bus=bus), []
    lists = {"branches": PAIRS, "generators": range(33), **options}
    spread = gl.contingency_analysis(net, client=client, progress=lambda *at: told.append(at), **lists)
    plain = gl.contingency_analysis(net, **lists)
    assert_same_outages(spread, plain)
    assert len(told) > 2
    assert told[-1] == (len(plain), len(plain))
    if "keep_voltages" in options:
        assert "undervoltage" in plain.base_violations.kind.tolist()
        assert_allclose(spread.voltage, plain.voltage, atol=1e-7)


def test_an_empty_list_and_a_wrong_client(client):
    for study in (gl.contingency_analysis, gl.outage_margins):
        assert len(study(NET, branches=[], client=client)) == 0
        with pytest.raises(gl.InputError, match=r"distributed\.Client"):
            study(NET, client="a scheduler")


def test_the_network_goes_to_each_worker_once(client):
    def arrivals(dask_worker):
        return [key for entry in dask_worker.transfer_incoming_log for key in entry["keys"]]

    client.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    gl.outage_margins(NET, branches=PAIRS, client=client)
    # One worker has it from the scheduler, and the other from that one.
    moved = [key for keys in client.run(arrivals).values() for key in keys]
    assert [key.partition("-")[0] for key in moved] == ["network"]


@pytest.mark.parametrize("study", [gl.contingency_analysis, gl.outage_margins])
def test_a_worker_that_dies_in_mid_run_changes_nothing(client, study):
    outages = PAIRS * (20 if study is gl.contingency_analysis else 1)
    before, killed = worker_pids(client), []

    def kill_once(done, total):
        if not killed:
            killed.append(done < total)
            os.kill(min(before), 9)

    spread, plain = (
        study(NET, branches=outages, client=client, progress=kill_once),
        study(NET, branches=outages),
    )
    assert killed == [True]
    if study is gl.contingency_analysis:
        assert_same_outages(spread, plain)
    else:
        assert_frame_equal(spread.table, plain.table, check_exact=True)
    assert len(worker_pids(client) - before) == 1


def test_a_batch_streams_to_zarr_although_a_worker_dies(client, tmp_path):
    rows, flag = 20_000, tmp_path / "killed"
    loads = da.linspace(0.8, 1.1, rows, chunks=1000)[:, None] * NET.load_p_mw

    def die_once(block, block_id):
        if block_id[0] == 10 and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), 9)
        return block

    worker_pids(client)
    batch = gl.power_flow_batch(NET, load_p_mw=loads.map_blocks(die_once, meta=np.empty((0, 0))))
    batch.to_zarr(tmp_path / "out.zarr", fields=["converged", "voltage"], scheduler=client)

    stored = zarr.open_group(tmp_path / "out.zarr", mode="r")
    assert flag.exists()
    assert stored["converged"][:].all()
    plain = gl.power_flow_batch(NET, load_p_mw=loads.compute())
    assert_allclose(stored["voltage"][:], plain.voltage, atol=1e-7)


def test_an_interrupted_study_leaves_no_work_behind(client):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gl.outage_margins(NET, branches=PAIRS * 20, client=client, progress=interrupt)
    for _ in range(200):
        if not (left := client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))):
            break
        time.sleep(0.05)
    assert left == 0


@pytest.mark.parametrize(
    ("arguments", "figure"),
    [
        (["batch", "--samples", 2000], "mean_loss_mw"),
        (["contingency"], "secure"),
        (["margin", "--branches", "all"], "least_lambda_max"),
    ],
)
def test_commands_take_a_scheduler(client, cli, arguments, figure):
    def tasks_run():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    command, before = [*arguments, "case24_ieee_rts", "--json"], tasks_run()
    status, out, _ = cli(*command, "--scheduler", client.scheduler.address)
    assert status == 0
    assert tasks_run() > before
    assert json.loads(out)[figure] == pytest.approx(json.loads(cli(*command)[1])[figure], rel=1e-7)


def test_a_scheduler_that_cannot_serve_is_bad_input(cli):
    status, _, err = cli("contingency", "case14", "--scheduler", "nonsense://127.0.0.1")
    assert status == 2
    assert "--scheduler nonsense://127.0.0.1" in err
    assert "needs --branches" in cli("margin", "case14", "--scheduler", "unused")[2]


def test_a_scheduler_that_does_not_answer_leaves_nothing_running(cli, monkeypatch):
    monkeypatch.setattr("gridlane._study.cluster._CONNECT_TIMEOUT_S", 0.2)
    before = set(threading.enumerate())
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert cli("batch", "case14", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")[0] == 2
    for thread in set(threading.enumerate()) - before:
        thread.join(5 * (thread.name == "IO loop"))
        assert thread.name != "IO loop" or not thread.is_alive()


def test_the_report_takes_a_scheduler(client, cli, tmp_path):
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    status, out, _ = cli(
        "study", "case24_ieee_rts", "--out", tmp_path / "page.html", "--scheduler", client.scheduler.address
    )
    assert status == 0
    assert "Of 71 outages" in out
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before


def test_scenarios_times_outages_equal_those_of_one_machine(client):
    net, told = NET.with_distributed_slack(), []
    given = {
        "load_p_mw": np.linspace(0.8, 1.1, 21)[:, None] * net.load_p_mw,
        "q_limits": True,
        "keep_voltages": True,
    }
    spread = gl.contingency_batch(net, client=client, progress=lambda *at: told.append(at), **given)
    plain = gl.contingency_batch(net, **given)
    assert_allclose(spread.voltage, plain.voltage, atol=1e-7)
    assert_array_equal(spread.secure, plain.secure)
    assert_array_equal(spread.base_violations, plain.base_violations)
    assert_array_equal(*(np.bincount(year.violations["row"]) for year in (spread, plain)))
    assert len(told) > 2
    assert told[-1] == (21 * 38, 21 * 38)


def test_rows_that_close_a_branch_equal_those_of_one_machine(client):
    net, lines = NET.without(branches=[5]), {5: np.arange(600) % 2}
    spread, plain = (gl.power_flow_batch(net, branch_in_service=lines, client=c) for c in (client, None))
    assert_allclose(spread.p_from_mw, plain.p_from_mw, atol=1e-5)
    assert_allclose(spread.p_from_mw[1], gl.power_flow(NET).p_from_mw, atol=1e-5)
