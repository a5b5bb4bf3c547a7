"""The engine's elements as matrices between nodes."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridlane._base.types import Complexes, Ints
from gridlane.network.circuit import GROUND, Polyline, Terms

Properties = dict[str, Any]


@dataclass
class Element:
    """Something linear: the currents into its conductors are `matrix` times their voltages, in A and V."""

    name: str
    """With its class."""
    nodes: Ints
    """(terminals, conductors)"""
    phases: int
    rating_a: float
    matrix: Complexes
    moving: dict[int, Complexes] = field(default_factory=dict)
    """What a device adds to the matrix, by the weight that multiplies it."""

    def currents(self, conductors: Any, rows: Any, scale: float = 1.0) -> Terms:
        """Those of these conductors, counted through all terminals, in these rows."""
        parts = []
        for weight, matrix in {-1: self.matrix, **self.moving}.items():
            values = scale * matrix[conductors]
            nodes = np.tile(self.nodes.ravel(), len(values))
            parts.append(
                Terms(np.repeat(rows, self.nodes.size), nodes, values.ravel(), np.full(values.size, weight))
            )
        return Terms.joined(parts) if self.moving else parts[0]

    def admittance(self) -> Terms:
        return self.currents(slice(None), self.nodes.ravel())


def each_active(circuit: Any, kind: str) -> Iterator[Any]:
    """Makes each enabled element of a class the active one in turn."""
    circuit.SetActiveClass(kind)
    for name in circuit.ActiveClass.AllNames if circuit.ActiveClass.Count else ():
        circuit.SetActiveElement(f"{kind}.{name}")
        if circuit.ActiveCktElement.Enabled:
            yield circuit.ActiveCktElement


def nodes_of(active: Any) -> Ints:
    return np.asarray(active.NodeRef, np.int64).reshape(active.NumTerminals, -1) + GROUND


def read_element(active: Any) -> Element:
    nodes = nodes_of(active)
    matrix = np.asarray(active.Yprim).view(complex).reshape(nodes.size, nodes.size).T
    return Element(active.Name.lower(), nodes, active.NumPhases, active.NormalAmps, matrix)


def properties(circuit: Any, name: str, *, given: bool = False) -> Properties:
    """All those of an element such as "load.a", or only those that the script has `given`."""
    kind, _, own = name.partition(".")
    circuit.SetActiveClass(kind)
    circuit.ActiveClass.Name = own
    return parsed(circuit.ActiveDSSElement.ToJSON(0 if given else 1))


def parsed(text: str) -> Properties:
    """A matrix that no script has set holds what was in memory, and the engine spells NaN as Pascal does."""
    return dict(json.loads(re.sub(r"(?i)(?<=[:\[,]) *[+-]?(nan|inf)(?=[,\]}])", "NaN", text), strict=False))


def polyline(circuit: Any, name: str | None) -> Polyline:
    if not name:
        return Polyline()
    circuit.XYCurves.Name = name
    x, first = np.unique(circuit.XYCurves.Xarray, return_index=True)
    return Polyline(tuple(x.tolist()), tuple(np.asarray(circuit.XYCurves.Yarray)[first].tolist()))


def winding_volts(kv: float, phases: int, delta: bool) -> float:
    """Across one phase of something whose rating is `kv`."""
    return 1e3 * kv / (3**0.5 if not delta and phases in (2, 3) else 1)
