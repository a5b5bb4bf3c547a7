"""DC lines as generators at their terminals, with the scheduled power. Units: kV, kA, ohms and MW."""

import numpy as np

from gridlane._types import Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.records import Records
from gridlane.io.psse.sections import RawFile
from gridlane.network import Network
from gridlane.network import columns as col

_CURRENT_CONTROL = 2
_HOLDS_DC_VOLTAGE, _HOLDS_AC_VOLTAGE = 1, 1


def _in_service(raw: RawFile, section: str, converter: str) -> tuple[Records, Records, Records]:
    rows = np.flatnonzero(raw[section].numbers("MDC", int(section == "VSC DC"))).tolist()
    return raw[section].subset(rows), raw[f"{converter} 1"].subset(rows), raw[f"{converter} 2"].subset(rows)


def _current(power: Floats, voltage: Floats, resistance: Floats) -> Floats:
    """The I for which (voltage + resistance I) I = power; NaN if there is none."""
    return 2 * power / (voltage + np.sqrt(voltage**2 + 4 * resistance * power))


def _holding_voltage(net: Network, vm_pu: Floats) -> Network:
    """The last generators hold their buses at `vm_pu`, where it is positive and no machine holds them."""
    added = np.arange(len(net.gen) - len(vm_pu), len(net.gen))
    rows = net.gen_bus_rows[added]
    holds = (vm_pu > 0) & (net.bus[rows, col.BUS_TYPE] == col.PQ)
    holds &= ~np.isin(rows, net.gen_bus_rows[: added[0]][net.gen_in_service[: added[0]]])
    if net.regulation is not None:
        holds &= ~np.isin(net.bus_ids[rows], net.regulation[net.gen_in_service, col.REGULATED_BUS])
    bus, gen = net.bus.copy(), net.gen.copy()
    bus[rows[holds], col.BUS_TYPE] = col.PV
    gen[added[holds], col.VG] = vm_pu[holds]
    return net.replace(bus=bus, gen=gen)


def _bridge(
    records: Records, bus: Floats, dc_kv: Floats, current: Floats, sign: int
) -> tuple[Floats, Floats]:
    """What a rectifier (sign 1) or an inverter (-1) draws from its bus, in MW and Mvar.

    With V0 the no-load voltage, V0 cos(angle) is the DC voltage plus the commutation drop, and the power
    factor is about V / V0. The stored tap and bus voltage give V0, unless the angle then leaves its range.
    """
    bridges = records.numbers("NB", 1)
    behind_resistance = dc_kv + sign * 2 * bridges * records.numbers("RC", 0) * current
    drop = 3 / np.pi * bridges * records.numbers("XC", 0) * current
    valve_kv = (
        bus[:, col.VM] * records.numbers("EBAS", 0) * records.numbers("TR", 1) / records.numbers("TAP", 1)
    )
    cosine = (behind_resistance + drop) / (3 * np.sqrt(2) / np.pi * bridges * valve_kv)
    limits = np.cos(np.radians([records.numbers(name, 0).clip(0, 80) for name in ("ANMX", "ANMN")]))
    cosine = np.fmax(np.fmin(cosine, limits.max(0)), limits.min(0))
    power_factor = (cosine * behind_resistance / (behind_resistance + drop)).clip(0.01, 1)
    power = behind_resistance * current
    return sign * power, power * np.tan(np.arccos(power_factor))


def with_two_terminal_lines(net: Network, raw: RawFile, buses: Buses) -> Network:
    """Terminals hold their stored voltage, as in MATPOWER. Reactive limits pin them to the bridge's Mvar."""
    lines, rectifiers, inverters = _in_service(raw, "two-terminal DC", "converter")
    if not lines:
        return net
    resistance, compounding = lines.numbers("RDC"), lines.numbers("RCOMP", 0)
    demand, scheduled_kv = lines.numbers("SETVL"), lines.numbers("VSCHD")
    lines.refuse(scheduled_kv <= 0, "VSCHD", "but must be positive")
    # VSCHD is held RCOMP ohms from the inverter. A negative demand is for power at the inverter.
    current = np.where(
        lines.codes("MDC", 0, range(3)) == _CURRENT_CONTROL,
        abs(demand) / 1e3,
        _current(abs(demand), scheduled_kv, np.where(demand > 0, resistance, 0) - compounding),
    )
    inverter_kv = scheduled_kv - compounding * current
    lines.refuse(~(inverter_kv > 0), "SETVL", "more than the line can carry")
    for records, dc_kv, sign in (
        (rectifiers, inverter_kv + resistance * current, 1),
        (inverters, inverter_kv, -1),
    ):
        bus = buses.table[buses.rows(records, "IP")]
        p_mw, q_mvar = _bridge(records, bus, dc_kv, current, sign)
        records.refuse(~np.isfinite(p_mw + q_mvar), "IP", "but this converter has no operating point")
        net = net.with_generators(bus[:, col.BUS_I], p_mw=-p_mw, q_mvar=-q_mvar)
        net = _holding_voltage(net, bus[:, col.VM])
    return net


def _converter_loss(records: Records, current: Floats) -> Floats:
    loss_kw = records.numbers("ALOSS", 0) + records.numbers("BLOSS", 0) * 1e3 * abs(current)
    return np.maximum(loss_kw, records.numbers("MINLOSS", 0)) / 1e3


def _with_source_converters(net: Network, records: Records, buses: Buses, p_mw: Floats) -> Network:
    """Each keeps its power factor, or holds its own bus's voltage unless a generator already does."""
    rows, setting = buses.rows(records, "IBUS"), records.numbers("ACSET", 1)
    holds = records.numbers("MODE", 1) == _HOLDS_AC_VOLTAGE
    records.refuse(
        np.where(holds, setting <= 0, (setting == 0) | (abs(setting) > 1)), "ACSET", "which is out of range"
    )
    q_mvar = np.where(holds, 0, p_mw * np.sqrt(1 - setting**2) / setting)
    limits = np.where(
        holds, np.sort([records.numbers("MINQ", -9999), records.numbers("MAXQ", 9999)], 0), q_mvar
    )
    net = net.with_generators(
        net.bus_ids[rows], p_mw=p_mw, q_mvar=q_mvar, q_min_mvar=limits[0], q_max_mvar=limits[1]
    )
    return _holding_voltage(net, np.where(holds, setting, 0))


def with_vsc_lines(net: Network, raw: RawFile, buses: Buses) -> Network:
    lines, *ends = _in_service(raw, "VSC DC", "VSC converter")
    working = np.flatnonzero(ends[0].numbers("TYPE", 0) * ends[1].numbers("TYPE", 0)).tolist()
    lines, *ends = (records.subset(working) for records in (lines, *ends))
    if not lines:
        return net
    holds_dc = np.array([end.numbers("TYPE") == _HOLDS_DC_VOLTAGE for end in ends])
    ends[1].refuse(
        holds_dc.sum(0) != 1, "TYPE", "but one converter must hold the DC voltage and one the power"
    )
    settings = np.array([end.numbers("DCSET") for end in ends])
    dc_kv, delivered = (settings * holds_dc).sum(0), (settings * ~holds_dc).sum(0)
    resistance = lines.numbers("RDC", 0)
    current = _current(delivered, dc_kv, -resistance)
    lines.refuse(~np.isfinite(current), "RDC", "so the line cannot carry its scheduled power")
    loss = resistance * current**2 + sum(_converter_loss(end, current) for end in ends)
    for end, balances in zip(ends, holds_dc, strict=True):
        net = _with_source_converters(net, end, buses, np.where(balances, -delivered - loss, delivered))
    return net
