"""A feeder's hosting capacity and voltage bounds, checked by OpenDSS."""

from itertools import product

import numpy as np
import pytest

import gridlane as gl
from feeders import STILL, WITHOUT_CURVE, OpenDSS, loaded, public_script, scaled, variant

SOLVED = WITHOUT_CURVE, "solve"


def nodes_of(feeder, place):
    return [name for name in feeder.node_names if place in (name, name.rpartition(".")[0])]


def check_capacities(script, places, controls=False, **limits):
    feeder = gl.load_feeder(script)
    room = gl.hosting_capacity(feeder, places, taps=controls, shunts=controls, **limits)
    for place, p_mw, limit in zip(places, room.p_mw, room.limit, strict=True):
        for share, expected in (0.995, set()), (1.005, {limit}):
            peer = OpenDSS(script, controls)
            peer.add_generators(nodes_of(feeder, place))(share * p_mw)
            vm = abs(peer.solve().voltage)
            broken = {
                "high voltage": vm.max() > limits.get("vm_max_pu", 1.05),
                "low voltage": vm.min() < limits.get("vm_min_pu", 0.95),
                "rating": peer.loading(feeder.branch_names).max() > limits.get("max_loading", 1),
            }
            assert {kind for kind, is_broken in broken.items() if is_broken} == expected, place
    return room


@pytest.mark.parametrize("controls", [False, True])
def test_capacity_is_where_opendss_finds_the_first_limit(controls, tmp_path):
    places = ["sub", "town", "town.1", "ridge.3", "farm", "creek", "house", "house.2"]
    room = check_capacities(variant(tmp_path, *SOLVED), places, controls)
    assert {"high voltage", "rating"} <= set(room.limit)


def test_capacity_on_a_public_feeder():
    check_capacities(
        public_script("ieee13"),
        ["675", "652.1", "634", "646.3"],
        vm_min_pu=0.95,
        vm_max_pu=1.07,
        max_loading=2,
    )


def test_collapse_is_at_the_nose_of_two_buses(tmp_path):
    """Behind Z = R + jX, a source of V takes at most V^2 / (2 (|Z| - R)) at unity power factor."""
    (tmp_path / "two.dss").write_text(
        "new Circuit.two basekV=10 R1=1 X1=2 R0=1 X0=2\nnew Load.l bus1=sourcebus kV=10 kW=1e-6"
    )
    room = gl.hosting_capacity(loaded(tmp_path / "two.dss"), ["sourcebus"], vm_min_pu=0, vm_max_pu=5)
    assert room.limit[0] == "collapse"
    assert 0.999 < room.p_mw[0] / (10**2 / (2 * (abs(1 + 2j) - 1))) <= 1


def test_collapse_on_a_floating_delta_is_where_opendss_ends():
    script = public_script("ieee342")
    room = gl.hosting_capacity(loaded(script), ["p69"], vm_max_pu=1.06, max_loading=6, **STILL)
    assert room.limit[0] == "collapse"
    peer = OpenDSS(script, controls=False)
    peer.run("set tolerance=1e-7")
    peer.add_generators(nodes_of(loaded(script), "p69"))(1e-6 * room.p_mw[0])
    peer.solve()
    solution = peer.circuit.Solution
    for share in 0.995, 1.005:
        solution.GenMult = (
            1e6 * share
        )  # with the generators' admittance in its matrix, OpenDSS diverges sooner
        solution.Solve()
        assert solution.Converged == (share < 1)


def test_voltage_that_rises_and_falls_again_limits_at_its_first_crossing(tmp_path):
    feeder = gl.load_feeder(
        variant(tmp_path, *SOLVED, "new Generator.probe bus1=town kW=1 pf=1 vminpu=0.1 vmaxpu=10")
    )
    powers = np.linspace(0, 40, 401)
    highest = gl.power_flow_batch(
        feeder, gen_p_mw=np.column_stack([powers, 0 * powers + 0.8]), **STILL
    ).max_vm_pu
    peak = np.nanmax(highest)
    assert highest[-1] < peak - 1e-3
    room = gl.hosting_capacity(
        feeder, ["town"], vm_min_pu=0, vm_max_pu=peak - 1e-3, max_loading=np.inf, **STILL
    )
    assert room.p_mw[0] == pytest.approx(powers[(highest > peak - 1e-3).argmax()], abs=0.12)


def test_worst_scenario_counts_and_absorbing_makes_room():
    feeder = loaded()
    rows = scaled(feeder, np.array([[0.9], [0.3]]))
    both = gl.hosting_capacity(feeder, ["farm", "house"], **rows)
    each = [
        gl.hosting_capacity(feeder, ["farm", "house"], **{k: x[row] for k, x in rows.items()}).p_mw
        for row in (0, 1)
    ]
    np.testing.assert_allclose(both.p_mw, np.min(each, axis=0))
    assert both.scenario.tolist() == np.argmin(each, axis=0).tolist()
    light = {name: x[1] for name, x in rows.items()} | STILL
    unity, absorbing = (
        gl.hosting_capacity(feeder, "farm", power_factor=pf, **light).p_mw[0] for pf in (1, -0.95)
    )
    assert absorbing > 1.2 * unity


def test_broken_limit_leaves_no_room_unless_allowed():
    feeder = loaded()
    blocked = gl.hosting_capacity(feeder, ["farm"], vm_min_pu=0.99)
    assert (blocked.p_mw[0], blocked.limit[0]) == (0, "low voltage")
    assert "allow_existing" in str(blocked)
    assert gl.hosting_capacity(feeder, ["farm"], vm_min_pu=0.99, allow_existing=True, **STILL).p_mw[0] > 0.1


def test_dead_and_unknown_places(tmp_path):
    feeder = gl.load_feeder(variant(tmp_path, "open Line.pole 1"))
    room = gl.hosting_capacity(feeder, ["HOUSE", "Creek.2"])
    assert (np.isnan(room.p_mw).tolist(), room.limit[0]) == ([True, False], "not solved")
    assert "house" not in gl.hosting_capacity(feeder).buses
    with pytest.raises(gl.InputError, match=r"no bus or node 'creek\.1', 'nowhere'"):
        gl.hosting_capacity(feeder, ["creek.1", "nowhere"])


def test_bounds_reach_every_corner_that_opendss_solves(tmp_path):
    script, widths = variant(tmp_path, *SOLVED), {"farm": 0.3, "creek.2": 0.1, "town.1": 0.2}
    feeder, peer = gl.load_feeder(script), OpenDSS(script, controls=False)
    setters = [peer.add_generators(nodes_of(feeder, place)) for place in widths]

    def magnitudes(shares):
        for set_mw, share, width in zip(setters, shares, widths.values(), strict=True):
            set_mw(share * width)
        return abs(peer.solve().voltage)

    bounds = gl.voltage_bounds(feeder, p_mw=widths, **STILL)
    corners = np.array([magnitudes(corner) for corner in product((-1, 1), repeat=3)])
    np.testing.assert_allclose(
        [bounds.vm_min_pu, bounds.vm_max_pu], [corners.min(axis=0), corners.max(axis=0)], atol=1e-6
    )
    slopes = [(magnitudes(0.01 * unit) - magnitudes(-0.01 * unit)) / 0.02 for unit in np.eye(3)]
    np.testing.assert_allclose(
        bounds.linear_max_pu - bounds.forecast.vm_pu, np.abs(slopes).sum(axis=0), atol=1e-6
    )
    assert not bounds.proved
    assert bounds.within_limits == (corners.min() > 0.95 and corners.max() < 1.05)
    assert not gl.voltage_bounds(feeder, p_mw=widths, vm_min_pu=corners.min() + 1e-4, **STILL).within_limits


def test_bounds_of_a_load_s_own_error():
    feeder = loaded()
    bounds = gl.voltage_bounds(feeder, q_mvar={"load.mill": 0.2}, **STILL)
    errors = np.outer([-0.2, 0.2], np.array(feeder.load_names) == "mill")
    vm = gl.power_flow_batch(feeder, load_q_mvar=feeder.load_q_mvar + errors, **STILL).vm_pu
    np.testing.assert_allclose(
        [bounds.vm_min_pu, bounds.vm_max_pu], [vm.min(axis=0), vm.max(axis=0)], atol=1e-7
    )


def test_corner_without_a_solution_is_not_within_limits():
    bounds = gl.voltage_bounds(loaded(), p_mw={"town": 30}, vm_min_pu=0, vm_max_pu=5, **STILL)
    assert bounds.unsolved
    assert not bounds.within_limits
