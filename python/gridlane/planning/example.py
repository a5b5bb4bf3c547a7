"""A small invented area: a market town between three substations, at 11 kV."""

import math

import pandas as pd

VOLTAGE_KV = 11.0
_DETOUR = 1.15

_NODES = [
    ("North", "substation", 0, 0, 3.2, 6.0),
    ("West", "substation", 0, 0, 0.0, 0.8),
    ("East", "substation", 0, 0, 7.4, 1.2),
    ("Quarry", "load", 180, 420, 1.6, 4.9),
    ("School", "load", 260, 380, 3.0, 4.4),
    ("Airfield", "load", 0, 520, 5.0, 5.1),
    ("Mill", "load", 420, 640, 0.8, 3.0),
    ("Market", "load", 610, 880, 2.7, 2.9),
    ("Hospital", "load", 540, 700, 4.5, 3.4),
    ("Orchard", "load", 0, 240, 6.5, 3.9),
    ("Station", "load", 330, 560, 1.7, 1.6),
    ("Bridge", "transfer", 0, 0, 3.7, 1.7),
    ("Foundry", "load", 480, 920, 5.9, 2.2),
    ("Harbour", "load", 290, 610, 2.4, 0.0),
    ("Dairy", "load", 120, 300, 5.2, 0.3),
    ("Lighthouse", "load", 20, 60, 3.9, -0.9),
]
_NEIGHBOURS = {
    "North": ["Quarry", "School", "Airfield"],
    "West": ["Mill", "Station", "Harbour"],
    "East": ["Orchard", "Foundry", "Dairy"],
    "Quarry": ["Mill"],
    "School": ["Market", "Hospital"],
    "Airfield": ["Orchard", "Hospital"],
    "Market": ["Mill", "Station", "Bridge"],
    "Hospital": ["Foundry"],
    "Bridge": ["Station", "Foundry", "Dairy"],
    "Harbour": ["Bridge", "Lighthouse"],
}
# Aluminium of the named cross-section on poles, in round figures; the costs are assumed.
_CONDUCTORS = [
    ("Al 50", 0.64, 0.39, 210, 14_000),
    ("Al 95", 0.34, 0.37, 320, 20_000),
    ("Al 185", 0.17, 0.35, 490, 31_000),
]


def tables() -> dict[str, pd.DataFrame]:
    place = {name: point for name, _, _, _, *point in _NODES}
    corridors = [
        (node, other, round(_DETOUR * math.dist(place[node], place[other]), 2))
        for node, others in _NEIGHBOURS.items()
        for other in others
    ]
    conductor_columns = ["name", "r_ohm_per_km", "x_ohm_per_km", "ampacity_a", "cost_per_km"]
    return {
        "nodes": pd.DataFrame(_NODES, columns=["node", "kind", "min_peak_kva", "max_peak_kva", "x", "y"]),
        "corridors": pd.DataFrame(corridors, columns=["from_node", "to_node", "length_km"]),
        "conductors": pd.DataFrame(_CONDUCTORS, columns=conductor_columns),
    }
