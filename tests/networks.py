"""Random networks, and a check of a solution that shares no code with the engine."""

import numpy as np
from pypower.makeYbus import makeYbus
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gridlane as gl


def random_network(seed, buses=None, *, loads=False, remote=False, shared_slack=False):
    """Meshed, with spurs, parallel lines, taps, shifters, shunts, twin units and odd bus numbers."""
    rng = np.random.default_rng(seed)
    n = buses or int(rng.integers(6, 24))
    ids = rng.permutation(5 * n)[:n] + 1
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.06, 0.97], (n, 1)).astype(float)
    bus[:, 0] = ids
    bus[:, 2] = rng.uniform(0, 25, n) * (rng.random(n) < 0.8)
    if not bus[:, 2].any():
        bus[0, 2] = 10
    bus[:, 3] = bus[:, 2] * rng.uniform(-0.1, 0.5, n)
    bus[:, 4:6] = rng.uniform([0, -5], [2, 10], (n, 2)) * (rng.random((n, 1)) < 0.2)
    holding = rng.permutation(n)[: max(3, n // 4)]
    bus[holding, 1], bus[holding[0], 1], bus[holding[0], 8] = 2, 3, rng.uniform(-20, 20)

    at = np.r_[holding, holding[1], rng.choice(np.flatnonzero(bus[:, 1] == 1))]
    gen = np.tile([0, 0, 2, 0, 0, 1, 100, 1, 200, 0], (len(at), 1)).astype(float)
    gen[:, 0], gen[:, 5] = ids[at], rng.uniform(1.0, 1.03, n)[at]
    gen[:, 1] = bus[:, 2].sum() / len(at) * rng.uniform(0.6, 1.2, len(at))
    gen[:, 3], gen[:, 4] = rng.uniform(5, 40, len(at)), -rng.uniform(2, 20, len(at))

    ends = [(k, rng.integers(max(0, k - 12), k)) for k in range(1, n)]
    ends += [(k, rng.integers(max(0, k - 12), k)) for k in rng.integers(1, n, n // 2)]
    ends = rng.permuted(np.array([*ends, ends[0], ends[n // 2]]), axis=1)
    m = len(ends)
    branch = np.tile([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360], (m, 1)).astype(float)
    branch[:, :2] = ids[ends]
    branch[:, 2:6] = rng.uniform([0.002, 0.02, 0, 15], [0.02, 0.1, 0.03, 80], (m, 4))
    branch[:, 8] = rng.uniform(0.97, 1.03, m) * (rng.random(m) < 0.25)
    branch[:, 9] = rng.uniform(-3, 3, m) * (rng.random(m) < 0.15)

    extras = {}
    if loads:
        extras["load_shares"] = rng.uniform(0, 0.5, (n, 4)) * (rng.random((n, 1)) < 0.7)
    if remote:
        extras["regulation"] = np.zeros((len(gen), 2))
        targets = [b for pair in ends if holding[1] in pair for b in pair if bus[b, 1] == 1]
        for unit in np.flatnonzero(np.isin(at, holding[1:3])) if targets else ():
            extras["regulation"][unit] = ids[targets[0]], rng.uniform(1, 2)
            gen[unit, 5] = 1.01
    net = gl.Network(100, bus, gen, branch, name=f"random{seed}", **extras)
    return net.with_distributed_slack() if shared_slack else net


def with_injections(net, load_p_mw=None, load_q_mvar=None, gen_p_mw=None):
    bus, gen = net.bus.copy(), net.gen.copy()
    for table, column, values in ((bus, 2, load_p_mw), (bus, 3, load_q_mvar), (gen, 1, gen_p_mw)):
        if values is not None:
            table[:, column] = values
    return net.replace(bus=bus, gen=gen)


def scaled(net, factor):
    return with_injections(net, factor * net.load_p_mw, factor * net.load_q_mvar, factor * net.gen_p_mw)


def edited(net, table, row, column, value):
    values = getattr(net, table).copy()
    values[row, column] = value
    return net.replace(**{table: values})


def some_outages(net, seed):
    rng = np.random.default_rng(seed)
    m, g = len(net.branch), len(net.gen)
    singles = [gl.Outage((k,)) for k in range(m)] + [gl.Outage((), (k,)) for k in range(g)]
    mixed = [
        gl.Outage(
            tuple(rng.integers(0, m, rng.integers(1, 4))), tuple(rng.integers(0, g, rng.integers(0, 3)))
        )
        for _ in range(10)
    ]
    return singles + mixed


def outage_rows(outages):
    return [(sorted(outage.branches), sorted(outage.generators)) for outage in outages]


def parts(net):
    on = net.branch_in_service
    graph = coo_array(
        (np.ones(on.sum()), (net.from_bus_rows[on], net.to_bus_rows[on])), shape=(len(net.bus),) * 2
    )
    return connected_components(graph, directed=False)


def after(net, outage):
    """The edited network, without the parts that the documented rule leaves dead."""
    cut = net.without(branches=outage.branches, generators=outage.generators)
    _, part = parts(cut)
    sources = np.unique(cut.gen_bus_rows[cut.gen_in_service & (cut.bus[cut.gen_bus_rows, 1] > 1)])
    live = [
        *part[sources[cut.bus[sources, 1] == 3]],
        *sorted(part[sources], key=lambda p: -np.sum(part == p))[:1],
    ]
    return edited(cut, "bus", ~np.isin(part, live), 1, 4)


def with_remote_units(net, count=None):
    """Units behind a single branch hold its far side, at the voltage that it has anyway."""
    ends = net.from_bus_rows[net.branch_in_service], net.to_bus_rows[net.branch_in_service]
    degree, other = np.bincount(np.concatenate(ends), minlength=len(net.bus)), np.zeros(len(net.bus), int)
    other[ends[0]], other[ends[1]] = ends[1], ends[0]
    at, kind = net.gen_bus_rows, net.bus[:, 1]
    units = np.flatnonzero(net.gen_in_service & (degree[at] == 1) & (kind[at] == 2) & (kind[other[at]] == 1))[
        :count
    ]
    gen, regulation = net.gen.copy(), np.zeros((len(net.gen), 2))
    regulation[units] = np.column_stack([net.bus_ids[other[at[units]]], gen[units, 3].clip(1, 1000)])
    gen[units, 5] = gl.power_flow(net).vm_pu[other[at[units]]]
    return net.replace(gen=gen, regulation=regulation)


def with_devices(net, seed):
    """Taps, phase shifters and shunts of every sort, with bands near what the network gives without them."""
    rng, flow = np.random.default_rng(seed), gl.power_flow(net)
    loads = rng.permutation(np.flatnonzero(net.bus[:, 1] == 1))
    controls, branch, bus = np.zeros((len(net.branch), 13)), net.branch.copy(), net.bus.copy()
    for row in rng.permutation(len(branch))[: len(branch) // 5]:
        ends = [end for end in (net.from_bus_rows[row], net.to_bus_rows[row]) if end in loads]
        kind = rng.choice([1, 1, 1, 2, 3]) if ends else 3
        if kind == 3:
            middle = flow.p_from_mw[row] + rng.uniform(-5, 5)
            controls[row, :7] = 3, 0, middle - 1, middle + 1, -8, 8, rng.choice([0, 129])
        elif kind == 2:
            middle = flow.q_from_mvar[row] + rng.uniform(-5, 5)
            controls[row, :7] = 2, 0, middle - 4, middle + 4, 0.9, 1.1, 33
        else:
            middle = flow.vm_pu[ends[0]] + rng.uniform(-0.02, 0.02)
            controls[row, :7] = 1, net.bus_ids[ends[0]], middle - 0.005, middle + 0.005, 0.9, 1.1, 33
            controls[row, 6] *= rng.random() < 0.8
    shunts = []
    for row in loads[: max(2, len(bus) // 6)]:
        middle, sort = flow.vm_pu[row] + rng.uniform(-0.015, 0.015), rng.integers(3)
        width = 0.005 if sort < 2 else 0
        bus[row, 5] += 5
        shunts.append(
            [*net.bus_ids[[row, row]], middle - width, middle + width, sort > 0, 5, 0, 5, -20, -5, 5, 12, 30]
        )
    return net.replace(bus=bus, branch_controls=controls, switched_shunts=np.array(shunts, float))


def device_differences(seed):
    """For outages and batch rows with every device free: whether each differs from its own power flow, in its
    verdict or by 0.03 p.u., and whether it stayed in the lanes."""
    net = random_network(seed, loads=seed % 2, remote=seed % 3 == 0, shared_slack=seed % 5 == 0)
    net, rng = with_devices(net, seed), np.random.default_rng(seed)
    options = {"taps": True, "shunts": True, "phase_shifters": True, "q_limits": bool(seed % 4)}
    factors = rng.uniform(0.4, 1.6, (16, 1)) * rng.uniform(0.9, 1.1, (16, len(net.bus)))
    p, q = factors * net.load_p_mw, factors * net.load_q_mvar
    batch = gl.power_flow_batch(net, load_p_mw=p, load_q_mvar=q, **options)
    studies = [(batch, [with_injections(net, *row) for row in zip(p, q, strict=True)])]
    if (base := gl.power_flow(net, **options)).converged:
        outages, locked = some_outages(net, seed), base.locked_network()
        n1 = gl.contingency_analysis(net, outages=outages, keep_voltages=True, **options)
        studies.append((n1, [after(locked, outage) for outage in outages]))
    found = []
    for study, networks in studies:
        for row, alone in enumerate(gl.power_flow(network, **options) for network in networks):
            far = np.nan_to_num(abs(abs(study.voltage[row]) - alone.vm_pu)).max() > 0.03
            found.append((far or study.converged[row] != alone.converged, not study.left_lanes[row]))
    return np.array(found, [("differs", bool), ("in_lanes", bool)])


def pypower_admittances(net):
    bus, branch = net.bus.copy(), net.branch.copy()
    bus[:, 0], branch[:, 0], branch[:, 1] = np.arange(len(bus)), net.from_bus_rows, net.to_bus_rows
    return makeYbus(net.base_mva, bus, branch)[0]


def drawn_mva(net, vm):
    shares = np.zeros((len(vm), 4)) if net.load_shares is None else net.load_shares
    factors = 1 + shares[:, :2] * (vm[:, None] - 1) + shares[:, 2:] * (vm[:, None] ** 2 - 1)
    return net.load_p_mw * factors[:, 0] + 1j * net.load_q_mvar * factors[:, 1]


def assert_balanced(flow):
    """Every bus's generators cover its load and what flows out of it."""
    net, voltage = flow.network, np.nan_to_num(flow.voltage)
    generated = np.zeros(len(voltage), complex)
    np.add.at(generated, net.gen_bus_rows, flow.gen_p_mw + 1j * flow.gen_q_mvar)
    sent = voltage * np.conj(pypower_admittances(net) @ voltage) * net.base_mva
    assert abs(generated - drawn_mva(net, abs(voltage)) - sent)[flow.energized].max() < 3e-8 * net.base_mva


def assert_limits_hold(net, voltage, slack_mvar=1e-3, *, everywhere=False):
    """Each PV bus holds its set-point, or is at a limit on its proper side; `everywhere`, references too."""
    live, voltage = np.isfinite(voltage), np.nan_to_num(voltage)
    units = net.gen_in_service & live[net.gen_bus_rows]
    at, vm = net.gen_bus_rows[units], abs(voltage)
    q = (voltage * np.conj(pypower_admittances(net) @ voltage) * net.base_mva + drawn_mva(net, vm)).imag
    high, low = (np.bincount(at, net.gen[units, c], len(q)) for c in (3, 4))
    held, references = at.copy(), net.bus_rows(gl.power_flow(net).reference_buses)
    if net.regulation is not None:
        remote = (net.regulation[units, 0] > 0) & ~np.isin(at, references)
        held[remote] = net.bus_rows(net.regulation[units, 0][remote])
        held = np.where(parts(net)[1][held] == parts(net)[1][at], held, at)
    above = np.full(len(q), np.nan)
    above[at] = vm[held] - net.gen[units, 5]
    pv = (net.bus[:, 1] > 1) & np.isfinite(above)
    pv[references] = everywhere | (net.bus[references, 1] != 3)
    q, high, low, above = q[pv], high[pv], low[pv], above[pv]
    assert np.all((q < high + slack_mvar) & (q > low - slack_mvar))
    assert np.all((above > -1e-6) | (q > high - slack_mvar))
    assert np.all((above < 1e-6) | (q < low + slack_mvar))


def with_ties(net, count, reactance=0.0, seed=0):
    """Buses of four branches or more are split: every other branch goes to a new bus, behind a tie."""
    ends = np.column_stack([net.from_bus_rows, net.to_bus_rows])
    plain = np.flatnonzero(np.bincount(ends.ravel(), minlength=len(net.bus)) >= 4)
    split = np.random.default_rng(seed).permutation(plain)[:count]
    buses, branch = net.bus[split].copy(), net.branch.copy()
    buses[:, 0], buses[:, 1], buses[:, 2:6] = net.bus_ids.max() + 1 + np.arange(len(split)), 1, 0
    for row, new in zip(split, buses[:, 0], strict=True):
        rows, sides = np.nonzero(ends == row)
        branch[rows[::2], sides[::2]] = new
    ties = np.zeros((len(split), branch.shape[1]))
    ties[:, 0], ties[:, 1], ties[:, 3], ties[:, 10] = net.bus_ids[split], buses[:, 0], reactance, 1
    return gl.Network(
        net.base_mva,
        np.r_[net.bus, buses],
        net.gen,
        np.r_[branch, ties],
        regulation=net.regulation,
        slack_weights=net.slack_weights,
        name=net.name,
    )
