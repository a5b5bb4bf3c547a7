"""The direction in which load and generation grow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from gridlane._arguments import floats
from gridlane._labels import aligned
from gridlane._types import Floats
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.scenarios import Scenarios

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Increments: TypeAlias = "ArrayLike | Mapping[int, float] | None"
"""One value per bus or generator, or a Series or mapping by bus numbers or generator rows."""

_NOT_GROWN = {
    "bus": [col.BUS_I, col.BUS_TYPE, col.GS, col.BS],
    "gen": [col.GEN_BUS, col.VG, col.GEN_STATUS],
    "branch": [col.F_BUS, col.T_BUS, col.BR_R, col.BR_X, col.BR_B, col.TAP, col.SHIFT, col.BR_STATUS],
}


class Direction(NamedTuple):
    """What is added per unit of lambda."""

    load_p_mw: Floats
    load_q_mvar: Floats
    gen_p_mw: Floats
    gen_q_mvar: Floats

    def as_scenario(self) -> Scenarios:
        return Scenarios(1, *(values[None] for values in self))


def direction(
    net: Network, target: Network | None, load_p_mw: Increments, load_q_mvar: Increments, gen_p_mw: Increments
) -> Direction:
    no_q = np.zeros(len(net.gen))
    if load_p_mw is None and load_q_mvar is None and gen_p_mw is None:
        return (
            Direction(net.load_p_mw, net.load_q_mvar, net.gen_p_mw, no_q)
            if target is None
            else _towards(net, target)
        )
    if target is not None:
        raise InputError("give a target network or increments, not both")
    return Direction(
        _increments(net, "load_p_mw", load_p_mw),
        _increments(net, "load_q_mvar", load_q_mvar),
        _increments(net, "gen_p_mw", gen_p_mw),
        no_q,
    )


def plainly_moves(net: Network, growth: Direction) -> bool:
    """Whether active power changes at a live bus that is no reference, which is sure to move the voltages."""
    change = (
        np.bincount(net.gen_bus_rows, growth.gen_p_mw * net.gen_in_service, len(net.bus)) - growth.load_p_mw
    )
    change[net._engine.references()] = 0
    return net.slack_weights is None and bool(change[net._engine.islands() >= 0].any())


def _increments(net: Network, name: str, given: Any) -> Floats:
    at_buses = name.startswith("load")
    labels = net._bus_labels if at_buses else net._gen_labels
    if isinstance(given, Mapping) and np.ndim(floats(name, list(given.values()))) != 1:
        raise InputError(f"{name} must map to single numbers")
    values = np.zeros(len(labels)) if given is None else floats(name, aligned(name, given, labels, fill=0.0))
    if values.shape != (len(labels),):
        raise InputError(
            f"{name} must have {len(labels)} values, one per {labels.element}, not shape {values.shape}"
        )
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise InputError(
            f"{name} is not finite at {f'bus {net.bus_ids[row]}' if at_buses else f'generator {row}'}"
        )
    return values


def _towards(net: Network, target: Network) -> Direction:
    if not isinstance(target, Network):
        raise InputError(f"target must be a Network, not a {type(target).__name__}")
    for name, columns in _NOT_GROWN.items():
        ours, theirs = getattr(net, name)[:, columns], getattr(target, name)[:, columns]
        if ours.shape != theirs.shape:
            raise InputError(
                f"the target's {name} table has {len(theirs)} rows, and the network's has {len(ours)}"
            )
        if (differs := ~np.isclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True)).any():
            row, column = np.argwhere(differs)[0]
            raise InputError(
                "the target may differ only in load and generation, "
                f"but its {name} table differs in row {row}, column {columns[column]}"
            )
    change = target.gen[:, [col.PG, col.QG]] - net.gen[:, [col.PG, col.QG]]
    return Direction(
        target.load_p_mw - net.load_p_mw, target.load_q_mvar - net.load_q_mvar, *np.nan_to_num(change).T
    )
