"""Small planning areas, and their best plan by trying every tree with every choice of conductors."""

from itertools import combinations, pairwise, product

import numpy as np
import pandas as pd

import gridlane as gl

CONDUCTORS = [
    ("thin", 0.9, 0.42, 150, 12_000),
    ("medium", 0.42, 0.39, 260, 21_000),
    ("thick", 0.16, 0.35, 450, 36_000),
]
PRICES = {"discount_rate": 0.08, "years": 20, "energy_price_per_mwh": 40, "loss_factor": 0.25}
PER_MW_OF_LOSS = 40 * 8760 * 0.25 * sum(1.08**-year for year in range(1, 21))


def small_area(seed):
    """Two substations, six other nodes of which one has no load, and 11 corridors, at 11 kV."""
    rng = np.random.default_rng(seed)
    links = {(int(rng.integers(k)), k) for k in range(2, 8)} | {(1, 7), (0, 2)}
    while len(links) < 11 or not _connected(links):
        links.add(tuple(sorted(rng.choice(range(2, 8), 2, replace=False).tolist())))
    peak = np.r_[0, 0, rng.permutation([0, *rng.uniform(300, 1800, 5)])]
    nodes = {"node": range(1, 9), "kind": ["substation"] * 2 + ["load"] * 6, "max_peak_kva": peak}
    corridors = [(a + 1, b + 1, rng.uniform(0.5, 3.5)) for a, b in sorted(links)]
    tables = {
        "nodes": pd.DataFrame(nodes).assign(min_peak_kva=0.6 * peak),
        "corridors": pd.DataFrame(corridors, columns=["from_node", "to_node", "length_km"]),
        "conductors": pd.DataFrame(
            CONDUCTORS, columns=["name", "r_ohm_per_km", "x_ohm_per_km", "ampacity_a", "cost_per_km"]
        ),
    }
    return gl.load_area(tables, voltage_kv=11)


def _connected(links):
    reached = {0}
    for _ in range(8):
        reached |= {node for link in links if reached & set(link) for node in link}
    return len(reached) == 8


def _forests(area):
    """Each radial way to feed the loads, as (corridor, parent, node) from the substations outwards."""
    ends, sources = area.corridor_ends.tolist(), set(np.flatnonzero(area.is_substation).tolist())
    loads = set(np.flatnonzero(area.max_peak_kva).tolist())
    for size in range(len(loads), len(area.nodes) - len(sources) + 1):
        for chosen in combinations(range(len(ends)), size):
            reached, lines = set(sources), []
            for _, k in product(chosen, chosen):
                if len(new := set(ends[k]) - reached) == 1:
                    node = new.pop()
                    lines.append((k, sum(ends[k]) - node, node))
                    reached.add(node)
            if len(lines) == size and loads <= reached:
                yield lines


def _sweep(area, lines, wires):
    """Volts to neutral at each node and amperes in each line, with a row for each choice of conductors."""
    nominal = 1000 * area.voltage_kv / np.sqrt(3)
    power = 1000 / 3 * area.max_peak_kva * np.exp(1j * np.arccos(area.power_factor))
    volts = np.full((len(wires), len(area.nodes)), nominal, complex)
    ohms = area.impedance_ohm_per_km[wires] * area.length_km[[line[0] for line in lines]]
    for _ in range(10):
        before, amperes = volts.copy(), np.conj(power / volts)
        for _, parent, node in lines[::-1]:
            amperes[:, parent] += amperes[:, node]
        for k, (_, parent, node) in enumerate(lines):
            volts[:, node] = volts[:, parent] - ohms[:, k] * amperes[:, node]
    currents = abs(amperes[:, [line[2] for line in lines]])
    supply_mva = 3e-6 * nominal * abs(amperes[:, area.is_substation])
    settled = abs(volts - before).max(axis=1) < 0.01
    loss_mw = 3e-6 * (ohms.real * currents**2).sum(axis=1)
    return settled * abs(volts).min(axis=1) / nominal, currents, loss_mw, supply_mva


def least_lifetime_cost(area, vm_min_pu, substation_mva=np.inf, route=(), transfer_mw=0):
    """With the trunk along `route` built, if there is one. Infinite if no plan keeps the limits."""
    corridor = {frozenset(ends): k for k, ends in enumerate((area.corridor_ends + 1).tolist())}
    trunk = {corridor[frozenset(step)] for step in pairwise(route)}
    carries = area.capacities().capacity_mw.to_numpy().reshape(len(area.conductors), -1) >= transfer_mw
    best = np.inf
    for lines in _forests(area):
        if not {node - 1 for node in route[1:-1]} <= {line[2] for line in lines}:
            continue
        closed = [line[0] for line in lines]
        options = [np.flatnonzero(carries[:, k] | (k not in trunk)) for k in closed]
        wires = np.array(list(product(*options)))
        lowest, currents, loss_mw, supply_mva = _sweep(area, lines, wires)
        keeps = (lowest >= vm_min_pu) & (currents <= area.ampacity_a[wires]).all(axis=1)
        keeps &= (supply_mva <= substation_mva).all(axis=1)
        cost = area.cost_per_km[wires] @ area.length_km[closed] + PER_MW_OF_LOSS * loss_mw
        cost += sum(area.length_km[k] * area.cost_per_km[carries[:, k]].min() for k in trunk - set(closed))
        best = min(best, cost[keeps].min(initial=np.inf))
    return best
