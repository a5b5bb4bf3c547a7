"""A batch's gradient against central differences of the batch itself."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from networks import edited, random_network, with_devices
from rows import edited_row, random_rows, with_spares
from support import case

FIELDS = "vm_pu", "va_deg", "p_from_mw", "loss_mw"
STEPS = {"load_p_mw": 1e-3, "load_q_mvar": 1e-3, "gen_p_mw": 1e-3, "gen_q_mvar": 1e-3, "gen_vm_pu": 1e-6}


def assert_gradient(net, rows, fields=FIELDS, least_smooth=0.97, **options):
    """For every input of every row. Where a step crosses a limit the two one-sided differences disagree."""
    options["tolerance"] = 1e-11
    batch, rng = gl.power_flow_batch(net, **rows, **options), np.random.default_rng(0)
    scales = {"vm_pu": 100, "va_deg": 1, "p_from_mw": 0.1, "loss_mw": 1}
    weights = {name: scales[name] * rng.normal(size=getattr(batch, name).shape) for name in fields}
    gradient, solved = batch.gradient(**weights), batch.converged
    assert solved.mean() > 0.5

    def sums(result, repeats=1):
        terms = (getattr(result, name) * np.repeat(w, repeats, axis=0) for name, w in weights.items())
        total = sum(np.nansum(term.reshape(len(term), -1), axis=1) for term in terms)
        return np.where(result.converged, total, np.nan).reshape(-1, repeats)

    for name, step in STEPS.items():
        found, width = getattr(gradient, name), rows[name].shape[1]
        assert np.isnan(found[~solved]).all()
        repeated = {key: np.repeat(values, width, axis=0) for key, values in rows.items()}
        slopes = []
        for signed in (step, -step):
            moved = repeated | {name: repeated[name] + signed * np.tile(np.eye(width), (len(batch), 1))}
            slopes.append((sums(gl.power_flow_batch(net, **moved, **options), width) - sums(batch)) / signed)
        scale = max(np.nanmax(abs(slopes[0])), 1)
        smooth = abs(slopes[0] - slopes[1]) < 1e-3 * scale
        assert smooth[solved].mean() >= least_smooth
        assert found[smooth] == pytest.approx(np.mean(slopes, axis=0)[smooth], abs=1e-5 * scale), name
    return batch


@pytest.mark.parametrize(
    ("remote", "slack", "q_limits"),
    list(product([False, True], ["single", "shared", "limited"], [False, True])),
)
def test_every_mix_of_settings(remote, slack, q_limits):
    for seed in range(2):
        net = random_network(seed, 14, loads=seed == 1, remote=remote, shared_slack=slack != "single")
        room = np.random.default_rng(seed).uniform([1, 0.5], [1.3, 1], (len(net.gen), 2))
        net = with_spares(edited(net, "gen", slice(None), [8, 9], room * net.gen_p_mw[:, None]), seed)
        assert_gradient(net, random_rows(net, 7, seed), q_limits=q_limits, p_limits=slack == "limited")


@pytest.mark.parametrize("field", FIELDS)
def test_each_field_alone_on_a_fixed_topology(field):
    net = random_network(3, 12, shared_slack=True)
    rows = {name: values for name, values in random_rows(net, 5, 3).items() if name in STEPS}
    assert_gradient(net, rows, [field])


def test_stepped_devices_stand_still_and_a_continuous_shunt_regulates():
    net = with_devices(random_network(2, 16), 2)
    net = edited(net, "branch_controls", net.branch_controls[:, 6] == 0, 6, 33)
    net = edited(
        net, "switched_shunts", slice(None), 4, net.switched_shunts[:, 2] == net.switched_shunts[:, 3]
    )
    batch = assert_gradient(net, random_rows(net, 5, 2), taps=True, shunts=True, phase_shifters=True)
    assert len(batch.moves) > 5


def test_each_island_shares_its_own_slack():
    one, other = random_network(1, 8), random_network(2, 8)
    bus, gen, branch = other.bus.copy(), other.gen.copy(), other.branch.copy()
    bus[:, 0], gen[:, 0], branch[:, :2] = bus[:, 0] + 100, gen[:, 0] + 100, branch[:, :2] + 100
    tables = (np.vstack(pair) for pair in ((one.bus, bus), (one.gen, gen), (one.branch, branch)))
    net = gl.Network(100, *tables).with_distributed_slack()
    assert_gradient(net, random_rows(net, 5, 1))


def test_a_row_agrees_with_the_sensitivities_of_its_own_power_flow():
    net = random_network(7, 30, loads=True, remote=True, shared_slack=True)
    rows = {name: values for name, values in random_rows(net, 3, 7).items() if name in STEPS}
    weights = np.random.default_rng(7).normal(size=len(net.branch))
    gradient = gl.power_flow_batch(net, **rows, q_limits=True).gradient(p_from_mw=weights)
    flow = gl.power_flow(edited_row(net, rows, 2), q_limits=True)
    for name in STEPS:
        expected = weights @ flow.sensitivity(of="p_from_mw", to=name).to_numpy()
        assert getattr(gradient, name)[2] == pytest.approx(expected, rel=1e-5, abs=1e-6), name


def test_a_bus_tie_changes_no_derivative():
    gradients = []
    for reactance in (0, 1e-6):
        net = edited(case("case14"), "branch", 6, [2, 3, 4], [0, reactance, 0])
        batch = gl.power_flow_batch(net, load_p_mw=np.outer([0.9, 1, 1.1], net.load_p_mw))
        gradients.append(batch.gradient(vm_pu=100, loss_mw=1, p_from_mw=np.arange(20) / 20))
    for name in STEPS:
        assert getattr(gradients[0], name) == pytest.approx(getattr(gradients[1], name), rel=1e-3, abs=1e-4)


def test_an_unsolved_row_is_nan_and_spoils_no_other():
    net = case("case14")
    loads = np.outer([1, 40, np.nan, 1, 1], net.load_p_mw)
    gradient = gl.power_flow_batch(net, load_p_mw=loads).gradient(loss_mw=[1, 1, 1, 2, np.nan])
    assert np.isnan(gradient.load_p_mw[1:3]).all()
    assert np.isnan(gradient.load_p_mw[4, 1:]).all()
    assert gradient.load_p_mw[3] == pytest.approx(2 * gradient.load_p_mw[0])
    assert gradient.load_p_mw[0, 13] == pytest.approx(0.1376, abs=1e-3)


def test_weights_go_by_label_and_count_for_nothing_at_dead_buses():
    net = case("case14")
    closed = np.ones((3, 20), bool)
    closed[1, 13] = False
    batch = gl.power_flow_batch(net, branch_in_service=closed)
    assert np.isnan(batch.vm_pu[1, 7])
    assert np.isfinite(batch.gradient(vm_pu=2 * (batch.vm_pu - 1)).load_q_mvar).all()
    labelled = batch.gradient(vm_pu=pd.Series({14: 1.0}))
    assert np.array_equal(labelled.gen_vm_pu, batch.gradient(vm_pu=np.eye(14)[13]).gen_vm_pu)


def test_what_cannot_be_differentiated_is_refused():
    net = case("case14")
    loads = np.outer([0.9, 1, 1.1], net.load_q_mvar)
    batch = gl.power_flow_batch(net, load_q_mvar=loads, q_limits=True)
    with pytest.raises(gl.InputError, match="at least one of"):
        batch.gradient()
    with pytest.raises(gl.InputError, match=r"vm_pu must have shape \(3, 14\)"):
        batch.gradient(vm_pu=np.ones((2, 14)))
    with pytest.raises(gl.InputError, match="only its summary"):
        gl.power_flow_batch(net, load_q_mvar=loads, keep="summary").gradient(loss_mw=1)
    loads[[0, 1]] = loads[[1, 0]]
    with pytest.raises(gl.InputError, match="load_q_mvar has been changed"):
        batch.gradient(loss_mw=1)
