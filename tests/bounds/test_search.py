"""The AC range, against every corner, samples and PYPOWER."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane.bounds import Ellipsoid
from gridlane.network import columns as col
from support import case, pypower_voltage, shared

FEEDER_SOURCES = dict.fromkeys([6, 10, 14, 18, 22, 25, 28, 33], 0.15)
GRID_SOURCES = dict.fromkeys([10, 20, 26, 38, 44, 52, 65, 80, 95, 108], 50.0)
PAPER_BUSES = [3, 7, 10, 15, 18, 23, 27, 29, 30, 34]


def magnitudes(net, buses, errors_mw, **options):
    """At these errors, one row each, by way of added generators."""
    output = np.hstack([np.tile(net.gen_p_mw, (len(errors_mw), 1)), errors_mw])
    flow, bus = gl.power_flow(net, start="stored"), net.bus.copy()
    bus[:, col.VM], bus[:, col.VA] = flow.vm_pu, flow.va_deg
    batch = gl.power_flow_batch(net.replace(bus=bus).with_generators(list(buses)), gen_p_mw=output, **options)
    assert batch.converged.all()
    return batch.vm_pu


def corners_and_samples(net, p_mw, samples, **options):
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(p_mw))))
    points = np.vstack([corners, np.random.default_rng(1).uniform(-1, 1, (samples, len(p_mw)))])
    return magnitudes(net, p_mw, points * list(p_mw.values()), **options)


def assert_encloses_closely(bounds, vm_pu):
    assert (vm_pu >= bounds.vm_min_pu - 1e-6).all()
    assert (vm_pu <= bounds.vm_max_pu + 1e-6).all()
    assert (bounds.vm_max_pu - bounds.vm_min_pu).max() <= 1.02 * np.ptp(vm_pu, axis=0).max()


def paper_feeder(forecast_pu):
    net = gl.load(shared("systems/feeders/ieee34_balanced.m"))
    forecast_mw = forecast_pu * net.base_mva
    return net.with_generators(PAPER_BUSES, p_mw=forecast_mw), dict.fromkeys(PAPER_BUSES, forecast_mw / 2)


@pytest.mark.parametrize(
    "study",
    [
        lambda: (case("case33bw"), FEEDER_SOURCES),
        lambda: (case("case118"), GRID_SOURCES),
        lambda: paper_feeder(0.4),
        lambda: paper_feeder(1.0),
    ],
    ids=["case33bw", "case118", "ieee34 low", "ieee34 high"],
)
def test_every_corner_and_sample_lies_inside(study):
    net, p_mw = study()
    assert_encloses_closely(gl.voltage_bounds(net, p_mw=p_mw), corners_and_samples(net, p_mw, 100_000))


def test_the_search_finds_the_corners_when_they_are_too_many_to_try():
    net, p_mw = case("case118"), GRID_SOURCES | dict.fromkeys([3, 33, 58, 75, 101], 40.0)
    bounds = gl.voltage_bounds(net, p_mw=p_mw)
    assert bounds.summary()["power_flows"] < 2**15 / 4
    assert_encloses_closely(bounds, corners_and_samples(net, p_mw, 0))


def test_a_maximum_inside_the_box_is_found():
    net, errors = case("case14"), np.linspace(-200, 200, 4001)[:, None]
    vm_pu = magnitudes(net, [3], errors)
    assert (vm_pu.max(0) - vm_pu[[0, -1, 2000]].max(0)).max() > 1e-4
    assert_allclose(gl.voltage_bounds(net, p_mw={3: 200}).vm_max_pu, vm_pu.max(0), atol=2e-7, rtol=0)


@pytest.mark.parametrize("side", ["min", "max"])
def test_pypower_reproduces_the_worst_case(side):
    net = case("case14")
    bounds = gl.voltage_bounds(net, p_mw={3: 80, 9: 20, 13: 10}, q_mvar={9: 5, 14: 4})
    for bus in (4, 12, 14):
        errors = bounds.worst_case(bus, side)
        assert (abs(errors.to_numpy()) <= [[80, 0], [20, 5], [10, 0], [0, 4]]).all()
        worst = net.with_generators(errors.index, p_mw=errors.p_mw, q_mvar=errors.q_mvar)
        assert abs(pypower_voltage(worst)[bus - 1]) == pytest.approx(
            bounds.bus[f"vm_{side}_pu"][bus], abs=1e-7
        )


@pytest.mark.parametrize("model", ["distributed slack", "dependent loads", "limits"])
def test_the_range_follows_the_network_model(model):
    net, p_mw, q_limits = case("case14"), {1: 10, 3: 50.0, 7: 20.0, 14: 25.0}, model == "limits"
    if model == "distributed slack":
        net = net.with_distributed_slack([1, 2, 3, 0, 1])
    elif model == "dependent loads":
        net = net.replace(load_shares=np.outer(net.load_p_mw > 0, [0.3, 0.2, 0.5, 0.6]))
    bounds = gl.voltage_bounds(net, p_mw=p_mw, q_limits=q_limits)
    assert_encloses_closely(bounds, corners_and_samples(net, p_mw, 2000, q_limits=q_limits))
    assert (bounds.vm_min_pu[2] < 1.009) == q_limits


@pytest.mark.parametrize("rank", [1, 2])
def test_the_range_of_an_ellipsoid(rank):
    net, buses = case("case14"), [3, 9, 14]
    factor = np.array([[90, 20], [-20, 30], [10, -15]])[:, :rank]
    bounds = gl.voltage_bounds(net, ellipsoid=Ellipsoid(factor @ factor.T, p_buses=buses))
    disc = np.outer(np.linspace(0, 1, 41), np.exp(2j * np.pi * np.arange(360) / 360)).ravel()
    vm_pu = magnitudes(net, buses, np.column_stack([disc.real, disc.imag])[:, :rank] @ factor.T)
    assert_encloses_closely(bounds, vm_pu)
    assert_allclose([bounds.vm_min_pu, bounds.vm_max_pu], [vm_pu.min(0), vm_pu.max(0)], atol=1e-5, rtol=0)


def test_the_verdict_is_the_ac_one():
    net = case("case33bw")
    bounds = gl.voltage_bounds(net, p_mw=FEEDER_SOURCES)
    between = (bounds.vm_min_pu[17] + bounds.linear_min_pu[17]) / 2
    assert bounds.linearization_error_pu[17] == bounds.linear_min_pu[17] - bounds.vm_min_pu[17] > 1e-4
    exact, linear = (gl.voltage_bounds(net, p_mw=FEEDER_SOURCES, vm_min_pu=between, ac=ac) for ac in (1, 0))
    assert linear.within_limits and "linear bound alone" in str(linear)
    assert not exact.within_limits and exact.violating_buses[0] == 18
    assert exact.largest_multiple < 1 < linear.largest_multiple


def test_a_case_without_a_solution_is_never_safe():
    net = case("case33bw")
    bounds = gl.voltage_bounds(net, p_mw={18: 4.0}, vm_min_pu=0, vm_max_pu=2)
    assert not bounds.converged and not bounds.within_limits and "no solution" in str(bounds)
    assert np.isnan(bounds.vm_min_pu).all() and np.isfinite(bounds.linear_min_pu).all()
    assert bounds.unsolved_case.p_mw.to_dict() == {18: -4.0}
    with pytest.raises(gl.InputError, match="failed"):
        bounds.worst_case(18)
    solved = [
        gl.power_flow(net.with_generators([18], p_mw=-4 * bounds.largest_multiple * more)).converged
        for more in (0.999, 1.001)
    ]
    assert solved == [True, False]


def test_a_forecast_without_a_solution_has_no_bounds():
    bounds = gl.voltage_bounds(case("case33bw").with_generators([18], p_mw=-9), p_mw={18: 0.1})
    assert not bounds.converged and not bounds.within_limits and np.isnan(bounds.largest_multiple)
    assert bounds.bus.linear_min_pu.isna().all() and "forecast has no solution" in str(bounds)
    assert bounds.summary()["critical_bus"] is None
    with pytest.raises(gl.InputError, match="no power-flow solution"):
        bounds.sample()


@pytest.mark.parametrize(("name", "p_mw"), [("case33bw", FEEDER_SOURCES), ("case118", GRID_SOURCES)])
def test_the_largest_multiple_is_the_edge(name, p_mw):
    net = case(name)
    multiple = gl.voltage_bounds(net, p_mw=p_mw).largest_multiple
    for more, safe in ((1, True), (1.0001, False)):
        scaled = {bus: multiple * more * width for bus, width in p_mw.items()}
        assert gl.voltage_bounds(net, p_mw=scaled).within_limits == safe


def test_the_largest_multiple_at_its_ends():
    net = case("case33bw")
    assert gl.voltage_bounds(net, p_mw={18: 0.01}, vm_min_pu=0.95).largest_multiple == 0
    for p_mw in ({1: 1.0}, {18: 0.0}, {}):
        still = gl.voltage_bounds(net, p_mw=p_mw)
        assert still.within_limits and still.largest_multiple == np.inf
        assert_allclose(still.vm_min_pu, still.forecast.vm_pu, atol=1e-8)
        assert still.project([5, 18]).contains(still.forecast.vm_pu[[4, 17]]).all()


def test_watching_some_buses():
    net = case("case33bw")
    every = gl.voltage_bounds(net, p_mw=FEEDER_SOURCES)
    chosen = gl.voltage_bounds(net, p_mw=FEEDER_SOURCES, buses=[22, 5])
    near = gl.voltage_bounds(net, p_mw=FEEDER_SOURCES, near_limit_pu=0.01)
    assert net.bus_ids[chosen.watched].tolist() == [5, 22]
    assert chosen.within_limits and not every.within_limits and "every chosen bus" in str(chosen)
    assert_array_equal(near.watched, every.bus.room_pu <= 0.01)
    assert_array_equal(near.violating_buses, every.violating_buses)
    for some in (chosen, near):
        assert_allclose(some.vm_min_pu, np.where(some.watched, every.vm_min_pu, np.nan), atol=1e-7)


def test_dead_buses_are_nan_and_not_judged():
    net = case("case33bw").without(branches=[16])
    with pytest.warns(gl.InputWarning, match="bus 18 is not energized"):
        bounds = gl.voltage_bounds(net, p_mw={18: 1.0, 10: 0.05})
    for values in (bounds.vm_min_pu, bounds.linear_max_pu, bounds.linear_min_deg):
        assert np.flatnonzero(np.isnan(values)).tolist() == [17]
    assert bounds.within_limits and bounds.largest_multiple > 1 and not bounds.sample(50).violated.any()
    with pytest.raises(gl.InputError, match="bus 18 is not energized"):
        bounds.project([17, 18])


def test_threads_progress_and_pickling():
    calls, p_mw = [], dict.fromkeys(range(2, 118, 5), 30.0)
    one = gl.voltage_bounds(case("case118"), p_mw=p_mw, threads=1, progress=lambda *call: calls.append(call))
    three = pickle.loads(pickle.dumps(gl.voltage_bounds(case("case118"), p_mw=p_mw, threads=3)))
    assert_array_equal([one.vm_min_pu, one.vm_max_pu], [three.vm_min_pu, three.vm_max_pu])
    assert calls[0] == (0, 236) and calls[-1] == (236, 236) and calls == sorted(calls)
