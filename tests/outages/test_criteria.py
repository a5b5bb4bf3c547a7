"""Criteria, and the tables that go by element."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane.cli import main
from gridlane.network import columns as col
from gridlane.outages.elements import merged_extremes
from networks import edited, some_outages, with_injections
from plain_judgement import weak_network
from raw_files import buses, line, load, raw, three_windings, unit
from support import case


def twin_lines(load_mw=80, ratings=(60, 90, 0), more=()):
    """Each of two lines carries half of the load, and all of it without the other."""
    rated = ",".join(map(str, ratings))
    return raw(
        bus=[f"{record},1.1,0.98,1.1,0.9" for record in buses((3, 1))],
        load=[load(2, load_mw, 20)],
        branch=[*(f"{line(1, 2, circuit)},0,{rated}" for circuit in "AB"), *more],
    )


def kinds(n1):
    return set(n1.violations.kind)


def test_ratings_b_and_c_go_with_the_emergency_limits_and_a_zero_falls_back_to_a():
    net = twin_lines()
    a, b, c = (gl.contingency_analysis(net, criteria=gl.Criteria(rating)) for rating in "AbC")
    assert (kinds(a), kinds(b), kinds(c)) == ({"overload", "undervoltage"}, set(), {"overload"})
    assert_allclose(90 * b.max_loading, 60 * a.max_loading)
    overload = c.violations.iloc[0]
    assert (overload.rating_mva, overload.base_kv, overload.area) == (60, 230, 1)
    assert overload.flow_mva == pytest.approx(60 * c.max_loading[0])


def test_the_intact_network_keeps_rate_a_and_a_violation_is_old_by_the_limit_after_the_outage():
    n1 = gl.contingency_analysis(twin_lines(130), criteria=gl.Criteria("B"))
    base = n1.base_violations[n1.base_violations.kind == "overload"]
    assert_allclose(base.value, gl.power_flow(n1.network).loading)
    assert n1.violations.new.all() and n1.by_element.new.all()
    assert_allclose(n1.by_element.base_value, base.value * 60 / 90)


def test_a_deviation_is_the_voltage_after_less_that_before():
    net = twin_lines()
    n1 = gl.contingency_analysis(net, branches=[0], criteria=gl.Criteria("B", max_drop_pu={2: 0.01}))
    change = gl.power_flow(net.without(branches=[0])).vm_pu[1] - gl.power_flow(net).vm_pu[1]
    for table in (n1.violations, n1.by_element):
        assert table[["kind", "element", "value", "limit"]].to_numpy().tolist() == [
            ["drop", 2, pytest.approx(change), -0.01]
        ]
    assert f"a drop of {-change:.3f} p.u. at bus 2" in n1.consequence(0)


def test_the_figures_cover_what_is_monitored_and_never_a_star_point():
    net = raw(transformer=three_windings(*["0.8"] * 3))
    assert gl.power_flow(net).vm_pu[3] > 1.15
    assert gl.contingency_analysis(net).max_vm_pu.max() == pytest.approx(1)
    some = gl.contingency_analysis(twin_lines(), criteria=gl.Criteria(buses=["BUS 1"], branches=["1-2:B"]))
    assert (some.min_vm_pu.tolist(), some.secure.tolist()) == ([1, 1], [False, True])


def test_the_default_list_takes_a_three_winding_transformer_whole():
    net = raw(transformer=three_windings())
    outages = gl.contingency_analysis(net).outages
    assert [outage.branches for outage in outages] == [(0,), (1,), (2,), (3, 4, 5)]
    assert outages[3].label(net) == "transformer 1-2-3 ckt T 'BANK'"


def test_an_island_that_cannot_cover_its_load_lacks_generation():
    machine = "0,100,0,1,0,0,1,1,100"
    gen = [
        f"{unit(1, 100).removesuffix(',0')},{machine},150,0",
        f"{unit(3, 800).removesuffix(',0')},{machine},900,0",
    ]
    n1 = gl.contingency_analysis(raw(bus=buses((3, 1, 2)), load=[load(3, 900, 0)], gen=gen), generators=[1])
    assert not n1.converged[0] and n1.shortfall_mw[0] == pytest.approx(750)
    assert "lacks generation, 750 MW" in n1.table.failure[0] and "lacks generation" in str(n1)


def test_a_slack_that_is_cut_off_with_no_load_has_tripped():
    net = raw(bus=buses((3, 2, 1)), gen=[unit(1, 50), unit(2, 30)], branch=[line(1, 2), line(2, 3)])
    net = edited(net, "gen", slice(None), [col.PMIN, col.PMAX], [[20, 100], [0, 100]])
    for model in ("ac", "dc"):
        n1 = gl.contingency_analysis(net, branches=[0], model=model)
        assert n1.secure[0] and "pushes" not in str(n1)
    weaker = gl.contingency_analysis(edited(net, "gen", 1, col.PMAX, 60), branches=[0])
    assert weaker.violations[["kind", "element"]].to_numpy().tolist() == [["active limit", 1]]


def test_a_change_of_the_losses_does_not_push_a_sharing_unit_past_its_pmax():
    net = raw(bus=buses((3, 2, 1)), gen=[unit(1, 50), unit(2, 30), unit(2, 0.5, name="2")])
    net = net.with_distributed_slack([1000, 1, 0])
    net = edited(net, "gen", 1, col.PMAX, gl.power_flow(net).gen_p_mw[1])
    assert gl.contingency_analysis(net, generators=[2]).secure[0]
    assert gl.contingency_analysis(net, generators=[0]).summary()["past_p_limit"] == 1


def test_a_negative_load_at_the_same_bus_cancels_no_lost_load():
    net = raw(load=[load(3, 8, 0), load(3, -10, 0, "W")], branch=[line(1, 2), line(2, 3)])
    n1 = gl.contingency_analysis(net, branches=[1])
    assert (n1.lost_load_mw[0], n1.lost_generation_mw[0]) == pytest.approx((8, 10))


@pytest.mark.parametrize("seed", range(4))
def test_by_element_is_the_worst_of_all_violations_however_few_are_listed(seed):
    net, criteria = weak_network(seed), gl.Criteria(max_loading=0.5, max_drop_pu=0.005, vm_min_pu=1.0)
    every, few = (
        gl.contingency_analysis(
            net, outages=some_outages(net, seed), criteria=criteria, max_violations=most, threads=threads
        )
        for most, threads in ((1000, 1), (0, 3))
    )
    pd.testing.assert_frame_equal(every.by_element, few.by_element)
    found = every.by_element[every.by_element.kind != "active limit"].set_index(["kind", "element"])
    groups = every.violations[every.violations.kind != "active limit"].groupby(["kind", "element"])
    assert groups.size().to_dict() == found.outages[found.outages > 0].to_dict()
    for key, lines in groups:
        worst = lines.loc[lines.severity.idxmax()]
        assert found.value[key] == pytest.approx(worst.value)
        assert found.outage[key] in set(lines.outage[lines.severity > worst.severity - 1e-6])
    assert (~found.new).any() and found.severity.is_monotonic_decreasing


def test_by_element_needs_no_values_within_the_limits():
    net = weak_network(1)
    net = net.replace(branch=net.branch * np.where(np.arange(13) == col.RATE_A, 0.3, 1))
    quick, whole = (
        gl.contingency_analysis(net, criteria=given).by_element for given in (None, gl.Criteria())
    )
    pd.testing.assert_frame_equal(quick, whole)
    assert quick.new.any() and not quick.new.all()


def test_parts_of_a_list_give_the_extremes_of_the_whole():
    net = case("case24_ieee_rts")
    whole, *parts = (
        gl.contingency_analysis(net, branches=rows) for rows in (range(38), range(20), range(20, 38))
    )
    merged = merged_extremes([part._extremes for part in parts], [0, 20])
    assert_allclose(merged.value, whole._extremes.value, atol=1e-5)
    assert_array_equal(merged.past_limit, whole._extremes.past_limit)
    assert_array_equal(merged.row[merged.past_limit > 0], whole._extremes.row[merged.past_limit > 0])


def test_compare_joins_on_buses_and_circuits_and_knows_a_cured_value():
    before = twin_lines()
    after = twin_lines(more=[f"{line(2, 1, 'N')},0,30"])
    after = after.replace(branch=after.branch[::-1], bus=after.bus[::-1])
    old, new = gl.contingency_analysis(before), gl.contingency_analysis(after)
    table = new.compare(old).set_index("label")
    assert table.change.to_dict() == {
        "branch 2-1 ckt N 'BUS 2 - BUS 1'": "new",
        "branch 1-2 ckt A 'BUS 1 - BUS 2'": "cured",
        "branch 1-2 ckt B 'BUS 1 - BUS 2'": "cured",
        "bus 2 'BUS 2'": "cured",
    }
    cured = table.loc["branch 1-2 ckt A 'BUS 1 - BUS 2'"]
    assert (cured.element, cured.value_before, cured.value) == pytest.approx(
        (after.circuit_ids.index("A"), old.max_loading[1], gl.power_flow(before).loading[0])
    )
    assert set(old.compare(new).change) == {"new", "cured"} and new.compare(new).empty
    pd.testing.assert_frame_equal(
        gl.contingency_analysis(after, criteria=gl.Criteria()).compare(old), new.compare(old)
    )
    heavier = gl.contingency_analysis(twin_lines(90))
    assert (set(heavier.compare(old).change), set(old.compare(heavier).change)) == ({"worse"}, {"better"})


def test_a_limit_is_not_cured_by_a_collapse_or_by_leaving_its_outage_out():
    old = gl.contingency_analysis(twin_lines(ratings=(60, 0, 0)))
    collapsing = gl.contingency_analysis(twin_lines(600, ratings=(900, 0, 0)))
    assert not collapsing.converged.any()
    overloads = collapsing.compare(old).query("kind == 'overload'")
    assert overloads.change.tolist() == ["worse"] * 2 and overloads.value.isna().all()
    assert sorted(overloads.row) == [0, 1]
    assert gl.contingency_analysis(old.network, branches=[0]).compare(old).query("kind == 'overload'").empty


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_each_hour_is_judged_as_a_single_study_under_the_same_criteria(model):
    net, loads = weak_network(5), [0.8, 1.2]
    settings = {"outages": some_outages(net, 5), "model": model}
    settings["criteria"] = gl.Criteria(
        "B", 0.6, max_drop_pu=0.004, buses=net.bus_ids[::2], min_change_loading=0.02
    )
    hours = pickle.loads(
        pickle.dumps(gl.contingency_batch(net, load_p_mw=np.outer(loads, net.load_p_mw), **settings))
    )
    for row, factor in enumerate(loads):
        hour = gl.contingency_analysis(with_injections(net, factor * net.load_p_mw), **settings)
        assert_array_equal(hours.new_violations[row], hour.new_violations)
        assert_allclose(hours.severity[row], hour.severity, atol=1e-5)
        assert_allclose(hours.min_vm_pu[row], hour.min_vm_pu, atol=1e-6)


def test_a_transformers_ends_may_have_different_current_ratings():
    net = twin_lines().replace(current_ratings=[0.8, 0.8])
    flow = gl.power_flow(net.without(branches=[0]))
    current = np.hypot(flow.p_to_mw[1], flow.q_to_mvar[1]) / flow.vm_pu[1]
    assert gl.contingency_analysis(net).max_loading[0] == pytest.approx(current / 0.8 / 60)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rating": "D"}, "rating"),
        ({"max_loading": 0}, "max_loading must be positive"),
        ({"min_change_pu": -1}, "min_change_pu must be zero or more"),
        ({"max_drop_pu": -0.05}, "must not be negative"),
        ({"vm_min_pu": 95}, "no voltage lies between"),
        ({"vm_max_pu": [1, np.nan]}, "without NaN"),
        ({"buses": [9]}, "the monitored buses: .* no bus 9"),
        ({"branches": ["1-2:Z"]}, "the monitored branches: .* no circuit 'Z'"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(gl.InputError, match=message):
        gl.contingency_analysis(twin_lines(), criteria=gl.Criteria(**given))


def test_the_flags(tmp_path, capsys):
    net = case("case24_ieee_rts")
    gl.save(edited(net, "bus", slice(None), col.VMIN, 0.97), path := tmp_path / "rts.m")
    (tmp_path / "some.mon").write_text("MONITOR VOLTAGE RANGE ALL BUSES 0.99\nMONITOR BRANCHES IN AREA 1\n")

    def run(*flags, status=0):
        assert main(["contingency", str(path), "--json", *flags]) == status
        output = capsys.readouterr()
        return output.err if status == 2 else json.loads(output.out)

    buses = (net.base_kv >= 200) & np.isin(net.areas, [3, 4])
    criteria = gl.Criteria("C", buses=buses, branches=buses[net.from_bus_rows] | buses[net.to_bus_rows])
    expected = gl.contingency_analysis(gl.load(path), criteria=criteria)
    found = run("--rating", "c", "--min-kv", "200", "--areas", "3-4")
    assert (found["secure"], found["criteria"]) == (expected.secure.sum(), criteria.describe(net))
    assert found["secure"] > run()["secure"]
    broken = run("--monitor", str(tmp_path / "some.mon"), "--min-kv", "200", "--require-secure", status=1)
    assert {(line["kind"], line["limit"], line["base_kv"]) for line in broken["tables"]["by_element"]} >= {
        ("undervoltage", 0.99, 230)
    }
    assert "no area 9" in run("--areas", "9", status=2)
    gl.save(twin_lines(), path)
    run("--require-secure", status=1)
    run("--rating", "B", "--require-secure")
