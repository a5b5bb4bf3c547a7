"""Between a network and MATPOWER's case structure."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from gridlane._arguments import choice, floats
from gridlane._labels import is_pandas
from gridlane.errors import InputError, warn
from gridlane.network import columns as col
from gridlane.network.data import NetworkData
from gridlane.network.editing import AnyNetwork, add_generators
from gridlane.network.fields import FIELDS, Texts, cell_texts
from gridlane.network.validation import matrix

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_NOT_KEPT = ("version", "order", "internal", "et", "success", "iterations")
# These may have further columns, which only the extra fields can keep.
_ALSO_EXTRA = ("gen_name", "branch_name")
_NOT_EXTRA = {*_REQUIRED, "gencost", *_NOT_KEPT, *(item.key for item in FIELDS)} - {*_ALSO_EXTRA}
_GEN_COLUMNS = 21  # PYPOWER and MATPOWER take a narrower table for format version 1


def network_arguments(mpc: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(mpc, Mapping):
        raise InputError(f"a case must be a dict with {', '.join(_REQUIRED)}, not a {type(mpc).__name__}")
    if missing := [key for key in _REQUIRED if key not in mpc]:
        raise InputError(f"the case has no {' and no '.join(missing)}")
    base_mva = floats("baseMVA", mpc["baseMVA"])
    if base_mva.size != 1:
        raise InputError(f"baseMVA must be one number, not {base_mva.size}")
    return {
        "base_mva": base_mva.item(),
        **{key: mpc.get(key) for key in (*_REQUIRED[1:], "gencost")},
        **{item.name: _texts(mpc, item) if isinstance(item, Texts) else mpc.get(item.key) for item in FIELDS},
        "extra_fields": {
            key: value if isinstance(value, tuple) else deepcopy(value)
            for key, value in mpc.items()
            if key not in _NOT_EXTRA
        },
    }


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
    others = {key: value for key, value in net.extra_fields.items() if key not in ("dcline", "dclinecost")}
    return add_generators(
        net.replace(extra_fields=others),
        np.r_[lines[:, col.DC_F_BUS], lines[:, col.DC_T_BUS]],
        (np.r_[-sent, received], None, None),
        (np.r_[lines[:, col.DC_QF], lines[:, col.DC_QT]], None, None),
        0.0,
    )
