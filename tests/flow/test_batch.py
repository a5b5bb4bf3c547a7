import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridlane as gl
from networks import assert_limits_hold, edited, pypower_admittances, random_network, with_injections
from support import case


def loads(net, rows, spread=0.1, seed=0):
    factors = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, (rows, len(net.bus)))
    return {"load_p_mw": factors * net.load_p_mw, "load_q_mvar": factors * net.load_q_mvar}


def assert_rows_stand_alone(net, scenarios, tolerance=2e-7, **options):
    batch = gl.power_flow_batch(net, **scenarios, **options, threads=1)
    for row in range(len(batch)):
        values = {name: array[row] for name, array in scenarios.items()}
        if not all(np.isfinite(array).all() for array in values.values()):
            assert batch.status[row] == gl.Status.INVALID_INPUT
            assert np.isnan(batch.voltage[row]).all()
            continue
        alone = gl.power_flow(with_injections(net, **values), **options)
        assert batch.converged[row] == alone.converged
        np.testing.assert_allclose(batch.voltage[row], alone.voltage, atol=tolerance, rtol=0)
        np.testing.assert_allclose(batch.loss_mw[row], alone.loss_mw, atol=1e3 * tolerance, rtol=0)
    threaded = gl.power_flow_batch(net, **scenarios, **options, threads=2)
    np.testing.assert_array_equal(threaded.voltage, batch.voltage)
    return batch


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_rows_equal_single_solves(seed, dependent_loads, q_limits):
    net = random_network(seed, loads=dependent_loads)
    outputs = net.gen_p_mw * np.random.default_rng(seed).uniform(0.8, 1.2, (19, len(net.gen)))
    batch = assert_rows_stand_alone(net, loads(net, 19, 0.3, seed) | {"gen_p_mw": outputs}, q_limits=q_limits)
    assert batch._in_lanes.mean() > 0.8


@pytest.mark.parametrize("name", ["case14", "case33bw", "case118", "case1354pegase"])
def test_bad_rows_spoil_no_other(name):
    net = case(name)
    nose = 1 + gl.continuation(net).lambda_max
    scenarios = loads(net, 40) | {"gen_p_mw": np.tile(net.gen_p_mw, (40, 1))}
    for row, factor in {1: 0.9 * nose, 5: 0.9999 * nose, 6: 1.001 * nose, 17: 50, 18: 1e200, 30: 0}.items():
        for field, array in scenarios.items():
            array[row] = factor * getattr(net, field)
    scenarios["load_p_mw"][3, 2] = np.nan
    scenarios["load_q_mvar"][20, net.gen_bus_rows[0]] = np.inf  # where no equation reads it
    batch = assert_rows_stand_alone(net, scenarios, tolerance=1e-6)
    assert batch.converged[[1, 5]].all()
    assert not batch.converged[[3, 6, 17, 18, 20]].any()
    assert batch._in_lanes.sum() >= 30


@pytest.mark.parametrize("name", ["case118", "case300", "case1354pegase", "case_ACTIVSg2000"])
def test_limits_in_the_lanes(name):
    net = case(name)
    batch = assert_rows_stand_alone(net, loads(net, 24, 0.03), q_limits=True)
    assert batch._in_lanes[batch.converged].mean() > 0.7


def test_dozens_of_sources_switch_and_return_in_the_lanes():
    net = case("case118")
    gen = net.gen.copy()
    half_range = np.where(np.arange(len(gen)) % 3, 0.2, 500)
    gen[:, 3:5] = gl.power_flow(net).gen_q_mvar[:, None] + half_range[:, None] * [1, -1]
    net = net.replace(gen=gen)
    scenarios = loads(net, 19)
    batch = assert_rows_stand_alone(net, scenarios, q_limits=True)
    assert batch._in_lanes.all()
    at_a_limit = abs(batch.vm_pu[:, net.gen_bus_rows] - gen[:, 5]) > 1e-7
    assert at_a_limit.sum(axis=1).min() > 16
    first = with_injections(net, **{name: array[0] for name, array in scenarios.items()})
    assert_limits_hold(first, batch.voltage[0])


def test_hundreds_of_sources_switch_without_cycling():
    net = case("case_ACTIVSg10k")
    batch = assert_rows_stand_alone(net, loads(net, 6), q_limits=True)
    assert batch._in_lanes.all()
    assert batch.iterations.max() <= 9


def test_limits_in_the_lanes_beside_switches_and_resistors():
    net = case("case118")
    plain = (
        (net.bus[net.from_bus_rows, 1] == 1) & (net.bus[net.to_bus_rows, 1] == 1) & (net.branch[:, 8] == 0)
    )
    switch, resistor = np.flatnonzero(plain)[[0, 10]]
    net = edited(edited(net, "branch", switch, [2, 3], [0, 1e-7]), "branch", resistor, 3, 0)
    assert assert_rows_stand_alone(net, loads(net, 19, 0.3), q_limits=True)._in_lanes.all()


@pytest.mark.parametrize("name", ["case33bw", "case118", "case1354pegase"])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-8, 1e-10])
def test_single_precision_steps_leave_no_trace_in_the_mismatch(name, tolerance):
    net = case(name)
    scenarios = loads(net, 21, 0.2)
    batch = gl.power_flow_batch(net, **scenarios, tolerance=tolerance)
    assert batch._in_lanes.all()
    power = batch.voltage * (batch.voltage @ pypower_admittances(net).T).conj() * net.base_mva
    power += scenarios["load_p_mw"] + 1j * scenarios["load_q_mvar"]
    np.subtract.at(power.T, net.gen_bus_rows, net.gen_p_mw[:, None])
    kind = net.bus[:, 1]
    mismatch = abs(np.hstack([power.real[:, kind != 3], power.imag[:, kind == 1]])).max(axis=1) / net.base_mva
    assert batch.mismatch_pu == pytest.approx(mismatch, rel=1e-5, abs=2e-11)
    assert batch.mismatch_pu.max() <= tolerance


def test_the_lanes_keep_to_the_limit_on_iterations():
    net = case("case14")
    scenarios, solved = loads(net, 20, 0.5), []
    for most in range(8):
        batch = gl.power_flow_batch(net, **scenarios, max_iterations=most)
        assert (batch.iterations[batch._in_lanes] <= most).all()
        assert (batch.mismatch_pu[batch.converged] <= 1e-8).all()
        solved.append(batch._in_lanes.sum())
    assert (solved[0], solved[-1]) == (0, 20)


def test_a_wide_profile_stays_in_the_lanes():
    net = case("case118")
    level = np.random.default_rng(0).uniform(0.5, 1.8, (500, 1))
    scenarios = {name: level * getattr(net, name) for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")}
    assert assert_rows_stand_alone(net, scenarios)._in_lanes.all()


def test_dead_buses_and_switches():
    net = edited(case("case14").without(branches=[16, 19]), "branch", 6, [2, 3], 0)
    batch = assert_rows_stand_alone(net, loads(net, 20))
    assert batch.converged.all()
    assert batch._in_lanes.all()
    assert np.isnan(batch.voltage[:, 13]).all()


def test_summaries_flows_and_the_callers_array(tmp_path):
    net = random_network(5)
    scenarios = loads(net, 37)
    full = gl.power_flow_batch(net, **scenarios, keep="flows")
    brief = gl.power_flow_batch(net, **scenarios, keep="summary")
    assert brief.voltage is None
    assert brief.min_vm_pu == pytest.approx(full.vm_pu.min(axis=1))
    assert brief.max_vm_pu == pytest.approx(full.vm_pu.max(axis=1))
    assert brief.loss_mw == pytest.approx((full.p_from_mw + full.p_to_mw).sum(axis=1))
    assert brief.max_loading == pytest.approx(full.loading.max(axis=1))
    assert np.array_equal(brief.worst_branch, full.loading.argmax(axis=1))
    assert np.array_equal(brief.min_vm_bus, net.bus_ids[full.vm_pu.argmin(axis=1)])
    assert brief.table.equals(full.table)
    with pytest.raises(gl.InputError, match="only its summary"):
        _ = brief.vm_pu

    shape = full.voltage.shape
    for out in (np.memmap(tmp_path / "v", complex, "w+", shape=shape), np.empty(shape, np.complex64, "F")):
        assert gl.power_flow_batch(net, **scenarios, out=out).voltage is out
        assert out == pytest.approx(full.voltage, abs=1e-6)


def test_more_rows_than_a_chunk():
    net = case("case14")
    p = np.resize(loads(net, 7)["load_p_mw"], (70_000, 14)).astype(np.float32)
    seen = []
    batch = gl.power_flow_batch(net, load_p_mw=p, keep="summary", progress=lambda *done: seen.append(done))
    assert seen[-1] == (70_000, 70_000)
    assert batch.loss_mw[-7:] == pytest.approx(gl.power_flow_batch(net, load_p_mw=p[:7]).loss_mw, abs=1e-5)


def misaligned(array):
    copy = np.frombuffer(bytearray(array.nbytes + 1), array.dtype, offset=1).reshape(array.shape)
    copy[:] = array
    return copy


@pytest.mark.parametrize(
    "reshape",
    [
        np.asfortranarray,
        misaligned,
        np.ndarray.tolist,
        lambda p: p.astype(">f8"),
        lambda p: p.astype(int),
        lambda p: np.repeat(p[::-1], 2, axis=1)[::-1, ::2],
    ],
)
def test_any_layout_of_array(reshape):
    net = case("case14")
    p = loads(net, 20)["load_p_mw"].round()
    assert np.array_equal(
        gl.power_flow_batch(net, load_p_mw=reshape(p)).voltage, gl.power_flow_batch(net, load_p_mw=p).voltage
    )


def test_one_row_serves_all_and_no_rows_is_no_error():
    net = case("case14")
    batch = gl.power_flow_batch(
        net, load_p_mw=np.broadcast_to(net.load_p_mw, (9, 14)), load_q_mvar=net.load_q_mvar
    )
    assert batch.voltage == pytest.approx(np.tile(gl.power_flow(net).voltage, (9, 1)))
    empty = gl.power_flow_batch(net, load_p_mw=np.empty((0, 14)))
    assert empty.voltage.shape == (0, 14)
    assert empty.table.empty
    assert "0 of 0" in str(empty)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one"),
        ({"load_p_mw": np.ones((14, 3))}, r"load_p_mw must have shape \(rows, 14\)"),
        ({"gen_p_mw": np.ones((2, 2, 5))}, "gen_p_mw must have shape"),
        ({"load_p_mw": np.ones((2, 14)), "load_q_mvar": np.ones((3, 14))}, "rows do not match"),
        ({"load_p_mw": np.ones((2, 14), complex)}, "real numbers"),
        ({"load_p_mw": [["a"] * 14]}, "real numbers"),
        ({"load_p_mw": np.ones((2, 14)), "out": np.ones((2, 14))}, "complex"),
        ({"load_p_mw": np.ones((2, 14)), "threads": 0}, "threads"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gl.InputError, match=message):
        gl.power_flow_batch(case("case14"), **arguments)
