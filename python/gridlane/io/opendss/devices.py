"""RegControls and CapControls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridlane._base.unmodelled import unmodelled
from gridlane.io.opendss.elements import (
    Element,
    Properties,
    each_active,
    nodes_of,
    properties,
    read_element,
    winding_volts,
)
from gridlane.network.circuit import (
    GROUND,
    CapacitorControl,
    Pick,
    Regulator,
    Reversal,
    Sensing,
    Switching,
    Target,
    Terms,
)

_PICKS = {"avg": Pick.MEAN, "max": Pick.LARGEST, "min": Pick.SMALLEST}
_KINDS = {
    "current": Switching.CURRENT,
    "voltage": Switching.VOLTAGE,
    "kvar": Switching.KVAR,
    "time": Switching.TIME,
    "powerfactor": Switching.POWER_FACTOR,
}
_LEAKAGE_S = 1e-12  # holds the star point of an open capacitor


class Devices:
    """Reading them fills in the moving parts of `elements`."""

    def __init__(self, circuit: Any, elements: dict[str, Element]) -> None:
        self._circuit, self._elements = circuit, elements
        self.sensors: list[Terms] = []
        self.regulators: list[Regulator] = []
        self.capacitors: list[CapacitorControl] = []
        banks = {active.Name.lower(): active.IsOpen(1, 0) for active in each_active(circuit, "capacitor")}
        closed = {
            name: [step and not banks[name] for step in properties(circuit, name)["States"]] for name in banks
        }
        self.capacitor_names = [name.partition(".")[2] for name in banks]
        self.capacitor_on = np.array([all(steps) for steps in closed.values()], bool)

        tapped = self._controls("regcontrol", "Transformer", "transformer")
        switched = self._controls("capcontrol", "Capacitor", "capacitor")
        windings = {name: properties(circuit, name) for name in [*tapped, *switched]}
        self.regulator_names = [control["Name"] for control, _ in tapped.values()]
        self._find_moving_parts(
            {name: control["TapWinding"] for name, (control, _) in tapped.items()}, list(switched)
        )
        for name, (control, nodes) in tapped.items():
            self.regulators.append(self._regulator(control, nodes, elements[name], windings[name]))
        for name, (control, _) in switched.items():
            place = list(banks).index(name)
            self.capacitors.append(self._capacitor(control, windings[name], place, sum(closed[name])))

    def _controls(self, kind: str, key: str, controlled: str) -> dict[str, tuple[Properties, list[int]]]:
        """By the element that each moves: its properties, and its own nodes."""
        found: dict[str, tuple[Properties, list[int]]] = {}
        own_nodes = {active.Name: nodes_of(active)[0].tolist() for active in each_active(self._circuit, kind)}
        for name, nodes in own_nodes.items():
            control = properties(self._circuit, name)
            target = f"{controlled}.{control[key].lower().removeprefix(controlled + '.')}"
            if target in found:
                obstacle = f"is a second control of {target}"
            elif target not in self._elements:
                auto = "autotrans." + control[key].lower().removeprefix("autotrans.")
                obstacle = "moves an autotransformer" if auto in self._elements else ""
            elif not (obstacle := self._obstacle(control, target) if kind == "capcontrol" else ""):
                found[target] = control, nodes
            if obstacle:
                unmodelled(kind, f"{name} {obstacle}, which is not modelled")
        return found

    def _obstacle(self, control: Properties, capacitor: str) -> str:
        if control["Type"].lower() not in _KINDS:
            return f"is of type {control['Type']}"
        if len(set(properties(self._circuit, capacitor)["kvar"])) > 1:
            return "switches steps of unequal size"
        if control["Type"].lower() != "time" and control["Element"].lower() not in self._elements:
            return f"measures {control['Element']}, neither a line nor a transformer in service"
        return ""

    def _find_moving_parts(self, tap_windings: dict[str, int], capacitors: Sequence[str]) -> None:
        """A tap t divides its winding's rows and columns of the matrix, but for a tiny shunt: so a second
        matrix, at t / 2, is needed for the winding's own block."""
        circuit, transformers, taps, lowest = self._circuit, self._circuit.Transformers, {}, {}
        for name, winding in tap_windings.items():
            transformers.Name, transformers.Wdg = name.partition(".")[2], winding
            taps[name], lowest[name] = transformers.Tap, transformers.MinTap
            transformers.MinTap = 0
            transformers.Tap = taps[name] / 2
        for name in capacitors:
            circuit.Capacitors.Name = name.partition(".")[2]
            circuit.Capacitors.Close()
        if tap_windings or capacitors:
            circuit.Solution.BuildYMatrix(2, False)
        for device, name in enumerate([*tap_windings, *capacitors]):
            circuit.SetActiveElement(name)
            element, changed = self._elements[name], read_element(circuit.ActiveCktElement).matrix
            if name in taps:
                own = np.arange(element.nodes.size) // element.nodes.shape[1] == tap_windings[name] - 1
                element.moving[2 * device] = element.matrix * taps[name] * (own[:, None] ^ own)
                element.moving[2 * device + 1] = (
                    (changed - element.matrix) * taps[name] ** 2 / 3 * (own[:, None] & own)
                )
                transformers.Name, transformers.Wdg = name.partition(".")[2], tap_windings[name]
                transformers.Tap = taps[name]
                transformers.MinTap = lowest[name]
            else:
                element.moving[2 * device] = changed / len(properties(circuit, name)["States"])
                element.matrix = element.matrix + _LEAKAGE_S * np.eye(len(changed))

    def _voltage(self, start: int, end: int, ratio: float) -> int:
        values = np.array([1, -1], complex) / ratio
        self.sensors.append(
            Terms(np.full(2, len(self.sensors)), np.array([start, end]), values, np.full(2, -1))
        )
        return len(self.sensors) - 1

    def _current(self, element: Element, terminal: int, conductor: int, ratio: float) -> int:
        index = terminal * element.nodes.shape[1] + conductor
        self.sensors.append(element.currents([index], [len(self.sensors)], 1 / ratio))
        return len(self.sensors) - 1

    def _powers(self, element: Element, terminal: int) -> tuple[tuple[int, int], ...]:
        return tuple(
            (self._voltage(node, GROUND, 1e3), self._current(element, terminal, conductor, 1))
            for conductor, node in enumerate(element.nodes[terminal])
            if node != GROUND
        )

    def _regulator(
        self, control: Properties, remote: list[int], element: Element, data: Properties
    ) -> Regulator:
        winding, tapped, ratio = control["Winding"] - 1, control["TapWinding"] - 1, control["PTRatio"]
        nodes, delta = element.nodes[winding], data["Conns"][winding] == "delta"

        def across(phase: int) -> int:
            other = (
                -1
                if not delta
                else 1
                if element.phases == 1
                else (phase + _delta_direction(data)) % element.phases
            )
            return self._voltage(nodes[phase], nodes[other], ratio)

        forward = Target(
            control["VReg"], control["Band"], complex(control["R"], control["X"]), control["LDC_Z"]
        )
        reverse = Target(
            control["RevVReg"],
            control["RevBand"],
            complex(control["RevR"], control["RevX"]),
            control["Rev_Z"],
        )
        reversal = Reversal.CHANGES_TARGET if control["Cogen"] else Reversal(int(control["Reversible"]))
        if control["Bus"]:
            sensing = Sensing(
                (self._voltage(remote[0], remote[1] if delta else GROUND, control["RemotePTRatio"]),)
            )
            reversal = Reversal.NEVER
        else:
            phases, pick = _phases(control["PTPhase"], element.phases)
            compensates = forward.compensation or forward.compensation_z
            currents = tuple(
                self._current(element, winding, k, control["CTPrim"]) for k in phases if compensates
            )
            powers = self._powers(element, winding) if reversal else ()
            sensing = Sensing(tuple(map(across, phases)), currents, pick, pick, powers)
        base_v = winding_volts(data["kVs"][winding], element.phases, delta)
        low, high, steps = data["MinTap"][tapped], data["MaxTap"][tapped], data["NumTaps"][tapped]
        return Regulator(
            sensing,
            tap=data["Taps"][tapped],
            min_tap=low,
            max_tap=high,
            tap_step=(high - low) / max(steps, 1),
            most_steps=max(control["MaxTapChange"], 0) if steps > 0 and high > low else 0,
            volts_per_tap=base_v / ratio * (1 if tapped == winding else -1),
            forward=forward,
            reverse=reverse,
            limit_volts=control["VLimit"],
            limited_sensor=across(0) if control["Bus"] and control["VLimit"] > 0 else -1,
            delay=control["Delay"],
            inverse_time=control["InverseTime"],
            reversal=reversal,
            reversal_kw=control["RevThreshold"],
            reversal_delay=control["RevDelay"],
            neutral_delay=control["TapDelay"] if control["RevNeutral"] else math.nan,
        )

    def _capacitor(self, control: Properties, bank: Properties, place: int, closed: int) -> CapacitorControl:
        kind = _KINDS[control["Type"].lower()]
        timed = kind == Switching.TIME
        element = self._elements[f"capacitor.{bank['Name']}" if timed else control["Element"].lower()]
        terminal = 0 if timed else control["Terminal"] - 1
        overrides = control["VoltOverride"] and kind != Switching.VOLTAGE
        sensing = Sensing()
        if overrides or kind == Switching.VOLTAGE:
            nodes = element.nodes[terminal]
            if overrides and control["VBus"]:
                names = [name.lower() for name in self._circuit.YNodeOrder]
                bus = control["VBus"].lower().partition(".")[0]
                nodes = np.array(
                    [k for k, name in enumerate(names) if name.rpartition(".")[0] == bus] or nodes
                )
            count = min(element.phases, len(nodes))
            phases, pick = _phases(control["PTPhase"], count)
            between_phases = bank["Conn"] == "delta" and control["PTPhase"].lower() not in _PICKS
            ends = [(nodes[k], nodes[(k + 1) % count] if between_phases else GROUND) for k in phases]
            sensing = Sensing(
                tuple(self._voltage(*pair, control["PTRatio"]) for pair in ends), voltage_pick=pick
            )
        on, off = control["OnSetting"], control["OffSetting"]
        if kind == Switching.CURRENT:
            phases, pick = _phases(control["CTPhase"], element.phases)
            # For one phase, OpenDSS reads the first terminal, whichever is named.
            side = terminal if control["CTPhase"].lower() in _PICKS else 0
            currents = tuple(self._current(element, side, k, control["CTRatio"]) for k in phases)
            sensing = sensing._replace(currents=currents, current_pick=pick)
        elif kind in (Switching.KVAR, Switching.POWER_FACTOR):
            sensing = sensing._replace(powers=self._powers(element, terminal))
        if kind == Switching.POWER_FACTOR:
            on, off = (
                usual if abs(pf) > 1 else pf if pf >= 0 else 2 + pf for pf, usual in ((on, 0.95), (off, 1.05))
            )
        steps, kvar = len(bank["States"]), sum(bank["kvar"])
        return CapacitorControl(
            place,
            sensing,
            kind,
            closed_steps=closed,
            steps=steps,
            on=on,
            off=off,
            on_delay=control["Delay"],
            off_delay=control["DelayOff"],
            dead_time=control["DeadTime"],
            min_volts=control["VMin"] if overrides else -math.inf,
            max_volts=control["VMax"] if overrides else math.inf,
            first_kvar=kvar * control["pctMinkvar"] / 100,
            next_kvar=kvar / steps / 2,
        )


def _phases(choice: str, count: int) -> tuple[range, Pick]:
    """From a phase's number, or "avg", "max" or "min"."""
    if choice.lower() in _PICKS:
        return range(count), _PICKS[choice.lower()]
    phase = int(choice) - 1 if 1 <= int(choice) <= count else 0
    return range(phase, phase + 1), Pick.MEAN


def _delta_direction(transformer: Properties) -> int:
    """1 if a delta winding runs from each phase to the next, and -1 if to the one before."""
    connections, kv = transformer["Conns"], transformer["kVs"]
    if connections[0] == connections[1]:
        return 1
    high_is_wye = connections[0 if kv[0] >= kv[1] else 1] == "wye"
    return -1 if high_is_wye == (transformer["LeadLag"].lower() in ("lead", "euro")) else 1
