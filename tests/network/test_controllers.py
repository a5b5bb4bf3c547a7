"""Controls from files, moving: the eight RAW cases, and pandapower's controllers against its run_control."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gridlane as gl

# The answers are those of pypowsybl 1.17.1, confirmed by trying every combination of steps with SciPy.
CASES = Path(__file__).parents[1] / "io" / "data" / "controls"
SETTINGS = pd.read_csv(CASES / "settings.csv")


@pytest.mark.parametrize("case", [*pd.read_csv(CASES / "cases.csv").itertuples()], ids=lambda case: case.case)
def test_raw_cases_alone_and_in_the_lanes(case):
    net = gl.load(CASES / f"{case.case}.raw")
    options = {name: bool(getattr(case, name)) for name in ("taps", "shunts", "phase_shifters")}
    buses, vm_pu, va_deg = np.loadtxt(CASES / f"{case.case}.csv", delimiter=",", skiprows=1).T
    flow = gl.power_flow(net, **options)
    batch = gl.power_flow_batch(net, load_p_mw=np.outer(np.linspace(0.9, 1, 40), net.load_p_mw), **options)
    for voltage in (flow.voltage, batch.voltage[-1]):
        assert_allclose(abs(voltage[net.bus_rows(buses)]), vm_pu, rtol=0, atol=case.vm_tol)
        assert_allclose(np.angle(voltage[net.bus_rows(buses)], deg=True), va_deg, rtol=0, atol=case.va_tol)
    for _, setting in SETTINGS[SETTINGS.case == case.case].iterrows():
        row = net.bus_rows(setting["index"])[0] if setting.indexed_by == "bus" else setting["index"]
        found = (
            flow.gen_q_mvar[-1]
            if setting.quantity == "statcom_mvar"
            else getattr(flow, setting.quantity)[row]
        )
        assert found == pytest.approx(setting.final, abs=setting.tolerance)


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def substation(pp, tap_side="hv", **changes):
    net = pp.create_empty_network()
    grid, high, middle, low, other = (
        pp.create_bus(net, kv, index=k) for k, kv in zip((9, 4, 7, 2, 5), (110, 110, 20, 10, 20), strict=True)
    )
    pp.create_ext_grid(net, grid, vm_pu=0.98)
    pp.create_line(net, grid, high, 30, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, high, other, "25 MVA 110/20 kV", index=3)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo["tap_side"], net.trafo3w["tap_side"] = "lv" if tap_side != "hv" else "hv", tap_side
    for name, value in changes.items():
        net.trafo[name] = value
    for bus in (middle, low, other):
        pp.create_load(net, bus, 12, 6)
    return net


def assert_as_run_control(pp, source, tolerance=1e-7):
    net = gl.Network.from_pandapower(source)
    flow, locked = gl.power_flow(net, taps=True, shunts=True), gl.power_flow(net)
    pp.runpp(source, run_control=True, numba=False, lightsim2grid=False)
    assert abs(flow.vm_pu - locked.vm_pu).max() > 0.005
    assert_allclose(flow.vm_pu[net.bus_rows(source.bus.index)], source.res_bus.vm_pu, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("element", "tap_side", "band"),
    [
        ("trafo", "hv", (1.2, 1.3)),
        ("trafo", "lv", (0.99, 1.008)),
        ("trafo3w", "hv", (0.99, 1.008)),
        ("trafo3w", "mv", (1.2, 1.3)),
    ],
)
def test_discrete_taps(pp, tap_side, element, band):
    source = substation(pp, tap_side)
    side = "mv" if (element, tap_side) == ("trafo3w", "mv") else "lv"
    pp.control.DiscreteTapControl(source, source[element].index[0], *band, side=side, element=element)
    assert_as_run_control(pp, source)


@pytest.mark.parametrize(("bounded", "vm_pu"), [(True, 1.01), (False, 1.15)])
def test_a_continuous_tap(pp, bounded, vm_pu):
    source = substation(pp)
    pp.control.ContinuousTapControl(source, [3], vm_pu, tol=1e-6, check_tap_bounds=bounded)
    assert_as_run_control(pp, source, 3e-6)


def test_a_shunt_with_losses_that_holds_another_bus(pp):
    source = substation(pp)
    shunt = pp.create_shunt(source, 7, q_mvar=-2, p_mw=0.05, vn_kv=21, step=1, max_step=9)
    pp.control.DiscreteShuntController(source, shunt, 0.965, bus_index=4, tol=0.002)
    assert_as_run_control(pp, source)


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_a_tap_changer_with_a_table(pp, tap_side):
    table = {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0}
    source, steps = substation(pp, tap_side, **table), np.arange(-9, 10)
    source["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.015 * steps, "angle_deg": 0.0}
        | {"vk_percent": 12 + 0.02 * steps**2, "vkr_percent": 0.3}
    )
    pp.control.DiscreteTapControl(source, 3, 0.99, 1.008)
    assert_as_run_control(pp, source, 1e-6)


def test_a_tap_changer_of_another_form_is_refused(pp):
    source = substation(pp, tap_step_degree=30.0)
    pp.control.DiscreteTapControl(source, 3, 0.99, 1.01)
    pp.control.DiscreteTapControl(source, 0, 0.99, 1.01, element="trafo3w")
    pp.control.ConstControl(source, "load", "p_mw", [0])
    with pytest.warns(gl.InputWarning, match=r"\(ConstControl 2\) are not run"):
        with pytest.raises(gl.InputError, match="DiscreteTapControl 0 is not modelled"):
            gl.Network.from_pandapower(source)
        net = gl.Network.from_pandapower(source, ignore="controllers")
    assert np.count_nonzero(net.branch_controls[:, 0]) == 1
