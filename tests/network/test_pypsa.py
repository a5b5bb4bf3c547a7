"""PyPSA's networks, against its own power flow and prices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def grid():
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", ["north", "east", "south"], v_nom=220, v_mag_pu_set=[1.02, 1.01, 1])
    n.add("Bus", ["town", "island", "shore"], v_nom=110)
    n.add("Line", "NE", bus0="north", bus1="east", r=2, x=20, b=1e-4, g=1e-6, s_nom=100, s_max_pu=0.7)
    n.add("Line", "ES", bus0="east", bus1="south", type="490-AL1/64-ST1A 220.0", length=60, s_nom=300)
    n.add("Line", ["NS", "old"], bus0="north", bus1="south", r=3, x=30, s_nom=110, active=[True, False])
    n.add("Line", "IS", bus0="island", bus1="shore", r=1, x=5, s_nom=100)
    windings = {"bus0": "south", "bus1": "town", "r": 0.004, "x": 0.12, "s_nom": 200}
    n.add("Transformer", "T1", tap_ratio=1.03, tap_side=1, model="pi", b=-0.01, g=0.002, **windings)
    n.add("Transformer", "T2", tap_ratio=0.98, **windings)
    n.add("Generator", "wind", bus="east", control="PV", p_nom=150, marginal_cost=1, p_max_pu=[0.2, 1, 0.6])
    n.add("Generator", "coal", bus="north", control="Slack", p_nom=400, marginal_cost=20)
    n.add("Generator", ["gas", "diesel"], bus=["town", "island"], p_nom=[200, 50], marginal_cost=[60, 90])
    n.add("Load", "city", bus="town", p_set=[150, 260, 200], q_set=[30, 60, 40])
    n.add("Load", "harbour", bus="shore", p_set=30, q_set=5)
    n.add("ShuntImpedance", "bank", bus="town", b=1e-3, g=1e-5)
    n.add("Link", "cable", bus0="south", bus1="shore", p_nom=40, efficiency=0.96, marginal_cost=2)
    return n


def test_each_snapshot_equals_pf():
    n = grid()
    n.generators_t.p_set["wind"], n.links_t.p_set["cable"] = [30.0, 100, 60], [10.0, 20, 25]
    n.generators.p_set = 0.0
    n.generators.loc["gas", ["p_set", "q_set"]] = 20, 8
    n.transformers.loc["T2", ["phase_shift", "b", "g"]] = 2, -0.02, 0.003
    n.add("StorageUnit", "battery", bus="east", p_nom=20, p_set=[-5, 10, 0])
    before = n.lines.copy(), n.generators.copy()
    nets = [gl.Network.from_pypsa(n, snapshot) for snapshot in range(3)]
    assert n.lines.equals(before[0]) and n.generators.equals(before[1])
    n.pf(x_tol=1e-10)
    for k, flow in enumerate(map(gl.power_flow, nets)):
        assert flow.network.bus_names == tuple(n.buses.index)
        expected = (n.buses_t.v_mag_pu * np.exp(1j * n.buses_t.v_ang))[n.buses.index].iloc[k]
        assert_allclose(flow.voltage, expected, atol=1e-8)
        assert_allclose(flow.gen_p_mw[:4], n.generators_t.p[n.generators.index].iloc[k], atol=1e-5)


def test_dc_prices_equal_those_of_optimize():
    n = grid()
    n.remove("Line", "old")  # optimize finds no dispatch with a line that is not active
    n.optimize(log_to_console=False)
    assert np.ptp(n.buses_t.marginal_price.iloc[1]) > 10
    for k in range(3):
        net = gl.Network.from_pypsa(n, k)
        net = net.replace(bus=net.bus * (np.arange(13) != 4))  # optimize leaves out the shunts' MW
        dispatch = gl.optimal_power_flow(net, "cost", method="dc")
        assert_allclose(dispatch.price_per_mw, n.buses_t.marginal_price[n.buses.index].iloc[k], atol=1e-4)


def test_a_part_without_a_generator_is_held_by_its_first_bus():
    n = grid()
    n.remove("Generator", "diesel")
    n.links.p_set = 31.0
    flow = gl.power_flow(gl.Network.from_pypsa(n))
    assert (flow.vm_pu[4], flow.gen_p_mw[-1]) == pytest.approx((1, 30 - 0.96 * 31), abs=0.01)


def test_what_couples_snapshots_is_refused_by_a_dispatch():
    n = grid()
    n.add("StorageUnit", "battery", bus="east", p_nom=20)
    with pytest.raises(gl.InputError, match=r'storage \(battery\).*ignore="storage"'):
        gl.optimal_power_flow(gl.Network.from_pypsa(n), "cost", method="dc")
    assert gl.optimal_power_flow(gl.Network.from_pypsa(n, ignore="storage"), "cost", method="dc").converged


def test_what_is_not_modelled_is_refused():
    n = grid()
    with pytest.raises(gl.InputError, match="position from 0 to 2"):
        gl.Network.from_pypsa(n, 3)
    n.add("Link", "chp", bus0="north", bus1="east", bus2="town", p_nom=10)
    with pytest.raises(gl.InputError, match=r'more than two buses \(chp\).*ignore="links"'):
        gl.Network.from_pypsa(n)
