"""From the elements' matrices to the circuit that the core solves."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane.io.opendss.devices import Devices
from gridlane.io.opendss.elements import Element
from gridlane.io.opendss.units import Units
from gridlane.network.circuit import GROUND, Circuit, Legs, Terms

_LEAST_LIVE_PU = 0.1  # without load; a neutral or an open conductor has less


class Equations:
    """The node equations in p.u., without the nodes that no source reaches."""

    def __init__(
        self, elements: Iterable[Element], legs: Legs, source_current: Complexes, base_v: Floats
    ) -> None:
        self._base_v, self._source_current = base_v, source_current * base_v / 1e6
        self._parts = {element.name: (element, element.admittance()) for element in elements}
        terms = Terms.joined(part for _, part in self._parts.values())
        terms = terms.take((terms.value != 0) & (terms.row != GROUND) & (terms.node != GROUND))
        between = legs.to_node != GROUND
        edges = np.append(terms.row, legs.from_node[between]), np.append(terms.node, legs.to_node[between])
        graph = sparse.coo_array((np.ones(len(edges[0])), edges), shape=(len(base_v),) * 2)
        island = csgraph.connected_components(graph, directed=False)[1]
        self._live: Bools = np.append(np.isin(island, island[source_current != 0]), False)  # and the ground
        self._legs = Legs._make(column[self._live[legs.from_node]] for column in legs)
        self._admittance = self._per_unit([terms])

    def _of_voltages(self, parts: Iterable[Terms]) -> Terms:
        terms = Terms.joined(parts)
        terms = terms.take((terms.value != 0) & self._live[terms.node])
        return terms._replace(value=terms.value * self._base_v[terms.node])

    def _per_unit(self, parts: Iterable[Terms]) -> Terms:
        terms = Terms.joined(parts)
        terms = terms.take((terms.value != 0) & self._live[terms.node] & self._live[terms.row])
        return terms._replace(value=terms.value * (self._base_v[terms.node] * self._base_v[terms.row] / 1e6))

    def _unloaded_voltages(self) -> Floats:
        terms = self._admittance.take(self._admittance.weight < 0)
        matrix = sparse.csc_array((terms.value, (terms.row, terms.node)), shape=(len(self._base_v),) * 2)
        leakage = sparse.diags_array(np.where(matrix.diagonal() == 0, 1.0, 1e-15))
        try:
            return np.asarray(abs(splu((matrix + leakage).tocsc()).solve(self._source_current)))
        except RuntimeError:
            raise InputError(
                "the circuit's matrix is singular: does a winding have no path to ground?"
            ) from None

    def circuit(
        self, branches: list[Element], units: Units, devices: Devices, node_bus: Ints, conductor: Ints
    ) -> Circuit:
        meters, meter_branch = [], list[int]()
        first_alike: dict[object, int] = {}
        metered_as = np.arange(len(branches))
        for row, element in enumerate(branches):
            if not element.moving:
                key = element.nodes.tobytes(), element.matrix.tobytes(), element.phases, element.rating_a
                metered_as[row] = first_alike.setdefault(key, row)
            if element.rating_a > 0 and metered_as[row] == row:
                phases = np.arange(element.phases)
                meters.append(element.currents(phases, len(meter_branch) + phases, 1 / element.rating_a))
                meter_branch += [row] * element.phases

        def is_lossy_shunt(element: Element) -> bool:
            """OpenDSS counts no loss in these."""
            buses = node_bus[element.nodes[element.nodes != GROUND]]
            kind = element.name.partition(".")[0]
            return kind == "fault" or (
                kind in ("capacitor", "reactor")
                and len(set(buses)) == 1
                and bool(element.matrix.real.any())
                and not element.moving
            )

        phase_nodes = np.flatnonzero((conductor <= 3) & (self._unloaded_voltages() > _LEAST_LIVE_PU))
        by_bus = np.full((node_bus.max() + 1, 3), -1)
        by_bus[node_bus[phase_nodes], conductor[phase_nodes] - 1] = phase_nodes
        # A node that hangs on loads alone must stay solvable when they take nothing.
        hanging = np.setdiff1d(np.flatnonzero(self._live), self._admittance.row)
        leakage = Terms(hanging, hanging, np.full(len(hanging), 1e-15, complex), np.full(len(hanging), -1))
        sensors = self._of_voltages(devices.sensors)
        return Circuit(
            loads=units.loads,
            units=len(units.units),
            branches=len(branches),
            admittance=Terms.joined([self._admittance, leakage]),
            source_current=self._source_current,
            sources=self._per_unit(
                part for name, (_, part) in self._parts.items() if name.startswith("vsource.")
            ),
            shunts=self._per_unit(part for element, part in self._parts.values() if is_lossy_shunt(element)),
            laws=units.laws,
            legs=self._legs,
            inverters=tuple(units.inverters),
            meters=self._of_voltages(meters),
            meter_branch=np.array(meter_branch, np.int64),
            metered_as=metered_as,
            phase_nodes=phase_nodes,
            three_phase_nodes=by_bus[(by_bus >= 0).all(axis=1)].ravel(),
            sensors=sensors,
            sensor_count=len(devices.sensors),
            regulators=tuple(devices.regulators),
            capacitors=tuple(devices.capacitors),
        )
