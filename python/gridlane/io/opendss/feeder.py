"""`load_feeder`: from the engine's circuit to a `Feeder`."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridlane._base.errors import InputError, listed
from gridlane._base.types import Complexes, FilePath, Floats, Ints
from gridlane._base.unmodelled import Ignore, ignoring, unmodelled
from gridlane.io.opendss.devices import Devices
from gridlane.io.opendss.elements import Element, each_active, properties, read_element
from gridlane.io.opendss.equations import Equations
from gridlane.io.opendss.script import run_script
from gridlane.io.opendss.units import Units
from gridlane.network.circuit import GROUND
from gridlane.network.feeder import Feeder

_BRANCHES = "line", "transformer", "autotrans"
_LINEAR = *_BRANCHES, "capacitor", "reactor", "fault", "gictransformer", "vsource"
_PROTECTION = "fuse", "recloser", "relay", "swtcontrol"
_UNMODELLED = """
    isource vccs storage storagecontroller gendispatcher expcontrol espvlcontrol upfc upfccontrol
    indmach012 gicsource gicline vsconverter
""".split()  # noqa: SIM905
_KM = dict(enumerate([1.609344, 0.3048, 1, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6], 1))  # by the unit's code


def load_feeder(path: FilePath, *, ignore: Ignore = ()) -> Feeder:
    """An unbalanced feeder, as its OpenDSS script leaves it. This needs the package dss-python.

    Reading writes no file, starts no program and loads no library: commands that would are passed over.

    Args:
        path: the master script.
        ignore: kinds of element to go on without. One that is not modelled is refused, with its kind.
    """
    try:
        master = Path(path).resolve()
    except (TypeError, ValueError):
        raise InputError(f"path must name an OpenDSS script, not {path!r}") from None
    with ignoring(ignore):
        engine = run_script(master)
        from dss import DSSException

        try:
            return _feeder(engine)
        except DSSException as error:
            raise InputError(f"{path}: {' '.join(str(error.args[1]).split())}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        finally:
            engine.ClearAll()


def _feeder(engine: Any) -> Feeder:
    circuit = engine.ActiveCircuit
    _refuse_unmodelled(circuit)
    base_kv = _bus_bases(engine)
    circuit.Solution.BuildYMatrix(2, True)
    buses = {name: row for row, name in enumerate(base_kv)}
    node_names = [name.lower().rpartition(".") for name in circuit.YNodeOrder]
    node_bus = np.array([buses[bus] for bus, _, _ in node_names])
    conductor = np.array([int(number) for _, _, number in node_names])
    base_v = 1e3 * np.array(list(base_kv.values()))[node_bus]

    elements = {e.name: e for kind in _LINEAR for e in map(read_element, each_active(circuit, kind))}
    if spoilt := [name for name, element in elements.items() if not np.isfinite(element.matrix).all()]:
        raise InputError(
            f"the admittance of {listed(spoilt)} is not finite: is an impedance or a voltage zero?"
        )
    branches = [element for element in elements.values() if element.name.partition(".")[0] in _BRANCHES]
    branch_buses = node_bus[np.array([e.nodes[:2].max(axis=1) for e in branches], int).reshape(-1, 2)]
    units = Units(circuit, base_v)
    source_current = _source_currents(circuit, elements, len(base_v))
    distance, unit = _distances(circuit, elements, node_bus, node_bus[source_current != 0])
    devices = Devices(circuit, elements)
    _check_protection(circuit)

    loads, gens = slice(units.loads), slice(units.loads, None)
    names, p, q = [unit.name for unit in units.units], units.column("p_mw"), units.column("q_mvar")
    return Feeder(
        name=circuit.Name,
        bus_names=tuple(buses),
        bus_xy=np.array([(bus.x, bus.y) if bus.Coorddefined else (np.nan,) * 2 for bus in circuit.ActiveBus]),
        bus_distance=distance,
        distance_unit=unit,
        node_bus=node_bus,
        node_conductor=conductor,
        node_base_kv=base_v / 1e3,
        vm_min_pu=circuit.Settings.NormVminpu,
        vm_max_pu=circuit.Settings.NormVmaxpu,
        branch_names=tuple(element.name for element in branches),
        branch_buses=branch_buses,
        branch_rating_a=np.array([e.rating_a if e.rating_a > 0 else np.inf for e in branches]),
        load_names=tuple(names[loads]),
        load_p_mw=p[loads],
        load_q_mvar=q[loads],
        gen_names=tuple(names[gens]),
        gen_p_mw=p[gens],
        gen_q_mvar=q[gens],
        gen_mvar_per_mw=units.column("mvar_per_mw")[gens],
        regulator_names=tuple(devices.regulator_names),
        capacitor_names=tuple(devices.capacitor_names),
        capacitor_on=devices.capacitor_on,
        circuit=Equations(elements.values(), units.legs(), source_current, base_v).circuit(
            branches, units, devices, node_bus, conductor
        ),
        year=units.year(),
    )


def _refuse_unmodelled(circuit: Any) -> None:
    for kind in _UNMODELLED:
        if names := [active.Name for active in each_active(circuit, kind)]:
            unmodelled(kind, f"{listed(names, 3)} {'are' if names[1:] else 'is'} not modelled")
    if circuit.Solution.LoadModel != 1:
        unmodelled("loadmodel", "LoadModel=Admittance is not modelled", "each load keeps its own model")


def _check_protection(circuit: Any) -> None:
    """Switches stay as the script leaves them. So one that OpenDSS would operate at once is refused."""
    from dss import DSSException

    guarded: dict[str, tuple[Any, int]] = {}
    for name in [active.Name for kind in _PROTECTION for active in each_active(circuit, kind)]:
        data = properties(circuit, name)
        guarded[name] = data["SwitchedObj"] or data.get("MonitoredObj"), data["SwitchedTerm"]

    def is_open(element: str, terminal: int) -> bool:
        circuit.SetActiveElement(element)
        return bool(circuit.ActiveCktElement.IsOpen(terminal, 0))

    if not guarded or circuit.Solution.ControlMode < 0:
        return
    before = {name: is_open(*switch) for name, switch in guarded.items()}
    with suppress(DSSException):
        circuit.Solution.Solve()
    if operated := [name for name, switch in guarded.items() if is_open(*switch) != before[name]]:
        what = f"{listed(operated, 3)} would operate at the script's own load, and protection is not modelled"
        unmodelled("protection", what, "the switches stay as they are")


def _bus_bases(engine: Any) -> dict[str, float]:
    """In kV from line to neutral. A bus that the script leaves without one gets the nearest rated voltage."""
    circuit = engine.ActiveCircuit
    circuit.Solution.BuildYMatrix(2, True)
    given = {bus.Name: bus.kVBase for bus in circuit.ActiveBus}
    if all(given.values()):
        return given
    choices = set(circuit.Settings.VoltageBases) if any(given.values()) else set()
    if not choices:
        for source in circuit.Vsources:
            choices.add(source.BasekV * (3**0.5 if source.Phases == 1 else 1))
        for name in [active.Name for active in each_active(circuit, "transformer")]:
            data = properties(circuit, name)
            windings = zip(data["kVs"], data["Conns"], data["Buses"], strict=True)
            # A single-phase winding is rated from line to neutral, unless it lies between two phases.
            choices |= {
                kv * (3**0.5 if data["Phases"] == 1 and len(set(bus.split(".")[1:]) & set("123")) < 2 else 1)
                for kv, _, bus in windings
            }
    engine.Text.Command = f"set voltagebases={sorted(map(float, choices))}"
    engine.Text.Command = "calcvoltagebases"
    return {bus.Name: given[bus.Name] or bus.kVBase for bus in circuit.ActiveBus}


def _source_currents(circuit: Any, elements: dict[str, Element], nodes: int) -> Complexes:
    current = np.zeros(nodes + 1, complex)  # the last is the ground's
    for name in (name for name in elements if name.startswith("vsource.")):
        data, element = properties(circuit, name), elements[name]
        if data["Yearly"] or data["Daily"]:
            unmodelled("vsource", f"{name} follows a shape, which is not modelled", "its voltage is constant")
        if abs(data["Frequency"] - circuit.Solution.Frequency) > 1e-3:
            raise InputError(
                f"{name} runs at {data['Frequency']:g} Hz, the circuit at {circuit.Solution.Frequency:g}: "
                "put Set DefaultBaseFrequency before New Circuit"
            )
        phases = element.phases
        volts = 1e3 * data["BasekV"] * data["pu"] / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
        turn = {"positive": -1, "zero": 0, "negative": 1}[data["Sequence"].lower()]
        inner = volts * np.exp(1j * np.radians(data["Angle"] + turn * 360 * np.arange(phases) / phases))
        np.add.at(current, element.nodes.ravel(), element.matrix[:, :phases] @ inner)
    if not current[:-1].any():
        raise InputError("the circuit has no source in service")
    return current[:-1]


def _distances(
    circuit: Any, elements: dict[str, Element], node_bus: Ints, sources: Ints
) -> tuple[Floats, str]:
    lines = {f"line.{line.Name}": (line.Length, line.Units) for line in circuit.Lines if not line.IsSwitch}
    in_km = 2 * sum(units in _KM for _, units in lines.values()) > len(lines)
    lengths: dict[tuple[int, int], float] = {}
    for name, element in elements.items():
        length, units = lines.get(name, (0, 0))
        ends = element.nodes.max(axis=1)
        if abs(element.matrix[0, element.nodes.shape[1] :]).any():  # it is not open
            for end in ends[1:][ends[1:] != GROUND]:
                lengths[node_bus[ends[0]], node_bus[end]] = (
                    length * (_KM.get(units, 0) if in_km else 1) + 1e-12
                )
    pairs = np.array(list(lengths), np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((list(lengths.values()), tuple(pairs)), shape=(circuit.NumBuses,) * 2)
    found = csgraph.dijkstra(graph, directed=False, indices=np.unique(sources), min_only=True)
    return found, "km" if in_km else "the script's unit of length"
