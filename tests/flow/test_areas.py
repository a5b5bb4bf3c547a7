"""The balance of each area."""

import numpy as np
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.network import columns as col
from support import case, pypower_flow


def test_each_area_balances_and_exports_what_its_ties_carry():
    net = case("case24_ieee_rts").replace(area_schedules=[[2, -150]], area_names=["East"])
    areas, branch = gl.power_flow(net).areas, pypower_flow(net)["branch"]
    start, end = net.areas[net.from_bus_rows], net.areas[net.to_bus_rows]
    exports = [branch[:, 13] @ ((start == area) * 1.0 - (end == area)) for area in (1, 2, 3, 4)]
    assert_allclose(areas.export_mw, exports, atol=1e-5)
    assert_allclose(areas.generation_mw - areas.load_mw - areas.loss_mw, exports, atol=1e-5)
    assert_allclose(areas.load_mw, np.bincount(net.bus[:, col.BUS_AREA].astype(int), net.load_p_mw)[1:])
    assert_allclose(areas.scheduled_mw, [np.nan, -150, np.nan, np.nan])
    assert areas.name.tolist() == ["", "East", "", ""]
