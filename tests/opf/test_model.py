"""Each part of the model in a mesh, against PYPOWER, a power flow, or an equivalent problem."""

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf import OpfStatus
from opf.problems import assert_operating_point, edited, least_cost, linear_costs, pypower_opf, scaled, valley
from support import case

METHODS = pytest.mark.parametrize("method", ["ac", "cone", "dc"])


def mesh():
    return case("case14")


def priced(*prices):
    return mesh().replace(gencost=linear_costs(prices))


def test_taps_shifts_shunts_and_limits_as_pypower_has_them():
    net = edited(edited(mesh(), "branch", 7, SHIFT=-4), "branch", 0, RATE_A=90)
    net = edited(edited(net, "branch", 2, ANGMIN=-30, ANGMAX=3.5), "bus", 4, GS=6)
    result = least_cost(net)
    assert result.objective == pytest.approx(pypower_opf(net)["f"], rel=1e-7)
    assert result.va_deg[1] - result.va_deg[2] == pytest.approx(3.5, abs=1e-5)
    assert result.loading[0] == pytest.approx(1)
    assert_operating_point(result)


@METHODS
def test_a_piecewise_linear_cost_is_one_unit_per_segment(method):
    points = [1, 0, 0, 3, 0, 0, 100, 2000, 332.4, 2000 + 45 * 232.4]
    costs = np.pad(linear_costs([0.0, 30, 50, 50, 50]), ((0, 0), (0, 4)))
    costs[0] = points
    split = edited(priced(20, 30, 50, 50, 50), "gen", 0, PMAX=100)
    split = split.with_generators([1], p_max_mw=232.4, cost_per_mwh=45)
    result = least_cost(mesh().replace(gencost=costs), method=method)
    assert result.objective == pytest.approx(least_cost(split, method=method).objective, rel=1e-6)
    assert result.gen_p_mw[0] > 100


def test_cubic_and_reactive_costs_meet_the_prices():
    active, reactive = [2, 0, 0, 4, 1e-3, 0.01, 20, 5], [2, 0, 0, 3, 0.02, 0.1, 0, 0]
    net = edited(mesh(), "gen", slice(None), QMIN=-99, QMAX=99).replace(gencost=[active] * 5 + [reactive] * 5)
    result = gl.optimal_power_flow(net, "cost")
    p, q, at = result.gen_p_mw, result.gen_q_mvar, net.gen_bus_rows
    assert result.objective == pytest.approx((np.polyval(active[4:], p) + np.polyval(reactive[4:7], q)).sum())
    assert result.price_per_mw[at] == pytest.approx(np.polyval(np.polyder(active[4:]), p), abs=1e-4)
    assert result.price_per_mvar[at] == pytest.approx(0.04 * q + 0.1, abs=1e-4)


def test_piecewise_linear_reactive_costs():
    kinked = [1, 0, 0, 3, -50, 25, 0, 0, 50, 100]
    net = mesh().replace(gencost=[*np.pad(mesh().gencost, ((0, 0), (0, 3))), *[kinked] * 5])
    result = least_cost(net)
    assert result.objective == pytest.approx(least_cost(net, method="cone").objective, rel=1e-6)
    assert result.objective > least_cost(mesh()).objective + 10


def test_a_capability_curve_binds():
    net = mesh()
    gen = np.pad(net.gen, ((0, 0), (0, max(0, 16 - net.gen.shape[1]))))
    gen[1, 10:16] = 0, 100, -20, 20, -5, 5
    result, recovered = (least_cost(net.replace(gen=gen), method=method) for method in ("ac", "cone"))
    assert result.gen_q_mvar[1] == pytest.approx(20 - 0.15 * result.gen_p_mw[1], abs=1e-4)
    assert result.objective == pytest.approx(recovered.objective, rel=1e-7)


@pytest.mark.parametrize(("worth", "served"), [(100, 20), (10, 0)])
def test_a_dispatchable_load_is_served_if_it_is_worth_the_price(worth, served):
    net = mesh().with_generators(
        [14], p_min_mw=-20, p_max_mw=0, q_min_mvar=-5, q_max_mvar=0, cost_per_mwh=worth
    )
    result = least_cost(net)
    assert (result.gen_p_mw[5], result.gen_q_mvar[5]) == pytest.approx((-served, -served / 4), abs=1e-4)


@METHODS
def test_a_dc_line_is_dispatched_with_its_losses(method):
    line = [1, 14, 1, 0, 0, 0, 0, 1, 1, 0, 25, -10, 10, -10, 10, 0.5, 0.02]
    net = edited(priced(10, 50, 50, 50, 50), "branch", [0, 1], RATE_A=80)
    result = least_cost(net.replace(extra_fields={"dcline": np.array([line])}), method=method)
    assert result.dcline[["p_from_mw", "p_to_mw"]].to_numpy()[0] == pytest.approx([25, 24], abs=1e-4)
    terminals = net.with_generators([1, 14], p_mw=[-25, 24], q_min_mvar=-10, q_max_mvar=10)
    assert result.objective == pytest.approx(least_cost(terminals, method=method).objective, rel=1e-6)
    assert "DC line" in set(result.binding.element)
    again = least_cost(scaled(result.network, 0.2), method=method)
    fresh = least_cost(scaled(net, 0.2).replace(extra_fields={"dcline": np.array([line])}), method=method)
    assert len(again.network.gen) == len(result.network.gen) == 7
    assert again.objective == pytest.approx(fresh.objective, rel=1e-6)


@METHODS
def test_islands_are_dispatched_apart(method):
    one, other = mesh(), scaled(mesh(), 1.3)
    bus, gen, branch = other.bus.copy(), other.gen.copy(), other.branch.copy()
    bus[:, 0], gen[:, 0], branch[:, :2] = bus[:, 0] + 14, gen[:, 0] + 14, branch[:, :2] + 14
    tables = (np.vstack(pair) for pair in ((one.bus, bus), (one.gen, gen), (one.branch, branch)))
    both = least_cost(gl.Network(100, *tables, gencost=np.tile(one.gencost, (2, 1))), method=method)
    parts = [least_cost(net, method=method) for net in (one, other)]
    assert both.objective == pytest.approx(sum(part.objective for part in parts), rel=1e-6)
    assert both.price_per_mw == pytest.approx(np.concatenate([part.price_per_mw for part in parts]), abs=1e-2)


@METHODS
def test_load_without_a_source_is_no_success(method):
    result = least_cost(mesh().without(branches=[16, 19]), method=method)
    assert (result.status, list(result.unserved_buses)) == (OpfStatus.LOAD_UNSERVED, [14])
    assert np.isnan(result.price_per_mw[13])


@METHODS
def test_a_linear_constraint_on_outputs(method):
    row = np.zeros((1, 38))
    row[0, 28] = 2
    result = least_cost(mesh().replace(extra_fields={"A": row, "u": [3.0]}), method=method)
    expected = least_cost(edited(mesh(), "gen", 0, PMAX=150), method=method)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    prices = (found.binding.set_index("limit").shadow_price for found in (result, expected))
    assert next(prices)["u"] == pytest.approx(50 * next(prices)["PMAX"], rel=1e-3)


def test_linear_constraints_on_angles_and_magnitudes():
    rows = np.zeros((2, 38))
    rows[0, [0, 13]], rows[1, [14 + 3, 14 + 11]] = (1, -1), (1, -1)
    limits = {"A": rows, "l": [-np.inf, 0], "u": [np.radians(12), 0]}
    result = gl.optimal_power_flow(mesh().replace(extra_fields=limits), "cost")
    assert result.va_deg[0] - result.va_deg[13] == pytest.approx(12, abs=1e-5)
    assert result.vm_pu[3] == pytest.approx(result.vm_pu[11], abs=1e-7)
    assert result.lower_bound < result.objective


def test_an_interface():
    limits = {"if": {"map": [[1, 1], [1, 2]], "lims": [[1, -120, 120]]}}
    result = least_cost(mesh().replace(extra_fields=limits), method="dc")
    assert result.p_from_mw[:2].sum() == pytest.approx(120)


def test_what_is_not_modelled_is_refused():
    net = mesh().replace(extra_fields={"reserves": {"req": 10}})
    with pytest.raises(gl.InputError, match=r'does not model reserves.*ignore="reserves"'):
        least_cost(net)
    with pytest.warns(gl.InputWarning, match="left out"):
        assert least_cost(net, ignore="reserves").objective == least_cost(mesh()).objective
    on_magnitudes = mesh().replace(extra_fields={"A": np.eye(1, 38, 14), "u": [1.0]})
    with pytest.raises(gl.InputError, match="constraint 0 needs magnitudes"):
        least_cost(on_magnitudes, method="dc")


@METHODS
def test_generalised_costs_equal_the_same_terms_in_gencost(method):
    rows = np.zeros((3, 38))
    rows[[0, 1, 2], [28, 29, 30]] = 100  # the first three units' MW
    fields = {"N": rows, "Cw": [3, 5, 0.1], "H": np.diag([0.02, 0, 0])}
    fields["fparm"] = [[1, 0, 0, 2], [1, 10, 0, 1], [2, 0, 0, 1]]
    costs = mesh().gencost.copy()
    costs[:3, 4:] += [[0.04, 6, 0], [0, 5, -50], [0.1, 0, 0]]
    expected = least_cost(mesh().replace(gencost=costs), method=method)
    result = least_cost(mesh().replace(extra_fields=fields), method=method)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert result.gen_p_mw == pytest.approx(expected.gen_p_mw, abs=0.02)
    with pytest.raises(gl.InputError, match="dead zone"):
        least_cost(mesh().replace(extra_fields=fields | {"fparm": [[1, 0, 5, 1]] * 3}), method=method)


def test_a_cost_curve_may_repeat_a_point():
    def offers(*points):
        costs = np.pad(linear_costs([0.0, 30, 50, 50, 50]), ((0, 0), (0, 8)))
        costs[0, : 4 + len(points)] = 1, 0, 0, len(points) // 2, *points
        return mesh().replace(gencost=costs)

    padded = offers(0, 0, 100, 2000, 100, 2000, 300, 11000, 300, 11000)
    assert least_cost(padded).objective == least_cost(offers(0, 0, 100, 2000, 300, 11000)).objective
    with pytest.raises(gl.InputError, match="increasing order"):
        least_cost(offers(0, 0, 100, 2000, 100, 2500))


def test_a_cost_row_too_many_is_refused():
    with pytest.raises(gl.InputError, match="a row for each of 5 generators"):
        least_cost(priced(10, 99, 30, 40, 40, 40))


def test_bus_types_do_not_matter():
    net = edited(mesh(), "bus", slice(None), BUS_TYPE=col.PQ)
    result = least_cost(edited(net, "bus", 13, BUS_TYPE=col.REF))
    assert result.objective == pytest.approx(least_cost(mesh()).objective, rel=1e-7)


def test_very_different_prices_are_not_called_unbounded():
    net = case("case24_ieee_rts")
    result = least_cost(net.with_generators(net.bus_ids, p_max_mw=100, cost_per_mwh=1e8), method="cone")
    assert result.status is not OpfStatus.UNBOUNDED


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case30"])
def test_the_dc_dispatch_is_pypowers(name):
    net = edited(case(name), "branch", slice(None), RATE_A=0.72 * case(name).branch[:, col.RATE_A])
    result, expected = least_cost(net, method="dc"), pypower_opf(net, PF_DC=True)
    assert (result.status, result.loss_mw) == (OpfStatus.OPTIMAL, 0)
    assert result.objective == pytest.approx(expected["f"], rel=1e-7)
    assert result.price_per_mw == pytest.approx(expected["bus"][:, 13], abs=1e-3)
    assert result.p_from_mw == pytest.approx(expected["branch"][:, 13], abs=1e-2)
    assert np.ptp(result.price_per_mw) > 0.1


def test_the_dc_model_has_no_loss_to_minimise():
    with pytest.raises(gl.InputError, match='cannot minimise loss: pass objective="cost"'):
        gl.optimal_power_flow(mesh(), "loss", method="dc")


def solved_again(net, method):
    """The dispatch, which a power flow must find again."""
    result = gl.optimal_power_flow(net, method=method)
    flow = gl.power_flow(result.network, q_limits=True, tolerance=1e-7)
    for name in "vm_pu", "va_deg", "gen_q_mvar", "loading", "loss_mw":
        assert getattr(result, name) == pytest.approx(getattr(flow, name), abs=1e-4, nan_ok=True), name
    return result


@pytest.mark.parametrize("method", ["ac", "auto"])
def test_a_statcoms_limit_goes_with_its_voltage(method):
    result = solved_again(edited(valley(), "gen", 2, QMIN=-5, QMAX=5), method)
    assert result.gen_q_mvar[2] == pytest.approx(5 * result.vm_pu[6], abs=1e-3)
    assert result.vm_pu[6] > 1.05


@pytest.mark.parametrize("method", ["ac", "cone"])
def test_a_converters_reactive_power_goes_with_its_voltage(method):
    net = edited(valley(), "gen", 2, QMIN=-20, QMAX=-20)
    result = solved_again(
        net.replace(reactive_shares=[[0, 0], [0, 0], [-0.5, 2]], gen_roles=[0, 0, 2]), method
    )
    vm = result.vm_pu[6]
    assert result.gen_q_mvar[2] == pytest.approx(-20 * (1 - 0.5 * (vm - 1) + 2 * (vm**2 - 1)))


@pytest.mark.parametrize("method", ["ac", "cone"])
def test_a_file_may_rate_some_branches_by_current(method):
    net = edited(valley(), "branch", 0, RATE_A=50).replace(current_ratings=np.arange(8) < 2)
    result = solved_again(net, method)
    assert np.hypot(result.p_from_mw[0], result.q_from_mvar[0]) > 52
    assert result.loading[0] == pytest.approx(1)


@pytest.mark.parametrize("method", ["ac", "cone"])
def test_a_tie_is_a_closed_switch(method):
    net = edited(valley(), "branch", 3, BR_R=0, BR_X=0.01, BR_B=0)
    result = solved_again(net.replace(tie_reactances=np.full(8, 0.01)), method)
    assert result.va_deg[3] == pytest.approx(result.va_deg[4], abs=1e-6)
