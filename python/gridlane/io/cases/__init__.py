"""Three small systems from the open literature, which need no extra package.

Each is a TOML file with its source. A table gives its columns by name, and once what all its rows share.
"""

from typing import Any

import numpy as np

from gridlane._base.types import Floats
from gridlane.network import Network
from gridlane.network import columns as col

BUILT_IN = ("case14", "case24_ieee_rts", "case33bw")

# The columns in MATPOWER's order, with their defaults.
_BUS = {"bus": 0, "type": 1, "p_mw": 0, "q_mvar": 0, "shunt_mw": 0, "shunt_mvar": 0, "area": 1}
_BUS |= {"vm_pu": 1, "va_deg": 0, "base_kv": 0, "zone": 1, "vm_max_pu": 0, "vm_min_pu": 0}
_GEN = {"bus": 0, "p_mw": 0, "q_mvar": 0, "q_max_mvar": 0, "q_min_mvar": 0, "vm_pu": 1, "base_mva": 100}
_GEN |= {"in_service": 1, "p_max_mw": 0, "p_min_mw": 0}
_COST = {"model": col.POLYNOMIAL, "start_cost": 0, "stop_cost": 0, "terms": 3, "c2": 0, "c1": 0, "c0": 0}
_BRANCH = {"from": 0, "to": 0, "r": 0, "x": 0, "b": 0, "normal_mva": 0, "short_mva": 0, "emergency_mva": 0}
_BRANCH |= {"tap": 0, "shift_deg": 0, "in_service": 1, "angle_min_deg": -360, "angle_max_deg": 360}
_GEN_WIDTH = 21


def _table(section: dict[str, Any], defaults: dict[str, int]) -> Floats:
    names, *rows = (line.split() for line in section["rows"].strip().splitlines())
    given = section | dict(zip(names, np.array(rows, float).T, strict=True))
    table = np.column_stack(
        [np.full(len(rows), given.get(name, value), float) for name, value in defaults.items()]
    )
    return table.repeat(np.asarray(given.get("count", 1), int), axis=0)


def built_in(name: str) -> Network:
    import tomllib
    from importlib.resources import files

    case = tomllib.loads(files(__name__).joinpath(f"{name}.toml").read_text("utf-8"))
    bus, branch = _table(case["buses"], _BUS), _table(case["branches"], _BRANCH)
    if case["buses"].get("load_unit") == "kW":
        bus[:, [col.PD, col.QD]] /= 1e3
    if case["branches"].get("impedance_unit") == "ohm":
        branch[:, [col.BR_R, col.BR_X]] /= (bus[0, col.BASE_KV] * 1e3) ** 2 / (case["base_mva"] * 1e6)
    gen = np.pad(_table(case["generators"], _GEN), ((0, 0), (0, _GEN_WIDTH - len(_GEN))))
    costs = _table(case["generators"], _COST)
    return Network(
        case["base_mva"], bus, gen, branch, gencost=costs, name=name, bus_names=case.get("bus_names", ())
    )
