"""Why a power flow did not converge, in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gridlane import _core
from gridlane._base.errors import listed
from gridlane._base.status import Status
from gridlane._base.types import Floats
from gridlane._study.devices import OUT_OF_BAND
from gridlane._study.options import MAX_ITERATIONS, TOLERANCE, SolveOptions
from gridlane._study.scenarios import Scenarios
from gridlane.flow.solution import LOW_VOLTAGE_PU, Solution
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.names import branch_name

_HIGH_VOLTAGE_PU = 1.5
_SWITCH_PU = 1e-6  # on 100 MVA
_HEAVIER_SHARES = 1.2 ** np.arange(1, 13)
_UNIT_ERROR_SHARE = 0.05  # no real case is twenty times too heavy


@dataclass(frozen=True)
class Diagnosis:
    findings: tuple[str, ...]
    """One sentence each, the likeliest cause first."""
    worst_buses: tuple[int, ...] = ()
    """Where the most power was unbalanced when the solver stopped."""
    solvable_share: float = np.nan
    """The nearest share of all load and generation that does solve: 0 if none, NaN if not sought. It is
    above 1 where there is too little load."""

    @property
    def overloaded(self) -> bool:
        """Whether the data looks sound and the network is simply asked to carry too much."""
        return _UNIT_ERROR_SHARE < self.solvable_share < 1

    def __str__(self) -> str:
        return "\n".join(f"  {finding}" for finding in self.findings)


def diagnose(flow: Solution) -> Diagnosis:
    if flow.converged:
        return Diagnosis(tuple(remarks(flow)))
    if flow.status == Status.NO_SOURCE:
        cause = "No PV or reference bus has a running generator, so nothing holds the voltage."
        return Diagnosis((cause, *_topology(flow)))
    if flow.status == Status.INVALID_INPUT:
        net = flow.network
        return Diagnosis(
            (f"Some load or output is too large to be a finite number in p.u. of {net.base_mva:g} MVA.",)
        )

    mismatch = np.nan_to_num(np.abs(flow._point().mismatches()), nan=0) * flow.network.base_mva
    worst = [row for row in np.argsort(-mismatch, kind="stable")[:5] if mismatch[row] > 0]
    buses = tuple(flow.network.bus_ids[worst].tolist())
    share = _solvable_share(flow)
    findings = [*_loading(flow, share), *_suspect_data(flow.network), *_topology(flow)]
    if worst and flow.status != Status.LIMITS_UNSETTLED:
        places = (f"bus {bus} ({mismatch[row]:.3g} MVA)" for bus, row in zip(buses, worst, strict=True))
        findings.append(f"The largest mismatches were at {listed(places)}.")
    return Diagnosis(tuple(findings), buses, share)


def remarks(flow: Solution) -> Iterator[str]:
    """What the user of a solution should know about it."""
    net = flow.network
    if flow.low_voltage:
        low = net.bus_ids[flow.vm_pu < LOW_VOLTAGE_PU]
        yield (
            f"This is a low-voltage solution (under {LOW_VOLTAGE_PU} p.u. at bus {listed(low)}), "
            'which a real grid could hardly hold; if start="flat" finds no other, it is close to collapse.'
        )
    if (high := flow.vm_pu > _HIGH_VOLTAGE_PU).any():
        yield (
            f"The voltage at bus {listed(net.bus_ids[high])} is far too high "
            f"(up to {flow.vm_pu[high].max():.3g} p.u.): check taps and shunts, "
            "and use reactive limits if generators regulate remote buses."
        )
    if flow.status == Status.SOLVED_TO_ROUNDING:
        impedance = np.where(net.branch_in_service, _impedances(net), np.inf)
        yield (
            "It is solved as far as rounding allows, which is short of the tolerance: "
            f"{branch_name(net, int(impedance.argmin()))} has an impedance of {impedance.min():.2g} p.u."
        )
    if flow.options.moves_devices:
        left = flow._devices.free(flow.options) & (flow._device_states.standings == OUT_OF_BAND)
        if left.any():
            yield (
                f"Left out of band, since moving on would hunt or would not help: "
                f"{listed(map(flow._devices.name, np.flatnonzero(left)))}."
            )
    yield from _topology(flow)
    yield from _fighting_generators(net)


def _impedances(net: Network) -> Floats:
    """Per branch, in p.u.; zero for a line that its file counts as a bus tie."""
    r, x = net.branch[:, [col.BR_R, col.BR_X]].T
    largest_tie = 0 if net.tie_reactances is None else net.tie_reactances
    return np.where((r == 0) & (abs(x) <= largest_tie), 0, np.hypot(r, x))


def _topology(flow: Solution) -> Iterator[str]:
    net, kind = flow.network, flow.network.bus[:, col.BUS_TYPE]
    ends = np.r_[net.from_bus_rows[net.branch_in_service], net.to_bus_rows[net.branch_in_service]]
    connected = np.bincount(ends, minlength=len(net.bus)) > 0
    has_generator = np.bincount(net.gen_bus_rows[net.gen_in_service], minlength=len(net.bus)) > 0

    if (cut_off := (kind == col.REF) & ~connected & connected.any()).any():
        yield f"Reference bus {listed(net.bus_ids[cut_off])} is cut off: none of its branches is in service."
    if (idle := (kind == col.REF) & ~has_generator).any():
        yield f"Reference bus {listed(net.bus_ids[idle])} has no running generator."
    references = net.bus_rows(flow.reference_buses)
    if (promoted := references[kind[references] != col.REF]).size:
        yield f"Bus {listed(net.bus_ids[promoted])} serves as the reference of an island that had none."
    if (ignored := (net.branch[:, col.BR_STATUS] > 0) & ~net.branch_in_service).any():
        buses = np.union1d(net.from_bus_rows[ignored], net.to_bus_rows[ignored])
        yield (
            f"Bus {listed(net.bus_ids[buses[kind[buses] == col.ISOLATED]])} is marked isolated (type 4), "
            f"so its closed branches (row {listed(np.flatnonzero(ignored))}) count as open."
        )
    if not flow.energized.all():
        stranded = ~flow.energized & (net.load_p_mw != 0)
        unserved = f", leaving {flow.unserved_load_mw:.6g} MW unserved at bus {listed(net.bus_ids[stranded])}"
        yield f"No source reaches bus {listed(flow.dead_buses)}{unserved if stranded.any() else ''}."


def _fighting_generators(net: Network) -> Iterator[str]:
    holding = net.gen_in_service & (net.bus[net.gen_bus_rows, col.BUS_TYPE] != col.PQ)
    set_point = np.full(len(net.bus), np.nan)
    set_point[net.gen_bus_rows[holding]] = net.gen[holding, col.VG]
    switches = net.branch_in_service & (_impedances(net) * 100 / net.base_mva < _SWITCH_PU)
    differing = np.abs(set_point[net.from_bus_rows] - set_point[net.to_bus_rows]) > 1e-7
    if (fighting := np.flatnonzero(switches & differing)).size:
        yield (
            "Generators have different set-points across the zero impedance of "
            f"{listed(branch_name(net, row) for row in fighting)}. As on one bus, the last one's holds."
        )


def _suspect_data(net: Network) -> Iterator[str]:
    impedance = _impedances(net)
    tap = np.where(net.branch[:, col.TAP] == 0, 1, net.branch[:, col.TAP])
    for suspect, cause in (
        (~net.branch[:, [col.BR_R, col.BR_X]].any(axis=1), "Zero impedance, taken as a closed switch"),
        (impedance > 50 * max(1, net.base_mva / 10), "An impedance too large to be in p.u."),
        ((tap < 0.5) | (tap > 2), "A tap ratio far from 1 (it is in p.u. of the bus voltages)"),
    ):
        if (rows := np.flatnonzero(suspect & net.branch_in_service)).size:
            yield f"{cause}: {listed(branch_name(net, row) for row in rows)}."
    holding = net.gen_in_service & (net.bus[net.gen_bus_rows, col.BUS_TYPE] != col.PQ)
    if (rows := np.flatnonzero(holding & (np.abs(net.gen[:, col.VG] - 1) > 0.3))).size:
        yield f"A voltage set-point far from 1 p.u.: generator {listed(rows)}."


def _solves(net: Network, share: float, options: SolveOptions) -> bool:
    with np.errstate(all="ignore"):
        own = net.load_p_mw, net.load_q_mvar, net.gen_p_mw, net.gen[:, col.QG]
        scenario = Scenarios(1, *(share * values[None] for values in own))
    usual = options._replace(tolerance=TOLERANCE, max_iterations=MAX_ITERATIONS)
    found = _core.power_flow_batch(usual.engine(net), scenario, usual, None, False, 1, None)
    return Status(found.outcomes.status[0]).converged


def _solvable_share(flow: Solution) -> float:
    """By steps from the full case, then by bisection. Within reactive limits, a light case may fail too."""
    net, options = flow.network, flow.options
    if _solves(net, 1, options):
        return 1.0
    lighter = np.r_[0.8 ** np.arange(1, 5), 0.4 * 0.25 ** np.arange(1, 12)]
    for shares in [_HEAVIER_SHARES, lighter] if _fails_by_limits(flow) else [lighter]:
        for failed, solved in pairwise([1.0, *shares]):
            if not _solves(net, solved, options):
                continue
            while abs(failed - solved) > 0.005 * solved:
                middle = (failed + solved) / 2
                solved, failed = (middle, failed) if _solves(net, middle, options) else (solved, middle)
            return float(solved)
    return 0.0


def _fails_by_limits(flow: Solution) -> bool:
    return bool(flow.options.q_limits) and _solves(flow.network, 1, flow.options._replace(q_limits=0))


def _loading(flow: Solution, share: float) -> Iterator[str]:
    net = flow.network
    if share == 1:
        yield "It does solve with the default start, tolerance and number of iterations."
    elif share > 1:
        yield (
            "There is too little load: the generators cannot absorb the reactive power of the lines and "
            f"shunts. It solves from {share:.1%} of its load and generation upwards."
        )
    elif share > _UNIT_ERROR_SHARE:
        yield f"The network is overloaded: it solves only up to {share:.1%} of its load and generation."
    elif share > 0:
        heaviest = np.argmax(np.hypot(net.load_p_mw, net.load_q_mvar))
        yield (
            f"It solves only at 1/{1 / share:,.0f} of its load, so check the units: loads must be in MW, "
            f"not kW (the largest is {net.load_p_mw[heaviest]:.6g} MW, at bus {net.bus_ids[heaviest]}), "
            "and impedances in p.u., not ohms."
        )
    else:
        yield "It does not solve at any share of its load, so the cause is not an overload."
    if share < 1 and _fails_by_limits(flow):
        yield "It solves without reactive limits: the generators lack the reactive range that it needs."
    controlled = flow.options._replace(shunts=True)
    if (
        share != 1
        and net.switched_shunts is not None
        and not flow.options.shunts
        and _solves(net, 1, controlled)
    ):
        yield "It solves if the switched shunts may move: use shunts=True or --shunts."
