"""Our own times, for comparing commits.

pytest benchmarks/engine --import-mode=prepend --benchmark-autosave
"""

import numpy as np
import pytest
from oracle import CASES, TOLERANCE, load, random_loads, residual

import gridlane as gl

pytestmark = pytest.mark.parametrize("name", CASES)
ROUNDING = 1e-10  # of recomputing the residual


def test_single(benchmark, name):
    flow = benchmark(gl.power_flow, load(name), start="flat")
    assert residual(flow.network, flow.voltage) < TOLERANCE + ROUNDING


def test_batch(benchmark, name):
    net = load(name)
    scenarios = random_loads(net, 1024)
    batch = benchmark(gl.power_flow_batch, net, **scenarios, threads=1)
    assert batch.converged.all()
    assert residual(net, batch.voltage, **scenarios) < TOLERANCE + ROUNDING


def test_outages(benchmark, name):
    net = load(name)
    branches = np.flatnonzero(net.branch_in_service)[:512]
    assert benchmark(gl.contingency_analysis, net, branches=branches, threads=1).converged.mean() > 0.95


def test_nose(benchmark, name):
    assert benchmark(gl.continuation, load(name)).converged
