"""A saved case gives our voltages in another program, and comes back whole."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pypower.api import ppoption, runpf
from scipy.io import loadmat

import gridlane as gl
from gridlane.network import columns as col
from support import case

pytestmark = pytest.mark.filterwarnings("ignore::gridlane.InputWarning")

DATA = Path(__file__).parent / "data"


def varied(seed):
    """case14, numbered from 0, with a switch and a random choice of what MATPOWER does not model."""
    draw, net = np.random.default_rng(seed), case("case14")
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    bus[:, col.BUS_I] -= 1
    gen[:, col.GEN_BUS] -= 1
    branch[:, : col.T_BUS + 1] -= 1
    branch[18, [col.BR_R, col.BR_X]] = 0
    fields = {
        "load_shares": draw.random((14, 4)) / 2,
        "branch_shunts": draw.normal(0, 0.01, (20, 4)),
        "regulation": np.array([[0, 1], [0, 1], [0, 1], [11, 1], [6, 1]]),
        "slack_weights": draw.random(5),
        "gen_roles": np.array([0, 0, col.FIXED_INJECTION, 0, 0]),
        "default_q_limits": True,
    }
    return gl.Network(100, bus, gen, branch, **{name: x for name, x in fields.items() if draw.random() < 0.6})


@pytest.mark.parametrize("source", [*range(8), "version33.raw", "devices.raw"])
def test_pypower_finds_our_voltages_and_gridlane_its_own_tables(tmp_path, source):
    net = varied(source) if isinstance(source, int) else gl.load(DATA / source, ignore="all")
    gl.save(net, tmp_path / "c.mat")
    mpc = loadmat(tmp_path / "c.mat", simplify_cells=True)["mpc"]
    assert mpc["bus"][:, col.BUS_I].min() >= 1
    plain = {name: np.atleast_2d(mpc[name]) for name in ("bus", "gen", "branch")}
    plain["bus"][:, col.VM] = 1  # so that the answer is not merely the start
    solved, converged = runpf(plain | {"baseMVA": mpc["baseMVA"]}, ppoption(VERBOSE=0, OUT_ALL=0))
    flow = gl.power_flow(net, taps=False, shunts=False, phase_shifters=False)
    live = np.isfinite(flow.vm_pu)
    assert converged
    assert_allclose(solved["bus"][live, col.VM], flow.vm_pu[live], atol=1e-6)
    assert_allclose(solved["bus"][live, col.VA], flow.va_deg[live], atol=1e-4)
    again = gl.load(tmp_path / "c.mat")
    for table in "bus", "gen", "branch":
        assert_array_equal(getattr(again, table)[:, :10], getattr(net, table)[:, :10])
    assert again.extra_fields.keys() <= {"gen_name", "branch_name"}


def test_edits_of_the_case_carry_over():
    net = case("case14").replace(load_shares=np.full((14, 4), 0.3), branch_shunts=np.full((20, 4), 0.01))
    mpc = net.to_matpower()
    mpc["bus"][:, col.PD] *= 1.1
    mpc["bus"][3, col.BS] += 5
    again = gl.Network.from_matpower(mpc)
    assert_allclose(again.load_p_mw, 1.1 * net.load_p_mw)
    assert_allclose(again.bus[:, col.BS] - net.bus[:, col.BS], 5 * (np.arange(14) == 3), atol=1e-12)


LINE = "mpc.dcline = [4 14 1 10 0 0 0 1.03 1.06 0 50 -99 99 -99 99 1 0.02];\n"


def test_dc_lines_that_the_case_switches_on_run_once(tmp_path):
    gl.save(case("case14"), path := tmp_path / "c.m")
    path.write_text(path.read_text() + LINE + "mpc = toggle_dcline(mpc, 'on');\n")
    for _ in range(2):
        net = gl.load(path)
        flow = gl.power_flow(net)
        assert_allclose(flow.vm_pu[[3, 13]], [1.03, 1.06])
        assert_allclose(flow.gen_p_mw[5:], [-10, 8.8])
        assert net.gen_dc_lines[5:].tolist() == [1, 1]
        gl.save(net, path)


def test_data_that_would_change_the_power_flow_are_refused():
    mpc = case("case14").to_matpower() | {"storage": np.ones((1, 17)), "reserves": {"req": 1.0}}
    with pytest.raises(gl.InputError, match=r'storage data.*ignore="storage"'):
        gl.Network.from_matpower(mpc)
    assert "reserves" in gl.Network.from_matpower(mpc, ignore="storage").extra_fields
    assert "reserves" not in gl.Network.from_matpower(mpc, ignore="all").extra_fields
