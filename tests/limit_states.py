"""Small networks whose plants hold a distant bus, and their solutions by trying every state of the limits."""

import itertools

import numpy as np
from scipy.optimize import fsolve

import gridlane as gl
from networks import pypower_admittances, with_injections

NORMAL_PU = 0.8, 1.2


def remote_plants(seed):
    """Three to ten buses. One to three units of 3 to 300 MVA each hold the high side of their transformer."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 8))
    held = rng.permutation(np.arange(1, n))[: rng.integers(1, 4)]
    own, mva = n + np.arange(len(held)), 10 ** rng.uniform(0.5, 2.5, len(held))

    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 115, 1, 1.1, 0.9], (n + len(held), 1))
    bus[:, 0], bus[0, 1], bus[own, 1] = np.arange(len(bus)) + 1, 3, 2
    bus[1:n, 2:4] = rng.uniform(0, [40, 15], (n - 1, 2)) * rng.choice([0.3, 1, 1, 3])

    gen = np.tile([1.0, 0, 0, 999, -999, 1.03, 100, 1, 9999, 0], (len(held) + 1, 1))
    gen[1:, 0], gen[1:, [1, 3, 4]] = own + 1, np.outer(mva, [0.6, 0.45, -0.3])
    gen[1:, 5] = rng.uniform(0.98, 1.05, len(held))

    ends = [(rng.integers(k), k) for k in range(1, n)] + [rng.permutation(n)[:2]]
    branch = np.tile([0.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360], (n + len(held), 1))
    branch[:n, :2], branch[:n, 2:5] = np.add(ends, 1), np.outer(rng.uniform(0.01, 0.1, n), [1 / 6, 1, 1 / 3])
    branch[n:, :4] = np.column_stack([own + 1, held + 1, 0.3 / mva, 12 / mva])
    return gl.Network(100, bus, gen, branch, regulation=np.column_stack([np.r_[0, held + 1], np.r_[1, mva]]))


def is_normal(vm):
    return bool(NORMAL_PU[0] < vm.min() and vm.max() < NORMAL_PU[1])


def normal_solutions(net):
    """The magnitudes of each normal solution that keeps the limits' rule. The engine takes no part."""
    y, n = pypower_admittances(net).toarray(), len(net.bus)
    at, held = net.gen_bus_rows[1:], net.bus_rows(net.regulation[1:, 0].astype(int))
    p, high, low = net.gen[1:, [1, 3, 4]].T / net.base_mva
    set_point, power = net.gen[1:, 5], -(net.load_p_mw + 1j * net.load_q_mvar) / net.base_mva

    def unpack(x):
        return np.r_[net.gen[0, 5], x[: n - 1] * np.exp(1j * x[n - 1 : 2 * n - 2])], x[2 * n - 2 :]

    def mismatch(x, side):
        v, q = unpack(x)
        gap = v * np.conj(y @ v) - power
        gap[at] -= p + 1j * q
        own = np.select([side < 0, side > 0], [q - low, q - high], abs(v[held]) - set_point)
        return np.r_[gap[1:].real, gap[1:].imag, own]

    for side in map(np.array, itertools.product((0, 1, -1), repeat=len(at))):
        start = np.r_[np.ones(n - 1), np.zeros(n - 1 + len(at))]
        x, found, *_ = fsolve(mismatch, start, (side,), full_output=True, xtol=1e-12)
        v, q = unpack(x)
        kept = (q > low - 1e-8) & (q < high + 1e-8) & (side * (set_point - abs(v[held])) > -1e-8)
        if abs(found["fvec"]).max() < 1e-9 and kept.all() and is_normal(abs(v)):
            yield abs(v)


def three_ways(net):
    """Its magnitudes from a flow, from a batch of other loads, and as an outage of a stronger network."""
    shares = np.array([[1], [0.5], [0.6], [0.7]])
    light = with_injections(net, net.load_p_mw / 2, net.load_q_mvar / 2)
    batch = gl.power_flow_batch(
        light, load_p_mw=shares * net.load_p_mw, load_q_mvar=shares * net.load_q_mvar, q_limits=True
    )
    stronger = gl.Network(100, net.bus, net.gen, np.r_[net.branch, net.branch[:1]], regulation=net.regulation)
    n1 = gl.contingency_analysis(stronger, branches=[0], q_limits=True, keep_voltages=True)
    return gl.power_flow(net, q_limits=True).vm_pu, batch.vm_pu[0], abs(n1.voltage[0])
