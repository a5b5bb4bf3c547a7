"""The shortcuts of the fit to a swinging grid, each against its slow twin."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import gridlane as gl
from gridlane import _core
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import make_settings
from gridlane.detection.swing.equations import Equations, Response, State
from gridlane.detection.swing.region import BaseCase, Region
from gridlane.detection.swing.state_fit import StateFit, StepLikelihood
from support import case, pypower_voltage

BUSES = [2, 4, 4, 7, 9, 12, 13]
RANDOM = np.random.default_rng(0)
SHIFT, CHANGE = RANDOM.normal(0, 0.01, (14, 2)), RANDOM.normal(0, 0.01, (7, 2))
NOISE, VARIANCE = RANDOM.uniform(1, 4, (7, 2)) * 1e-6, RANDOM.uniform(1, 4, (14, 2)) * 1e-3
CHANGE[3, 1] = np.nan
CLOSED = np.arange(20) != 5


@cache
def region():
    branch = case("case14").branch.copy()
    branch[8, 9] = 3.0
    net = case("case14").replace(branch=branch)
    return Region(BaseCase(AngleModel(net, make_settings(net, BUSES, 3.0, 0.01))), np.arange(14))


def equations(closed=CLOSED, shift=SHIFT, response=Response.INSTANT):
    return Equations(
        region(), closed, State(region().voltage, *region().split(region().injection)), shift, response
    )


def jacobian(system):
    dense = np.zeros((14, 2, 14, 2))
    dense[range(14), :, range(14)] = system.bus_blocks[:, 2:, :2]
    for (start, end), block in zip(region().ends, system.branch_blocks, strict=True):
        dense[start, :, end] += block[2:, :2]
        dense[end, :, start] += block[:2, 2:].T
    return dense.reshape(28, 28)


def dense_log_density(system, injected=0, added=0, change=CHANGE):
    """With `injected` more power, of covariance `added`. The rotation has a variance of 1."""
    read, rows = np.isfinite(change).ravel(), region().pmu_buses
    response = np.linalg.inv(jacobian(system)).reshape(14, 2, 28)[rows].reshape(14, 28)
    turn = np.tile([1.0, 0], 7)
    covariance = (
        response @ (np.diag(VARIANCE.ravel()) + added) @ response.T
        + np.diag(NOISE.ravel())
        + np.outer(turn, turn)
    )
    residual = (change - system.shift[rows]).ravel() - response @ (system.mismatch.ravel() + injected)
    return multivariate_normal(cov=covariance[np.ix_(read, read)]).logpdf(residual[read])


@cache
def fit():
    return StateFit(equations(), CHANGE[None], NOISE, VARIANCE)


def test_the_equations_hold_at_pypowers_solution_of_an_outage():
    net = region().case.net
    ratio = np.log(pypower_voltage(net.without(branches=[5])) / region().voltage)
    mismatch = equations(
        shift=np.column_stack([ratio.imag, ratio.real]), response=Response.POWER_FLOW
    ).mismatch
    assert mismatch[1:, 0] == pytest.approx(0, abs=2e-5)
    assert mismatch[~region().has_machine, 1] == pytest.approx(0, abs=2e-5)
    assert abs(equations(shift=0 * SHIFT, response=Response.POWER_FLOW).mismatch).max() > 0.1


def test_the_jacobian_equals_finite_differences():
    """Each balance is in the form of a current, hence the division."""
    step, here = RANDOM.normal(0, 1e-7, (14, 2)), equations()
    there = equations(shift=SHIFT + step).mismatch @ [1, 1j] / np.exp(step @ [1j, 1])
    found = (jacobian(here) @ step.ravel()).reshape(14, 2) @ [1, 1j]
    assert found == pytest.approx(here.mismatch @ [1, 1j] - there, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("response", Response)
def test_likelihoods_differ_as_the_dense_ones_do(response):
    other = equations(shift=0.5 * SHIFT, response=response)
    found = StateFit(other, CHANGE[None], NOISE, VARIANCE).log_likelihood - fit().log_likelihood
    assert found == pytest.approx(
        dense_log_density(other) - dense_log_density(equations()), rel=1e-5, abs=1e-4
    )


def test_low_rank_switchings_equal_dense_ones():
    doubts = np.tile(np.diag([1e-3, 2e-3, 3e-3, 4e-3]) + 5e-4, (20, 1, 1))
    expected = []
    for line, ends in enumerate(region().ends):
        added, places = np.zeros((28, 28)), (2 * ends[:, None] + [0, 1]).ravel()
        added[np.ix_(places, places)] = doubts[line]
        expected.append(dense_log_density(equations(CLOSED ^ (np.arange(20) == line)), added=added))
    assert fit().switchings(doubts) == pytest.approx(
        np.subtract(expected, dense_log_density(equations())), abs=1e-4
    )


def test_steps_at_a_bus_and_across_a_branch_equal_dense_ones():
    mean, covariance = np.array([0.2, -0.1]), np.array([[0.04, 0.01], [0.01, 0.02]])
    start, end = region().ends[6]
    for step, place, pattern in (
        (fit().injections, 8, np.eye(14)[8]),
        (fit().transfers, 6, np.eye(14)[start] - np.eye(14)[end]),
    ):
        found = StepLikelihood(step.gradient[None], step.information[None]).gain(mean, covariance)[0, place]
        stepped = dense_log_density(
            equations(), np.kron(pattern, mean), np.kron(np.outer(pattern, pattern), covariance)
        )
        assert found == pytest.approx(stepped - dense_log_density(equations()), abs=1e-4)


def test_an_error_of_reading_equals_the_dense_one():
    error, step = np.array([0.02, -0.01]), fit().offsets
    found = StepLikelihood(step.gradient[None], step.information[None]).gain(error, np.zeros((2, 2)))[0, 1]
    corrected = dense_log_density(equations(), change=CHANGE - np.outer(np.eye(7)[1], error))
    assert found == pytest.approx(corrected - dense_log_density(equations()), abs=1e-4)


def test_a_jump_stands_out_of_a_swing_and_a_swing_does_not():
    frames = np.arange(200)
    readings = np.random.default_rng(0).normal(0, 2e-4, (200, 5, 2))
    readings += (0.05 * np.sin(0.2 * frames))[:, None, None] * np.arange(-2, 3)[:, None]
    readings[:, :, 0] += np.random.default_rng(1).uniform(-3, 3, (200, 1))
    readings[120:, 3, 0] += 0.02
    meter = _core.detection.JumpMeter(np.full((5, 2), 2e-4), np.array([[0, 1], [3, 4]]))
    assert np.flatnonzero(meter.scan(readings, frames).scores > 12).tolist() == [120 + meter.lag]


def test_the_core_refuses_what_does_not_fit():
    with pytest.raises(gl.InputError, match="does not exist"):
        _core.detection.BlockGraph(3, np.array([[0, 3]]))
    with pytest.raises(gl.InputError, match="wrong shape"):
        _core.detection.BlockSystem(region().graph, np.zeros((14, 4, 4)), np.zeros((19, 4, 4)))
    with pytest.raises(gl.InputError, match="does not exist"):
        _core.detection.JumpMeter(np.ones((2, 2)), np.array([[0, 2]]))
