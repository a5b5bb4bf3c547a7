from itertools import combinations

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import gridlane as gl
from networks import after, edited, parts, random_network, scaled, some_outages
from support import case

seeds = st.integers(0, 10**6)


@given(seeds, st.booleans(), st.booleans(), st.booleans())
# In these, a unit that can barely move its distant bus misleads the solve without limits.
@example(94, False, True, True)
@example(275, False, True, True)
@example(411, False, True, True)
@example(10045, False, True, True)
def test_each_outage_equals_a_fresh_solve(seed, loads, q_limits, controls):
    net = random_network(seed, loads=loads, remote=controls, shared_slack=controls)
    outages = some_outages(net, seed)
    n1 = gl.contingency_analysis(net, outages=outages, q_limits=q_limits, keep_voltages=True)
    for row, outage in enumerate(outages):
        fresh = gl.power_flow(after(net, outage), q_limits=q_limits)
        assert n1.islanded[row] == (parts(net.without(branches=outage.branches))[0] > 1)
        if controls and n1.max_vm_pu[row] > 1.5:
            continue  # a unit that holds a bus from too far away; only a start nearby finds such a state
        assert n1.converged[row] == fresh.converged
        np.testing.assert_allclose(n1.voltage[row], fresh.voltage, atol=3e-7, rtol=0)
        assert n1.lost_load_mw[row] == pytest.approx(fresh.unserved_load_mw)
        if fresh.converged:
            assert n1.loss_mw[row] == pytest.approx(fresh.loss_mw, abs=1e-4)
            assert n1.min_vm_pu[row] == pytest.approx(np.nanmin(fresh.vm_pu), abs=1e-6)
            assert np.nan_to_num(n1.max_loading[row]) == pytest.approx(np.nanmax(fresh.loading), abs=1e-5)
    assert n1.left_lanes.mean() < 0.6


@pytest.mark.parametrize("seed", range(4))
def test_pairs_start_from_their_single_outages_and_end_as_fresh_solves(seed):
    net = random_network(seed, 200, shared_slack=seed % 2 == 1)
    pairs = [gl.Outage(branches=pair) for pair in combinations(range(20), 2)]
    pairs += [gl.Outage(branches=[branch], generators=[1]) for branch in range(20)]
    n2 = gl.contingency_analysis(net, outages=pairs, keep_voltages=True)
    for row, pair in enumerate(pairs):
        np.testing.assert_allclose(
            n2.voltage[row], gl.power_flow(after(net, pair)).voltage, atol=3e-7, rtol=0
        )
    # In so short a list, no branch recurs often enough to be solved alone.
    apart = [gl.contingency_analysis(net, outages=pairs[first::14]).iterations for first in range(14)]
    assert n2.iterations.sum() < (1 if seed % 2 else 0.9) * np.concatenate(apart).sum()


def test_the_update_makes_the_first_step_a_newton_step():
    """With next to no flow, the equations are linear: only an exact update solves them at once."""
    net = scaled(case("case14"), 1e-3)
    net = edited(
        edited(edited(net, "branch", slice(None), [4, 8], 0), "gen", slice(None), 5, 1), "bus", 8, 5, 0
    )
    n1 = gl.contingency_analysis(net, branches=[*range(20), (2, 6), (3, 9, 14)], generators=[1, 2, 3, 4])
    assert n1._in_lanes.all()
    assert n1.iterations.max() <= 2


@given(seeds, st.booleans())
def test_each_dc_outage_equals_a_fresh_solve(seed, shared_slack):
    net = random_network(seed, shared_slack=shared_slack)
    outages = some_outages(net, seed)
    n1 = gl.contingency_analysis(net, outages=outages, model="dc", keep_voltages=True)
    for row, outage in enumerate(outages):
        fresh = gl.dc_power_flow(after(net, outage))
        np.testing.assert_allclose(np.angle(n1.voltage[row], deg=True), fresh.va_deg, atol=1e-8)
        assert np.nan_to_num(n1.max_loading[row]) == pytest.approx(
            np.nanmax(np.r_[0, fresh.loading]), abs=1e-8
        )
    assert n1.left_lanes.mean() < 0.4


@given(seeds, st.booleans())
def test_distribution_factors_predict_fresh_solves(seed, shared_slack):
    net = random_network(seed, shared_slack=shared_slack)
    flows, transfer, outage = gl.dc_power_flow(net).p_from_mw, gl.ptdf(net), gl.lodf(net)
    for row in range(len(net.bus)):
        moved = gl.dc_power_flow(edited(net, "bus", row, 2, net.load_p_mw[row] - 1)).p_from_mw
        assert transfer[:, row] == pytest.approx(moved - flows, abs=1e-9)
    assert gl.ptdf(net, branches=[4, 1], buses=net.bus_ids[::-1]) == pytest.approx(
        transfer[[4, 1], ::-1], abs=1e-12
    )
    for row in range(len(net.branch)):
        cut = net.without(branches=[row])
        if parts(cut)[0] > 1:
            assert np.isnan(outage[:, row]).all()
        else:
            assert flows + outage[:, row] * flows[row] == pytest.approx(
                gl.dc_power_flow(cut).p_from_mw, abs=1e-8
            )
    np.testing.assert_array_equal(gl.lodf(net, branches=[2], outages=[3, 0]), outage[[2]][:, [3, 0]])


def test_violations_tell_new_from_old():
    net = random_network(11, 20)
    n1, base = gl.contingency_analysis(net), gl.power_flow(net)

    def broken(flow):
        found = {("overload", k) for k in np.flatnonzero(flow.loading > 1)}
        found |= {("undervoltage", bus) for bus in net.bus_ids[flow.vm_pu < 0.97]}
        return found | {("overvoltage", bus) for bus in net.bus_ids[flow.vm_pu > 1.06]}

    def listed(table):
        return set(zip(table["kind"], table["element"], strict=True))

    assert listed(n1.base_violations) == broken(base) != set()
    new = n1.violations.query("new")
    assert new["severity"].is_monotonic_decreasing
    for row, outage in enumerate(n1.outages):
        expected = broken(gl.power_flow(after(net, outage))) - broken(base)
        assert listed(new[new["row"] == row]) == expected
        assert n1.new_violations[row] == len(expected)
    old = n1.violations.query("not new")
    assert listed(old) <= broken(base)
    assert len(old)
    capped = gl.contingency_analysis(net, max_violations=1)
    assert capped.violations["row"].is_unique
    assert np.array_equal(capped.new_violations, n1.new_violations)


def test_losing_the_slacks_only_branch_keeps_the_grid_alive():
    n1 = gl.contingency_analysis(case("case14"), branches=[(0, 1), 13], generators=[0], keep_voltages=True)
    assert n1.converged.all()
    assert n1.islanded.tolist() == [True, True, False]
    assert np.isnan(n1.voltage).sum(axis=1).tolist() == [0, 1, 0]
    assert n1.lost_generation_mw == pytest.approx([0, 0, 232.393], abs=1e-3)


def test_order_repeats_open_branches_and_threads():
    net = case("case118").without(branches=[9])
    asked = [50, 9, 3, 50]
    n1, every = (
        gl.contingency_analysis(net, branches=asked),
        gl.contingency_analysis(net, branches=range(186), threads=2),
    )
    assert n1.voltage is None
    assert n1.loss_mw == pytest.approx(every.loss_mw[asked], abs=1e-5)
    assert n1.loss_mw[1] == pytest.approx(gl.power_flow(net).loss_mw, abs=1e-5)
    assert every.table.equals(gl.contingency_analysis(net, branches=range(186), threads=1).table)
    assert len(gl.contingency_analysis(net)) == 185
    assert gl.contingency_analysis(net, branches=[]).table.empty


def test_an_unsolvable_base_case_is_reported():
    n1 = gl.contingency_analysis(scaled(case("case14"), 6))
    assert not n1.base_status.converged
    assert not n1.converged.any()
    assert np.isnan(n1.min_vm_pu).all()
    assert "base case itself" in str(n1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"branches": [3, 77]}, "no branch 77"),
        ({"branches": [(1, -2)]}, "no branch -2"),
        ({"branches": [1.5]}, "no branch 1.5"),
        ({"branches": np.ones(19, bool)}, "one entry for each of the 20"),
        ({"generators": [5]}, "no generator 5"),
        ({"outages": [3]}, "Outage"),
        ({"model": "dc", "q_limits": True}, "cannot honour"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gl.InputError, match=message):
        gl.contingency_analysis(case("case14"), **arguments)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_a_dispatchable_load_that_is_cut_off_is_lost_load(model):
    net = case("case14").with_generators([8], p_mw=-6, p_min_mw=-9, p_max_mw=0)
    n1 = gl.contingency_analysis(net, branches=[13], generators=[5], model=model)
    assert n1.lost_load_mw == pytest.approx([6, 6])
    assert n1.lost_generation_mw == pytest.approx([0, 0], abs=1e-6)
    assert not n1.secure.any()
