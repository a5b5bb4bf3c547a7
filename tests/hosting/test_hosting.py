"""Hosting capacity against PYPOWER, a fine scan and the continuation."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pypower.api import ppoption, runpf

import gridlane as gl
from gridlane.network import columns as col
from networks import edited, random_network, scaled, with_injections
from support import case


def broken_by_pypower(net, bus, p_mw, mvar_per_mw=0.0, vm_max_pu=None):
    """The kinds of limit that are broken, each with its bus number or branch row."""
    mpc = net.with_generators([bus], p_mw=p_mw, q_mvar=mvar_per_mw * p_mw).to_matpower()
    with np.errstate(invalid="ignore"):  # it shares reactive power by ranges, and the new unit has none
        solved, success = runpf(mpc, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    vm, flows, rating = solved["bus"][:, col.VM], solved["branch"], net.branch[:, col.RATE_A]
    mva = np.maximum(np.hypot(*flows[:, 13:15].T), np.hypot(*flows[:, 15:17].T))
    return {
        *(("high voltage", k) for k in net.bus_ids[vm > (vm_max_pu or net.bus[:, col.VMAX]) + 1e-9]),
        *(("low voltage", k) for k in net.bus_ids[vm < net.bus[:, col.VMIN] - 1e-9]),
        *(("rating", k) for k in np.flatnonzero((rating > 0) & (mva > rating))),
    }


@pytest.mark.parametrize(
    ("name", "buses", "options"),
    [
        ("case69", [6, 27, 35, 46, 50, 65], {"vm_max_pu": 1.05}),
        ("case69", [12, 27, 65], {"power_factor": -0.9}),
        ("case141", [30, 52, 80, 141], {"power_factor": 0.95}),
        ("case533mt_hi", [3, 122, 250, 400], {}),
        ("case24_ieee_rts", [3, 6, 15, 24], {}),
    ],
)
def test_pypower_finds_the_named_limit_just_above_and_none_at_the_capacity(name, buses, options):
    net, factor = case(name), options.get("power_factor", 1)
    room = gl.hosting_capacity(net, buses, **options)
    check = {
        "mvar_per_mw": np.sign(factor) * np.tan(np.arccos(abs(factor))),
        "vm_max_pu": options.get("vm_max_pu"),
    }
    elements = np.maximum(room.limit_bus, room.limit_branch)
    for bus, p_mw, *limit in zip(room.buses, room.p_mw, room.limit, elements, strict=True):
        assert not broken_by_pypower(net, bus, p_mw, **check)
        assert tuple(limit) in broken_by_pypower(net, bus, 1.001 * p_mw, **check)


@pytest.mark.parametrize("name", ["case69", "case141", "case533mt_hi"])
def test_a_bus_takes_few_power_flows(name):
    room = gl.hosting_capacity(case(name))
    assert room.summary()["power_flows"] < 6 * len(room.buses)
    assert np.isfinite(room.p_mw[1:]).all() and (room.p_mw[0], room.limit[0]) == (np.inf, "none")


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("model", [{}, {"loads": True}, {"remote": True, "shared_slack": True}])
def test_no_limit_comes_before_the_first(model, q_limits):
    shares, kinds = np.r_[np.linspace(0, 1, 40), 1.001], set()
    for seed in range(6):
        net = random_network(seed, 12, **model)
        net = edited(net, "branch", slice(None), col.RATE_A, (seed % 2) * 150)
        room = gl.hosting_capacity(net, vm_min_pu=0.88, vm_max_pu=1.07, q_limits=q_limits)
        kinds |= set(room.limit)
        for bus, p_mw, limit in zip(room.buses, room.p_mw, room.limit, strict=True):
            if 0 < p_mw < np.inf:
                output = np.column_stack([np.tile(net.gen_p_mw, (len(shares), 1)), shares * p_mw])
                scan = gl.power_flow_batch(net.with_generators([bus]), gen_p_mw=output, q_limits=q_limits)
                safe = (scan.min_vm_pu >= 0.88) & (scan.max_vm_pu <= 1.07) & ~(scan.max_loading > 1)
                assert safe[:-1].all()
                if limit == "collapse" and net.load_shares is None:
                    nose = gl.continuation(net, load_p_mw={bus: -p_mw}, q_limits=q_limits).lambda_max
                    assert 1 < nose < 1.001
                else:
                    assert not safe[-1]
    assert {"low voltage", "rating"} <= kinds


@pytest.mark.parametrize("above", [1e-4, 1e-3, 1e-2])
def test_a_voltage_that_rises_past_its_limit_and_falls_back_is_not_missed(above):
    net = case("case69")
    curve = gl.continuation(net, load_p_mw={48: -1000}, max_step=0.005)
    limit = curve.vm_pu.max() - above * (curve.vm_pu.max() - 1) * 10
    room = gl.hosting_capacity(net, [48], vm_max_pu=limit)
    first = (curve.vm_pu.max(axis=1) > limit).argmax()
    assert room.limit[0] == "high voltage"
    assert curve.lambdas[first - 1] * 0.999 <= room.p_mw[0] / 1000 <= curve.lambdas[first]


@pytest.mark.parametrize(("name", "q_limits"), [("case33bw", False), ("case14", False), ("case30", True)])
def test_without_other_limits_the_capacity_is_the_nose(name, q_limits):
    net = case(name)
    room = gl.hosting_capacity(
        net, net.bus_ids[1::3], vm_min_pu=0, vm_max_pu=99, max_loading=np.inf, q_limits=q_limits
    )
    noses = [
        100 * gl.continuation(net, load_p_mw={bus: -100}, q_limits=q_limits).lambda_max for bus in room.buses
    ]
    assert set(room.limit) == {"collapse"}
    assert (room.p_mw < noses).all() and (1.001 * room.p_mw > noses).all()


@pytest.mark.parametrize("currents", [0, 1])
@pytest.mark.parametrize("name", ["all_together", "phase_shifter", "shunt_continuous"])
def test_with_the_controls_moving_and_ratings_as_currents(name, currents):
    net = gl.load(Path(__file__).parents[1] / f"io/data/controls/{name}.raw")
    controls = {"taps": True, "shunts": True, "phase_shifters": True}
    base = gl.power_flow(net, **controls)
    net = edited(
        net, "branch", slice(None), col.RATE_A, 1.5 * np.hypot(base.p_from_mw, base.q_from_mvar) + 10
    )
    net = net.replace(current_ratings=np.full(len(net.branch), currents))
    room = gl.hosting_capacity(net, vm_min_pu=0.8, vm_max_pu=1.2, **controls)
    assert "rating" in room.limit and "taps" in str(room)
    for bus, p_mw in zip(room.buses[room.limit == "rating"], room.p_mw[room.limit == "rating"], strict=True):
        at, above = (
            gl.power_flow(net.with_generators([bus], p_mw=p), **controls) for p in (p_mw, 1.001 * p_mw)
        )
        assert np.nanmax(at.loading) <= 1 < np.nanmax(above.loading)


def test_the_worst_scenario_counts():
    net, rng = case("case33bw"), np.random.default_rng(0)
    loads = {name: getattr(net, name) * rng.uniform(0, 1.2, (9, 33)) for name in ("load_p_mw", "load_q_mvar")}
    alone = np.array(
        [gl.hosting_capacity(with_injections(net, *row)).p_mw for row in zip(*loads.values(), strict=True)]
    )
    hours = pd.date_range("2030-06-01", periods=9, freq="h")
    frames = {name: pd.DataFrame(rows, hours, net.bus_ids).iloc[:, ::-1] for name, rows in loads.items()}
    room = gl.hosting_capacity(net, **frames, threads=3)
    assert_allclose(room.p_mw, alone.min(axis=0), rtol=1e-3)
    assert_allclose(alone[room.scenario, np.arange(33)], room.p_mw, rtol=1e-3)
    assert len(set(room.scenario[1:])) > 1
    assert room.table.scenario_label[18] == hours[room.scenario[17]]
    assert_array_equal(
        pickle.loads(pickle.dumps(room)).p_mw, gl.hosting_capacity(net, **loads, threads=1).p_mw
    )


def test_a_limit_that_is_broken_already_is_named():
    net = case("case33bw")
    room = gl.hosting_capacity(net, vm_min_pu=0.95)
    assert not room.p_mw.any() and set(room.limit) == {"low voltage"} and set(room.limit_bus) == {18}
    assert "the worst is bus 18, at 0.9131 p.u. against 0.95" in str(room)
    allowed = gl.hosting_capacity(net, [18, 33], vm_min_pu=0.95, allow_existing=True)
    assert_allclose(allowed.p_mw, gl.hosting_capacity(net, [18, 33]).p_mw, rtol=1e-3)
    assert "no worse" in str(allowed) and allowed.summary()["broken_limits"] == room.existing_violations


def test_an_overload_that_exists_may_not_grow():
    net = edited(case("case33bw"), "branch", 16, col.RATE_A, 0.1)
    assert "at 98.6% against 50%" in str(gl.hosting_capacity(net, max_loading=0.5))
    room = gl.hosting_capacity(net, [18], max_loading=0.5, allow_existing=True)
    before, after = (gl.power_flow(net.with_generators([18], p_mw=p)).loading[16] for p in (0, room.p_mw[0]))
    assert after == pytest.approx(before + 0.01, abs=3e-3) and room.limit_branch[0] == 16


def test_each_island_answers_for_itself():
    net = case("case33bw").without(branches=[16, 24]).with_generators([26])
    net = edited(edited(net, "bus", 25, col.BUS_TYPE, col.REF), "bus", 32, col.VMIN, 0.999)
    room = gl.hosting_capacity(net, pd.Series(np.isin(net.bus_ids, [10, 18, 30]), net.bus_ids)[::-1])
    assert room.limit.tolist() == ["high voltage", "not solved", "low voltage"]
    assert room.p_mw[0] > 1 and np.isnan(room.p_mw[1]) and room.p_mw[2] == 0
    assert "without supply: bus 18" in str(room)


def test_a_scenario_without_a_solution_leaves_the_capacity_unknown():
    net = case("case33bw")
    room = gl.hosting_capacity(net, load_p_mw=np.outer([1, 9, 0.5], net.load_p_mw))
    assert not room.converged and np.isnan(room.p_mw).all() and "scenario 1 has no" in str(room)
    assert "no solution" in gl.hosting_capacity(scaled(net, 9)).plot().axes[0].texts[0].get_text()


def test_progress_rises_to_its_total_and_can_stop_the_search():
    net, calls = case("case33bw"), []
    loads = np.outer([1, 0.5], net.load_p_mw)
    gl.hosting_capacity(net, load_p_mw=loads, progress=lambda *call: calls.append(call))
    assert calls == sorted(calls) and calls[-1] == (66, 66)
    with pytest.raises(ZeroDivisionError):
        gl.hosting_capacity(net, progress=lambda *_: 1 / 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buses": [99]}, "buses: case33bw has no bus 99"),
        ({"buses": []}, "buses is empty"),
        ({"power_factor": 0}, "power_factor must"),
        ({"max_loading": -1}, "max_loading must"),
        ({"vm_max_pu": 0.5}, "no voltage lies between"),
        ({"load_p_mw": np.ones((2, 5))}, r"shape \(rows, 33\)"),
        ({"load_p_mw": np.ones((0, 33))}, "no rows"),
        ({"load_q_mvar": np.full(33, np.nan)}, "load_q_mvar is not finite in row 0, at bus 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.hosting_capacity(case("case33bw"), **options)


@pytest.mark.parametrize("name", ["case33bw", "case533mt_hi"])
def test_the_drawing_colours_every_bus_of_a_feeder(name):
    room = gl.hosting_capacity(case(name))
    figure = room.plot()
    loads = figure.axes[0].collections[-2]
    assert len(np.unique(loads.get_offsets(), axis=0)) == len(room.buses) - 1
    red, _, blue, _ = loads.get_facecolors().T
    assert (red - blue)[room.p_mw[1:].argmin()] > 0.4 and (red - blue)[room.p_mw[1:].argmax()] < -0.4
    plt.close(figure)


def test_the_command(cli, tmp_path):
    (tmp_path / "day.csv").write_text("time,load_scale\n2030-06-01 04:00,0.3\n2030-06-01 19:00,1\n")
    files = "--plot", tmp_path / "map.png", "--out", tmp_path / "room.csv"
    status, out, _ = cli("hosting", "case33bw", tmp_path / "day.csv", "--vm-max-pu", 1.05, *files)
    assert status == 0 and "2030-06-01 04:00" in out
    expected = gl.hosting_capacity(scaled(case("case33bw"), 0.3), vm_max_pu=1.05).p_mw
    assert_allclose(pd.read_csv(tmp_path / "room.csv").p_mw, expected, rtol=1e-3)
    status, out, _ = cli(
        "hosting", "case33bw", "--load-scale", "0.3,1", "--vm-max-pu", 1.05, "--buses", 18, "--json"
    )
    assert json.loads(out)["min_p_mw"] == pytest.approx(expected[17], rel=1e-3)
    assert cli("hosting", "case33bw", "--load-scale", 9)[0] == 1
    assert cli("hosting", "case33bw", tmp_path / "day.csv", "--load-scale", 1)[0] == 2


@pytest.mark.parametrize("share_of_pmax", [0, 0.08])
def test_with_active_limits_the_capacity_ends_where_every_unit_is_at_its_pmin(share_of_pmax):
    net = case("case14")
    gen = net.gen.copy()
    gen[:2, col.PMIN] = share_of_pmax * gen[:2, col.PMAX]
    net = net.replace(gen=gen).with_distributed_slack()
    room = gl.hosting_capacity(net, [2, 14], vm_min_pu=0.9, vm_max_pu=1.1, p_limits=True)
    assert room.limit.tolist() == ["active limit", "high voltage"]
    assert "limited by the PMIN of generator 0" in str(room)
    assert not room.p_excess_mw.any()
    gen[:, col.PG] = gen[:, col.PMIN]
    at_pmin = net.replace(gen=gen, slack_weights=None)
    slack = [
        gl.power_flow(at_pmin.with_generators([2], p_mw=room.p_mw[0] * k)).gen_p_mw[0] for k in (1, 1.001)
    ]
    assert slack[1] < gen[0, col.PMIN] < slack[0] + 1e-3


def test_the_slack_under_its_pmin_is_that_of_a_power_flow_at_the_capacity():
    net = case("case33bw")
    room = gl.hosting_capacity(net, [3, 18], vm_max_pu=1.05)
    slack = [
        gl.power_flow(net.with_generators([b], p_mw=p)).gen_p_mw[0]
        for b, p in zip(room.buses, room.p_mw, strict=True)
    ]
    assert slack[0] < 0 < slack[1]
    assert room.p_excess_mw == pytest.approx([slack[0], 0], abs=1e-5)
    assert "at 1 of the capacities the slack is under its PMIN" in str(room)


def test_the_search_ends_where_a_voltage_rises_close_to_its_limit_and_falls_again():
    net, limits = (
        edited(random_network(404), "branch", slice(None), 5, 0),
        {"vm_min_pu": 0.9, "vm_max_pu": 1.1},
    )
    rounds = iter(range(100))
    room = gl.hosting_capacity(net, net.bus_ids[[3]], **limits, progress=lambda *_: next(rounds))
    for share, holds in (1, True), (1.002, False):
        vm = gl.power_flow(net.with_generators(room.buses, p_mw=share * room.p_mw)).vm_pu
        assert (vm.min() > 0.9 - 1e-6 and vm.max() < 1.1 + 1e-6) == holds
