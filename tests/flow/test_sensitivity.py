"""`flow.sensitivity` against central differences of the edited network."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.network import columns as col
from networks import edited, random_network, with_devices
from support import case

OUTPUTS = "vm_pu", "va_deg", "p_from_mw", "q_from_mvar", "loading", "loss_mw", "gen_q_mvar"
INPUTS = {
    "load_p_mw": ("bus", col.PD, 1e-3),
    "load_q_mvar": ("bus", col.QD, 1e-3),
    "gen_p_mw": ("gen", col.PG, 1e-3),
    "gen_q_mvar": ("gen", col.QG, 1e-3),
    "gen_vm_pu": ("gen", col.VG, 1e-6),
    "tap_ratio": ("branch", col.TAP, 1e-6),
    "shift_deg": ("branch", col.SHIFT, 1e-4),
}


def assert_central_differences(flow, net, **options):
    for to, (table, column, step) in INPUTS.items():
        values = getattr(net, table)[:, column]
        values = np.where(values == 0, 1, values) if to == "tap_ratio" else values
        pairs = [
            [
                gl.power_flow(edited(net, table, row, column, value + side), tolerance=1e-12, **options)
                for side in (step, -step)
            ]
            for row, value in enumerate(values)
        ]
        for of in OUTPUTS:
            expected = np.array([np.ravel(getattr(a, of) - getattr(b, of)) for a, b in pairs]).T / (2 * step)
            close = {"atol": 1e-6 * max(np.nanmax(abs(expected)), 1), "err_msg": f"{of} by {to}"}
            found = flow.sensitivity(of, to, threads=1)
            assert_allclose(found, expected, **close)
            # Fewer rows than columns take the transposed solve, and fewer columns the plain one.
            assert_allclose(flow.sensitivity(of, to, columns=found.columns[1:2]), expected[:, 1:2], **close)
            if of != "loss_mw":
                assert_allclose(flow.sensitivity(of, to, rows=found.index[1:3]), expected[1:3], **close)


@pytest.mark.filterwarnings("ignore:.*set-point")
@pytest.mark.parametrize("seed", range(16))
def test_every_pair_at_every_setting(seed):
    loads, remote, shared, limits = (bool(seed >> bit & 1) for bit in range(4))
    net = random_network(seed, 9, loads=loads, remote=remote, shared_slack=shared)
    rng, branches = np.random.default_rng(seed), len(net.branch)
    net = net.replace(
        current_ratings=rng.choice([0, 1, 1.1], branches),
        branch_shunts=rng.uniform(0, 0.01, (branches, 4)),
        source_tool="psse" * (seed % 3 == 0),
    )
    assert_central_differences(gl.power_flow(net, q_limits=limits), net, q_limits=limits)


def test_a_unit_at_its_pmax_stays_there():
    net = random_network(3, 9, shared_slack=True)
    net = edited(net, "bus", 0, col.PD, net.load_p_mw[0] + 30)
    net = edited(net, "gen", 2, col.PMAX, net.gen_p_mw[2] + 0.5)
    flow = gl.power_flow(net, p_limits=True)
    assert flow.gen_p_mw[2] == pytest.approx(net.gen[2, col.PMAX])
    assert_central_differences(flow, net, p_limits=True)


def test_units_across_a_bus_tie_act_as_one_plant():
    net = case("case14").with_buses([15], like=2).with_branches([2], [15], x_pu=0)
    net = net.with_generators([15], p_mw=10, q_min_mvar=-20, q_max_mvar=30, vm_pu=1.045)
    flow = gl.power_flow(net)
    up, down = (gl.power_flow(edited(net, "gen", 5, col.VG, 1.045 + step)) for step in (1e-3, -1e-3))
    expected = (up.gen_q_mvar - down.gen_q_mvar) / 2e-3
    assert_allclose(flow.sensitivity("gen_q_mvar", "gen_vm_pu")[5], expected, rtol=1e-4, atol=0.05)


def test_devices_stand_where_they_have_moved_to():
    flow = gl.power_flow(with_devices(random_network(1, 12), 1), taps=True, phase_shifters=True)
    assert len(flow.moves)
    assert_central_differences(flow, flow.locked_network())


def test_labels_dead_buses_and_refusals():
    flow = gl.power_flow(case("case14").without(branches=[13]).without(generators=[4]))
    table = flow.sensitivity("vm_pu", "load_q_mvar", rows=[14, 8], columns=[9, 8])
    assert (table.index.name, table.index.tolist(), table.columns.tolist()) == ("bus", [14, 8], [9, 8])
    assert table.loc[14, 9] < 0 == table.loc[14, 8]
    assert table.loc[8].isna().all()
    with pytest.raises(gl.InputError, match=r"columns: .*99"):
        flow.sensitivity(columns=[99])
    with pytest.raises(gl.InputError, match="did not converge"):
        gl.power_flow(case("case14"), start="flat", max_iterations=0).sensitivity()
