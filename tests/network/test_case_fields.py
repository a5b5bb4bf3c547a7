"""The fields of a MATPOWER case beside its tables: kept in step, saved again, or named in a warning."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

import gridlane as gl
from gridlane.network import columns as col
from gridlane.network.fields import FIELDS
from support import case, pypower_flow, pypower_voltage

NET = case("case14")
NAMED = NET.replace(
    branch_names=[f"Line {row}" for row in range(20)], gen_names=["Łąka", "", "it's", "D", "E"]
)


def with_fields(**fields):
    return gl.Network.from_matpower(NET.to_matpower() | fields)


@pytest.mark.parametrize("name", ["case.m", "case.mat"])
def test_names_are_saved(tmp_path, name):
    gl.save(NAMED, tmp_path / name)
    again = gl.load(tmp_path / name)
    assert (again.branch_names, again.gen_names) == (NAMED.branch_names, NAMED.gen_names)
    gl.save(again.replace(gen_names=list("abcde")).with_generators([4]), tmp_path / name)
    assert gl.load(tmp_path / name).gen_names == (*"abcde", "")


def test_names_follow_their_rows():
    assert NET.gen_names == ("",) * 5 and len(NET.replace(branch=NET.branch[:7]).branch_names) == 7
    assert NAMED.replace(branch=NET.branch[::-1]).branch_names == NAMED.branch_names[::-1]
    assert NAMED.replace(gen=NET.gen[[0, 2, 2]], gencost=None).gen_names == ("Łąka", "it's", "")
    moved = NET.branch.copy()
    moved[4, col.T_BUS] = 9
    assert NAMED.replace(branch=moved).branch_names == NAMED.branch_names
    with pytest.raises(gl.InputError, match="2 gen names for 5 generators"):
        NET.replace(gen_names=["a", "b"])


def test_renumbering_the_buses_moves_no_name():
    bus, gen, branch = NET.bus.copy(), NET.gen.copy(), NET.branch.copy()
    bus[:, 0], gen[:, 0], branch[:, :2] = 15 - bus[:, 0], 15 - gen[:, 0], 15 - branch[:, :2]
    net = NAMED.replace(bus=bus, gen=gen, branch=branch)
    assert (net.bus_names, net.branch_names, net.gen_names) == (
        NET.bus_names,
        NAMED.branch_names,
        NAMED.gen_names,
    )


def test_a_pickle_without_the_newer_fields():
    released = ("bus_names", "load_shares", "regulation", "branch_shunts", "slack_weights")
    state = NET.__getstate__() | {"extra_fields": {"gen_name": tuple((name, "CT") for name in "abcde")}}
    for item in FIELDS:
        if item.name not in released:
            del state[item.name]
    old = gl.Network.__new__(gl.Network)
    old.__setstate__(state)
    again = pickle.loads(pickle.dumps(old))
    assert (again.gen_names, again.branch_names, again.gen_roles) == (tuple("abcde"), ("",) * 20, None)


@pytest.mark.parametrize("name", ["case.m", "case.mat"])
@pytest.mark.parametrize("rows", [2, 10**5])
def test_constraints_are_saved(tmp_path, name, rows):
    matrix = sparse.csr_array(([1.5, -2], ([0, 1], [29, 3])), shape=(rows, 38))
    interfaces = {"map": np.array([[1.0, -3], [1, 4]]), "lims": np.array([[1, -np.inf, 50]])}
    gl.save(with_fields(A=matrix, u=np.array([1, np.inf]), **{"if": interfaces}), tmp_path / name)
    fields = gl.load(tmp_path / name).extra_fields
    assert fields["A"].shape == matrix.shape and (sparse.csr_array(fields["A"]) != matrix).nnz == 0
    assert_array_equal(fields["u"], [[1], [np.inf]])
    for key, table in interfaces.items():
        assert_array_equal(fields["if"][key], table)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("parts", "own"), [(2, 0), (2, 3), (1, 0)], ids=["ac", "own variables", "dc"])
def test_constraints_follow_new_generators(form, parts, own):
    old = 1.0 + np.arange(19 * parts + own)
    widened = with_fields(A=form(old[None])).with_generators([4, 9]).extra_fields["A"]
    after_each_kind = [14 * parts + 5 * (kind + 1) for kind in range(parts)]
    assert type(widened) is type(form(old[None]))
    assert_array_equal(
        sparse.csr_array(widened).toarray()[0], np.insert(old, np.repeat(after_each_kind, 2), 0)
    )


def test_a_constrained_generator_cannot_be_removed():
    net = with_fields(A=np.eye(38)[[30]])
    assert net.replace(gen=NET.gen[[0, 2]], gencost=None).extra_fields["A"].nonzero()[1] == [29]
    with pytest.raises(gl.InputError, match=r"row 0 of mpc\.A uses"):
        net.replace(gen=NET.gen[:2], gencost=None)


def test_a_field_that_cannot_be_read_is_named(tmp_path):
    tables = {key: value for key, value in NET.to_matpower().items() if key != "bus_name"}
    savemat(tmp_path / "case.mat", {"mpc": tables | {"userfcn": np.zeros(2, [("fcn", float)])}})
    with pytest.warns(gl.InputWarning, match="left out.*userfcn"):
        gl.load(tmp_path / "case.mat")


@pytest.mark.parametrize("version", [{"version": 1}, {"version": "1"}, {}])
@pytest.mark.parametrize("prices", [0, 2])
def test_the_flows_of_a_solved_version_1_case_are_no_limits(version, prices):
    branch = np.pad(pypower_flow(NET)["branch"][:, [*range(11), 13, 14, 15, 16]], ((0, 0), (0, prices)))
    mpc = {"baseMVA": 100, "bus": NET.bus, "gen": NET.gen[:, :10], "branch": branch}
    assert (gl.Network.from_matpower(mpc | version).branch[:, col.ANGMIN :] == [-360, 360]).all()


def test_dc_lines_hold_their_voltages_within_their_limits():
    line = [4, 14, 1, 10, 0, 0, 0, 1.03, 1.06, 0, 50, -99, 99, -2, 2, 1, 0.02]
    net = gl.Network.from_matpower(NET.to_matpower() | {"dcline": [line]}, dclines="inject")
    flow = gl.power_flow(net)
    assert_allclose(flow.vm_pu[[3, 13]], [1.03, 1.06])
    assert_allclose(flow.gen_p_mw[5:], [-10, 8.8])
    assert_allclose(flow.voltage, pypower_voltage(net), atol=1e-8)
    bus = gl.power_flow(net, q_limits=True).bus.loc[14]
    assert abs(bus.gen_q_mvar) <= 2 + 1e-6
