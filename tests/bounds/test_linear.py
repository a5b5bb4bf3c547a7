"""The linear bounds and the ellipsoids, against the paper's figures and finite differences."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane import _core
from gridlane.bounds import Ellipsoid
from support import case, pypower_voltage, shared


def half_width(bounds):
    return bounds.linear_max_pu - bounds.forecast.vm_pu


def differences(net, p_mw, q_mvar, solve):
    """(sources, 2, buses): the change of magnitudes and degrees per half-width, by central differences."""
    columns = []
    for name, widths in (("p_mw", p_mw), ("q_mvar", q_mvar)):
        for bus, width in widths.items():
            up, down = (solve(net.with_generators([bus], **{name: step * width})) for step in (1e-2, -1e-2))
            columns.append([abs(up) - abs(down), np.angle(up / down, deg=True)])
    return np.array(columns) / 2e-2


def test_two_bus_figures():
    bounds = gl.voltage_bounds(gl.load(shared("systems/feeders/two_bus.m")), p_mw={2: 0.01})
    assert round(bounds.forecast.vm_pu[1], 6) == 0.954267
    assert round(half_width(bounds)[1], 6) == 0.001077
    assert (round(bounds.vm_min_pu[1], 6), round(bounds.vm_max_pu[1], 6)) == (0.953186, 0.955340)
    jacobian = bounds.forecast.jacobian().matrix.toarray()
    assert_array_equal(jacobian.round(4), [[36.9250, 18.5614], [-18.7125, 37.6467]])
    units = np.array([1, np.radians(1)])
    gamma = bounds.project([2], angle_buses=[2]).shapes[0] * np.outer(units, units)
    assert_array_equal((gamma * 1e6).round(4), [[1.1600, 2.3337], [2.3337, 4.6950]])
    assert bounds.within_limits


def test_four_bus_figures():
    net = gl.load(shared("systems/feeders/four_bus_fitted.m"))
    bounds = gl.voltage_bounds(net, p_mw={2: 0.008, 3: 0.006, 4: 0.01})
    assert_array_equal(half_width(bounds).round(6), [0, 0.000882, 0.002591, 0.003238])
    least_volume = bounds.ellipsoid_max_pu - bounds.forecast.vm_pu
    assert_array_equal(least_volume.round(6), [0, 0.000902, 0.002954, 0.003941])
    assert (round(bounds.vm_min_pu[3], 6), round(bounds.vm_max_pu[3], 6)) == (0.961744, 0.968220)


def check_against_differences(net, p_mw, q_mvar, solve, **options):
    gains = differences(net, p_mw, q_mvar, solve)
    bounds = gl.voltage_bounds(net, p_mw=p_mw, q_mvar=q_mvar, ac=False, **options)
    box, ball = abs(gains).sum(0), np.sqrt(len(gains) * (gains**2).sum(0))
    flow = bounds.forecast
    assert_allclose(half_width(bounds), box[0], atol=2e-7)
    assert_allclose(flow.va_deg - bounds.linear_min_deg, box[1], atol=2e-5)
    assert_allclose(flow.vm_pu - bounds.ellipsoid_min_pu, ball[0], atol=5e-7)
    assert_allclose(bounds.ellipsoid_max_deg - flow.va_deg, ball[1], atol=5e-5)
    # The projection comes from transposed solves, which share no code with the sums.
    widths = bounds.project(net.bus_ids, angle_buses=net.bus_ids).half_widths
    assert_allclose(widths[0], ball.ravel(), atol=5e-5)
    assert_allclose(widths.min(0)[: len(net.bus)], half_width(bounds), atol=1e-9)


def test_bounds_match_pypower():
    p_mw, q_mvar = dict.fromkeys(range(1, 15), 4.0), {4: 3.0, 9: 2.0, 14: 5.0}
    check_against_differences(case("case14"), p_mw, q_mvar, pypower_voltage)


@pytest.mark.parametrize("model", ["distributed slack", "dependent loads", "remote regulation", "limits"])
def test_bounds_follow_the_network_model(model):
    net, q_limits = case("case14"), model == "limits"
    if model == "distributed slack":
        net = net.with_distributed_slack([1, 2, 3, 0, 1])
    elif model == "dependent loads":
        net = net.replace(load_shares=np.tile([0.3, 0.2, 0.5, 0.6], (14, 1)))
    elif model == "remote regulation":
        net = net.replace(regulation=[[0, 1], [0, 1], [0, 1], [12, 1], [0, 1]])
    else:
        net = net.with_generators([13, 4], q_mvar=-25)
        assert gl.power_flow(net, q_limits=True).gen_q_limit.any()

    def solve(edited):
        return gl.power_flow(edited, q_limits=q_limits, tolerance=1e-12).voltage

    check_against_differences(net, {1: 5.0, 3: 4.0, 14: 3.0}, {9: 2.0, 12: 1.0}, solve, q_limits=q_limits)


def test_the_sums_do_not_depend_on_the_threads():
    net = case("case300")
    widths = dict.fromkeys(net.bus_ids.tolist(), 1.0)
    one, three = (gl.voltage_bounds(net, p_mw=widths, q_mvar=widths, ac=False, threads=n) for n in (1, 3))
    assert_array_equal(one.linear_max_pu, three.linear_max_pu)
    assert_allclose(one.project(net.bus_ids).half_widths.min(0), half_width(one), atol=1e-7)


@pytest.mark.parametrize("instruction_set", ["baseline", "avx2"])
def test_every_instruction_set_agrees(instruction_set):
    call = "gl.voltage_bounds(gl.load('case14'), p_mw=dict.fromkeys(range(2, 15), 3), ac=False)"
    printed = subprocess.check_output(
        [sys.executable, "-c", f"import gridlane as gl; print(*{call}.linear_max_pu)"],
        env=os.environ | {"GRIDLANE_INSTRUCTION_SET": instruction_set},
    )
    here = gl.voltage_bounds(case("case14"), p_mw=dict.fromkeys(range(2, 15), 3), ac=False)
    assert_allclose(np.array(printed.split(), float), here.linear_max_pu, rtol=1e-13)


def dense_gains(net, buses):
    """Magnitudes and angles (degrees) per MW at each of `buses`, by a dense inverse. Only for a feeder."""
    jacobian = gl.power_flow(net).jacobian().matrix.toarray()
    angles, magnitudes = np.split(np.linalg.inv(jacobian)[:, np.array(buses) - 2] / net.base_mva, 2)
    return magnitudes, np.degrees(angles)


feeder_buses = st.integers(2, 33)


@given(
    p_mw=st.dictionaries(feeder_buses, st.floats(1e-4, 0.5), min_size=1, max_size=7),
    buses=st.lists(feeder_buses, min_size=1, max_size=3),
    angle_buses=st.lists(feeder_buses, max_size=2),
    seed=st.integers(0, 99),
)
@example(p_mw={2: 0.5, 33: 0.5}, buses=[2], angle_buses=[6, 10], seed=0)  # flat, with corners on its rim
def test_every_linearised_point_lies_inside_every_ellipsoid(p_mw, buses, angle_buses, seed):
    net, random = case("case33bw"), np.random.default_rng(seed)
    magnitudes, angles = dense_gains(net, list(p_mw))
    gains = np.vstack([magnitudes[np.array(buses) - 2], angles[np.array(angle_buses, int) - 2]])
    gains *= list(p_mw.values())
    directions = random.normal(size=(3, len(gains)))
    bounds = gl.voltage_bounds(net, p_mw=p_mw, ac=False)
    projection = bounds.project(buses, angle_buses=angle_buses, directions=directions)
    corners = np.array(list(itertools.product((-1, 1), repeat=len(p_mw))))
    offsets = np.vstack([corners, random.uniform(-1, 1, (200, len(p_mw)))]) @ gains.T
    assert projection.contains(projection.center + offsets).all()

    # No ellipsoid is passed in any direction, and each tight one is reached in its own.
    probes = np.vstack([directions, random.normal(size=(50, len(gains)))])
    reach = np.sqrt(np.einsum("pi,eij,pj->ep", probes, projection.shapes, probes))
    reached = (offsets @ probes.T).max(0)
    assert (reached <= reach * (1 + 1e-7)).all()
    assert_allclose(reach[1:, :3].diagonal(), reached[:3], rtol=1e-6)
    beyond = 1.01 * offsets[(offsets @ directions[0]).argmax()]
    assert not projection.contains(projection.center + beyond)[0]


@given(rank=st.integers(1, 4), seed=st.integers(0, 99))
def test_an_ellipsoid_of_any_rank_maps_exactly(rank, seed):
    net, buses = case("case33bw"), [7, 18, 25, 33]
    factor = np.random.default_rng(seed).normal(0, 0.1, (4, rank))
    bounds = gl.voltage_bounds(net, ellipsoid=Ellipsoid(factor @ factor.T, p_buses=buses), ac=False)
    image = dense_gains(net, buses)[0] @ factor
    assert_allclose(half_width(bounds)[1:], np.linalg.norm(image, axis=1), atol=1e-12)
    assert_allclose(bounds.project([10, 30]).shapes, [image[[8, 28]] @ image[[8, 28]].T], atol=1e-14)


def test_a_small_source_counts_beside_a_large_one():
    shape = Ellipsoid(np.diag([1e12, 0.01, 0]), p_buses=[1, 18], q_buses=[5])
    box = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.1}, ac=False)
    assert_allclose(
        half_width(gl.voltage_bounds(case("case33bw"), ellipsoid=shape, ac=False)), half_width(box)
    )


def test_the_core_refuses_rows_that_do_not_exist():
    net = case("case14")
    point = gl.power_flow(net).solved_point
    for injections, columns, powers in (([28], [0], [1]), ([2], [1], [1]), ([2], [0], []), ([-1], [0], [1])):
        with pytest.raises(gl.InputError):
            _core.bounds.linear_bound(point, injections, columns, powers, 1)
    for voltages, which in ((point[1][None], [1]), (point[1], [0]), (np.ones((1, 3)), [0])):
        with pytest.raises(gl.InputError):
            _core.bounds.gradients(point, voltages, which, [3], [2], False, 1)
    assert np.isnan(_core.bounds.gradients(point, np.full((1, 14), np.nan), [0], [7], [6], False, 1)).all()
