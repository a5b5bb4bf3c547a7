"""Loads, generators and PV systems, with their inverter controls and their shapes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.io.opendss.elements import (
    Properties,
    each_active,
    nodes_of,
    polyline,
    properties,
    winding_volts,
)
from gridlane.network.circuit import GROUND, Curve, Inverter, Legs, LoadLaw, Polyline
from gridlane.network.shapes import PVSystem, Shape, Year


class Unit(NamedTuple):
    name: str
    p_mw: float
    q_mvar: float
    mvar_per_mw: float
    shape: int
    yearly_p_mw: float
    yearly_q_mvar: float
    q_follows_p: bool


class Units:
    def __init__(self, circuit: Any, base_v: Floats) -> None:
        self._circuit, self._base_v = circuit, base_v
        self._laws: dict[LoadLaw, int] = {}
        self._shapes: dict[str, tuple[int, Shape, bool]] = {}
        self._legs: list[tuple[int, int, int, int, float, float]] = []
        self._pv_systems: list[PVSystem] = []
        self.units: list[Unit] = []
        self.inverters: list[Inverter] = []
        for data, nodes in self._each("load"):
            self._add_load(data, nodes)
        self.loads = len(self.units)
        for data, nodes in self._each("generator"):
            self._add_generator(data, nodes)
        controls = self._inverter_controls()
        for data, nodes in self._each("pvsystem"):
            self._add_pv_system(data, nodes, controls.get(f"pvsystem.{data['Name']}", []))

    @property
    def laws(self) -> tuple[LoadLaw, ...]:
        return tuple(self._laws)

    def legs(self) -> Legs:
        table = np.array(self._legs).reshape(-1, len(Legs._fields))
        start, end, unit, law = table[:, :4].T.astype(np.int64)
        return Legs(start, end, unit, law, table[:, 4], table[:, 5])

    def column(self, name: str) -> Any:
        """A field of all the units."""
        return np.array([getattr(unit, name) for unit in self.units], get_type_hints(Unit)[name])

    def year(self) -> Year:
        shapes = tuple(shape for _, shape, _ in self._shapes.values())
        shape, p, q, follows = map(self.column, ("shape", "yearly_p_mw", "yearly_q_mvar", "q_follows_p"))
        return Year(shapes, shape, p, q, follows, tuple(self._pv_systems))

    def _each(self, kind: str) -> list[tuple[Properties, Ints]]:
        """The properties and the nodes of each. One that is switched off has only the ground."""
        found = {}
        for active in each_active(self._circuit, kind):
            found[active.Name] = nodes = nodes_of(active)[0]
            if active.IsOpen(1, 0):
                if not all(active.IsOpen(1, phase + 1) for phase in range(active.NumPhases)):
                    unmodelled(kind, f"{active.Name} has only some phases open, which is not modelled")
                nodes[:] = GROUND
        return [(properties(self._circuit, name), nodes) for name, nodes in found.items()]

    def _connect(self, data: Properties, nodes: Ints, law: LoadLaw, sign: int) -> None:
        """Adds the legs of the next unit."""
        phases, delta = data["Phases"], data["Conn"] == "delta"
        if not data["kV"] > 0:
            raise InputError(f"the load or generator {data['Name']} has a rated voltage of {data['kV']} kV")
        rated_v = winding_volts(data["kV"], phases, delta)
        index = self._laws.setdefault(law, len(self._laws))
        for phase in range(phases):
            end, start = sorted((nodes[phase], nodes[(phase + 1) % len(nodes) if delta else -1]))
            if start != end:
                self._legs.append(
                    (start, end, len(self.units), index, sign / phases, rated_v / self._base_v[start])
                )

    def _shape(self, name: str | None) -> tuple[int, Shape | None, bool]:
        """Its place, and whether it holds kW in place of multipliers."""
        if not name:
            return -1, None, False
        if name not in self._shapes:
            data = properties(self._circuit, f"loadshape.{name}")
            p = np.array(data["Mult"] or [1], float)
            q = np.array(data["QMult"], float) if data["QMult"] else 0 * p if data["UseActual"] else p
            hours = np.array(data["Hour"] or range(len(p)), float)
            shape = Shape(p, q, data["Interval"], hours, data["Interpolation"].lower() == "edge")
            self._shapes[name] = len(self._shapes), shape, data["UseActual"]
        return self._shapes[name]

    def _add_load(self, data: Properties, nodes: Ints) -> None:
        name, solution = f"Load.{data['Name']}", self._circuit.Solution
        if data["Model"] in (6, 7):
            unmodelled("load", f"{name} has model {data['Model']}, which is not modelled", "it has model 1")
        for key, counts in (("CVRCurve", data["Model"] == 4), ("Growth", solution.Year != 0)):
            if data[key] and counts:
                unmodelled(key.lower(), f"{name} follows the {key} {data[key]}, which is not modelled")
        if data["RNeut"] >= 0 and data["Conn"] == "wye" and nodes[-1] != GROUND:
            what = f"{name} grounds its neutral by Rneut, which is not modelled (a Reactor is)"
            unmodelled("rneut", what)
        self._connect(data, nodes, _load_law(data), 1)

        status = data["Status"].lower()
        growth = (1 + solution.pctGrowth / 100) ** (solution.Year - 1) if solution.Year else 1
        power = complex(data["kW"], data["kvar"]) * growth / 1e3
        now = power * (solution.LoadMult if status == "variable" else 1)
        yearly = power * (1 if status == "fixed" else solution.LoadMult)
        place, shape, actual = self._shape(None if status == "fixed" else data["Yearly"])
        follows = actual and shape is not None and not shape.q.any()
        if follows:  # it keeps a power factor that it was given, and else has none
            keeps = "PF" in properties(self._circuit, name, given=True)
            yearly = 1e-3 * complex(1, _mvar_per_mw(data["PF"]) if keeps else 0)
        elif actual:
            yearly = 1e-3 + 1e-3j
        self.units.append(
            Unit(data["Name"], now.real, now.imag, math.nan, place, yearly.real, yearly.imag, follows)
        )

    def _add_generator(self, data: Properties, nodes: Ints) -> None:
        name = f"Generator.{data['Name']}"
        if data["Model"] not in (1, 2, 7):
            what = "holds its voltage" if data["Model"] == 3 else f"has model {data['Model']}"
            unmodelled("generator", f"{name} {what}, which is not modelled", "it gives constant power")
        for key in ("DispValue", "UseFuel", *["Balanced"] * (data["Model"] == 7 and data["Phases"] == 3)):
            if data[key]:
                unmodelled(
                    "generator", f"{name} has {key} set, which is not modelled", "that setting is left out"
                )
        self._connect(data, nodes, _source_law(data, limits_current=data["Model"] == 7), -1)

        fixed = data["Status"].lower() == "fixed"
        power = complex(data["kW"], data["kvar"]) / 1e3 * (1 if fixed else self._circuit.Solution.GenMult)
        place, _, actual = self._shape(None if fixed else data["Yearly"])
        yearly = 1e-3 + 1e-3j if actual else power
        ratio = data["kvar"] / data["kW"] if data["kW"] else math.nan
        self.units.append(
            Unit(data["Name"], power.real, power.imag, ratio, place, yearly.real, yearly.imag, False)
        )

    def _add_pv_system(self, data: Properties, nodes: Ints, controls: list[Properties]) -> None:
        name, circuit = f"PVSystem.{data['Name']}", self._circuit
        odd = {
            "Balanced": data["Balanced"] and data["Phases"] == 3,
            "ControlMode": data["ControlMode"] != "GFL",
            "PFPriority": data["PFPriority"] and (controls or data["PF"] != 1),
        }
        for key in (key for key, is_set in odd.items() if is_set):
            unmodelled("pvsystem", f"{name} has {key} set, which is not modelled", "that setting is left out")
        self._connect(data, nodes, _source_law(data, limits_current=data["LimitCurrent"]), -1)

        rating, pmpp = data["kVA"] / 1e3, data["Pmpp"] / 1e3
        if not rating > 0:
            raise InputError(f"{name} has a rating of {data['kVA']} kVA")
        fixed_vars = "kvar" in properties(circuit, name, given=True)
        system = PVSystem(
            panel_mw=pmpp * data["Irradiance"],
            temperature=data["Temperature"],
            temperature_shape=self._temperatures(data["TYearly"] or data["TDaily"]),
            by_temperature=polyline(circuit, data["PTCurve"]),
            efficiency=polyline(circuit, data["EffCurve"]),
            rating_mva=rating,
            most_mw=pmpp * data["pctPmpp"] / 100,
            cut_in_mw=rating * data["pctCutIn"] / 100,
            cut_out_mw=rating * data["pctCutOut"] / 100,
            mvar_per_mw=0 if fixed_vars else _mvar_per_mw(data["PF"]),
            fixed_mvar=self._asked_kvar(data) / 1e3 if fixed_vars else 0,
            most_supplied=data["kvarMax"] / 1e3,
            most_absorbed=data["kvarMaxAbs"] / 1e3,
            no_vars_below=max(pmpp * data["pctPMinNoVars"] / 100, 1e-12 * data["VarFollowInverter"]),
            all_vars_from=max(pmpp * data["pctPMinkvarMax"] / 100, 0),
            watts_first=data["WattPriority"],
            has_curves=bool(controls),
        )
        if controls and nodes[0] != GROUND:
            self.inverters.append(self._inverter(data, nodes, system, controls))
        self._pv_systems.append(system)
        (p,), (q,) = system.output(np.ones(1))
        ratio = math.nan if fixed_vars else q / p if p else system.mvar_per_mw  # within its ratings
        place = self._shape(data["Yearly"] or data["Daily"])[0]
        self.units.append(Unit(data["Name"], p, q, ratio, place, p, q, False))

    def _asked_kvar(self, data: Properties) -> float:
        """The engine shows what is left of it beside the watts, so it is also read in the dark."""
        name = f"PVSystem.{data['Name']}"
        self._circuit.SetActiveElement(name)
        self._circuit.ActiveDSSElement.Properties("Irradiance").Val = 0
        in_the_dark = properties(self._circuit, name)["kvar"]
        self._circuit.ActiveDSSElement.Properties("Irradiance").Val = data["Irradiance"]
        return float(max(data["kvar"], in_the_dark, key=abs))

    def _temperatures(self, name: str | None) -> Shape | None:
        if not name:
            return None
        data = properties(self._circuit, f"tshape.{name}")
        degrees = np.array(data["Temp"] or [0], float)
        return Shape(degrees, degrees, data["Interval"], np.array(data["Hour"] or range(len(degrees)), float))

    def _inverter_controls(self) -> dict[str, list[Properties]]:
        """By the PV system that they control."""
        found: dict[str, list[Properties]] = {}
        systems = [active.Name for active in each_active(self._circuit, "pvsystem")]
        for name in [active.Name for active in each_active(self._circuit, "invcontrol")]:
            data = properties(self._circuit, name)
            data["Mode"] = mode = (data["CombiMode"] or data["Mode"] or "voltvar").lower()
            obstacles = {
                f"the mode {mode}": mode not in ("voltvar", "voltwatt", "vv_vw"),
                "hysteresis": data["Hysteresis_Offset"],
                "an average of past voltages": data["Voltage_CurveX_Ref"].lower() != "rated",
                "a limit on the rate of change": data["RateOfChangeMode"].lower() != "inactive",
                "MonBus or MonVoltageCalc": data["MonBus"] or data["MonVoltageCalc"].lower() != "avg",
            }
            if obstacle := next((what for what, is_set in obstacles.items() if is_set), ""):
                unmodelled("invcontrol", f"{name} has {obstacle}, which is not modelled")
                continue
            for key, modes in (
                ("VVC_Curve1", ("voltvar", "vv_vw")),
                ("VoltWatt_Curve", ("voltwatt", "vv_vw")),
            ):
                data[key] = polyline(self._circuit, data[key]) if mode in modes else None
                if data[key] is not None and not data[key].x:
                    raise InputError(f"{name} has no {key}")
            for system in data["DERList"] or systems:
                found.setdefault(system.lower(), []).append(data)
        return found

    def _inverter(
        self, data: Properties, nodes: Ints, system: PVSystem, controls: list[Properties]
    ) -> Inverter:
        var = next((control for control in controls if control["VVC_Curve1"]), None)
        watt = next((control for control in controls if control["VoltWatt_Curve"]), None)
        phases = data["Phases"]
        bases = {
            "pavailablepu": 0,
            "pmpppu": data["Pmpp"] / 1e3,
            "pctpmpppu": system.most_mw,
            "kvaratingpu": system.rating_mva,
        }
        return Inverter(
            unit=len(self.units),
            nodes=tuple(nodes[:phases].tolist()),
            rated_pu=winding_volts(data["kV"], phases, delta=False) / self._base_v[nodes[0]],
            rating_mva=system.rating_mva,
            volt_var=var["VVC_Curve1"] if var else Polyline(),
            volt_watt=watt["VoltWatt_Curve"] if watt else Polyline(),
            most_supplied=system.most_supplied,
            most_absorbed=system.most_absorbed,
            no_vars_below=system.no_vars_below,
            all_vars_from=system.all_vars_from,
            watt_base=bases[watt["VoltWattYAxis"].lower()] if watt else 0,
            vars_of_headroom=var is not None and var["RefReactivePower"].lower() == "varaval",
            watts_first=data["WattPriority"],
            holds_power_factor=system.fixed_mvar == 0,
        )


def _mvar_per_mw(power_factor: float) -> float:
    return math.copysign(math.sqrt(max(power_factor**-2 - 1, 0)), power_factor) if power_factor else 0


def _load_law(data: Properties) -> LoadLaw:
    model, low, least, most = data["Model"], data["VLowpu"], data["VMinpu"], data["VMaxpu"] or 1
    if model == 2:
        return LoadLaw()

    def curve(z: float, i: float, p: float) -> Curve:
        """For these shares of constant impedance, current and power.

        Below `least`, the current falls in a straight line to that of the rated impedance at `low`.
        """
        slope = ((i + p / least) - (i + p) * low) / (least - low) if least > low else 0
        return Curve(1, z + slope, (i + p - slope) * low, z, i, p, 0, z + i / most + p / most**2)

    if model == 8:
        shares = data["ZIPV"]
        return LoadLaw(low, least, most, curve(*shares[:3]), curve(*shares[3:6]), shares[6])
    active = reactive = curve(0, 1, 0) if model == 5 else curve(0, 0, 1)
    if model == 3:
        reactive = reactive._replace(z=1, p=0)
    elif model == 4:
        active, reactive = (active._replace(exponent=data[key]) for key in ("CVRWatts", "CVRVars"))
    return LoadLaw(low, least, most, active, reactive)


def _source_law(data: Properties, limits_current: bool) -> LoadLaw:
    least = data["VMinpu"]
    if data["Model"] == 2:
        return LoadLaw()
    if limits_current and least > 0:
        curve = Curve(0, 0, 1 / least, z=0, p=1, above=0)
        return LoadLaw(0, least, math.inf, curve, curve)
    return LoadLaw.constant_power(least, data["VMaxpu"] or 1)
