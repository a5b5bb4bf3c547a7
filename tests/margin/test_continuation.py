import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridlane as gl
from gridlane.margin import CurveEnd
from networks import assert_limits_hold, edited, random_network, scaled
from support import case, pypower_voltage


def two_buses(q_max=999):
    bus = [[1, 3, 0, 0], [2, 1 if q_max == 999 else 2, 100, 0]]
    return gl.Network(
        100, bus, [[1, 0, 0, 999, -999, 1], [2, 0, 0, q_max, -999, 1]], [[1, 2, 0, 0.1, 0, 200]]
    )


def test_two_buses_collapse_where_theory_says():
    """At unity power factor a line carries at most V^2 / 2x, with its end at V / sqrt(2)."""
    curve = gl.continuation(two_buses())
    assert curve.end == CurveEnd.NOSE
    assert curve.lambda_max == pytest.approx(4, abs=1e-7)
    assert curve.margin_mw == pytest.approx(400, abs=1e-5)
    assert curve.critical_bus == 2
    assert curve.vm_pu[-1, 1] == pytest.approx(0.5**0.5, abs=1e-4)


def test_an_outage_that_the_slack_cannot_cover_is_named_beside_its_margin():
    net = edited(case("case14"), "gen", 0, 8, 250)
    margins = gl.outage_margins(net, generators=[1, 4])
    slack_mw = gl.power_flow(net.without(generators=[1])).gen_p_mw[0]
    assert margins.p_excess_mw == pytest.approx([slack_mw - 250, 0], abs=1e-4)
    assert "1 of the outages are not secure even before any growth" in str(margins)


def test_a_limit_reached_past_the_new_nose_is_the_collapse():
    """The unit gives 10 (1 - cos d) at angle d. With that fixed, the nose lies at d = 60 degrees."""
    late = gl.continuation(two_buses(q_max=700), q_limits=True)
    assert late.end == CurveEnd.LIMIT_INDUCED
    assert late.lambda_max == pytest.approx(10 * np.sqrt(1 - 0.3**2) - 1, abs=1e-6)
    assert late.events["event"].tolist() == ["upper_q_limit", "limit_induced"]
    early = gl.continuation(two_buses(q_max=200), q_limits=True)
    assert early.end == CurveEnd.NOSE
    assert early.lambda_max == pytest.approx(np.sqrt(25 + 20) - 1, abs=1e-6)
    assert gl.continuation(two_buses(q_max=200)).lambda_max == pytest.approx(9, abs=1e-6)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_points_are_solutions_and_none_lies_past_the_peak(seed, controls, q_limits):
    net = random_network(seed, remote=controls, shared_slack=controls)
    curve = gl.continuation(net, q_limits=q_limits)
    assert curve.end in (CurveEnd.NOSE, CurveEnd.LIMIT_INDUCED)
    assert np.all(np.diff(curve.lambdas) >= -1e-9)
    middle = len(curve.lambdas) // 2 - 1
    flow = gl.power_flow(
        scaled(net, 1 + curve.lambdas[middle]), q_limits=q_limits, start=curve.voltage[middle]
    )
    assert flow.voltage == pytest.approx(curve.voltage[middle], abs=1e-5)
    if not controls:
        assert not gl.power_flow(scaled(net, 1.001 * (1 + curve.lambda_max)), q_limits=q_limits).converged
    for lam, voltage in zip(curve.lambdas, curve.voltage, strict=True) if q_limits and not controls else ():
        assert_limits_hold(scaled(net, 1 + lam), voltage)


@pytest.mark.parametrize(
    ("seed", "remote", "q_limits"),
    [(225, 1, True), (383, 1, True), (630, 1, True), (885, 1, True), (9, 0, "all")],
)
def test_a_curve_goes_on_where_another_set_of_limits_holds(seed, remote, q_limits):
    net = random_network(seed, remote=remote, shared_slack=seed % 2)
    curve = gl.continuation(net, q_limits=q_limits)
    assert curve.converged
    assert np.all(np.diff(curve.lambdas) >= -1e-9)
    inside, beyond = (scaled(net, share * (1 + curve.lambda_max)) for share in (0.999, 1.01))
    assert gl.power_flow(inside, q_limits=q_limits).converged
    assert not gl.power_flow(beyond, q_limits=q_limits).converged


@given(st.integers(0, 10**6))
def test_tangent_matches_finite_differences(seed):
    net = random_network(seed, loads=True, remote=True, shared_slack=True)
    up, down = (gl.power_flow(scaled(net, 1 + h), tolerance=1e-12) for h in (1e-4, -1e-4))
    curve = gl.continuation(net, stop_at=0.1)
    assert curve.base_dvm_dlambda == pytest.approx((up.vm_pu - down.vm_pu) / 2e-4, abs=1e-6)
    assert curve.tangent_va_deg[0] / curve.tangent_lambda[0] == pytest.approx(
        (up.va_deg - down.va_deg) / 2e-4, abs=1e-4
    )


@pytest.mark.parametrize("name", ["case39", "case118", "case2383wp", "case_ACTIVSg2000"])
def test_limits_are_released_and_the_last_point_is_consistent(name):
    curve = gl.continuation(case(name), q_limits=True)
    assert curve.end in (CurveEnd.NOSE, CurveEnd.LIMIT_INDUCED)
    assert "q_limit_released" in set(curve.events["event"])
    assert_limits_hold(scaled(case(name), 1 + curve.lambda_max), curve.voltage[-1])


def test_stops():
    net = case("case24_ieee_rts")
    target = gl.continuation(net, target=scaled(net, 1.5), stop_at=1)
    assert (target.end, target.lambda_max) == (CurveEnd.TARGET_REACHED, pytest.approx(1, abs=1e-12))
    assert target.voltage[-1] == pytest.approx(pypower_voltage(scaled(net, 1.5)), abs=1e-7)
    assert gl.continuation(net, stop_at=1.279).lambda_max == pytest.approx(1.279, abs=1e-12)  # by the nose
    assert gl.continuation(net, stop_at=9).end == CurveEnd.NOSE

    for limit, expected in ((0.9, 0.9), ("own", 0.95)):
        low = gl.continuation(net, vm_min_pu=limit)
        assert (low.end, low.vm_pu[-1].min()) == (CurveEnd.VOLTAGE_LIMIT, pytest.approx(expected, abs=1e-7))
    full = gl.continuation(net, max_loading=1.1)
    loading = gl.power_flow(scaled(net, 1 + full.lambda_max)).loading
    assert (full.end, loading.max()) == (CurveEnd.FLOW_LIMIT, pytest.approx(1.1, abs=1e-5))
    assert full.events["branch"].iloc[-1] == loading.argmax()
    assert gl.continuation(net, vm_min_pu=1.0).lambda_max == 0

    partial = gl.continuation(net, max_step=0.01, max_steps=3)
    assert (partial.end, len(partial.lambdas), partial.converged) == (CurveEnd.STEP_LIMIT, 4, False)
    unsolved = gl.continuation(scaled(net, 9))
    assert unsolved.end == CurveEnd.BASE_UNSOLVED
    assert np.isnan(unsolved.lambda_max)
    assert unsolved.table.empty


def test_lower_branch():
    curve = gl.continuation(two_buses(), stop_at="full")
    assert curve.end == CurveEnd.FULL_CURVE
    assert curve.lambda_max == pytest.approx(4, abs=1e-7)
    assert curve.lambdas[-1] == pytest.approx(0, abs=1e-10)
    assert curve.vm_pu[-1, 1] ** 2 == pytest.approx(0.5 - np.sqrt(0.24), abs=1e-7)


def test_increments_at_one_bus():
    net = case("case14")
    curve = gl.continuation(net, load_p_mw={14: 10}, stop_at=3)
    assert curve.margin_mw == pytest.approx(30)
    assert curve.voltage[-1] == pytest.approx(pypower_voltage(edited(net, "bus", 13, 2, 44.9)), abs=1e-7)
    assert gl.continuation(net, load_q_mvar={2: 10}, q_limits=True).converged  # moves nothing until a limit


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": case("case14")}, "changes no voltage"),
        ({"load_p_mw": {1: 50}}, "changes no voltage"),
        ({"load_q_mvar": {2: 50}}, "changes no voltage"),
        ({"load_p_mw": {99: 1}}, "no bus 99"),
        ({"load_p_mw": {3: np.nan}}, "not finite at bus 3"),
        ({"gen_p_mw": [1, 2]}, "5 values"),
        ({"target": case("case14").without(branches=[2])}, "branch table differs in row 2"),
        ({"stop_at": "peak"}, "stop_at"),
    ],
)
def test_bad_directions(arguments, message):
    with pytest.raises(gl.InputError, match=message):
        gl.continuation(case("case14"), **arguments)


@pytest.mark.parametrize("q_limits", [False, True])
def test_margins_under_outages_equal_fresh_curves(q_limits):
    net = case("case14")
    margins = gl.outage_margins(net, branches=range(1, 13), generators=[2], q_limits=q_limits, threads=2)
    fresh = [
        gl.continuation(
            net.without(branches=outage.branches, generators=outage.generators), q_limits=q_limits
        )
        for outage in margins.outages
    ]
    assert margins.lambda_max == pytest.approx([curve.lambda_max for curve in fresh], abs=1e-6)
    assert margins.critical_bus.tolist() == [curve.critical_bus for curve in fresh]
    assert margins.tables()["margins"]["lambda_max"].is_monotonic_increasing
    assert margins.base_lambda_max == pytest.approx(
        gl.continuation(net, q_limits=q_limits).lambda_max, abs=1e-9
    )


def test_an_outage_that_cuts_off_all_growth_is_not_called_unsolvable():
    margins = gl.outage_margins(case("case33bw"), branches=[0, 1])
    assert np.isnan(margins.lambda_max).tolist() == [True, False]
    assert "nothing left to grow" in str(margins)
    assert "no solution" not in str(margins)
