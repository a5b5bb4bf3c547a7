"""One topology, linearised at its operating point, and which of its outages the PMUs can name."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import engine_of
from gridlane._study.options import ControlKeywords
from gridlane.detection.settings import Settings
from gridlane.flow import PowerFlow, dc_power_flow, power_flow
from gridlane.network import Network
from gridlane.network import columns as col

if TYPE_CHECKING:
    import pandas as pd

# In p.u. The power flow's closed switch has a far smaller reactance, which would make the estimator's matrix
# ill-conditioned. No PMU can tell the two apart.
SHORTEST_LINE = 1e-5
_SAMPLES = 16
# Taps and switched shunts take many seconds to move, so the frames around an event see them where they were.
DEVICES_STILL: ControlKeywords = {"taps": False, "shunts": False, "phase_shifters": False}


class _OperatingPoint(NamedTuple):
    voltage: Complexes
    angles: Floats
    holds_voltage: Bools


class AngleModel:
    """The mean and the covariance of the angles. "Lines" are the closed branches, counted as in the core."""

    def __init__(self, net: Network, settings: Settings, before: AngleModel | None = None) -> None:
        """With no solution of its own, a network is linearised where it stood `before` its outage."""
        self.net, self.settings = net, settings
        solution = _operating_point(net, settings.ac, before)
        self.exact = settings.ac and solution is not None
        if solution is not None:
            voltage, self.angles, self.holds_voltage = solution
        elif before is not None:
            voltage, self.angles, self.holds_voltage = before.voltage, before.angles, before.holds_voltage
        else:
            raise InputError(f"the power flow of {net.name} has no solution, so its angles are unknown")
        island, references = engine_of(net).islands(), engine_of(net).references()
        live = self.live = island >= 0
        self.voltage: Complexes = np.where(live, voltage, 1)
        self.angles = np.where(live, self.angles, 0)
        self.branches: Ints = np.flatnonzero(
            net.branch_in_service & live[net.from_bus_rows] & (net.from_bus_rows != net.to_bus_rows)
        )
        self.ends: Ints = np.column_stack([net.from_bus_rows, net.to_bus_rows])[self.branches]

        self.reference = _island_references(island, live, references)
        variance = settings.variance_pu.copy()
        # A second reference in an island takes up an unknown share of the imbalance.
        variance[references, 0] += variance[:, 0].sum()
        linearise = self._ac_branches if settings.ac else self._dc_branches
        impedance = (
            net.branch[self.branches, col.BR_R] * settings.ac + 1j * net.branch[self.branches, col.BR_X]
        )
        jacobian, self.power = linearise(
            np.where(abs(impedance) < _core.SMALLEST_IMPEDANCE, 1j * _core.SWITCH_REACTANCE, impedance)
        )
        if (short := abs(impedance) < SHORTEST_LINE).any():
            jacobian = linearise(np.where(short, 1j * SHORTEST_LINE, impedance))[0]
        held = ~live | self.holds_voltage | (not settings.ac)
        self.grid = _core.detection.LinearGrid(
            self.ends, jacobian, self.power, self._bus_jacobian(), variance, self.reference, held
        )
        if solution is None and before is not None:
            opened = ~np.isin(before.branches, self.branches)
            injections = np.zeros((len(net.bus), 2))
            np.add.at(injections, before.ends[opened].ravel(), before.power[opened].reshape(-1, 2))
            self.angles = self.angles + self.grid.response(injections)
        if before is None and not np.isfinite(self.grid.log_jacobian):
            raise InputError(f"the Jacobian of {net.name} is singular at its operating point")
        self.estimator = _core.detection.Estimator(self.grid, settings.pmu_rows, settings.weights)

    @property
    def pmu_angles(self) -> Floats:
        return self.angles[self.settings.pmu_rows]

    @cached_property
    def islands(self) -> int:
        """The number of islands. Each dead bus counts as one."""
        return len(np.unique(self.reference))

    @cached_property
    def closable(self) -> Bools:
        """The open branches that could close between two live buses."""
        net = self.net
        data = net.branch[:, [col.BR_R, col.BR_X, col.BR_B, col.TAP, col.SHIFT]]
        between = (
            self.live[net.from_bus_rows] & self.live[net.to_bus_rows] & (net.from_bus_rows != net.to_bus_rows)
        )
        return ~net.branch_in_service & between & np.isfinite(data).all(1)

    @cached_property
    def neighbouring_pmus(self) -> Ints:
        """Pairs of adjacent channels: each bus belongs to its nearest PMU, and branches join those PMUs."""
        nearest = np.full(len(self.live), -1)
        nearest[self.settings.pmu_rows] = np.arange(len(self.settings.pmu_rows))
        ways = np.vstack([self.ends, self.ends[:, ::-1]])
        while len(onward := ways[(nearest[ways[:, 0]] >= 0) & (nearest[ways[:, 1]] < 0)]):
            nearest[onward[:, 1]] = nearest[onward[:, 0]]
        pairs = np.unique(np.sort(nearest[self.ends], axis=1), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]

    @cached_property
    def sample_angles(self) -> Floats:
        """A few draws of the PMUs' fluctuation, without noise."""
        draws = np.random.default_rng(0).standard_normal((_SAMPLES, *self.settings.variance_pu.shape))
        responses = [self.grid.response(draw) for draw in draws * np.sqrt(self.settings.variance_pu)]
        return np.array(responses)[:, self.settings.pmu_rows]

    def switched(self, branches: Sequence[int]) -> AngleModel:
        return AngleModel(switched(self.net, branches), self.settings, self)

    def twins(self, branch: int) -> list[int]:
        """The other circuits between the same buses, with nearly the same impedance and ratio."""
        if branch not in self.branches:
            return []
        ends = np.sort(self.ends, axis=1)
        parallel = self.branches[(ends == ends[np.searchsorted(self.branches, branch)]).all(1)]
        model, rows = engine_of(self.net).branch_model(), [branch, *parallel]
        impedance, ratio = 1 / model.series[rows], model.tap[rows] * np.exp(1j * model.shift[rows])
        alike = (abs(impedance - impedance[0]) <= 0.02 * abs(impedance[0])) & (abs(ratio - ratio[0]) < 1e-3)
        return [int(other) for other in parallel[alike[1:]] if other != branch]

    def twin_outages(self, branches: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The outages that differ from this one by a parallel twin in place of one of its branches."""
        return [
            tuple(sorted({*branches, twin} - {branch}))
            for branch in branches
            for twin in self.twins(branch)
            if twin not in branches
        ]

    def _ac_branches(self, impedance: Complexes) -> tuple[Floats, Floats]:
        """The branches' Jacobians and flows, from S_a = conj(y_aa) |V_a|^2 + V_a conj(y_ab V_b)."""
        every = np.zeros(len(self.net.branch), complex)
        every[self.branches] = impedance
        model = engine_of(self.net).branch_model(every)
        own_admittance = np.column_stack([model.ff, model.tt])[self.branches]
        mutual_admittance = np.column_stack([model.ft, model.tf])[self.branches]
        voltage = self.voltage[self.ends]
        own = own_admittance.conj() * abs(voltage) ** 2
        mutual = voltage * (mutual_admittance * voltage[:, ::-1]).conj()

        derivatives = mutual[:, :, None] * np.array([[1j, 1, -1j, 1], [-1j, 1, 1j, 1]])
        derivatives[:, [0, 1], [1, 3]] += 2 * own
        power = own + mutual
        return (
            np.stack([derivatives.real, derivatives.imag], axis=2).reshape(-1, 4, 4),
            np.stack([power.real, power.imag], axis=2).reshape(-1, 4),
        )

    def _dc_branches(self, impedance: Complexes) -> tuple[Floats, Floats]:
        model = engine_of(self.net).branch_model()
        susceptance = 1 / (impedance.imag * model.tap[self.branches])
        across = self.angles[self.ends] @ [1, -1] - model.shift[self.branches]
        incidence = np.array([1.0, 0, -1, 0])
        return susceptance[:, None, None] * np.outer(incidence, incidence), np.outer(
            susceptance * across, incidence
        )

    def _bus_jacobian(self) -> Floats:
        """dP/dln|V| and dQ/dln|V| of each bus's shunt and voltage-dependent load, in p.u."""
        net, magnitude = self.net, abs(self.voltage)[:, None]
        drawn = 2 * net.bus[:, [col.GS, col.BS]] * [1, -1] * magnitude**2
        if net.load_shares is not None:
            shares = net.load_shares[:, :2] * magnitude + 2 * net.load_shares[:, 2:] * magnitude**2
            drawn += net.bus[:, [col.PD, col.QD]] * shares
        return drawn / net.base_mva


def switched(net: Network, branches: Sequence[int] | Ints) -> Network:
    """The network with each of these branches opened if it is closed, and closed if it is open."""
    if not len(branches):
        return net
    rows, table = np.array(branches), net.branch.copy()
    table[rows, col.BR_STATUS] = table[rows, col.BR_STATUS] <= 0
    return net.replace(branch=table)


def solve_ac(net: Network, start: Complexes | None = None) -> PowerFlow:
    return power_flow(net, start="auto" if start is None else start, **DEVICES_STILL)


def _operating_point(net: Network, ac: bool, before: AngleModel | None) -> _OperatingPoint | None:
    if not ac:
        linear = dc_power_flow(net)
        angles = np.radians(linear.va_deg)
        point = _OperatingPoint(
            np.exp(1j * np.nan_to_num(angles)), angles, _holds_voltage(net, net.gen_in_service)
        )
        return point if linear.converged else None
    flow = solve_ac(net, None if before is None else before.voltage)
    if not flow.converged:
        return None
    free = net.gen_in_service & (flow.gen_q_limit == 0)
    return _OperatingPoint(flow.voltage, np.angle(flow.voltage), _holds_voltage(net, free))


def _holds_voltage(net: Network, units: Bools) -> Bools:
    if net.gen_roles is not None:
        units = units & (net.gen_roles != col.FIXED_INJECTION)
    generating = np.bincount(net.gen_bus_rows[units], minlength=len(net.bus)) > 0
    return generating & (net.bus[:, col.BUS_TYPE] != col.PQ)


def _island_references(island: Ints, live: Bools, references: Ints) -> Ints:
    """For each bus, the first reference of its island. A dead bus is its own."""
    labels, first = np.unique(island[references], return_index=True)
    found = np.arange(len(island))
    found[live] = references[first][np.searchsorted(labels, island[live])]
    return found


def coverage_table(model: AngleModel, threshold: float) -> pd.DataFrame:
    """For each branch, the chance that the model's PMUs name its outage."""
    import pandas as pd

    net, settings = model.net, model.settings
    score = _core.detection.PlacementScore(model.grid, float(np.median(settings.weights)), threshold)
    chance, bridges = score.chances(settings.pmu_rows), model.grid.bridges()
    table = pd.DataFrame(
        {
            "from_bus": net.bus_ids[net.from_bus_rows],
            "to_bus": net.bus_ids[net.to_bus_rows],
            "status": "not in use",
            "chance": np.nan,
            "twins": "",
        }
    ).rename_axis("branch")
    table.loc[model.branches, "status"] = np.select(
        [bridges, ~model.estimator.visible_lines(), chance < 0.5],
        ["islanding", "unseen", "doubtful"],
        "covered",
    )
    table.loc[model.branches, "chance"] = np.where(bridges, np.nan, chance)
    parallel = model.branches[pd.DataFrame(np.sort(model.ends, axis=1)).duplicated(keep=False)]
    table.loc[parallel, "twins"] = [" ".join(map(str, model.twins(branch))) for branch in parallel]
    return table
