"""Between a network and MATPOWER's case structure."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from gridlane._arguments import choice, floats
from gridlane._labels import is_pandas
from gridlane._types import Floats
from gridlane.errors import InputError, warn
from gridlane.network import columns as col
from gridlane.network.data import NetworkData
from gridlane.network.editing import AnyNetwork, add_generators
from gridlane.network.fields import FIELDS, Texts, cell_texts
from gridlane.network.validation import matrix, standard_table

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_NOT_KEPT = ("version", "order", "internal", "et", "success", "iterations")
# These may have further columns, which only the extra fields can keep.
_ALSO_EXTRA = ("gen_name", "branch_name")
_NOT_EXTRA = {*_REQUIRED, "gencost", *_NOT_KEPT, *(item.key for item in FIELDS)} - {*_ALSO_EXTRA}
# What MATPOWER, its extensions and PowerModels read from a case, and no study here does.
_NOT_MODELLED = {
    "": (
        *(
            "storage",
            "switch",
            "vsc",
            "svc",
            "tcsc",
            "ssc",
            "shunt",
            "load",
            "branch_currents",
            "branch_limit",
        ),
        *("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
        *("bus3p", "gen3p", "load3p", "shunt3p", "line3p", "xfmr3p", "buslink"),
    ),
    ", which would change an optimal power flow": (
        *("N", "Cw", "H", "fparm", "z0", "zl", "zu", "reserves", "softlims", "userfcn", "user_constraints"),
    ),
}
_GEN_COLUMNS = 21  # PYPOWER and MATPOWER take a narrower table for format version 1


def network_arguments(mpc: Mapping[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(mpc, Mapping):
        raise InputError(f"a case must be a dict with {', '.join(_REQUIRED)}, not a {type(mpc).__name__}")
    if missing := [key for key in _REQUIRED if key not in mpc]:
        raise InputError(f"the case has no {' and no '.join(missing)}")
    base_mva = floats("baseMVA", mpc["baseMVA"])
    if base_mva.size != 1:
        raise InputError(f"baseMVA must be one number, not {base_mva.size}")
    mpc = _without_version_1_results(mpc)
    for subject, keys in _NOT_MODELLED.items():
        if used := [key for key in keys if _holds_data(mpc.get(key))]:
            warn(f"{name}: not modelled: its {' and '.join(used)} data{subject}")
    return {
        "name": name,
        "base_mva": base_mva.item(),
        **{key: mpc.get(key) for key in (*_REQUIRED[1:], "gencost")},
        **{item.name: _texts(mpc, item) if isinstance(item, Texts) else mpc.get(item.key) for item in FIELDS},
        "extra_fields": {
            key: value if isinstance(value, tuple) else deepcopy(value)
            for key, value in mpc.items()
            if key not in _NOT_EXTRA
        },
    }


def _holds_data(value: Any) -> bool:
    if hasattr(value, "shape"):
        return 0 not in value.shape
    return bool(value)


def _without_version_1_results(mpc: Mapping[str, Any]) -> Mapping[str, Any]:
    """A solved version 1 case has its flows and prices where version 2 has limits."""
    version = "".join(filter(str.isdigit, str(mpc.get("version", ""))))
    if version not in ("", "1", "10"):
        return mpc
    gen, branch = standard_table("gen", mpc["gen"]), standard_table("branch", mpc["branch"])
    changes = {}
    if branch.shape[1] >= col.ANGMIN + 4:
        sent, received = branch[:, col.ANGMIN], branch[:, col.ANGMIN + 2]
        # Version 2 has the flows two columns later, and no 15 columns.
        are_flows = sent.any() and np.median(abs(sent + received)) < 0.2 * np.median(abs(sent))
        if are_flows or branch.shape[1] == col.ANGMIN + 4 or (version and gen.shape[1] <= col.PMIN + 5):
            changes["branch"] = branch[:, : col.ANGMIN]
    if (version or changes) and gen.shape[1] <= col.PMIN + 5:
        changes["gen"] = gen[:, : col.PMIN + 1]
    return {**mpc, **changes}


def _texts(mpc: Mapping[str, Any], item: Texts) -> Any:
    cells = mpc.get(item.key)
    if cells is None or is_pandas(cells, "Series", "Index"):
        return cells
    count = len(np.atleast_2d(floats(f"the {item.element} table", mpc[item.element])))
    texts = cell_texts((cells,) if isinstance(cells, str) else cells, count)
    if texts is None and item.optional:
        return cells
    if texts is None:
        warn(f"{item.key} does not hold one text for each of the {count} rows, and is not used")
    return texts


def matpower_case(net: NetworkData) -> dict[str, Any]:
    mpc = {
        "version": "2",
        "baseMVA": net.base_mva,
        "bus": net.bus.copy(),
        "gen": np.pad(net.gen, ((0, 0), (0, max(0, _GEN_COLUMNS - net.gen.shape[1])))),
        "branch": net.branch.copy(),
    }
    if net.gencost is not None:
        mpc["gencost"] = net.gencost.copy()
    extras = deepcopy(dict(net.extra_fields))
    for item in FIELDS:
        value = getattr(net, item.name)
        if item.key in _ALSO_EXTRA and cell_texts(extras.get(item.key), len(value)) not in (None, value):
            del extras[item.key]
        if (stored := item.stored(value)) is not None:
            mpc[item.key] = stored
            if item.key in extras and cell_texts(extras[item.key], len(value)) is None:
                del extras[item.key]
    return mpc | extras


def apply_dclines(net: AnyNetwork, mode: str) -> AnyNetwork:
    choice("dclines", mode, ("ignore", "inject"))
    if "dcline" not in net.extra_fields:
        return net
    lines = matrix("dcline", net.extra_fields["dcline"])
    if lines.size == 0:
        return net
    if lines.shape[1] <= col.DC_QT:
        raise InputError(f"the dcline table has {lines.shape[1]} columns; it needs at least {col.DC_QT + 1}")
    lines = lines[lines[:, col.DC_STATUS] > 0]
    if len(lines) == 0:
        return net
    if mode == "ignore":
        warn(
            f"{net.name}: DC lines ({len(lines)} in service) are ignored, as MATPOWER's runpf does; "
            'dclines="inject" (--inject-dclines) applies their scheduled power'
        )
        return net
    sent, received = lines[:, col.DC_PF], lines[:, col.DC_PT]
    if lines.shape[1] > col.DC_LOSS1:
        received = sent - lines[:, col.DC_LOSS0] - lines[:, col.DC_LOSS1] * sent
    if np.size(net.extra_fields.get("dclinecost", ())):
        warn(f"{net.name}: dclinecost is left out, as the injected DC lines keep their scheduled power")
    others = {key: value for key, value in net.extra_fields.items() if key not in ("dcline", "dclinecost")}
    injected = add_generators(
        net.replace(extra_fields=others),
        np.r_[lines[:, col.DC_F_BUS], lines[:, col.DC_T_BUS]],
        (np.r_[-sent, received], None, None),
        (np.r_[lines[:, col.DC_QF], lines[:, col.DC_QT]], None, None),
        0.0,
    )
    return _holding_voltages(injected, lines) if lines.shape[1] > col.DC_VT else injected


def _holding_voltages(net: AnyNetwork, lines: Floats) -> AnyNetwork:
    """The last generators are the lines' ends. Each holds VF or VT, as in MATPOWER's `toggle_dcline`."""

    def both_ends(at_from: int, at_to: int, default: float) -> Floats:
        return (
            lines[:, [at_from, at_to]].ravel("F")
            if at_to < lines.shape[1]
            else np.full(2 * len(lines), default)
        )

    bus, gen = net.bus.copy(), net.gen.copy()
    roles = np.zeros(len(gen)) if net.gen_roles is None else net.gen_roles.copy()
    set_points = both_ends(col.DC_VF, col.DC_VT, 0)
    holds = set_points > 0
    rows = np.arange(len(gen) - 2 * len(lines), len(gen))[holds]
    gen[rows, col.VG] = set_points[holds]
    gen[rows, col.QMIN] = both_ends(col.DC_QMINF, col.DC_QMINT, -np.inf)[holds]
    gen[rows, col.QMAX] = both_ends(col.DC_QMAXF, col.DC_QMAXT, np.inf)[holds]
    roles[rows] = col.NEVER_SLACK
    at = net.gen_bus_rows[rows]
    bus[at[bus[at, col.BUS_TYPE] == col.PQ], col.BUS_TYPE] = col.PV
    return net.replace(bus=bus, gen=gen, gen_roles=roles)
