"""`Network.from_pandapower` against pandapower's own power flow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl

pp = pytest.importorskip("pandapower")
examples = pytest.importorskip("pandapower.networks")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_agrees(source):
    net = gl.Network.from_pandapower(source)
    pp.runpp(source, numba=False, tolerance_mva=1e-9, max_iteration=50)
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
