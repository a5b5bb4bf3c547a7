"""The direction in which load and generation grow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import InputError
from gridlane._base.labels import aligned, named_elements
from gridlane._base.types import Floats
from gridlane._study.access import engine_of, labels_of
from gridlane._study.scenarios import Scenarios, require_running
from gridlane.network import Network
from gridlane.network import columns as col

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
        return Scenarios(1, **{name: values[None] for name, values in self._asdict().items()})


class Moved(NamedTuple):
    """What a margin counts, per unit of lambda."""

    kind: Literal["load", "transfer", "reactive"]
    transfer_mw: float
    load_mvar: float

    def mw(self, load_growth_mw: Any) -> Any:
        """The core gives the growth of the load that has a supply, which an outage may change."""
        return self.transfer_mw if self.kind == "transfer" else load_growth_mw

    def words(self, mw: float, mvar: float) -> str:
        if self.kind == "reactive":
            return f"{mvar:,.6g} MVAr"
        return f"{mw:,.6g} MW" + " transferred" * (self.kind == "transfer")


def moved_by(net: Network, growth: Direction) -> Moved:
    """A direction is a transfer if the growth of the load is less than half of the MW that it moves."""
    live = engine_of(net).islands() >= 0
    load, mvar = growth.load_p_mw[live], growth.load_q_mvar[live].sum()
    added = np.r_[growth.gen_p_mw[net.gen_in_service & live[net.gen_bus_rows]], -load]
    transfer = max(added[added > 0].sum(), -added[added < 0].sum())
    is_default = all(map(np.array_equal, growth, default_growth(net)))
    if not transfer and mvar:
        return Moved("reactive", 0.0, float(mvar))
    is_load = is_default or 2 * abs(load.sum()) >= transfer
    return Moved("load" if is_load else "transfer", float(transfer), float(mvar))


def default_growth(net: Network) -> Direction:
    """Lambda = 1 doubles loads and generators, but no fixed load, DC line or series FACTS device."""
    p_share, q_share = (1, 1) if net.fixed_load_shares is None else 1 - net.fixed_load_shares.T
    scheduled = [origin.partition(" ")[0] in (*col.DC_LINES, "facts") for origin in net.gen_origins]
    gen_p_mw = np.where(scheduled, 0.0, net.gen_p_mw)
    return Direction(p_share * net.load_p_mw, q_share * net.load_q_mvar, gen_p_mw, np.zeros(len(net.gen)))


def direction(
    net: Network, target: Network | None, load_p_mw: Increments, load_q_mvar: Increments, gen_p_mw: Increments
) -> Direction:
    if load_p_mw is None and load_q_mvar is None and gen_p_mw is None:
        return default_growth(net) if target is None else _towards(net, target)
    if target is not None:
        raise InputError("give a target network or increments, not both")
    growth = Direction(
        _increments(net, "load_p_mw", load_p_mw),
        _increments(net, "load_q_mvar", load_q_mvar),
        _increments(net, "gen_p_mw", gen_p_mw),
        np.zeros(len(net.gen)),
    )
    named = named_elements("gen_p_mw", gen_p_mw, labels_of(net, "generator"))
    require_running(net, "gen_p_mw", growth.gen_p_mw, named, way_out="Put it in service in the network")
    return growth


def plainly_moves(net: Network, growth: Direction) -> bool:
    """Whether active power changes at a live bus that is no reference, which is sure to move the voltages."""
    change = (
        np.bincount(net.gen_bus_rows, growth.gen_p_mw * net.gen_in_service, len(net.bus)) - growth.load_p_mw
    )
    change[engine_of(net).references()] = 0
    return net.slack_weights is None and bool(change[engine_of(net).islands() >= 0].any())


def _increments(net: Network, name: str, given: Any) -> Floats:
    at_buses = name.startswith("load")
    labels = labels_of(net, "bus" if at_buses else "generator")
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
