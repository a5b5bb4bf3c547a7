"""The core's derivatives, against finite differences."""

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf.interior import DenseLimits, InteriorPoint
from gridlane.opf.problem.case import build_problem
from gridlane.opf.secure.linearisation import Controls, Quantity, Terms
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
        current_ratings=np.arange(20) % 3 * 0.5,
        reactive_shares=[[0, 0], [0, 0], [1, 0], [0.5, 0.3], [0, 0]],
        extra_fields={"A": row, "u": [4.0]},
    )


class Linearised:
    """A problem at a random point, with random multipliers."""

    def __init__(self, net, objective, method):
        grid, goal = build_problem(net, objective, 1.02, "power", method)
        self.case = InteriorPoint(grid, goal).case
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


def regulated():
    return case("case14").replace(regulation=[[0, 1], [4, 1], [0, 1], [12, 1], [0, 1]])


NETWORKS = {
    "plain": (lambda: case("case14"), {}),
    "shared slack": (lambda: case("case14").with_distributed_slack([1, 2, 0, 1, 0]), {}),
    "a unit at PMAX": (
        lambda: edited(case("case14"), "gen", 1, PMAX=41).with_distributed_slack([1, 2, 0, 1, 0]),
        {"p_limits": True},
    ),
    "remote regulation": (lambda: edited(regulated(), "gen", 1, VG=1.02), {}),
    "reactive limits": (lambda: case("case14"), {"q_limits": True}),
    "currents": (
        lambda: case("case14").replace(
            current_ratings=np.full(20, 0.9), load_shares=np.outer(np.arange(14) % 8 > 0, [0.2] * 4)
        ),
        {},
    ),
}


def linearised_after(net, outage, quantities, elements, **options):
    """By the set-points of two units, the P of two, and the Q of the last one."""
    after = gl.contingency_analysis(net, outages=[outage], keep_voltages=True, threads=1, **options)
    count, held = len(elements), net.gen_bus_rows if net.regulation is None else [0, 3, 2]
    terms = Terms(
        np.zeros(count, int),
        np.array(quantities),
        np.array(elements),
        np.ones(count, complex),
        np.arange(count),
    )
    controls = Controls(np.array(held[1:3]), np.array([0, 1]), np.array([len(net.gen) - 1]), np.arange(5))
    return controls.linearise(after, terms, count, 1), controls.by_load(after, terms, 1)


@pytest.mark.parametrize("name", NETWORKS)
def test_quantities_after_an_outage(name):
    net, options = NETWORKS[name][0]().with_generators([10], p_mw=5, q_mvar=2), NETWORKS[name][1]
    options = options | {"tolerance": 1e-12}

    def quantities(changed):
        flow = gl.power_flow(changed.without(branches=[2]), **options)
        ends = flow.p_from_mw[4] / flow.vm_pu[1], flow.p_to_mw[4] / flow.vm_pu[4] / 0.9
        rated = flow.p_from_mw[4] if net.current_ratings is None else max(ends, key=abs)
        return np.array([rated / 100, flow.vm_pu[13], flow.gen_p_mw[0] / 100, flow.p_to_mw[6] / 100])

    def differenced(table, row, column, unit):
        now = getattr(net, table)[row, getattr(col, column)]
        more, less = (
            quantities(edited(net, table, row, **{column: now + unit * move})) for move in (1e-5, -1e-5)
        )
        return (more - less) / 2e-5

    watched = Quantity.HEAVIER_END, Quantity.MAGNITUDE, Quantity.UNIT_OUTPUT, Quantity.TO_POWER
    found, by_load = linearised_after(net, gl.Outage((2,)), watched, [4, 13, 0, 6], **options)
    controls = (1, "VG", 1), (2, "VG", 1), (0, "PG", 100), (1, "PG", 100), (5, "QG", 100)
    assert found.values == pytest.approx(quantities(net))
    assert pytest.approx(np.array([differenced("gen", *one) for one in controls]), abs=1e-5) == found.slopes.T
    for bus in 0, 8:
        expected = complex(*(differenced("bus", bus, column, 100).sum() for column in ("PD", "QD")))
        assert by_load[bus] == pytest.approx(expected, abs=1e-5)


def test_a_flow_after_an_outage_is_that_at_the_moved_phase_shifter():
    net = valley().replace(regulation=None)
    expected = gl.power_flow(net.without(branches=[1]), phase_shifters=True)
    found, _ = linearised_after(net, gl.Outage((1,)), [Quantity.FROM_POWER], [6], phase_shifters=True)
    assert abs(expected.shift_deg[6]) > 1
    assert 100 * found.values[0] == pytest.approx(expected.p_from_mw[6], abs=0.2)  # its band


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_dense_limits_give_the_optimum_of_the_same_limits_as_sparse_rows(method):
    net, rng = case("case118"), np.random.default_rng(2)
    plain = InteriorPoint(*build_problem(net, "cost", 1, "power", method))
    x, columns = plain.case.solve(500).x, 2 * 118 + np.arange(54)
    slopes = rng.normal(size=(21, 54))
    bounds = slopes @ x[columns] - rng.uniform(-0.5, 1, 21)
    added = DenseLimits(columns, slopes, np.zeros(21), np.zeros(21, bool), bounds, np.full(21, 1e6))
    found = plain.solve_again(500, x, None, added, np.zeros(21), 0 * x)
    rows = np.pad(slopes, ((0, 0), (2 * 118, 54)))
    expected = gl.optimal_power_flow(
        net.replace(extra_fields={"A": rows, "u": bounds}), "cost", method=method
    )
    assert 100 * found.x[columns] == pytest.approx(expected.gen_p_mw, abs=0.02)
    prices = expected.binding.query("element == 'constraint'").set_index("index").shadow_price
    assert len(prices) > 5
    assert found.dense_prices[prices.index] == pytest.approx(prices, rel=1e-3, abs=0.01)
