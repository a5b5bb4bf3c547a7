"""`Network.from_pandapower` against pandapower's own power flow."""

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


def test_what_is_not_modelled():
    source = examples.case9()
    pp.create_svc(source, 5, 1, -10, 1.0, 145)
    with pytest.warns(gl.InputWarning, match="svc"):
        net = gl.Network.from_pandapower(source)
    assert net.gencost[:, 4].tolist() == [0.11, 0.085, 0.1225]
    with pytest.raises(gl.InputError, match="takes a pandapower network"):
        gl.Network.from_pandapower({})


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
    ("edit", "named"),
    [
        (lambda source: pp.control.ConstControl(source, "load", "p_mw", [0]), "ConstControl"),
        (lambda source: pp.set_user_pf_options(source, tdpf=True), "tdpf=True"),
        (lambda source: pp.set_user_pf_options(source, enforce_q_lims=True), "q_limits=True"),
        (lambda source: pp.create_sgen(source, 8, 1, 3, max_q_mvar=1), "sgen 0: q_mvar is outside"),
        (lambda source: source.update(flywheel=pd.DataFrame({"in_service": [True]})), "flywheel"),
    ],
)
def test_what_is_left_out_is_named(edit, named):
    source = town()
    edit(source)
    with pytest.warns(gl.InputWarning, match=named):
        gl.Network.from_pandapower(source)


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("edit", DISPATCHES)
def test_the_problem_that_runopp_solves(edit):
    """The limits are those of its own case, and its dispatch costs the same here."""
    source = priced_town(edit)
    net = assert_agrees(source)[0]._with_opf_limits()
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
