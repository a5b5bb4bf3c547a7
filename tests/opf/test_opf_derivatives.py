"""The core's derivatives, against finite differences."""

import numpy as np
import pytest

import gridlane as gl
from gridlane import _core
from gridlane.network import columns as col
from gridlane.opf.interior import core_case
from gridlane.opf.outputs import Outputs
from gridlane.opf.study import posed
from opf.problems import edited, valley
from support import case

STEP = 1e-6
EVERY_TERM = {"cost": 1e-3, "loss": 0.01, "voltage": 3, "voltage_drop": 0.2, "voltage_level": 0.1}


def with_everything():
    """Taps, a shift, shunts, powers that go with the voltage, cubic costs and both kinds of rating."""
    rng, net = np.random.default_rng(0), case("case14")
    net = edited(net, "branch", slice(None), RATE_A=80, ANGMIN=-20, ANGMAX=25)
    net = edited(edited(net, "branch", 7, SHIFT=3), "gen", 3, QMIN=9, QMAX=9)
    row = rng.normal(size=(1, 38))
    return edited(net, "bus", 4, GS=5).replace(
        gencost=np.column_stack(
            [np.tile([2, 0, 0, 4], (10, 1)), rng.uniform(size=(10, 4)) * [1e-4, 0.1, 30, 1]]
        ),
        load_shares=rng.uniform(0, 0.4, (14, 4)),
        branch_shunts=rng.uniform(0, 0.02, (20, 4)),
        current_ratings=np.arange(20) % 2,
        reactive_shares=[[0, 0], [0, 0], [1, 0], [0.5, 0.3], [0, 0]],
        extra_fields={"A": row, "u": [4.0]},
    )


class Linearised:
    """A problem at a random point, with random multipliers."""

    def __init__(self, net, objective, method):
        grid, goal = posed(net, objective, 1.02, "power", method)
        self.case = core_case(grid, goal, Outputs(grid, goal))
        first, rng = self.case.first_point(), np.random.default_rng(1)
        self.free = ~np.isin(np.arange(len(first.x)), first.fixed)
        self.x = first.x + 0.02 * rng.normal(size=len(first.x)) * self.free
        self.y, self.z = rng.normal(size=first.equations), rng.uniform(size=first.inequalities)
        self.stiffness = rng.uniform(200, 400, first.inequalities)
        self.a, self.b = rng.normal(size=len(self.x)) * self.free, 0.1 * rng.normal(size=len(self.y))
        if method == "dc":  # the balances of Q are empty
            self.b[1 : 2 * len(net.bus) : 2] = 0

    def at(self, dx=0, dy=0, dz=0):
        return self.case.linearise(self.x + dx, self.y + dy, self.z + dz, self.stiffness, self.a, self.b)

    def lagrangian(self, dx):
        found = self.at(dx)
        return found.f + self.y @ found.g + self.z @ found.h


@pytest.fixture(params=[(EVERY_TERM, "ac"), ("cost", "dc")], ids=["ac", "dc"])
def problem(request):
    objective, method = request.param
    net = with_everything()
    if method == "dc":
        net = net.replace(gencost=case("case14").gencost, extra_fields={})
    return Linearised(net, objective, method)


def test_the_gradient_of_the_lagrangian(problem):
    moves = STEP * np.eye(len(problem.x))[problem.free]
    expected = [(problem.lagrangian(dx) - problem.lagrangian(-dx)) / (2 * STEP) for dx in moves]
    assert problem.at().gradient[problem.free] == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_a_newton_step_solves_the_differenced_equations(problem):
    """This holds only if the Hessian, both Jacobians and the block factors are all right."""
    step = problem.at()
    assert step.convex
    move = STEP * step.dx, STEP * step.dy, STEP * problem.stiffness * step.dh
    ahead, behind = problem.at(*move), problem.at(*(-part for part in move))
    gradient, g, h = (
        (getattr(ahead, name) - getattr(behind, name)) / (2 * STEP) for name in ("gradient", "g", "h")
    )
    assert gradient[problem.free] == pytest.approx(problem.a[problem.free], abs=2e-5)
    assert g == pytest.approx(problem.b, abs=1e-6)
    assert h == pytest.approx(step.dh, abs=1e-6)


@pytest.mark.parametrize("shared_slack", [False, True])
@pytest.mark.parametrize("current", [0, 1])
def test_a_flow_after_an_outage(shared_slack, current):
    net = edited(case("case14"), "branch", 4, RATE_A=100).replace(current_ratings=np.full(20, current))
    net = net.with_distributed_slack([1, 2, 0, 1, 0]) if shared_slack else net

    def flow(changed):
        found = gl.power_flow(changed.without(branches=[2]), tolerance=1e-12)
        return np.hypot(found.p_from_mw[4], found.q_from_mvar[4]) / 100 / found.vm_pu[1] ** current

    after = gl.contingency_analysis(net, branches=[2], keep_voltages=True, tolerance=1e-12, threads=1)
    watched = (np.array([value]) for value in (0, 4, 1, 0j))
    found = _core.opf.outage_gradients(
        net._engine, after.outages, after.voltage, None, *watched, np.array([2, 8]), False, 1
    )
    assert abs(found.values[0]) == pytest.approx(flow(net))
    (_, by_p), (_, by_q), (by_vm, _) = found.gradients[0]
    for table, row, name, unit, expected in (
        ("bus", 8, "PD", -100, by_p),
        ("bus", 8, "QD", -100, by_q),
        ("gen", 2, "VG", 1, by_vm),
    ):
        now = getattr(net, table)[row, getattr(col, name)]
        more, less = (flow(edited(net, table, row, **{name: now + unit * move})) for move in (1e-5, -1e-5))
        assert (more - less) / 2e-5 == pytest.approx(expected, abs=1e-6)


def test_a_flow_after_an_outage_is_that_at_the_moved_phase_shifter():
    net = valley()
    after = gl.contingency_analysis(net, branches=[1], phase_shifters=True, keep_voltages=True, threads=1)
    expected = gl.power_flow(net.without(branches=[1]), phase_shifters=True)
    watched = (np.array([value]) for value in (0, 6, 2, 0j))
    found = _core.opf.outage_gradients(
        net._engine, after.outages, after.voltage, after._settings, *watched, np.array([2]), False, 1
    )
    assert abs(expected.shift_deg[6]) > 1
    assert 100 * found.values[0].real == pytest.approx(expected.p_from_mw[6], abs=0.2)  # its band
