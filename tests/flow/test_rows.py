"""Rows with their own set-points, commitment and topology, against the network edited with each row."""

from itertools import product

import numpy as np
import pytest

import gridlane as gl
from networks import after, edited, random_network, with_devices, with_remote_units
from rows import edited_row, random_rows, with_spares
from support import case

MIXES = [
    pytest.param(remote, slack, q_limits, id=f"remote={remote}-{slack}-q={q_limits}")
    for remote, slack, q_limits in product([False, True], ["single", "shared", "limited"], [False, True])
]


def agreement(net, rows, **options):
    """Checks each row, and returns the shares that are solved and that stayed in the lanes."""
    batch = gl.power_flow_batch(net, **rows, **options)
    for row in range(len(batch)):
        own = edited_row(net, rows, row)
        live = after(own, gl.Outage())
        alone = gl.power_flow(live, **options)
        assert batch.converged[row] == alone.converged, row
        assert batch.lost_load_mw[row] == pytest.approx(own.load_p_mw[live.bus[:, 1] == 4].clip(min=0).sum())
        if alone.converged:
            assert batch.voltage[row] == pytest.approx(alone.voltage, abs=3e-7, nan_ok=True), row
            assert batch.loss_mw[row] == pytest.approx(alone.loss_mw, abs=1e-3)
            assert batch.max_loading[row] == pytest.approx(
                np.fmax.reduce(alone.loading), rel=1e-4, nan_ok=True
            )
    return batch.converged.mean(), 1 - batch.left_lanes.mean()


@pytest.mark.parametrize(("remote", "slack", "q_limits"), MIXES)
def test_each_row_is_the_power_flow_of_the_edited_network(remote, slack, q_limits):
    shares = []
    for seed in range(3):
        net = with_spares(
            random_network(seed, loads=seed % 2, remote=remote, shared_slack=slack != "single"), seed
        )
        shares.append(
            agreement(net, random_rows(net, 19, seed), q_limits=q_limits, p_limits=slack == "limited")
        )
    solved, in_lanes = np.mean(shares, axis=0)
    assert solved > 0.85
    assert in_lanes > 0.75


@pytest.mark.parametrize("name", ["gen_vm_pu", "gen_in_service", "branch_in_service"])
@pytest.mark.parametrize("rows", [1, 2, 9])
def test_each_input_may_come_alone_and_one_row_serves_all(name, rows):
    net = with_spares(random_network(4, 20), 4)
    given = random_rows(net, rows, 4)
    agreement(net, {name: given[name]})
    agreement(net, {name: given[name][:1], "load_p_mw": given["load_p_mw"]})


@pytest.mark.parametrize(("remote", "slack", "q_limits"), MIXES)
def test_a_commitment_that_stops_many_units_stays_in_the_lanes(remote, slack, q_limits):
    net = case("case118")
    net = with_remote_units(net) if remote else net
    net = net if slack == "single" else net.with_distributed_slack()
    rng = np.random.default_rng(1)
    running = (rng.random((9, len(net.gen))) < 0.6) | (net.gen_p_mw > 90)
    assert (~running).sum(axis=1).min() > 8
    rows = {"gen_in_service": running, "gen_vm_pu": net.gen[:, 5] + rng.uniform(-0.005, 0.005, running.shape)}
    assert agreement(net, rows, q_limits=q_limits, p_limits=slack == "limited") == (1, 1)


def test_topologies_far_apart_get_anchors_of_their_own():
    net, rng = case("case118"), np.random.default_rng(2)
    meshed = np.flatnonzero(~gl.contingency_analysis(net).islanded & (abs(gl.power_flow(net).p_from_mw) < 30))
    seasons = np.ones((20, len(net.branch)), bool)
    for season in seasons:
        season[rng.choice(meshed, 10, replace=False)] = False
    closed = np.tile(seasons, (4, 1))
    closed[np.arange(80), rng.choice(meshed, 80)] = False
    solved, in_lanes = agreement(net, {"branch_in_service": closed})
    assert solved == 1
    assert in_lanes > 0.9


def test_rows_that_open_a_bus_tie_get_an_anchor_of_their_own():
    net = edited(case("case14"), "branch", 6, [2, 3, 4], 0)
    closed = np.ones((12, 20), bool)
    closed[::3, 6], closed[range(12), range(7, 19)] = False, False
    solved, in_lanes = agreement(net, {"branch_in_service": closed})
    assert solved == 1
    assert in_lanes > 0.8


def test_a_feeder_is_reconfigured_through_its_open_ties():
    net = case("case33bw")
    ties, lines = np.flatnonzero(~net.branch_in_service), [6, 13, 8, 31, 27]
    closed = np.tile(net.branch_in_service, (7, 1))
    closed[range(5), ties], closed[range(5), lines] = True, False
    closed[5], closed[6, 16] = True, False
    assert agreement(net, {"branch_in_service": closed})[0] == 1
    batch = gl.power_flow_batch(net, branch_in_service=closed)
    assert batch.islanded.tolist() == [False] * 6 + [True]
    assert np.all(batch.p_from_mw[~closed] == 0)


def test_a_row_brings_a_dead_part_of_the_file_to_life():
    whole = case("case33bw")
    net = whole.without(branches=[14])
    closed = np.tile(net.branch_in_service, (8, 1))
    closed[5:, 14] = True
    batch = gl.power_flow_batch(net, branch_in_service=closed)
    assert not batch.islanded.any()
    assert batch.lost_load_mw == pytest.approx([net.load_p_mw[15:18].sum()] * 5 + [0] * 3)
    assert batch.voltage[7] == pytest.approx(gl.power_flow(whole).voltage, abs=1e-7)
    assert batch.loss_mw[7] == pytest.approx(gl.power_flow(whole).loss_mw, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_rows_hold_with_their_devices_locked_where_they_ended(seed):
    net = with_devices(random_network(seed, 20), seed)
    rows = random_rows(net, 12, seed)
    options = {"taps": True, "shunts": True, "phase_shifters": True, "q_limits": True}
    batch, same = gl.power_flow_batch(net, **rows, **options), []
    assert batch.converged.mean() > 0.8
    for row in np.flatnonzero(batch.converged):
        own = after(edited_row(net, rows, row), gl.Outage())
        free = gl.power_flow(own, **options)
        same.append(np.allclose(batch.voltage[row], free.voltage, atol=1e-6, rtol=0, equal_nan=True))
        own = edited(own, "branch", slice(None), [8, 9], np.c_[batch.tap_ratio[row], batch.shift_deg[row]])
        own = edited(own, "bus", slice(None), 5, np.nan_to_num(batch.shunt_mvar[row]))
        alone = gl.power_flow(own, q_limits=True)
        assert batch.voltage[row] == pytest.approx(alone.voltage, abs=1e-6, nan_ok=True)
    # A stopped unit may free its bus for a continuous shunt to hold, which takes the devices another way.
    assert np.mean(same) > 0.9


def test_a_bad_set_point_spoils_its_own_row_alone_and_only_if_its_unit_runs():
    net = case("case14")
    set_points, running = np.tile(net.gen[:, 5], (9, 1)), np.ones((9, 5), bool)
    set_points[range(5), 2] = np.nan, 0, -1.01, np.inf, np.nan
    running[4, 2] = False
    batch = gl.power_flow_batch(net, gen_vm_pu=set_points, gen_in_service=running)
    assert batch.status.tolist() == [gl.Status.INVALID_INPUT] * 4 + [gl.Status.SOLVED] * 5
    assert np.isnan(batch.voltage[:4]).all()
    assert batch.voltage[4] == pytest.approx(gl.power_flow(net.without(generators=[2])).voltage, abs=1e-7)
    assert not batch.left_lanes[4:].any()


def test_a_row_without_any_unit_has_no_source_and_loses_all_its_load():
    net, running = case("case9"), np.ones((4, 3), bool)
    running[1] = False
    batch = gl.power_flow_batch(net, gen_in_service=running)
    assert batch.status.tolist() == [0, gl.Status.NO_SOURCE, 0, 0]
    assert batch.lost_load_mw == pytest.approx([0, net.load_p_mw.sum(), 0, 0])


@pytest.mark.parametrize(
    ("model", "shared", "q_limits"), [("ac", False, False), ("ac", True, True), ("dc", True, False)]
)
def test_outages_in_a_row_are_those_of_the_edited_network(model, shared, q_limits):
    net = with_spares(random_network(5, 16, remote=model == "ac", shared_slack=shared), 5)
    rows = random_rows(net, 7, 5)
    options = {"model": model, "q_limits": q_limits, "keep_voltages": True}
    options["outages"] = [gl.Outage((k,)) for k in range(len(net.branch))] + [gl.Outage((), (1,))]
    study = gl.contingency_batch(net, **rows, **options)
    for row in range(7):
        alone = gl.contingency_analysis(after(edited_row(net, rows, row), gl.Outage()), **options)
        assert study.voltage[row] == pytest.approx(alone.voltage, abs=3e-7, nan_ok=True)
        assert study.max_loading[row] == pytest.approx(alone.max_loading, rel=1e-4, nan_ok=True)
        assert study.islanded[row].tolist() == alone.islanded.tolist()


@pytest.mark.parametrize("wild", [False, True])
def test_outages_of_many_hours_start_from_a_fit_and_end_where_those_of_few_do(wild):
    net, rng = case("case30"), np.random.default_rng(3)
    shares = np.linspace(0.7, 1.1, 200)[:, None] * rng.uniform(0.98, 1.02, (200, 30))
    if wild:
        shares[5:8] = [[np.nan], [2.5], [40]]
        shares[8:20] *= rng.uniform(0, 2, (12, 30))
    rows = {"load_p_mw": shares * net.load_p_mw, "load_q_mvar": shares * net.load_q_mvar}
    options = {"branches": range(41), "generators": range(6), "keep_voltages": True}
    many = gl.contingency_batch(net, **rows, **options)
    few = gl.contingency_batch(net, **{name: values[:40] for name, values in rows.items()}, **options)
    assert np.array_equal(many.converged[:40], few.converged)
    assert np.allclose(many.voltage[:40], few.voltage, atol=2e-7, rtol=0, equal_nan=True)
    assert many.iterations[20:40].mean() < few.iterations[20:].mean() + (0.2 if wild else -0.5)


def test_the_answers_do_not_depend_on_the_threads():
    net = with_spares(random_network(6, 30), 6)
    rows = random_rows(net, 300, 6)
    one, many = (gl.power_flow_batch(net, **rows, threads=threads).voltage for threads in (1, 3))
    assert np.array_equal(one, many, equal_nan=True)


def test_a_row_whose_limits_keep_switching_takes_no_other_out_of_the_lanes():
    for seed in (0, 7, 10):
        net = with_spares(random_network(seed), seed)
        running = random_rows(net, 19, seed)["gen_in_service"]
        assert gl.power_flow_batch(net, gen_in_service=running, q_limits=True).left_lanes.sum() <= 2
