"""From a dispatch on the energised grid, in per unit, to arrays in the file's order and units."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.access import engine_of
from gridlane._study.quantities import ratings_mva
from gridlane.flow import power_flow_batch
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.problem.costs import read_case_costs
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Dispatch

FIGURES = "objective", "cost_per_hour", "loss_mw", "mismatch_pu"
ARRAYS = {
    "gen": ("gen_p_mw", "gen_q_mvar", "gen_vm_pu"),
    "bus": ("vm_pu", "va_deg", "price_per_mw", "price_per_mvar"),
    "branch": ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading", "shadow_price_per_mva"),
}


def without_source(net: Network, grid: Grid | None) -> Bools:
    """The buses that are in service, but in no island of the grid."""
    dead = net.bus[:, col.BUS_TYPE] != col.ISOLATED
    if grid is not None:
        dead[grid.buses.rows] = False
    return dead


def in_file_order(grid: Grid, table: str, values: Floats) -> Floats:
    """Along the last axis. A bus without supply is NaN; a branch or a generator that is off is 0."""
    rows = {"gen": grid.generators.rows, "bus": grid.buses.rows, "branch": grid.branches.rows}[table]
    full = np.full((*values.shape[:-1], len(getattr(grid.net, table))), np.nan if table == "bus" else 0.0)
    full[..., rows] = values
    return full


def with_costs(grid: Grid, objective: Objective) -> Objective:
    """With the case's costs if they are usable. They need not be, unless they are a term of the objective."""
    with suppress(InputError):
        return replace(objective, costs=objective.costs or read_case_costs(grid))
    return objective


def quantities(objective: Objective, dispatch: Dispatch) -> dict[str, Any]:
    """`FIGURES` and `ARRAYS`, for an objective that has been through `with_costs`."""
    point, prices = dispatch.operation, dispatch.prices
    grid, base, sent, received = point.grid, point.grid.net.base_mva, point.into_from, point.into_to
    ratings = prices.limits.get("rating", np.zeros(len(sent)))
    flows = sent.real, sent.imag, received.real, received.imag, point.rated_flow
    values = {
        "gen": (point.gen_p * base, point.supplied_q * base),
        "bus": (point.vm, point.va_deg, prices.load.real / base, prices.load.imag / base),
        "branch": (*(flow * base for flow in flows), ratings / base),
    }
    found: dict[str, Any] = {}
    for table, names in ARRAYS.items():
        found |= zip(names, in_file_order(grid, table, np.array(values[table])), strict=False)
    found["loading"] /= ratings_mva(grid.net)
    found["gen_vm_pu"] = grid.net.gen[:, col.VG].copy()
    if not grid.dc:
        running = grid.generators.rows
        found["gen_vm_pu"][running] = found["vm_pu"][grid.regulated_buses[running]]
    return found | {
        "objective": objective.value(point),
        "cost_per_hour": objective.cost(point) if objective.costs else np.nan,
        "loss_mw": point.loss_mw,
        "mismatch_pu": dispatch.mismatch,
    }


def reference_rows(grid: Grid) -> Ints:
    """For each bus of the network, the row of its island's reference; its own if it is dead."""
    island, references = engine_of(grid.net).islands(), grid.buses.rows[grid.buses.references][::-1]
    of_island = np.zeros(island.max() + 1, np.int64)
    of_island[island[references]] = references
    return np.where(island >= 0, of_island[island], np.arange(len(island)))


class PriceParts(NamedTuple):
    energy: Floats
    loss: Floats
    congestion: Floats


def price_parts(
    net: Network,
    inputs: Mapping[str, Any],
    prices: Floats,
    references: Ints,
    weights: Mapping[str, float],
    dc: bool,
) -> PriceParts:
    """Of (rows, buses) prices, at the dispatches that these `inputs` of a power flow batch replay.

    A MW more at a bus, supplied by the reference, costs that bus's price for itself and for the loss it adds.
    """
    energy = np.take_along_axis(prices, references, axis=1)
    loss = 0 * prices
    if not dc and np.isfinite(prices).any():
        held: dict[str, Any] = dict.fromkeys(
            ("q_limits", "p_limits", "taps", "shunts", "phase_shifters"), False
        )
        flows = power_flow_batch(net, **inputs, **held, threads=1)
        needed = (
            1 + flows.gradient(loss_mw=np.ones(len(flows))).load_p_mw
        )  # from the slack, which may be elsewhere
        marginal_loss = needed / np.take_along_axis(needed, references, axis=1) - 1
        loss = (energy + weights.get("loss", 0)) * marginal_loss
    return PriceParts(energy, loss, prices - energy - loss)
