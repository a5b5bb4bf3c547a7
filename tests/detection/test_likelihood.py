"""The sparse likelihoods against dense ones, made from PYPOWER's Jacobian."""

from functools import cache

import numpy as np
import pytest
from pypower.api import dSbus_dV, makeBdc, makeYbus
from scipy.stats import multivariate_normal

import gridlane as gl
from gridlane import _core
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import make_settings
from support import case, pypower_voltage

NOISE_DEG = 0.01
SUBSETS = [list(range(14)), [1, 3, 6, 8, 11, 12]]  # the second has no PMU at the slack
SPREAD_MW = np.linspace(1, 4, 14)


@cache
def network():
    branch = case("case14").branch.copy()
    branch[8, 9] = 3.0  # a phase shifter makes the Jacobian's pattern of values unsymmetric
    return case("case14").replace(branch=branch)


def model_of(net, rows, kind="ac"):
    return AngleModel(net, make_settings(net, net.bus_ids[rows], SPREAD_MW, NOISE_DEG, model=kind))


def sensitivity(net, kind):
    """Angles by active injections."""
    bus, branch = net.bus.copy(), net.branch.copy()
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    free, loads = np.flatnonzero(bus[:, 1] != 3), np.flatnonzero(bus[:, 1] == 1)
    if kind == "dc":
        jacobian = makeBdc(net.base_mva, bus, branch)[0].toarray()[np.ix_(free, free)]
    else:
        by_vm, by_va = (
            d.toarray() for d in dSbus_dV(makeYbus(net.base_mva, bus, branch)[0], pypower_voltage(net))
        )
        columns = np.hstack([by_va[:, free], by_vm[:, loads]])
        jacobian = np.vstack([columns.real[free], columns.imag[loads]])
    out = np.zeros((len(bus), len(bus)))
    out[np.ix_(free, free)] = np.linalg.inv(jacobian)[: len(free), : len(free)]
    return out


def dense_log_density(net, rows, kind, residuals):
    """Of the differences from the first channel, times the uniform density of that channel."""
    spread = sensitivity(net, kind)[rows] * SPREAD_MW / net.base_mva
    covariance = spread @ spread.T + np.radians(NOISE_DEG) ** 2 * np.eye(len(rows))
    difference = np.eye(len(rows))[1:] - np.eye(len(rows))[0]
    law = multivariate_normal(cov=difference @ covariance @ difference.T)
    return law.logpdf(residuals @ difference.T) - np.log(2 * np.pi)


def residuals_for(rows):
    return np.random.default_rng(0).normal(0, 0.003, (4, len(rows)))


def log_density(model, residuals):
    seen = model.estimator.whiten(residuals)
    return seen.log_normalizers - (seen.residuals * seen.whitened).sum(1) / 2


@pytest.mark.parametrize("kind", ["ac", "dc"])
@pytest.mark.parametrize("rows", SUBSETS)
def test_density_equals_the_dense_one_at_any_rotation(rows, kind):
    residuals = residuals_for(rows)
    turned = np.angle(np.exp(1j * (residuals + np.array([[0], [1], [np.pi], [-3]]))))
    expected = dense_log_density(network(), rows, kind, residuals)
    assert log_density(model_of(network(), rows, kind), turned) == pytest.approx(expected, abs=1e-5)


def test_missing_channels_are_marginalised():
    residuals = residuals_for(SUBSETS[0])
    gappy = np.full_like(residuals, np.nan)
    gappy[:, SUBSETS[1]] = residuals[:, SUBSETS[1]]
    expected = dense_log_density(network(), SUBSETS[1], "ac", residuals[:, SUBSETS[1]])
    assert log_density(model_of(network(), SUBSETS[0]), gappy) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("rows", SUBSETS)
def test_low_rank_ratios_equal_dense_ones_of_the_opened_network(rows):
    """In the DC model the rank-one update is exact, for the jump and for the covariance."""
    net, residuals = case("case14"), residuals_for(rows)
    model = model_of(net, rows, "dc")
    evidence = model.estimator.line_evidence(residuals)
    covariance, jump, energy = evidence.covariance.T, evidence.jump.T, evidence.energy.T
    intact = dense_log_density(net, rows, "dc", residuals)
    injections = (np.bincount(net.gen_bus_rows, net.gen_p_mw, 14) - net.load_p_mw) / net.base_mva
    for line in np.flatnonzero(~model.grid.bridges()):
        opened = net.without(branches=[line])
        shift = ((sensitivity(opened, "dc") - sensitivity(net, "dc")) @ injections)[rows]
        for share in (0, 0.5, 1):
            expected = dense_log_density(opened, rows, "dc", residuals - share * shift) - intact
            found = covariance[line] + share * jump[line] - share**2 * energy[line] / 2
            assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_sensitivity_honours_voltage_dependent_loads_and_branch_shunts():
    net = network().replace(load_shares=np.full((14, 4), 0.4), branch_shunts=np.full((20, 4), 0.01))
    step = np.zeros((14, 2))
    step[7, 0] = 1e-4
    gen = net.gen.copy()
    gen[4, 1] += 1e-4 * net.base_mva
    moved = [gl.power_flow(each, tolerance=1e-12).va_deg for each in (net, net.replace(gen=gen))]
    assert model_of(net, SUBSETS[0]).grid.response(step) == pytest.approx(
        np.radians(moved[1] - moved[0]), rel=1e-3
    )


def test_a_unit_at_its_reactive_limit_holds_no_voltage():
    gen = case("case14").gen.copy()
    gen[:, 3:5], gen[2, 3] = (999, -999), 5
    net = case("case14").replace(gen=gen, default_q_limits=True)
    step, bus = np.zeros((14, 2)), net.bus.copy()
    step[2, 0], bus[2, 2] = 1e-4, bus[2, 2] - 1e-4 * net.base_mva
    moved = [gl.power_flow(each, tolerance=1e-12) for each in (net, net.replace(bus=bus))]
    assert moved[0].gen_q_limit[2]
    expected = np.radians(moved[1].va_deg - moved[0].va_deg)
    assert model_of(net, SUBSETS[0]).grid.response(step) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["case118", "case300"])
def test_bridges_are_the_lines_that_split_the_graph(name):
    from scipy.sparse import coo_matrix, csgraph

    net = case(name)
    model = AngleModel(net, make_settings(net, None, 3.0, NOISE_DEG))

    def splits(line):
        ends = np.delete(model.ends, line, axis=0)
        graph = coo_matrix((np.ones(len(ends)), tuple(ends.T)), (len(net.bus),) * 2)
        return csgraph.connected_components(graph, directed=False)[0] > 1

    assert model.grid.bridges().tolist() == [splits(line) for line in range(len(model.ends))]


def test_pair_scores_equal_dense_least_squares():
    net, rows = case("case14"), SUBSETS[0]
    model, shift = model_of(net, rows, "dc"), residuals_for(rows)[:1]
    found = model.estimator.find_pairs(shift[0], "scan", 5, 0)
    assert found.evaluations == 19 * 18 // 2
    for pair in found.best:
        signatures = (sensitivity(net, "dc")[:, model.ends[[pair.first, pair.second]]] @ [1, -1]).T
        whitened = model.estimator.whiten(signatures).whitened
        pull = whitened @ shift[0]
        assert pair.score == pytest.approx(
            pull @ np.linalg.solve(whitened @ signatures.T, pull) / 2, rel=1e-4
        )


def test_the_core_refuses_arrays_that_do_not_fit():
    model = model_of(network(), SUBSETS[1])
    with pytest.raises(gl.InputError, match="wrong shape"):
        model.estimator.whiten(np.zeros((2, 5)))
    with pytest.raises(gl.InputError, match="does not exist"):
        _core.detection.Estimator(model.grid, np.array([0, 14]), np.ones(2))
