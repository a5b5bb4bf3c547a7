"""`Network.from_pandapower` against pandapower's own power flow."""

import sys
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pypower.totcost import totcost

import gridlane as gl

pp = pytest.importorskip("pandapower")
examples = pytest.importorskip("pandapower.networks")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_agrees(source):
    net = gl.Network.from_pandapower(source)
    pp.runpp(source, numba=False, lightsim2grid=False, tolerance_mva=1e-9, max_iteration=50)
    expected = source.res_bus.vm_pu * np.exp(1j * np.radians(source.res_bus.va_degree))
    flow = gl.power_flow(net)
    assert_allclose(flow.voltage[net.bus_rows(source.bus.index)], expected, rtol=0, atol=1e-6)
    return net, flow


@pytest.mark.parametrize("name", ["case118", "mv_oberrhein", "example_multivoltage"])
def test_its_own_networks(name):
    assert_agrees(getattr(examples, name)())


def test_open_switches_and_static_generators():
    source = examples.create_cigre_network_mv(with_der="all")
    net, flow = assert_agrees(source)
    assert len(net.gen) == 1 + len(source.sgen)
    assert_allclose(flow.p_from_mw[: len(source.line)], source.res_line.p_from_mw, atol=1e-5)


def test_scattered_indices_switches_dead_buses_and_voltage_dependent_loads():
    source = pp.create_empty_network(sn_mva=5)
    pp.create_buses(source, 6, 20, index=[70, 3, 12, 40, 8, 9])
    source.bus.loc[9, "in_service"] = False
    pp.create_ext_grid(source, 12, vm_pu=1.02, va_degree=10)
    for ends in (12, 70), (3, 40), (40, 9):
        pp.create_line_from_parameters(source, *ends, 3, 0.2, 0.3, 200, 0.4, g_us_per_km=5)
    pp.create_switch(source, 70, 3, "b")
    pp.create_switch(source, 3, 8, "b", closed=False)
    pp.create_load(source, 40, 2, 1, const_z_p_percent=30, const_i_q_percent=50)
    pp.create_loads(source, [3, 8], 1, 0.2)
    pp.create_sgen(source, 70, 0.5, scaling=0.8)
    pp.create_dcline(source, 12, 40, 0.3, 1, 0.01, 1.02, 1.01)
    switches = source.switch.copy()
    net, flow = assert_agrees(source)
    assert net.bus_ids[:6].tolist() == [70, 3, 12, 40, 8, 9]
    assert np.isnan(flow.vm_pu[4:6]).all()
    assert net.branch[0, 5] == pytest.approx(np.sqrt(3) * 20 * 0.4)
    assert source.switch.equals(switches)


def test_what_is_no_network_or_too_old(monkeypatch):
    with pytest.raises(gl.InputError, match="takes a pandapower network"):
        gl.Network.from_pandapower({})
    monkeypatch.setattr(pp, "__version__", "2.14.11")
    with pytest.raises(gl.InputError, match=r"2\.14\.11 is installed.*upgrade"):
        gl.Network.from_pandapower(town())


def town():
    return deepcopy(first_town())


@cache
def first_town():
    """A meshed 20 kV grid behind a transformer, with scattered indices and names."""
    source = pp.create_empty_network(sn_mva=10)
    pp.create_buses(source, 5, [110, 20, 20, 20, 20], index=[5, 1, 8, 3, 9], min_vm_pu=0.9, max_vm_pu=1.1)
    wide = {"min_p_mw": -90, "max_p_mw": 90, "min_q_mvar": -90, "max_q_mvar": 90}
    pp.create_ext_grid(source, 5, vm_pu=1.01, name="Grid", **wide)
    pp.create_transformer_from_parameters(source, 5, 1, 40, 110, 20, 0.3, 12, 0, 0, name="T1")
    ends, names = ([1, 8, 3, 9], [8, 3, 9, 1]), list("NESW")
    pp.create_lines_from_parameters(source, *ends, 3, 0.2, 0.3, 10, 0.4, index=[7, 4, 6, 2], name=names)
    pp.create_loads(source, [8, 3, 9], [3, 4, 5], 1)
    limits = {"min_p_mw": 0, "max_p_mw": 9, "min_q_mvar": -9, "max_q_mvar": 9}
    pp.create_gen(source, 3, 2, vm_pu=1.0, name="Mill", index=4, **limits)
    return source


def assert_same_outputs(source):
    gen = assert_agrees(source)[1].gen
    for kind in "ext_grid", "gen":
        ours = gen[gen.element == kind].set_index("element_index").p_mw
        assert_allclose(ours, source[f"res_{kind}"].p_mw.loc[ours.index], atol=1e-5)


def test_names_and_indices_are_in_the_tables():
    source = town()
    pp.create_switch(source, 9, 2, "l", closed=False)
    net, flow = assert_agrees(source)
    lines = flow.branch[flow.branch.element == "line"].set_index("element_index")
    assert lines["name"].to_dict() == source.line["name"].to_dict()
    assert_allclose(lines.i_from_ka, source.res_line.i_from_ka, atol=1e-7)
    assert net.gen_names == ("Grid", "Mill") and net.auxiliary_buses.tolist() == [0, 0, 0, 0, 0, 1]
    assert gl.power_flow(net, start=pd.Series(flow.voltage[:5], source.bus.index)[::-1]).converged


def test_shares_of_the_slack():
    source = town()
    pp.toolbox.create_continuous_bus_index(source)  # which runpp needs for a ward's share
    source.gen[["slack_weight", "scaling"]] = 2.0, 0.5
    pp.create_xward(source, 3, 1, 0.2, 0, 0, r_ohm=1, x_ohm=9, vm_pu=1, slack_weight=1.5)
    pp.set_user_pf_options(source, distributed_slack=True, init_vm_pu="flat")
    assert_same_outputs(source)


def test_several_slacks_at_one_bus():
    source = town()
    pp.create_gen(source, 5, 1, vm_pu=1.01)
    pp.create_gen(source, 5, 2, vm_pu=1.01, slack=True, slack_weight=1)
    assert_same_outputs(source)


def test_voltage_dependent_loads_across_a_closed_switch():
    source = town()
    pp.create_switch(source, 9, pp.create_bus(source, 20), "b")
    pp.create_switch(source, 9, pp.create_bus(source, 20, in_service=False), "b")
    pp.create_load(source, 10, 3, 1, const_z_p_percent=80)
    assert_agrees(source)


@pytest.mark.parametrize(
    ("edit", "kind"),
    [
        (lambda source: pp.set_user_pf_options(source, tdpf=True), "options"),
        (lambda source: pp.create_tcsc(source, 8, 9, 1, -10, 2, 140), "tcsc"),
        (lambda source: pp.create_impedance(source, 8, 9, 0.1, 0.1, 10, xtf_pu=0.2), "asymmetry"),
        (lambda source: source.update(flywheel=pd.DataFrame({"in_service": [True]})), "flywheel"),
    ],
)
def test_what_is_not_modelled_is_refused(edit, kind):
    source = town()
    edit(source)
    with pytest.raises(gl.InputError, match=f'ignore="{kind}"'):
        gl.Network.from_pandapower(source)
    with pytest.warns(gl.InputWarning):
        assert gl.power_flow(gl.Network.from_pandapower(source, ignore=kind)).converged


@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("kind", ["svc", "ssc"])
def test_compensators(kind, controllable):
    source = town()
    pp.toolbox.create_continuous_bus_index(source)
    if kind == "svc":
        pp.create_svc(source, 4, 20, -40, 1.005, 140, controllable=controllable)
    else:
        pp.create_ssc(source, 4, 0.5, 8, 1.005, vm_internal_pu=1.04, controllable=controllable)
    gen = assert_agrees(source)[1].gen.set_index("element")
    if kind == "svc" and controllable:
        assert gen.q_mvar["svc"] == pytest.approx(-source.res_svc.q_mvar[0], abs=1e-5)


def test_reactive_limits_follow_the_network():
    source = town()
    source.gen[["vm_pu", "max_q_mvar"]] = 1.05, 1.0
    pp.set_user_pf_options(source, enforce_q_lims=True)
    assert assert_agrees(source)[1].gen_q_mvar[1] == pytest.approx(1)


@pytest.mark.parametrize("by", ["current", "power"])
def test_loadings_are_shares_of_max_loading_percent(by):
    source = town()
    source.trafo[["vn_hv_kv", "vn_lv_kv"]] = 115.0, 19.0
    low = pp.create_buses(source, 2, [21, 10])
    pp.create_transformer3w(source, 5, *low, "63/25/38 MVA 110/20/10 kV", tap_pos=5)
    pp.create_loads(source, low, [20, 3], 2)
    source.line["max_loading_percent"] = 70.0
    pp.set_user_pf_options(source, trafo_loading=by)
    loading = 100 * assert_agrees(source)[1].branch.groupby(["element", "element_index"]).loading.max()
    for kind, share in ("line", 0.7), ("trafo", 1), ("trafo3w", 1):
        assert_allclose(
            loading[kind] * share,
            source[f"res_{kind}"].loading_percent.sort_index(),
            rtol=2e-3 if by == "current" else 0.02,
        )


def test_two_set_points_across_a_closed_switch_are_refused():
    source = town()
    pp.create_switch(source, 3, beside := pp.create_bus(source, 20), "b")
    pp.create_gen(source, beside, 1, vm_pu=1.01)
    with pytest.raises(gl.InputError, match=r"set.?points"):
        gl.Network.from_pandapower(source)


def test_a_shared_slack_goes_by_slack_weight():
    source = town()
    source.gen["slack_weight"] = 0.25
    flow = gl.power_flow(gl.Network.from_pandapower(source).with_distributed_slack())
    pp.runpp(source, numba=False, lightsim2grid=False, distributed_slack=True)
    assert_allclose(flow.gen_p_mw, [*source.res_ext_grid.p_mw, *source.res_gen.p_mw], atol=1e-5)


def test_its_json_gives_the_same_network(tmp_path, cli):
    source = priced_town(piecewise_costs)
    changer = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 1.5}
    source.trafo = source.trafo.assign(tap_neutral=0.0, tap_pos=0.0, tap_min=-9.0, tap_max=9.0, **changer)
    pp.control.ContinuousTapControl(source, 0, 1.02)
    pp.to_json(source, str(tmp_path / "town.json"))
    read, direct = gl.load(tmp_path / "town.json"), gl.Network.from_pandapower(source)
    assert (read.name, read.branch_names, read.branch_origins) == (
        "town",
        direct.branch_names,
        direct.branch_origins,
    )
    for table in "bus", "gen", "branch", "gencost", "branch_controls":
        assert_allclose(getattr(read, table), getattr(direct, table), rtol=1e-12)
    assert cli("flow", tmp_path / "town.json")[0] == 0


def test_reading_json_imports_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "own_controllers.py").write_text("class Mine: ...")
    monkeypatch.syspath_prepend(tmp_path)
    source = town()
    pp.control.ConstControl(source, "load", "p_mw", [0])
    text = pp.to_json(source).replace("pandapower.control.controller.const_control", "own_controllers")
    (tmp_path / "town.json").write_text(text.replace("ConstControl", "Mine"))
    with pytest.warns(gl.InputWarning, match="Mine 0"):
        gl.load(tmp_path / "town.json")
    assert "own_controllers" not in sys.modules


def fixed_generator(source):
    source.gen["controllable"] = False


def loading_limit(source):
    source.trafo["max_loading_percent"], source.poly_cost.loc[1, "cp1_eur_per_mw"] = 15.0, 70


def no_loading_limit(source):
    source.line["max_i_ka"] = 0.01


def generator_voltage_limit(source):
    source.gen["max_vm_pu"] = 0.99


def reactive_costs(source):
    source.poly_cost[["cq1_eur_per_mvar", "cq2_eur_per_mvar2"]] = 1.0, 3.0


def flexible_demand(source):
    free = {"controllable": True, "min_q_mvar": -1, "max_q_mvar": 2}
    pp.create_poly_cost(source, pp.create_load(source, 8, 1, min_p_mw=0, max_p_mw=4, **free), "load", -80)
    battery = pp.create_storage(source, 3, 0, 9, min_p_mw=-2, max_p_mw=3, **free)
    pp.create_poly_cost(source, battery, "storage", -45, cp2_eur_per_mw2=-2)
    pp.create_poly_cost(source, pp.create_sgen(source, 5, 0, min_p_mw=0, max_p_mw=2, **free), "sgen", 5)


def piecewise_costs(source):
    source.poly_cost = source.poly_cost.drop(1)
    pp.create_pwl_cost(source, 4, "gen", [[0, 4, 20], [4, 9, 80]])


def dc_line(source):
    reactive = {f"{side}_q_{end}_mvar": q for side, q in (("min", -3), ("max", 3)) for end in ("from", "to")}
    pp.create_dcline(source, 5, 9, 1, 2, 0, 1.01, 1.0, max_p_mw=4, **reactive)
    pp.create_poly_cost(source, 0, "dcline", -3)


def priced_town(edit):
    source = town()
    pp.create_poly_cost(source, 0, "ext_grid", 50)
    pp.create_poly_cost(source, 4, "gen", 30)
    edit(source)
    return source


DISPATCHES = [
    *(fixed_generator, loading_limit, no_loading_limit, generator_voltage_limit),
    *(reactive_costs, flexible_demand, piecewise_costs, dc_line),
]


def with_opf_limits(net):
    """The limits that only a dispatch reads, in MATPOWER's columns."""
    bus, branch = net.bus.copy(), net.branch.copy()
    if (limits := net.opf_vm_limits) is not None:
        bus[:, [12, 11]] = np.where(limits != 0, limits, bus[:, [12, 11]])
    if (ratings := net.opf_ratings) is not None:
        branch[:, 5] = np.where(ratings != 0, ratings.clip(min=0), branch[:, 5])
    return net.replace(bus=bus, branch=branch)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("edit", DISPATCHES)
def test_the_problem_that_runopp_solves(edit):
    """The limits are those of its own case, and its dispatch costs the same here."""
    source = priced_town(edit)
    net = with_opf_limits(assert_agrees(source)[0])
    pp.runopp(source, numba=False)
    theirs = source._ppc_opf
    for table, limits in ("gen", [3, 4, 8, 9]), ("bus", [11, 12]), ("branch", [5]):
        assert_allclose(getattr(net, table)[:, limits], theirs[table][:, limits].real, atol=1e-8)
    outputs = source._ppc["gen"][:, 1:3].T
    assert totcost(net.gencost, outputs.ravel()[: len(net.gencost)]).sum() == pytest.approx(
        source.res_cost, 1e-5
    )
    if edit is dc_line:
        fields = net.extra_fields
        assert fields["A"] @ np.r_[np.zeros(10), outputs.ravel() / 10] == pytest.approx(
            fields["u"][0], abs=1e-6
        )
        assert outputs[0, 2] > 1


@pytest.mark.parametrize("q_limits", [False, True])
def test_static_generators_take_over_from_no_unit(q_limits):
    source = town()
    pp.create_sgens(source, [5, 3], 1, 0.5)
    net = gl.Network.from_pandapower(source)
    outages = gl.contingency_analysis(net, generators=[0, 1], q_limits=q_limits, keep_voltages=True)
    source.gen["in_service"] = False
    assert_allclose(abs(outages.voltage[1]), assert_agrees(source)[1].vm_pu, atol=1e-7)
    assert not outages.secure[0]  # pandapower lets only a unit marked `slack` take over
    batch = gl.power_flow_batch(net, load_p_mw=np.tile(net.load_p_mw, (9, 1)), q_limits=q_limits)
    assert_allclose(batch.voltage[8], gl.power_flow(net, q_limits=q_limits).voltage, atol=1e-7)


def test_a_dc_terminal_is_no_slack():
    source = priced_town(dc_line)
    source.gen["in_service"] = False
    net = gl.Network.from_pandapower(source)
    assert gl.contingency_analysis(net, branches=[4]).lost_load_mw == pytest.approx([12])
