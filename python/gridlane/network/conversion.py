"""Between a network and MATPOWER's case structure."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._arguments import choice, floats
from gridlane.errors import InputError, warn
from gridlane.network import columns as col
from gridlane.network.validation import matrix

if TYPE_CHECKING:
    from gridlane.network.model import Network

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_OPTIONAL = ("gencost", "load_shares", "regulation", "branch_shunts", "slack_weights")
_NOT_KEPT = ("version", "bus_name", "order", "internal", "et", "success", "iterations")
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
        **{key: mpc.get(key) for key in _REQUIRED[1:] + _OPTIONAL},
        "bus_names": mpc.get("bus_name"),
        "extra_fields": {
            key: value if isinstance(value, tuple) else deepcopy(value)
            for key, value in mpc.items()
            if key not in _REQUIRED + _OPTIONAL + _NOT_KEPT
        },
    }


def matpower_case(net: Network) -> dict[str, Any]:
    mpc = {
        "version": "2",
        "baseMVA": net.base_mva,
        "bus": net.bus.copy(),
        "gen": np.pad(net.gen, ((0, 0), (0, max(0, _GEN_COLUMNS - net.gen.shape[1])))),
        "branch": net.branch.copy(),
    }
    mpc |= {key: getattr(net, key).copy() for key in _OPTIONAL if getattr(net, key) is not None}
    if net.bus_names is not None:
        mpc["bus_name"] = net.bus_names
    return mpc | deepcopy(dict(net.extra_fields))


def apply_dclines(net: Network, mode: str) -> Network:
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
    return net.replace(extra_fields=others).with_generators(
        np.r_[lines[:, col.DC_F_BUS], lines[:, col.DC_T_BUS]],
        p_mw=np.r_[-sent, received],
        q_mvar=np.r_[lines[:, col.DC_QF], lines[:, col.DC_QT]],
    )
