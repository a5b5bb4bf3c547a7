"""Load that no source reaches is in every summary."""

import pytest

import gridlane as gl
from gridlane.network import columns as col
from networks import edited
from support import case

# Buses 17 and 18 are cut off, with 60 kW of load beside a larger negative load.
NET = edited(case("case33bw").without(branches=[15]), "bus", 17, col.PD, -0.1)


@pytest.mark.parametrize(
    "study",
    [
        gl.power_flow,
        gl.dc_power_flow,
        gl.continuation,
        lambda net: gl.outage_margins(net, branches=[30]),
        lambda net: gl.hosting_capacity(net, [5]),
        lambda net: gl.voltage_bounds(net, p_mw={5: 0.1}),
        lambda net: gl.place_generation(net, unit_mw=0.5),
    ],
)
def test_a_study_names_it(study):
    result = study(NET)
    assert result.summary()["unserved_load_mw"] == pytest.approx(0.06)
    assert "0.06 MW" in str(result)


def test_a_batch_names_it_for_each_row():
    batch = gl.power_flow_batch(NET, load_p_mw=[NET.load_p_mw, 2 * NET.load_p_mw], keep="summary")
    assert batch.lost_load_mw == pytest.approx([0.06, 0.12])
    assert "0.12 MW without supply, in row 1" in str(batch)
