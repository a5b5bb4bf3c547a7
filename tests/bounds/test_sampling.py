import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gridlane as gl
from gridlane.bounds import Ellipsoid
from support import case, pypower_voltage


@pytest.mark.parametrize("distribution", ["uniform", "normal"])
def test_the_chance_of_a_violation_with_one_source(distribution):
    bounds = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.3})
    edge = bounds.largest_multiple
    chance = (1 - edge) / 2 if distribution == "uniform" else stats.norm.sf(3 * edge)
    samples = bounds.sample(20_000, distribution=distribution)
    assert samples.violation_probability == pytest.approx(chance, abs=4 * np.sqrt(chance / 20_000))
    wilson = stats.binomtest(int(samples.violated.sum()), 20_000).proportion_ci(method="wilson")
    assert_allclose(samples.violation_interval, wilson, atol=1e-8)
    assert samples.bus.violation_probability[18] == samples.violation_probability
    assert_allclose(samples.percentile(50), bounds.forecast.vm_pu, atol=5e-4)


def test_each_sample_is_the_power_flow_at_its_errors():
    net = case("case14")
    samples = gl.voltage_bounds(net, p_mw={9: 20, 4: 10}, q_mvar={9: 5}).sample(5000, buses=[14, 5], seed=3)
    drawn = net.with_generators(samples.source_buses, p_mw=samples.p_mw[-1], q_mvar=samples.q_mvar[-1])
    voltage = pypower_voltage(drawn)[[13, 4]]
    assert_allclose(samples.vm_pu[-1] * np.exp(1j * np.radians(samples.va_deg[-1])), voltage, atol=1e-7)


def test_samples_fill_an_ellipsoid_evenly():
    shape = np.array([[4, 1], [1, 2]]) * 1e-2
    samples = gl.voltage_bounds(case("case33bw"), ellipsoid=Ellipsoid(shape, p_buses=[18, 33])).sample(4000)
    areas = np.einsum("si,ij,sj->s", samples.p_mw, np.linalg.inv(shape), samples.p_mw)
    assert areas.max() <= 1 and stats.kstest(areas, "uniform").pvalue > 0.01


def test_the_seed_alone_decides():
    bounds = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.3, 25: 0.2})
    first, same, other = (bounds.sample(500, seed=s, threads=t).vm_pu for s, t in ((1, 1), (1, 3), (2, 1)))
    assert_array_equal(first, same)
    assert not np.allclose(first, other)


def test_an_unsolved_sample_is_a_violation():
    samples = gl.voltage_bounds(case("case33bw"), p_mw={18: 4}, vm_min_pu=0, vm_max_pu=2).sample(200)
    assert 0 < samples.violation_probability < 0.5 and "without a solution" in str(samples)
    assert_array_equal(samples.violated, ~samples.converged)
    assert np.isfinite(samples.bus).all(axis=None)
