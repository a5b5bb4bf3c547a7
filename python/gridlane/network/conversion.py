"""Between a network and MATPOWER's case structure."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from gridlane._base.arguments import choice, floats
from gridlane._base.errors import InputError, warn
from gridlane._base.labels import is_pandas
from gridlane._base.types import Floats
from gridlane._base.unmodelled import is_ignored, unmodelled
from gridlane.network import columns as col
from gridlane.network import equivalents
from gridlane.network.data import NetworkData
from gridlane.network.editing import AnyNetwork, add_generators
from gridlane.network.fields import FIELDS, Texts, cell_texts
from gridlane.network.validation import matrix, standard_table

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_NOT_KEPT = ("version", "order", "internal", "et", "success", "iterations", *equivalents.KEYS)
# These may have further columns, which only the extra fields can keep.
_ALSO_EXTRA = ("gen_name", "branch_name")
_NOT_EXTRA = {*_REQUIRED, "gencost", *_NOT_KEPT, *(item.key for item in FIELDS)} - {*_ALSO_EXTRA}
# What MATPOWER's extensions and PowerModels read from a case, and no study here does.
_NOT_MODELLED = (
    *("storage", "switch", "vsc", "svc", "tcsc", "ssc", "shunt", "load", "branch_currents", "branch_limit"),
    *("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    *("bus3p", "gen3p", "load3p", "shunt3p", "line3p", "xfmr3p", "buslink"),
)
# These change no power flow, so only the optimal power flow refuses them.
_NOT_DISPATCHED = ("reserves", "softlims", "userfcn", "user_constraints")
_GEN_COLUMNS = 21  # PYPOWER and MATPOWER take a narrower table for format version 1


def network_arguments(mpc: Mapping[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(mpc, Mapping):
        raise InputError(f"a case must be a dict with {', '.join(_REQUIRED)}, not a {type(mpc).__name__}")
    if missing := [key for key in _REQUIRED if key not in mpc]:
        raise InputError(f"the case has no {' and no '.join(missing)}")
    base_mva = floats("baseMVA", mpc["baseMVA"])
    if base_mva.size != 1:
        raise InputError(f"baseMVA must be one number, not {base_mva.size}")
    mpc = equivalents.with_own_values(_without_version_1_results(mpc))
    unwanted = [key for key in _NOT_DISPATCHED if is_ignored(key) and _holds_data(mpc.get(key))]
    for key in [key for key in _NOT_MODELLED if _is_in_use(mpc, key)] + unwanted:
        unmodelled(key, f"the {key} data of {name} are not modelled")
    if "userfcn" in unwanted and _switches_on_dc_lines(mpc):
        mpc = {**mpc, "userfcn": {"status": {"dcline": 1.0}}}
        unwanted.remove("userfcn")
    return {
        "name": name,
        "base_mva": base_mva.item(),
        **{key: mpc.get(key) for key in (*_REQUIRED[1:], "gencost")},
        **{item.name: _texts(mpc, item) if isinstance(item, Texts) else mpc.get(item.key) for item in FIELDS},
        "extra_fields": {
            key: value if isinstance(value, tuple) else deepcopy(value)
            for key, value in mpc.items()
            if key not in _NOT_EXTRA and key not in unwanted
        },
    }


def _holds_data(value: Any) -> bool:
    if hasattr(value, "shape"):
        return 0 not in value.shape
    return bool(value)


def _is_in_use(mpc: Mapping[str, Any], key: str) -> bool:
    """PowerModels' storage and switch tables begin with a bus and end with a status."""
    if not _holds_data(mpc.get(key)):
        return False
    if key not in ("storage", "switch") or not isinstance(mpc[key], np.ndarray):
        return True
    table, bus = matrix(key, mpc[key]), standard_table("bus", mpc["bus"])
    isolated = bus[bus[:, col.BUS_TYPE] == col.ISOLATED, col.BUS_I]
    return bool(((table[:, -1] != 0) & ~np.isin(table[:, 0], isolated)).any())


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
    if texts is None:
        warn(f"{item.key} does not hold one text for each of the {count} rows, and is not used")
    return texts


def matpower_case(net: NetworkData) -> dict[str, Any]:
    mpc: dict[str, Any] = {"version": "2", "baseMVA": net.base_mva, **equivalents.equivalent_tables(net)}
    mpc["gen"] = np.pad(mpc["gen"], ((0, 0), (0, max(0, _GEN_COLUMNS - net.gen.shape[1]))))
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


def _switches_on_dc_lines(fields: Mapping[str, Any]) -> bool:
    """MATPOWER's `toggle_dcline` leaves this mark."""
    mark: Any = fields
    for key in ("userfcn", "status", "dcline"):
        mark = mark.get(key) if isinstance(mark, Mapping) else None
    return mark is not None and np.array_equal(np.ravel(mark), [1])


def apply_dclines(net: AnyNetwork, mode: str | None) -> AnyNetwork:
    """The network with two generators for each DC line. None injects those that the case switches on."""
    if mode is not None:
        choice("dclines", mode, ("ignore", "inject"))
    table = matrix("dcline", net.extra_fields["dcline"]) if "dcline" in net.extra_fields else np.empty(0)
    if table.size == 0:
        return net
    if table.shape[1] <= col.DC_QT:
        raise InputError(f"the dcline table has {table.shape[1]} columns; it needs at least {col.DC_QT + 1}")
    rows = [k for k in np.flatnonzero(table[:, col.DC_STATUS] > 0) if f"dcline {k}" not in net.gen_origins]
    extras = dict(net.extra_fields)
    is_on = _switches_on_dc_lines(extras)
    if mode == "ignore" or (mode is None and not is_on):
        if rows:
            warn(
                f"{net.name}: DC lines ({len(rows)} in service) are ignored, as in MATPOWER's runpf without "
                'toggle_dcline; dclines="inject" (--inject-dclines) applies their scheduled power'
            )
        return net
    if is_on and len(extras["userfcn"]["status"]) == 1:  # or MATPOWER would add them to a saved case again
        del extras["userfcn"]
    if mode == "inject":  # without their table, no optimal power flow moves them
        if np.size(extras.pop("dclinecost", ())):
            warn(f"{net.name}: dclinecost is left out, as the injected DC lines keep their scheduled power")
        del extras["dcline"]
    net, lines = net.replace(extra_fields=extras), table[rows]
    if not rows:
        return net
    sent, received = lines[:, col.DC_PF], lines[:, col.DC_PT]
    if lines.shape[1] > col.DC_LOSS1:
        received = sent - lines[:, col.DC_LOSS0] - lines[:, col.DC_LOSS1] * sent
    injected = add_generators(
        net,
        np.r_[lines[:, col.DC_F_BUS], lines[:, col.DC_T_BUS]],
        (np.r_[-sent, received], None, None),
        (np.r_[lines[:, col.DC_QF], lines[:, col.DC_QT]], None, None),
        0.0,
    )
    origins = (*net.gen_origins, *[f"dcline {row}" for row in rows] * 2)
    return _holding_voltages(injected.replace(gen_origins=origins), lines)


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
    roles[-len(holds) :] = np.where(holds, col.NEVER_SLACK, col.FIXED_INJECTION)
    at = net.gen_bus_rows[rows]
    bus[at[bus[at, col.BUS_TYPE] == col.PQ], col.BUS_TYPE] = col.PV
    return net.replace(bus=bus, gen=gen, gen_roles=roles)
