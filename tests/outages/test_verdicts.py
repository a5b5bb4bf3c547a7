"""Verdicts against a plain judgement of the edited network by PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane._study.criteria import Interface
from gridlane.outages.violations import KINDS
from networks import some_outages, with_injections
from plain_judgement import is_within_limits, judge, solve, weak_network
from support import shared


def random_criteria(net, seed):
    rng = np.random.default_rng(seed)
    members = rng.choice(len(net.branch), 3, replace=False).tolist()
    return gl.Criteria(
        rating="B",
        max_loading=rng.uniform(0.7, 1.1),
        vm_min_pu=rng.uniform(0.95, 1.0, len(net.bus)),
        max_drop_pu=0.01,
        max_rise_pu=rng.uniform(0.003, 0.02, len(net.bus)),
        buses=rng.random(len(net.bus)) < 0.7,
        branches=rng.random(len(net.branch)) < 0.7,
        min_change_pu=rng.choice([0, 0.005]),
        min_change_loading=rng.choice([0, 0.05]),
        interfaces=(Interface("CUT", tuple(members), (False, True, False), (rng.uniform(5, 40),)),),
    )


def assert_judged_alike(n1, verdicts):
    """Row by row: the verdict, the lost load, and each broken limit with its value."""
    for row, plain in verdicts.items():
        assert n1.lost_load_mw[row] == pytest.approx(plain.solution.lost_load_mw, abs=1e-9)
        if not plain.solution.solved:
            assert not n1.secure[row]
            continue
        assert n1.converged[row]
        own = n1.records[n1.records["scenario"] == row]
        found = {
            (KINDS[kind], element): value
            for kind, element, value in own[["kind", "element", "value"]].tolist()
        }
        assert found.keys() - plain.doubtful == plain.broken.keys() - plain.doubtful, row
        for key in found.keys() & plain.broken.keys():
            assert found[key] == pytest.approx(plain.broken[key], abs=1e-6, rel=1e-5)
        assert n1.secure[row] == plain.secure or plain.doubtful


@pytest.mark.parametrize("seed", range(8))
def test_outages_are_judged_as_pypower_judges_the_edited_network(seed):
    net, dc = weak_network(seed), seed % 4 == 3
    criteria = random_criteria(net, seed) if seed % 2 else gl.Criteria()
    outages = [*some_outages(net, seed), gl.Outage((0,), closed=(len(net.branch) - 1,))]
    n1 = gl.contingency_analysis(
        net, outages=outages, criteria=criteria, model="dc" if dc else "ac", threads=2
    )
    base = solve(net, dc=dc)
    verdicts = {row: judge(net, outage, base, criteria, dc=dc) for row, outage in enumerate(outages)}
    assert_judged_alike(n1, verdicts)
    assert n1.secure.any() and n1.violating.any() and n1.lost_load_mw.any()


@pytest.mark.parametrize("seed", [8, 9])
def test_an_hour_is_secure_only_if_pypower_finds_it_so(seed):
    net = weak_network(seed)
    net = net.replace(gen=np.where(np.arange(10) == 9, np.minimum(net.gen, 0), net.gen))
    outages = [gl.Outage((k,)) for k in np.flatnonzero(gl.contingency_analysis(net).secure)[:4].tolist()]
    loads = np.outer([0.9, 1, 1.3, 2.5], net.load_p_mw)
    hours = gl.contingency_batch(net, load_p_mw=loads, outages=outages)
    expected = []
    for hour in (with_injections(net, load) for load in loads):
        base = solve(hour)
        expected.append(
            is_within_limits(hour, base) and all(judge(hour, one, base).secure for one in outages)
        )
    assert hours.secure_rows.tolist() == expected
    assert hours.summary()["secure_rows"] == sum(expected) < len(expected)


@pytest.mark.parametrize("seed", range(20, 40))
def test_the_order_of_the_buses_changes_no_verdict(seed):
    net = weak_network(seed)
    net = net.with_distributed_slack() if seed % 3 == 0 else net
    shuffled = net.replace(bus=np.random.default_rng(seed).permutation(net.bus))
    first, second = (gl.contingency_analysis(one, outages=some_outages(net, seed)) for one in (net, shuffled))
    assert_array_equal(first.secure, second.secure)
    assert_array_equal(first.new_violations, second.new_violations)
    assert_allclose(first.lost_load_mw, second.lost_load_mw, atol=1e-9)
    assert_allclose(first.severity, second.severity, atol=1e-5)


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("seed", range(40, 46))
def test_units_that_share_the_slack_are_judged_by_their_outputs_in_the_edited_network(seed, model):
    net = weak_network(seed).with_distributed_slack()
    rows = [k for k in range(len(net.gen)) if net.bus[net.gen_bus_rows[k], 1] != 3]
    n1 = gl.contingency_analysis(net, generators=rows, model=model)
    found = n1.violations[n1.violations.kind == "active limit"]
    assert len(found)
    for row, lines in found.groupby("row"):
        flow = (gl.power_flow if model == "ac" else gl.dc_power_flow)(net.without(generators=[rows[row]]))
        assert_allclose(lines.value, flow.gen_p_mw[lines.element], atol=1e-4)


@pytest.mark.filterwarnings("ignore::gridlane.InputWarning")
def test_a_utility_case_under_rate_b_a_mon_file_and_a_drop_limit(tmp_path):
    """On a sample of the outages."""
    net, criteria = texas(tmp_path)
    n1 = gl.contingency_analysis(net, criteria=criteria, q_limits=False, max_violations=10_000)
    rows, base = [*np.flatnonzero(n1.violating)[::40], *np.flatnonzero(n1.secure)[::700]], solve(net)
    assert_judged_alike(n1, {row: judge(net, n1.outages[row], base, criteria) for row in rows})
    assert {"overload", "drop"} <= set(n1.by_element.kind)


def texas(folder):
    net = gl.load(shared("files/v33_activsg2000.raw"))
    branch = net.branch.copy()
    branch[::2, 6] = 1.1 * branch[::2, 5]  # the file has no RATE_B
    net = net.replace(branch=branch, regulation=None, branch_shunts=None)  # PYPOWER has neither
    (folder / "texas.sub").write_text("SUBSYSTEM HV\nJOIN\nAREAS 3 8\nKVRANGE 100 500\nEND\nEND\nEND\n")
    (folder / "texas.mon").write_text(
        "MONITOR BRANCHES IN SUBSYSTEM HV\nMONITOR TIES FROM SUBSYSTEM HV\n"
        "MONITOR VOLTAGE RANGE SUBSYSTEM HV 0.95 1.05\n"
        "MONITOR INTERFACE COAST RATING 3000 MW\nMONITOR TIES FROM AREA 7\nEND\nEND\n"
    )
    return net, replace(gl.load_criteria(folder / "texas.mon", net), rating="B", max_drop_pu=0.03)
