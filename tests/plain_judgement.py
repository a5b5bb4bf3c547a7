"""What an outage does and whether that is secure, by editing the tables and asking PYPOWER.

It follows the manual's words, and shares no code with the engine. It knows MATPOWER's columns, DC lines by
their origins and one slack per island; not reactive limits, remote regulation or a shared slack.
"""

import warnings
from typing import NamedTuple

import numpy as np
from pypower.api import ppoption, rundcpf, runpf
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gridlane as gl
from networks import random_network

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=20)
DOUBT = 1e-5
"""In severity: a value so near to where the verdict changes may go either way."""


class Solution(NamedTuple):
    """NaN where an element is dead, open or off."""

    solved: bool
    lost_load_mw: float
    vm_pu: np.ndarray
    flow_mva: np.ndarray
    end_mw: np.ndarray
    """(2, branches): into the from end and the to end."""
    gen_mw: np.ndarray
    slacks: list
    """But for those with nothing to supply, which have tripped."""


class Verdict(NamedTuple):
    solution: Solution
    broken: dict
    """(kind, the element's row): its value."""
    doubtful: set

    @property
    def secure(self):
        return self.solution.solved and not self.solution.lost_load_mw > 0 and not self.broken


def _parts(net, closed):
    ends = net.from_bus_rows[closed], net.to_bus_rows[closed]
    return connected_components(coo_array((np.ones(closed.sum()), ends), shape=(len(net.bus),) * 2), False)[1]


def _slacks(net, running, part):
    """The first unit of each reference bus; and the one with the most room, if the largest part has none."""
    at, room = net.gen_bus_rows, net.gen[:, 8] - net.gen[:, 1]
    roles = np.zeros(len(at)) if net.gen_roles is None else net.gen_roles
    able = np.flatnonzero(running & (roles == 0) & (net.bus[at, 1] > 1))
    slacks = list({at[g]: g for g in able[::-1] if net.bus[at[g], 1] == 3}.values())
    sizes = np.bincount(part)
    best = sorted(able, key=lambda g: (-sizes[part[at[g]]], -room[g], g))[:1]
    return slacks + [g for g in best if part[at[g]] not in part[at[slacks]]]


def solve(net, outage=gl.Outage(), *, dc=False):  # noqa: B008
    """The intact network must be one island."""
    bus, gen, branch, at = net.bus.copy(), net.gen.copy(), net.branch.copy(), net.gen_bus_rows
    branch[list(outage.closed), 10] = 1
    branch[list(outage.branches), 10] = gen[list(outage.generators), 7] = 0
    closed, running = branch[:, 10] > 0, gen[:, 7] > 0
    part = _parts(net, closed)
    slacks = _slacks(net, running, part)
    live = np.isin(part, part[at[slacks]])
    running &= live[at]
    origins = np.array(net.gen_origins)
    for line in {origin for origin in net.gen_origins if origin.startswith("dcline")}:
        running[origins == line] = running[origins == line].all()
    closed &= live[net.from_bus_rows]
    lost = bus[~live, 2].clip(min=0).sum()
    vm, flows, output = (
        np.full(len(bus), np.nan),
        np.full((4, len(branch)), np.nan),
        np.full(len(gen), np.nan),
    )
    if not slacks:
        return Solution(False, lost, vm, flows[0], flows[::2], output, slacks)

    bus[bus[:, 1] == 3, 1] = 2
    bus[at[slacks], 1] = 3
    case = {"version": "2", "baseMVA": net.base_mva, "branch": branch[closed, :13]}
    fixed = running & (False if net.gen_roles is None else net.gen_roles == 2)
    np.subtract.at(bus[:, 2:4], at[fixed], gen[fixed, 1:3])
    output[running], running = gen[running, 1], running & ~fixed
    case |= {"bus": bus[live, :13], "gen": np.pad(gen[running, :10], ((0, 0), (0, 11)))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, solved = (rundcpf if dc else runpf)(case, QUIET)
    if solved:
        vm[live] = np.nan if dc else found["bus"][:, 7]
        flows[:, closed] = found["branch"][:, 13:17].T
        for g in slacks:  # it takes all that its bus gives beyond the schedules
            there = at[running] == at[g]
            output[g] += found["gen"][there, 1].sum() - gen[running, 1][there].sum()
    else:
        output[:] = np.nan
    mva = np.maximum(np.hypot(*flows[:2]), np.hypot(*flows[2:]))
    loaded = np.r_[part[net.load_p_mw != 0], part[at[fixed & (origins != "")]]]
    return Solution(
        bool(solved), lost, vm, mva, flows[::2], output, [g for g in slacks if part[at[g]] in loaded]
    )


def judge(net, outage, base, criteria=gl.Criteria(), *, dc=False):  # noqa: B008
    """`base` is `solve(net)`. What the criteria monitor must be masks, and their limits not labelled."""
    after, c = solve(net, outage, dc=dc), criteria
    broken, doubtful = {}, set()

    def check(kind, sign, values, before, limit, scale, least_change):
        """In severities: how far each value is past its limit or a clear worsening, and the least change."""
        was_broken = sign * (before - limit) / scale > DOUBT
        past = sign * (values - np.where(was_broken, before, limit)) / scale - 0.01 * was_broken
        if least_change:
            past = np.fmin(
                past, np.where(np.isnan(past), np.nan, sign * (values - before) / scale - least_change)
            )
        broken.update({(kind, row): values[row] for row in np.flatnonzero(past > DOUBT).tolist()})
        near = (abs(past) <= 2 * DOUBT) & (values != limit)
        doubtful.update((kind, row) for row in np.flatnonzero(near).tolist())

    def given(value, otherwise):
        return otherwise if value is None else value

    rating = net.branch[:, 5 + "ABC".index(c.rating)]
    rating = np.where(rating > 0, rating, net.branch[:, 5])
    rating = np.where(given(c.branches, True) & (rating > 0), rating, np.nan)
    check(
        "overload", 1, after.flow_mva / rating, base.flow_mva / rating, c.max_loading, 1, c.min_change_loading
    )
    vm, least = np.where(given(c.buses, True), after.vm_pu, np.nan), 10 * c.min_change_pu
    check("undervoltage", -1, vm, base.vm_pu, given(c.vm_min_pu, net.bus[:, 12]), 0.1, least)
    check("overvoltage", 1, vm, base.vm_pu, given(c.vm_max_pu, net.bus[:, 11]), 0.1, least)
    check("drop", -1, vm - base.vm_pu, 0, -given(c.max_drop_pu, np.inf), 0.1, least)
    check("rise", 1, vm - base.vm_pu, 0, given(c.max_rise_pu, np.inf), 0.1, least)
    taking_up = np.where(np.isin(range(len(net.gen)), after.slacks), after.gen_mw, np.nan)
    size = abs(net.gen[:, 8:10]).max(axis=1)
    size = np.where(size > 0, size, net.base_mva)
    for sign, column in (1, 8), (-1, 9):
        check("active limit", sign, taking_up, base.gen_mw, net.gen[:, column], size, c.min_change_loading)
    if c.interfaces:
        sums = np.array(
            [
                [np.nansum(s.end_mw[np.array(i.at_to_end, int), list(i.branches)]) for i in c.interfaces]
                for s in (after, base)
            ]
        )
        ratings = np.array([i.ratings_mw[0] for i in c.interfaces])
        for sign in (1, -1) if after.solved else ():
            check("interface", sign, *sums, sign * ratings, ratings, c.min_change_loading)
    return Verdict(after, broken, doubtful)


def is_within_limits(net, base):
    """Of the intact network: its ratings, its voltages and its slack's range."""
    rating, slack = np.where(net.branch[:, 5] > 0, net.branch[:, 5], np.inf), base.gen_mw[base.slacks]
    return base.solved and not (
        (base.flow_mva / rating > 1 + DOUBT).any()
        or ((base.vm_pu < net.bus[:, 12] - DOUBT) | (base.vm_pu > net.bus[:, 11] + DOUBT)).any()
        or ((slack > net.gen[base.slacks, 8] + 1e-3) | (slack < net.gen[base.slacks, 9] - 1e-3)).any()
    )


def weak_network(seed):
    """With a small unit on a spur, little room below PMAX, negative loads, a DC line and an open branch."""
    rng, net = np.random.default_rng(seed), random_network(seed)
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    bus[:, 2] *= np.where(rng.random(len(bus)) < 0.15, -1, 1)
    bus[:, 11:13] = 1.1, 0.94
    gen[:, 1] *= max(bus[:, 2].sum(), 10) / gen[:, 1].sum()
    gen[:, 8] = gen[:, 1] + rng.choice([2, 15, 100], len(gen)) * rng.uniform(0.5, 1, len(gen))
    gen[:, 9] = gen[:, 1] * rng.choice([0, 0.8], len(gen))
    branch[:, 5] *= 1.5
    branch[:, 6] = branch[:, 5] * rng.choice([0, 1.2], len(branch))
    spurs = bus[:, 0].max() + np.array([1, 2])
    bus = np.vstack(
        [
            bus,
            *(
                [number, kind, p, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.94]
                for number, kind, p in zip(spurs, (2, 1), (4, 0), strict=True)
            ),
        ]
    )
    ends = rng.choice(net.bus_ids, 4, replace=False)
    added = [(spurs[0], ends[0], 1), (spurs[1], ends[1], 1), (ends[2], ends[3], 0)]
    branch = np.vstack(
        [branch, *([i, j, 0.01, 0.05, 0, 60, 0, 0, 0, 0, on, -360, 360] for i, j, on in added)]
    )
    sent = rng.uniform(-20, 20)
    terminals = [[at, p, 0, 0, 0, 1, 100, 1, p, p] for at, p in ((spurs[1], -sent), (ends[2], 0.98 * sent))]
    gen = np.vstack([gen, [spurs[0], 0.5, 0, 5, -5, 1.01, 100, 1, 0.5, 0], *terminals])
    roles = np.r_[np.zeros(len(gen) - 2), 2, 2]
    origins = [""] * (len(gen) - 2) + ["dcline 0"] * 2
    return gl.Network(100, bus, gen, branch, gen_roles=roles, gen_origins=origins, name=f"weak{seed}")
