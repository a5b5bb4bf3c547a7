"""Taps, phase shifters and switched shunts: each answer against a plain power flow with its settings."""

import pickle
from functools import partial

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from networks import (
    after,
    assert_balanced,
    device_differences,
    edited,
    random_network,
    some_outages,
    with_devices,
    with_injections,
)
from support import case

ALL = {"taps": True, "shunts": True, "phase_shifters": True}
SEEDS = [0, 1, 2, 3, 5, 6, 7, 150]


def controlled(seed):
    net = random_network(seed, loads=seed % 2, remote=seed % 3 == 0, shared_slack=seed % 5 == 0)
    return with_devices(net, seed), ALL | {"q_limits": bool(seed % 4)}


def locked(net, result, at=...):
    bus, branch = net.bus.copy(), net.branch.copy()
    bus[:, col.BS] = result.shunt_mvar[at]
    branch[:, col.TAP], branch[:, col.SHIFT] = result.tap_ratio[at], result.shift_deg[at]
    return net.replace(bus=bus, branch=branch)


def feeder(load_mw=60.0, **fields):
    """A source, a line, a transformer (branch 1) and a load."""
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (3, 1)).astype(float)
    bus[:, 0], bus[0, 1], bus[2, 2:4] = [1, 2, 3], 3, [load_mw, load_mw / 2]
    branch = [[1, 2, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 1], [2, 3, 0.005, 0.1, 0.02, 100, 0, 0, 1, 0, 1]]
    return gl.Network(100, bus, [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], branch, **fields)


def tap(low, high, **more):
    controls = np.zeros((2, 13))
    controls[1, :7] = col.ON_VOLTAGE, 3, low, high, 0.9, 1.1, 33
    for name, value in more.items():
        controls[1, getattr(col, name)] = value
    return controls


@pytest.mark.parametrize("seed", SEEDS)
def test_a_solution_holds_with_its_settings_locked(seed):
    net, options = controlled(seed)
    flow = gl.power_flow(net, **options)
    assert len(flow.moves)
    for fixed in (locked(net, flow), flow.locked_network()):
        again = gl.power_flow(fixed, q_limits=options["q_limits"], start=flow.voltage)
        assert_balanced(again)
        np.testing.assert_allclose(again.voltage, flow.voltage, atol=1e-6)
        for field in ("p_from_mw", "q_to_mvar", "gen_q_mvar"):
            np.testing.assert_allclose(getattr(again, field), getattr(flow, field), atol=1e-3)
    assert gl.power_flow(flow.locked_network(), **options).moves.query("standing == 'in band'").shape[0] <= 1


@pytest.mark.parametrize("seed", SEEDS)
def test_standings_say_what_the_voltages_and_flows_show(seed):
    net, options = controlled(seed)
    flow = gl.power_flow(net, **options)
    for line in flow.controls.itertuples():
        if line.value_unit == "p.u.":
            value = flow.vm_pu[net.bus_rows(line.held_bus)[0]]
        else:
            value = (flow.p_from_mw if line.value_unit == "MW" else flow.q_from_mvar)[line.branch]
        slack = 2e-5 if line.value_unit == "p.u." else 0.02
        assert line.value == pytest.approx(value, abs=1e-9)
        assert (line.band_low - slack < value < line.band_high + slack) == (line.standing == "in band")
        if line.standing == "at limit":
            assert np.isclose(line.final, [0.9, 1.1, -8, 8, -20, 30]).any()
    assert ("Left out of band" in str(flow)) == (flow.controls.standing == "out of band").any()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_lanes_take_the_steps_of_the_single_solver(seed):
    net, options = controlled(seed)
    factors = np.random.default_rng(seed).uniform(0.8, 1.1, (9, len(net.bus)))
    p, q = factors * net.load_p_mw, factors * net.load_q_mvar
    batch = gl.power_flow_batch(net, load_p_mw=p, load_q_mvar=q, **options)
    assert seed == 150 or not batch.left_lanes.any()
    for row in range(len(p)):
        alone = gl.power_flow(with_injections(net, p[row], q[row]), **options)
        for field, tolerance in {
            "voltage": 1e-6,
            "tap_ratio": 1e-6,
            "shunt_mvar": 0.01,
            "p_to_mw": 1e-3,
        }.items():
            np.testing.assert_allclose(getattr(batch, field)[row], getattr(alone, field), atol=tolerance)
        assert batch.loss_mw[row] == pytest.approx(alone.loss_mw, abs=1e-4)
        assert len(batch.moves.query("row == @row")) == len(alone.moves)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_outages_hold_with_their_settings_locked(seed):
    net, options = controlled(seed)
    outages = some_outages(net, seed)
    n1 = gl.contingency_analysis(net, outages=outages, keep_voltages=True, **options)
    assert n1.converged.mean() > 0.85
    assert n1.left_lanes.mean() < 0.3
    for row in np.flatnonzero(n1.converged):
        fixed = after(locked(net, n1, row), outages[row])
        alone = gl.power_flow(
            fixed, q_limits=options["q_limits"], start=np.nan_to_num(n1.voltage[row], nan=1)
        )
        np.testing.assert_allclose(alone.voltage, n1.voltage[row], atol=1e-6)
        assert n1.loss_mw[row] == pytest.approx(alone.loss_mw, abs=1e-3)
        assert n1.max_loading[row] == pytest.approx(np.nanmax(alone.loading), abs=1e-4)
    assert np.isnan(n1.tap_ratio[~n1.converged]).all()


def test_rows_and_outages_equal_the_power_flow_of_the_edited_network():
    found = np.concatenate([device_differences(seed) for seed in range(20)])
    assert len(found) > 900
    assert found["differs"].sum() <= 1
    assert found["in_lanes"].mean() > 0.85


def test_a_tap_takes_over_when_the_unit_beside_its_bus_is_lost():
    bus = np.vstack([feeder().bus, [4, 2, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]])
    branch = np.vstack([feeder().branch, feeder().branch[0]])
    branch[2, :4] = 3, 4, 0, 0.001
    gen = [[at, 0, 0, 999, -999, 1, 100, 1, 999, 0] for at in (1, 4)]
    net = gl.Network(100, bus, gen, branch, branch_controls=np.vstack([tap(0.99, 1.01), np.zeros(13)]))
    n1 = gl.contingency_analysis(net, generators=[1], taps=True, keep_voltages=True)
    assert not len(gl.power_flow(net, taps=True).moves)
    assert 0.99 <= abs(n1.voltage[0, 2]) <= 1.01


def test_a_tap_that_an_outage_feeds_backwards_stays():
    branch = np.vstack([feeder().branch, feeder().branch[0]])
    branch[2, :4] = 1, 3, 0.01, 0.1
    net = gl.Network(
        100, feeder().bus, feeder().gen, branch, branch_controls=np.vstack([tap(0.97, 1), np.zeros(13)])
    )
    n1 = gl.contingency_analysis(net, branches=[0], taps=True)
    assert n1.min_vm_pu[0] < 0.97
    assert n1.tap_ratio[0, 1] == gl.power_flow(net, taps=True).tap_ratio[1]


@pytest.mark.parametrize("reactance", [5e-5, 1e-7, 0])
def test_a_regulator_of_almost_no_impedance_moves(reactance):
    net = edited(feeder(branch_controls=tap(1.02, 1.03)), "branch", 1, [2, 3], [0, reactance])
    batch = gl.power_flow_batch(net, load_p_mw=np.outer([0.8, 1, 1.2], net.load_p_mw), taps=True)
    for vm in (gl.power_flow(net, taps=True).vm_pu[2], *batch.vm_pu[:, 2]):
        assert 1.02 <= vm <= 1.03


@pytest.mark.parametrize("reactance", [5e-5, 1e-7])
def test_a_phase_shifter_of_almost_no_impedance_moves(reactance):
    branch, controls = np.vstack([feeder().branch, feeder().branch[0]]), np.zeros((3, 13))
    branch[1, 2:5], branch[2, :2], controls[1, :7] = (
        (0, reactance, 0),
        (1, 3),
        (col.ON_MW, 0, 9, 11, -20, 20, 0),
    )
    flow = gl.power_flow(gl.Network(100, feeder().bus, feeder().gen, branch, branch_controls=controls), **ALL)
    assert 9 <= flow.p_from_mw[1] <= 11


def test_outages_in_scenarios_are_those_of_each_scenario_alone():
    net, options = controlled(1)
    p = np.outer([0.9, 1.15], net.load_p_mw)
    both = gl.contingency_batch(net, load_p_mw=p, keep_voltages=True, **options)
    for row in range(2):
        alone = gl.contingency_analysis(with_injections(net, p[row]), keep_voltages=True, **options)
        np.testing.assert_allclose(both.voltage[row], alone.voltage, atol=1e-5)
        np.testing.assert_allclose(both.tap_ratio[row], alone.tap_ratio, atol=1e-5)
    np.testing.assert_allclose(np.nansum(both.p_from_mw + both.p_to_mw, -1), both.loss_mw, atol=1e-6)
    assert set(both.moves.outage) <= set(alone.table.outage)


def test_each_option_frees_its_own_kind_alone():
    net, _ = controlled(1)
    for option, kind in zip(ALL, ("tap", "switched shunt", "phase shifter"), strict=True):
        assert set(gl.power_flow(net, **{option: True}).moves.device) == {kind}
    plain = gl.power_flow(net)
    assert plain.moves.empty
    np.testing.assert_array_equal(plain.tap_ratio, net.branch[:, col.TAP])
    np.testing.assert_array_equal(plain.shunt_mvar, net.bus[:, col.BS])
    assert "none of those" in str(gl.power_flow(case("case14"), **ALL))


def test_a_tap_in_band_stays_even_between_two_steps():
    net = edited(feeder(branch_controls=tap(0.9, 1.0)), "branch", 1, col.TAP, 0.9971)
    assert gl.power_flow(net, taps=True).tap_ratio[1] == 0.9971


def test_a_band_narrower_than_a_step_ends_on_the_nearer_side_and_is_named():
    ratios = np.linspace(0.9, 1.1, 33)
    voltages = np.array([gl.power_flow(edited(feeder(), "branch", 1, col.TAP, r)).vm_pu[2] for r in ratios])
    wanted = 0.7 * voltages[8] + 0.3 * voltages[9]
    net = feeder(branch_controls=tap(wanted - 1e-4, wanted + 1e-4), branch_names=["", "T1"])
    flow, batch = gl.power_flow(net, taps=True), gl.power_flow_batch(net, load_p_mw=net.load_p_mw, taps=True)
    assert flow.tap_ratio[1] == batch.tap_ratio[0, 1] == pytest.approx(ratios[8])
    assert "the tap of branch 1 (2-3) 'T1'" in str(flow)
    assert "the tap of branch 1 (2-3) 'T1'" in str(batch)
    assert batch.table.out_of_band.tolist() == [1]


def test_line_drop_compensation_holds_the_voltage_beyond_the_bus():
    flow = gl.power_flow(
        feeder(branch_controls=tap(0.97, 0.97, POSITIONS=0, DROP_R=0.01, DROP_X=0.03)), taps=True
    )
    delivered = np.conj(-(flow.p_to_mw[1] + 1j * flow.q_to_mvar[1]) / 100 / flow.voltage[2])
    assert abs(flow.voltage[2] - (0.01 + 0.03j) * delivered) == pytest.approx(0.97, abs=2e-5)


def test_a_correction_table_is_looked_up_again():
    table = [[1, 0.9, 0.8, 0], [1, 1.0, 1.0, 0], [1, 1.1, 1.3, 0]]
    flow = gl.power_flow(
        feeder(branch_controls=tap(0.995, 1.005, TABLE=1), impedance_tables=table), taps=True
    )
    ratio = flow.tap_ratio[1]
    factor = np.interp(ratio, [0.9, 1], [0.8, 1])
    by_hand = edited(
        feeder(), "branch", 1, [col.BR_R, col.BR_X, col.TAP], [0.005 * factor, 0.1 * factor, ratio]
    )
    assert factor < 0.95
    np.testing.assert_allclose(flow.voltage, gl.power_flow(by_hand).voltage, atol=1e-8)
    np.testing.assert_allclose(flow.locked_network().branch, by_hand.branch)


def test_a_winding_at_the_to_end_is_the_branch_turned_round():
    flow = gl.power_flow(feeder(branch_controls=tap(0.995, 1.005, AT_TO_END=1)), taps=True)
    turned = edited(feeder(), "branch", 1, [col.F_BUS, col.T_BUS, col.TAP], [3, 2, 1 / flow.tap_ratio[1]])
    assert flow.tap_ratio[1] < 0.97
    for net in (turned, flow.locked_network()):
        np.testing.assert_allclose(flow.voltage, gl.power_flow(net).voltage, atol=1e-8)


def test_shunts_come_in_where_the_case_has_no_solution_without_them():
    net = feeder(215, switched_shunts=[[3, 3, 0.98, 1.02, 0, 0, 0, 4, 0, 50, 100, 150]])
    assert "shunts=True" in str(gl.power_flow(net))
    assert gl.power_flow(net, shunts=True).shunt_mvar[2] == 150
    assert gl.power_flow_batch(net, load_p_mw=net.load_p_mw, shunts=True).shunt_mvar[0, 2] == 150


@pytest.mark.parametrize("continuous", [0, 1])
def test_the_margin_is_that_of_the_devices_at_their_limits(continuous):
    shunts = [[3, 3, 0.97, 0.97 if continuous else 0.99, continuous, 0, 0, 4, 0, 20, 40, 60]]
    net = feeder(30, switched_shunts=shunts, branch_controls=tap(0.96, 1.0))
    curve = gl.continuation(net, **ALL)
    assert (curve.shunt_mvar[2], curve.tap_ratio[1]) == pytest.approx((60, 0.9))
    assert curve.lambda_max == pytest.approx(gl.continuation(locked(net, curve)).lambda_max, rel=1e-5)
    assert curve.lambda_max > 1.05 * gl.continuation(net).lambda_max


def test_margins_after_outages_move_the_devices_too():
    net, options = controlled(1)
    margins = gl.outage_margins(net, branches=[2, 5], **options)
    for row, outage in enumerate(margins.outages):
        alone = gl.continuation(after(net, outage), **options)
        assert margins.lambda_max[row] == pytest.approx(alone.lambda_max, rel=0.02)
    assert not np.allclose(
        margins.lambda_max, gl.outage_margins(net, branches=[2, 5], q_limits=True).lambda_max
    )


def test_the_files_default_applies_unless_a_value_is_given():
    net = case("case118").replace(default_q_limits=True)
    limited, free = (gl.power_flow(case("case118"), q_limits=on) for on in (True, False))
    batch = partial(gl.power_flow_batch, load_p_mw=net.load_p_mw)
    for study in (gl.power_flow, gl.continuation, gl.contingency_analysis, batch):
        assert "reactive limits enforced" in str(study(net))
        assert "reactive limits ignored" in str(study(net, q_limits=False))
    np.testing.assert_array_equal(gl.power_flow(pickle.loads(pickle.dumps(net))).voltage, limited.voltage)
    np.testing.assert_array_equal(gl.power_flow(net, q_limits=False).voltage, free.voltage)
    assert gl.contingency_analysis(net, model="dc").converged.any()
    with pytest.raises(gl.InputError, match="taps must go with the AC model"):
        gl.contingency_analysis(net, model="dc", taps=True)


def test_settings_that_were_not_kept_are_not_made_up():
    net, options = controlled(1)
    batch = gl.power_flow_batch(net, load_p_mw=net.load_p_mw, keep="summary", **options)
    with pytest.raises(gl.InputError, match="along with the voltages"):
        batch.tap_ratio  # noqa: B018


def test_a_rating_that_is_a_current_allows_less_at_a_low_voltage():
    net = feeder(current_ratings=[0, 1])
    flow = gl.power_flow(net)
    expected = max(flow.i_from_ka[1], flow.i_to_ka[1]) / (100 / (np.sqrt(3) * 110))
    assert flow.loading[1] == pytest.approx(expected)
    assert gl.power_flow_batch(net, load_p_mw=net.load_p_mw, keep="summary").max_loading == pytest.approx(
        expected
    )
    assert (
        gl.continuation(net, max_loading=1).lambda_max < gl.continuation(feeder(), max_loading=1).lambda_max
    )


@pytest.mark.parametrize("q_limits", [False, True])
def test_a_statcom_is_limited_by_its_current_and_never_becomes_the_slack(q_limits):
    net = edited(feeder().with_generators([3], q_min_mvar=-20, q_max_mvar=20), "bus", 2, col.BUS_TYPE, col.PV)
    net = edited(net, "gen", 1, col.VG, 1.0).replace(reactive_shares=[[0, 0], [1, 0]], gen_roles=[0, 1])
    flow = gl.power_flow(net, q_limits=q_limits)
    assert (flow.gen_q_mvar[1] / (20 * flow.vm_pu[2]) if q_limits else flow.vm_pu[2]) == pytest.approx(1)
    batch = gl.power_flow_batch(net, load_p_mw=np.outer([0.2, 1], net.load_p_mw), q_limits=q_limits)
    np.testing.assert_allclose(batch.voltage[1], flow.voltage, atol=1e-7)
    assert not gl.power_flow(net.without(generators=[0])).converged
    assert gl.contingency_analysis(net, branches=[0]).lost_load_mw == pytest.approx(60)
