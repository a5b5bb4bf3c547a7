"""The proved band: never left by a solution, never claimed without one, and close to the searched range."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane.bounds import Ellipsoid, proof, study
from gridlane.network import columns as col
from networks import edited, random_network
from support import case

CONTROLS = Path(__file__).parents[1] / "io/data/controls"
MODELS = {
    "plain": {},
    "dependent loads": {"loads": True},
    "shared slack": {"shared_slack": True},
    "remote": {"remote": True},
    "all": {"loads": True, "remote": True, "shared_slack": True},
}


def share_of_load(net, share):
    loads = {"p_mw": net.load_p_mw, "q_mvar": net.load_q_mvar}
    return {name: share * abs(load) for name, load in loads.items()}


def magnitudes(net, buses, p_mw, q_mvar, **options):
    """A row for each error. MVAr at a generator's bus go in as load, and all else as new generators."""
    rows, count = net.bus_rows(buses), len(p_mw)
    as_load = net.bus[rows, col.BUS_TYPE] != col.PQ
    load_q = np.tile(net.load_q_mvar, (count, 1))
    load_q[:, rows] -= q_mvar * as_load
    return gl.power_flow_batch(
        net.with_generators(buses),
        load_q_mvar=load_q,
        gen_p_mw=np.hstack([np.tile(net.gen_p_mw, (count, 1)), p_mw]),
        gen_q_mvar=np.hstack([np.tile(net.gen[:, col.QG], (count, 1)), q_mvar * ~as_load]),
        threads=1,
        **options,
    ).vm_pu


def random_box(net, rng):
    buses = rng.choice(net.bus_ids, rng.integers(1, 7), replace=False)
    widths = rng.uniform(0, [[40], [15]], (2, len(buses))) * rng.choice([0.1, 0.5, 1, 6])
    if net.load_shares is not None:
        widths[1] *= net.bus[net.bus_rows(buses), col.BUS_TYPE] == col.PQ
    return buses, widths


def corners_and_inner_points(rng, size):
    return np.vstack([rng.choice([-1.0, 1.0], (600, size)), rng.uniform(-1, 1, (200, size))])


def assert_within(bounds, vm_pu):
    assert np.isfinite(vm_pu).all()
    assert (vm_pu >= bounds.proved_min_pu).all() and (vm_pu <= bounds.proved_max_pu).all()


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_no_solution_leaves_a_proved_band(model, q_limits):
    """A box without a proof shrinks to its proved share, where the argument has least to spare."""
    checked = shrunk = 0
    for seed in range(12):
        rng, net = np.random.default_rng(seed), random_network(seed, **MODELS[model])
        buses, widths = random_box(net, rng)

        def bound(widths, net=net, buses=buses):
            p_mw, q_mvar = (dict(zip(buses, side, strict=True)) for side in widths)
            return gl.voltage_bounds(net, p_mw=p_mw, q_mvar=q_mvar, ac=False, q_limits=q_limits, threads=1)

        if not (bounds := bound(widths)).proved:
            assert np.isnan([bounds.proved_min_pu, bounds.proved_max_pu]).all() and bounds.proof_obstacle
            if not bounds.proved_share:
                continue
            widths, shrunk = bounds.proved_share * widths, shrunk + 1
            bounds = bound(widths)
        assert bounds.proved and bounds.proved_share == 1
        errors = corners_and_inner_points(rng, widths.size) * widths.ravel()
        assert_within(bounds, magnitudes(net, buses, *np.split(errors, 2, axis=1), q_limits=q_limits))
        checked += 1
    assert checked >= 10 and shrunk >= 1


@pytest.mark.parametrize("seed", range(6))
def test_no_solution_leaves_the_band_of_an_ellipsoid(seed):
    rng, net = np.random.default_rng(seed), random_network(seed, shared_slack=seed % 2)
    buses, factor = rng.choice(net.bus_ids, 3, replace=False), rng.normal(0, 6, (6, 3))
    bounds = gl.voltage_bounds(net, ellipsoid=Ellipsoid(factor @ factor.T, p_buses=buses, q_buses=buses))
    points = rng.normal(size=(1000, 3))
    errors = points / np.linalg.norm(points, axis=1, keepdims=True) @ factor.T
    assert_within(bounds, magnitudes(net, buses, *np.split(errors, 2, axis=1)))
    assert_within(bounds, np.array([bounds.vm_min_pu, bounds.vm_max_pu]))


@pytest.mark.parametrize("shares", [[0, 0, 0, 0], [1, 1, 0, 0], [0.2, 0.3, 0.5, 0.4]])
@pytest.mark.parametrize("share", [0.02, 0.3])
def test_the_band_of_a_feeder_hugs_the_searched_range(share, shares):
    """So little room shows an error in any term of second order."""
    net = case("case69").replace(load_shares=np.tile(shares, (69, 1)))
    bounds = gl.voltage_bounds(net, **share_of_load(net, share))
    assert_within(bounds, np.array([bounds.vm_min_pu, bounds.vm_max_pu]))
    widths = bounds.proved_max_pu - bounds.proved_min_pu, bounds.vm_max_pu - bounds.vm_min_pu
    assert widths[0].max() < (1 + share / 8) * widths[1].max()


@pytest.mark.parametrize("name", ["case57", "case141"])
def test_the_band_is_close_at_every_bus(name):
    bounds = gl.voltage_bounds(case(name), **share_of_load(case(name), 0.1))
    assert_within(bounds, np.array([bounds.vm_min_pu, bounds.vm_max_pu]))
    searched = bounds.vm_max_pu - bounds.vm_min_pu
    assert (bounds.proved_max_pu - bounds.proved_min_pu < 1.15 * searched + 1e-7).all()


@pytest.mark.parametrize("shares", [(1, 0), (0, 1), (30, -20)])
def test_reactive_power_that_goes_with_the_voltage_is_covered(shares):
    """At bus 50 it is a fixed injection, and at bus 65 a limit that holds."""
    net = case("case69").with_generators(
        [50, 65], q_mvar=[0.3, 0], q_min_mvar=[0.3, -0.2], q_max_mvar=[0.3, 0.2]
    )
    net = edited(edited(net, "bus", 64, col.BUS_TYPE, col.PV), "gen", 2, col.VG, 0.945)
    net = net.replace(reactive_shares=[(0, 0), shares, np.clip(shares, 0, 1)])
    bounds = gl.voltage_bounds(net, **share_of_load(net, 0.1), q_limits=True)
    assert bounds.forecast.gen_q_limit[2] == 1
    assert_within(bounds, np.array([bounds.vm_min_pu, bounds.vm_max_pu]))
    assert (bounds.proved_max_pu - bounds.proved_min_pu).max() < 1.01 * (
        bounds.vm_max_pu - bounds.vm_min_pu
    ).max()


def test_a_box_that_collapses_has_no_proof_but_a_share_of_it_does():
    net = case("case69")
    growth = gl.continuation(net).lambda_max
    bounds = gl.voltage_bounds(net, **share_of_load(net, 1.01 * growth))
    assert not bounds.converged and not bounds.proved and not bounds.proved_within_limits
    assert np.isnan(bounds.bus.proved_min_pu).all()
    assert 0.3 < bounds.proved_share < 0.99
    assert "near a collapse" in str(bounds) and "% of the uncertainty has one" in str(bounds)


def test_a_reactive_limit_within_reach_ends_the_proof():
    net = case("case14")
    output = gl.power_flow(net).gen_q_mvar[2]
    net = edited(net, "gen", 2, col.QMAX, output + 1)
    bounds = gl.voltage_bounds(net, q_mvar={3: 2}, q_limits=True)
    assert (
        not bounds.proved and "bus 3" in bounds.proof_obstacle and "reactive limit" in bounds.proof_obstacle
    )
    assert 0.47 < bounds.proved_share <= 0.5
    assert gl.voltage_bounds(net, q_mvar={3: 2}).proved

    limited = edited(net, "gen", 2, col.QMAX, output - 1)
    assert gl.voltage_bounds(limited, q_mvar={3: 0.9}, q_limits=True).proved
    assert "may leave its" in gl.voltage_bounds(limited, q_mvar={3: 1.1}, q_limits=True).proof_obstacle


def test_what_the_argument_does_not_cover_has_no_proof():
    net = gl.load(CONTROLS / "tap_voltage.raw")
    box = {"p_mw": 0.01 * abs(net.load_p_mw), "q_limits": False}
    assert gl.voltage_bounds(net, **box).proved
    moving = gl.voltage_bounds(net, **box, taps=True)
    assert moving.converged and not moving.proved and moving.proved_share == 0
    assert "does not cover controls that may move (taps)" in str(moving)
    skipped = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.01}, prove=False)
    assert (skipped.proved, skipped.proved_share) == (False, 0)
    assert "in every case that was searched" in str(skipped)


def test_switches_islands_and_dead_buses_are_covered():
    net = edited(case("case33bw").without(branches=[16, 24]), "branch", 3, [col.BR_R, col.BR_X], 0)
    net = edited(net.with_generators([26]), "bus", 25, col.BUS_TYPE, col.REF)
    bounds = gl.voltage_bounds(net, p_mw={17: 0.2, 5: 0.2, 33: 0.3})
    assert bounds.proved and np.flatnonzero(np.isnan(bounds.proved_min_pu)).tolist() == [17]
    room = np.delete(
        [bounds.vm_min_pu - bounds.proved_min_pu, bounds.proved_max_pu - bounds.vm_max_pu], 17, 1
    )
    assert room.min() >= 0 and room.max() < 1e-4


@pytest.mark.parametrize("prove", [True, False])
def test_a_large_network_is_searched_only_where_the_verdict_is_open(monkeypatch, prove):
    net, calls = case("case118"), []
    box = {"p_mw": dict.fromkeys(range(2, 118, 5), 25.0), "vm_min_pu": 0.955}
    every = gl.voltage_bounds(net, **box)
    monkeypatch.setattr(study, "_MOST_BUSES_ALL_SEARCHED", 100)
    monkeypatch.setattr(proof, "_MOST_BUSES_FINE", 100)
    some = gl.voltage_bounds(net, **box, prove=prove, progress=lambda *call: calls.append(call))
    assert len(every.violating_buses) <= some.watched.sum() < 30
    assert set(some.violating_buses) == set(every.violating_buses)
    assert_allclose(some.vm_min_pu[some.watched], every.vm_min_pu[some.watched], atol=1e-6)
    assert not some.watched[22] and some.worst_case(23).equals(every.worst_case(23))
    assert calls[-1][0] == calls[-1][1]
    if prove:
        assert_array_equal(some.watched, some.proved_min_pu < 0.955 - 1e-7)
        assert_within(some, np.array([every.vm_min_pu, every.vm_max_pu]))
    assert gl.voltage_bounds(net, **box, search="all").watched.all()


def test_the_multiple_from_a_few_buses_is_that_from_all():
    box = {"p_mw": dict.fromkeys(range(2, 57, 6), 3.0)}
    few, every = (
        gl.voltage_bounds(case("case57"), **box, vm_min_pu=0.9, search=how) for how in ("open", "all")
    )
    assert few.largest_multiple == pytest.approx(every.largest_multiple, rel=1e-4)


def test_threads_do_not_change_the_band():
    box = share_of_load(case("case118"), 0.05) | {"ac": False}
    one, three = (gl.voltage_bounds(case("case118"), **box, threads=threads) for threads in (1, 3))
    assert_array_equal(one.proved_min_pu, three.proved_min_pu)
    assert one.proved
