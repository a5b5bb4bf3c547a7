"""Summaries name the limits that are broken, and tables carry names and the units of the field."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.network import columns as col
from networks import random_network
from support import case, pypower_flow


def chain(vm_min=(0.9, 0.9, 0.9), vm_max=1.1, ratings=(0, 0, 0), q_max=99, p_max=99):
    """Two parallel lines and a spur at 110 kV, with the buses at 1, 0.986 and 0.976 p.u."""
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, vm_max, 0.0], (3, 1))
    bus[:, :4], bus[:, col.VMIN] = [[10, 3, 0, 0], [20, 1, 30, 10], [30, 1, 20, 8]], vm_min
    branch = np.column_stack([[10, 10, 20], [20, 20, 30], [0.02, 0.02, 0.01], [0.1] * 3, [0] * 3, ratings])
    return gl.Network(
        *(100, bus, [[10, 0, 0, q_max, -99, 1, 100, 1, p_max, 0]], branch),
        bus_names=["Alder", "Birch", "<b>Cedar$"],
        branch_names=["East", "West", "Spur"],
        gen_names=["Weir"],
    )


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"ratings": (0, 20, 0)}, "overload: 1 branch is above its rating: branch 1 (10-20) 'West', at 135."),
        ({"vm_min": 0.99}, "undervoltage: 2 buses are below their limits; the worst is bus 30"),
        (
            {"vm_max": 0.99},
            "overvoltage: 1 bus is above its limit: bus 10 'Alder', at 1.0000 p.u. against 0.99",
        ),
        ({"q_max": 5}, "reactive limit: 1 generator is outside its range: generator 0 (bus 10) 'Weir'"),
        ({"p_max": 45}, "active limit: 1 generator"),
    ],
)
def test_a_power_flow_names_the_broken_limit(limits, words):
    flow = gl.power_flow(chain(**limits))
    (sentence,) = flow.summary()["broken_limits"]
    assert sentence.startswith(words) and sentence in str(flow)


def test_nothing_is_said_within_the_limits():
    net = chain(vm_max=1, ratings=(30, 30, 30))
    for result in (
        gl.power_flow(net),
        gl.dc_power_flow(net),
        gl.power_flow_batch(net, load_p_mw=net.load_p_mw),
    ):
        assert result.summary()["broken_limits"] == []


def test_the_other_studies_name_it_too():
    net = chain(ratings=(0, 0, 15))
    assert "overload: 1 branch" in str(gl.dc_power_flow(net))
    assert "base case overload: 1 branch" in str(gl.continuation(net))
    assert "at the margin, undervoltage" in str(gl.continuation(net))
    assert "base case overload: 1 branch" in str(gl.contingency_analysis(net, branches=[0]))


def test_a_batch_judges_each_bus_by_its_own_limit(cli, tmp_path):
    net = chain(vm_min=(0.9, 0.985, 0.9))  # the lowest bus is within its limit
    loads = np.outer([0.5, 1.5], net.load_p_mw)
    batch = gl.power_flow_batch(net, load_p_mw=loads)
    assert batch.table.broken_limits.tolist() == ["", "undervoltage"]
    assert "undervoltage: in 1 scenario; the worst is bus 20 'Birch'" in str(batch)
    assert "the worst is bus 20" in str(gl.power_flow_batch(net, load_p_mw=loads, keep="summary"))
    gl.save(net, tmp_path / "chain.m")
    (tmp_path / "day.csv").write_text("time,load_scale\n06:00,0.5\n18:00,1.5\n")
    rows = json.loads(cli("batch", tmp_path / "chain.m", tmp_path / "day.csv", "--json")[1])["tables"][
        "scenarios"
    ]
    assert [(row["time"], row["broken_limits"]) for row in rows] == [("06:00", ""), ("18:00", "undervoltage")]


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("most", [0, 100])
def test_a_violation_that_gets_clearly_worse_counts(model, most):
    net = chain(ratings=(24, 0, 19))
    n1 = gl.contingency_analysis(
        net, outages=[gl.Outage((1,)), gl.Outage()], model=model, max_violations=most
    )
    solve = gl.power_flow if model == "ac" else gl.dc_power_flow
    growth = solve(net.without(branches=[1])).loading[0] - solve(net).loading[0]
    assert n1.secure.tolist() == [False, True] and not n1.new_violations.any()
    assert_allclose(n1.severity, [growth, 0], atol=1e-7)
    assert ("on branch 0 (10-20) 'East', an overload that was" if most else "gets worse") in str(n1)


def test_a_low_voltage_that_falls_further_counts():
    n1 = gl.contingency_analysis(chain(vm_min=0.99), branches=[0])
    assert not n1.secure[0] and "an undervoltage that was" in str(n1)
    assert set(n1.violations["name"]) == {"Birch", "<b>Cedar$"}


@pytest.mark.parametrize("shared_slack", [False, True])
def test_dc_outages_lose_what_each_unit_really_gave(shared_slack):
    net = random_network(3, shared_slack=shared_slack)
    lost = gl.contingency_analysis(net, generators=range(len(net.gen)), model="dc").lost_generation_mw
    assert_allclose(lost, gl.dc_power_flow(net).gen_p_mw, atol=1e-8)
    assert lost.sum() == pytest.approx(net.load_p_mw.sum() + net.bus[:, col.GS].sum())


def test_kilovolts_and_kiloamperes():
    net = case("case24_ieee_rts")
    flow, solved = gl.power_flow(net), pypower_flow(net)
    kv = solved["bus"][:, col.VM] * solved["bus"][:, col.BASE_KV]
    assert_allclose(flow.bus.vm_kv, kv)
    assert_allclose(
        flow.branch.i_to_ka, np.hypot(*solved["branch"][:, 15:17].T) / 3**0.5 / kv[net.to_bus_rows]
    )
    bus = net.bus.copy()
    bus[:, col.BASE_KV] = 0
    assert gl.power_flow(net.replace(bus=bus)).branch.i_from_ka.isna().all()


def test_names_are_in_every_table_and_stay_text_in_a_notebook():
    net = chain(ratings=(40, 40, 40))
    results = [
        *(study(net) for study in (gl.power_flow, gl.dc_power_flow, gl.continuation)),
        *(study(net, branches=[0]) for study in (gl.contingency_analysis, gl.outage_margins)),
        gl.power_flow_batch(net, load_p_mw=net.load_p_mw),
    ]
    for result in results:
        page = result._repr_html_()
        assert "&lt;b&gt;Cedar$" in page and "<b>" not in page
    flow = results[0]
    assert (flow.branch["name"][2], flow.branch.from_name[2], flow.gen["name"][0]) == (
        "Spur",
        "Birch",
        "Weir",
    )


def test_a_name_that_the_console_cannot_show(tmp_path, monkeypatch):
    from gridlane.cli import main

    (tmp_path / "units.csv").write_text("unit,in_a\n東京,1\nKyiv,2\n", encoding="utf-8")
    with (tmp_path / "console").open("w", encoding="ascii") as console:
        monkeypatch.setattr("sys.stdout", console)
        assert main(["dea", str(tmp_path / "units.csv")]) == 0
    assert "Kyiv" in (tmp_path / "console").read_text()


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        (["flow", "case14", "--dc", "--start", "flat"], "--start"),
        (["flow", "case14", "--dc", "--tolerance", "1e-3"], "--tolerance"),
        (["batch", "case14", "day.csv", "--seed", "3"], "--seed"),
        (["margin", "case14", "--threads", "0"], "--threads"),
        (["dea", __file__, "--sheet", "2024"], "no sheet '2024'"),
    ],
)
def test_no_flag_is_ignored(cli, arguments, flag):
    status, _, err = cli(*arguments)
    assert status == 2 and flag in err


def test_help_shows_no_value_after_a_flag(cli):
    for command in [], ["contingency"]:
        assert "bool" not in cli(*command, "--help")[1].lower()
