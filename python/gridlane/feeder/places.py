"""Constant power that is added at nodes and buses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane.network.circuit import GROUND, Legs, LoadLaw
from gridlane.network.feeder import Feeder

_ADDED_POWER = LoadLaw.constant_power(0.1, 10)


def place_names(argument: str, given: Any) -> list[str]:
    """One name or many, of which a number may stand for itself."""
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if odd := [
        item for item in items if isinstance(item, bool) or not isinstance(item, str | int | np.integer)
    ]:
        raise InputError(f'{argument} must name buses or nodes, such as "675" or "652.1", not {odd[0]!r}')
    if not items:
        raise InputError(f"{argument} is empty")
    return [str(item).strip().lower() for item in items]


def nodes_at(feeder: Feeder, argument: str, places: Sequence[str]) -> list[list[int]]:
    """The live phases of each: of a bus, of a node, or of a list of them such as "675.1.2"."""
    phases: dict[str, dict[str, int]] = {name: {} for name in feeder.bus_names}
    for node, name in enumerate(feeder.node_names):
        bus, _, conductor = name.rpartition(".")
        phases[bus][conductor] = node
    is_phase, found, unknown = feeder.is_phase.tolist(), [], []
    for place in places:
        bus, *conductors = place.split(".")
        if bus not in phases or not phases[bus].keys() >= set(conductors):
            unknown.append(repr(place))
        elif set(conductors) - set("123"):
            raise InputError(f"{argument}: {place} is no phase; only conductors 1 to 3 are")
        else:
            nodes = map(phases[bus].__getitem__, dict.fromkeys(conductors or phases[bus]))
            found.append([node for node in nodes if is_phase[node]])
    if unknown:
        raise InputError(f"{argument}: the feeder has no bus or node {listed(unknown)}")
    return found


def with_places(feeder: Feeder, places: Sequence[Sequence[int]]) -> Feeder:
    """For the core only: each place is one more unit, which generates from the ground into its nodes."""
    circuit, sizes = feeder.circuit, np.array([len(nodes) for nodes in places], np.int64)
    count = sizes.sum()
    added = Legs(
        from_node=np.array([node for nodes in places for node in nodes], np.int64),
        to_node=np.full(count, GROUND),
        unit=circuit.units + np.arange(len(places)).repeat(sizes),
        law=np.full(count, len(circuit.laws)),
        share=-1 / sizes.repeat(sizes),
        rated_pu=np.ones(count),
    )
    legs = Legs._make(map(np.append, circuit.legs, added))
    return replace(
        feeder,
        circuit=circuit._replace(
            units=circuit.units + len(places), laws=(*circuit.laws, _ADDED_POWER), legs=legs
        ),
    )
