"""Shared slack, remote regulation, limits and lost units: the lanes against the single solver."""

from itertools import product

import numpy as np
import pytest

import gridlane as gl
from networks import (
    after,
    assert_balanced,
    assert_limits_hold,
    edited,
    random_network,
    scaled,
    some_outages,
    with_injections,
    with_remote_units,
)
from support import case

MIXES = [
    pytest.param(remote, slack, q_limits, id=f"remote={remote}-{slack}-q={q_limits}")
    for remote, slack, q_limits in product(
        [False, True], ["single", "shared", "limited"], [False, True, "all"]
    )
]


def mixed_network(seed, remote, slack):
    net = random_network(seed, loads=seed % 2, remote=remote, shared_slack=slack != "single")
    room = np.random.default_rng(seed).uniform([1, 0.5], [1.6, 1], (len(net.gen), 2))
    return edited(net, "gen", slice(None), [8, 9], room * net.gen_p_mw[:, None])


def past_limits_mw(flow):
    """The most by which a unit that has left its schedule stands outside its range."""
    net, output = flow.network, flow.gen_p_mw
    moved = np.where(net.gen_in_service & flow.energized[net.gen_bus_rows], output - net.gen_p_mw, 0)
    past = np.where(moved > 1e-3, (output - net.gen[:, 8]).clip(min=0), 0)
    past += np.where(moved < -1e-3, (output - net.gen[:, 9]).clip(max=0), 0)
    return past[abs(past).argmax()]


def agreement(result, networks, options):
    """Checks each row, and returns the shares that both solve, that differ, and that stayed in the lanes."""
    same = solved = 0
    for row, net in enumerate(networks):
        alone = gl.power_flow(net, **options)
        assert result.converged[row] == alone.converged or result.max_vm_pu[row] > 1.5
        if not (alone.converged and result.converged[row]):
            continue
        solved += 1
        if options["q_limits"]:
            assert_limits_hold(net, result.voltage[row], everywhere=options["q_limits"] == "all")
        if np.allclose(result.voltage[row], alone.voltage, atol=3e-7, rtol=0, equal_nan=True):
            same += 1
            assert result.p_excess_mw[row] == pytest.approx(past_limits_mw(alone), abs=2e-3)
        else:
            assert options["q_limits"] == "all"  # a limited reference allows several solutions
    return np.array([solved, solved - same, np.count_nonzero(~result.left_lanes)]) / len(result)


@pytest.mark.parametrize(("remote", "slack", "q_limits"), MIXES)
def test_outages_with_every_mix(remote, slack, q_limits):
    options, shares = {"q_limits": q_limits, "p_limits": slack == "limited"}, []
    for seed in range(3):
        net = mixed_network(seed, remote, slack)
        outages = some_outages(net, seed)
        n1 = gl.contingency_analysis(net, outages=outages, keep_voltages=True, **options)
        shares.append(agreement(n1, [after(net, outage) for outage in outages], options))
    solved, different, in_lanes = np.mean(shares, axis=0)
    assert solved > 0.85
    assert different < 0.03
    assert in_lanes > 0.7


@pytest.mark.parametrize(("remote", "slack", "q_limits"), MIXES)
def test_batches_with_every_mix(remote, slack, q_limits):
    options, shares = {"q_limits": q_limits, "p_limits": slack == "limited"}, []
    for seed in range(4):
        net, rng = mixed_network(seed, remote, slack), np.random.default_rng(seed)
        rows = {
            name: getattr(net, name) * rng.uniform(0.7, 1.3, (17, len(getattr(net, name))))
            for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")
        }
        batch = gl.power_flow_batch(net, **rows, **options)
        networks = [with_injections(net, *values) for values in zip(*rows.values(), strict=True)]
        shares.append(agreement(batch, networks, options))
    solved, different, in_lanes = np.mean(shares, axis=0)
    assert solved > 0.85
    assert different < 0.03
    assert in_lanes > 0.8


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("q_limits", [False, True, "all"])
def test_every_unit_is_lost_in_the_lanes_the_slacks_too(shared, q_limits):
    net = case("case14").with_distributed_slack([3, 2, 1, 1, 1]) if shared else case("case14")
    net, options = edited(scaled(net, 0.6), "gen", slice(None), [3, 4], [60, -40]), {"q_limits": q_limits}
    n1 = gl.contingency_analysis(net, generators=range(5), keep_voltages=True, **options)
    networks = [net.without(generators=[g]) for g in range(5)]
    assert agreement(n1, networks, options).tolist() == [1, 0, 1]
    assert np.angle(n1.voltage[0, 1], deg=True) == pytest.approx(net.bus[1, 8])


def test_each_island_shares_its_own_imbalance():
    one, other = random_network(1, 12), random_network(2, 12)
    bus, gen, branch = other.bus.copy(), other.gen.copy(), other.branch.copy()
    bus[:, 0], gen[:, 0], branch[:, :2] = bus[:, 0] + 100, gen[:, 0] + 100, branch[:, :2] + 100
    tables = (np.vstack(pair) for pair in ((one.bus, bus), (one.gen, gen), (one.branch, branch)))
    both = gl.Network(100, *tables).with_distributed_slack()
    pairs = [(g, g + len(one.gen)) for g in range(len(one.gen))]
    n1 = gl.contingency_analysis(both, generators=pairs[1:], q_limits=True, keep_voltages=True)
    assert not n1.left_lanes.any()
    for row, (g, _) in enumerate(pairs[1:]):
        apart = (
            gl.power_flow(n.with_distributed_slack().without(generators=[g]), q_limits=True)
            for n in (one, other)
        )
        assert n1.voltage[row] == pytest.approx(np.concatenate([flow.voltage for flow in apart]), abs=2e-7)


def test_units_stop_at_their_limits_only_on_request():
    net = case("case24_ieee_rts").with_distributed_slack().without(generators=[22])
    free, limited = gl.power_flow(net), gl.power_flow(net, p_limits=True)
    assert (free.gen_p_mw > net.gen[:, 8] + 1).any()
    assert "active limit" in str(free)
    assert_balanced(limited)
    running = net.gen_in_service & (net.gen_p_mw > 0)
    output, scheduled, most = limited.gen_p_mw[running], net.gen_p_mw[running], net.gen[running, 8]
    assert np.all(output <= most + 1e-6)
    below = output < most - 1e-6
    assert 0 < below.sum() < running.sum()
    growth = output[below] / scheduled[below]
    assert np.ptp(growth) < 1e-9
    assert np.all(growth[0] * scheduled[~below] >= most[~below])

    n1 = gl.contingency_analysis(case("case24_ieee_rts").with_distributed_slack(), generators=[22])
    assert n1.p_excess_mw == pytest.approx([past_limits_mw(free)], abs=1e-4)
    assert f"generator {n1.p_excess_generator[0]} " in str(n1)
    assert "above PMAX" in str(n1)
    with pytest.raises(gl.InputError, match="shared slack"):
        gl.power_flow(case("case14"), p_limits=True)


def test_what_no_unit_has_room_for_falls_to_the_reference_and_is_said():
    net = edited(case("case14"), "gen", slice(None), 8, [200, 45, 0, 0, 0]).with_distributed_slack()
    batch = gl.power_flow_batch(net, load_p_mw=np.tile(net.load_p_mw, (4, 1)), p_limits=True)
    flow = gl.power_flow(edited(net, "gen", 0, 1, 190), p_limits=True)
    assert flow.gen_p_mw[1] == pytest.approx(45)
    assert flow.gen_p_mw[0] > 220
    assert_balanced(flow)
    tight = gl.power_flow_batch(net, gen_p_mw=np.tile([190, 40, 0, 0, 0], (4, 1)), p_limits=True)
    assert tight.p_excess_mw == pytest.approx(flow.gen_p_mw[0] - 200, abs=1e-4)
    assert batch.converged.all()


@pytest.mark.parametrize("q_limits", [False, True])
def test_hundreds_of_remote_units_stay_in_the_lanes(q_limits):
    net = with_remote_units(case("case_ACTIVSg2000"), 200).with_distributed_slack()
    units = np.flatnonzero(net.regulation[:, 0])[::17]
    step_ups = [np.flatnonzero((net.branch[:, :2] == net.gen[g, 0]).any(axis=1))[0] for g in units]
    n1 = gl.contingency_analysis(
        net, branches=step_ups, generators=units, q_limits=q_limits, keep_voltages=True
    )
    solved, different, in_lanes = agreement(
        n1, [after(net, outage) for outage in n1.outages], {"q_limits": q_limits}
    )
    assert (solved, different) == (1, 0)
    assert in_lanes > 0.9


def test_a_row_without_a_solution_says_why():
    net = case("case14")
    limited, unlimited = (1 + gl.continuation(net, q_limits=q).lambda_max for q in (True, False))
    level = np.array([[1], [1.01], [1.02], [1.2 * limited], [1.2 * unlimited], [np.nan]])
    rows = {name: level * getattr(net, name) for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")}
    batch = gl.power_flow_batch(net, **rows, q_limits=True)
    words = [
        "",
        "",
        "",
        "only without reactive limits; the largest mismatch is at bus",
        "cannot carry",
        "NaN",
    ]
    for failure, expected in zip(batch.table["failure"], words, strict=True):
        assert expected in failure
        assert bool(failure) == bool(expected)
    assert batch.summary()["left_lanes"] == batch.left_lanes.sum() >= 3


@pytest.mark.parametrize(("name", "load"), [("case_ACTIVSg2000", 1.15), ("case_ACTIVSg10k", 0.7)])
def test_a_flat_start_shares_a_large_imbalance_out(name, load):
    net = case(name).with_distributed_slack()
    net = with_injections(net, load * net.load_p_mw, load * net.load_q_mvar)
    flat, stored = (gl.power_flow(net, start=start) for start in ("flat", "stored"))
    assert_balanced(flat)
    assert flat.voltage == pytest.approx(stored.voltage, abs=1e-6)
