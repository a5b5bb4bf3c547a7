"""DC lines between voltage-source converters. Units: kV, kA, ohms and MW."""

import numpy as np

from gridlane._base.types import Complexes, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.dc_lines import line_current
from gridlane.io.psse.records import Records
from gridlane.io.psse.units import Devices, Units, count_lost_targets

_HOLDS_DC_VOLTAGE, _HOLDS_AC_VOLTAGE = 1, 1


def _converter_loss(records: Records, current: Floats) -> Floats:
    loss_kw = records.numbers("ALOSS", 0) + records.numbers("BLOSS", 0) * 1e3 * abs(current)
    return np.maximum(loss_kw, records.numbers("MINLOSS", 0)) / 1e3


def _converters(records: Records, lines: Records, buses: Buses, p_mw: Floats) -> Units:
    """Each keeps its power factor, or holds a voltage."""
    setting, holds = records.numbers("ACSET", 1), records.numbers("MODE", 1) == _HOLDS_AC_VOLTAGE
    records.refuse(
        np.where(holds, setting <= 0, (setting == 0) | (abs(setting) > 1)), "ACSET", "which is out of range"
    )
    q_mvar = np.where(holds, 0, p_mw * np.sqrt(1 - setting**2) / setting)
    # With PWF = 1, the reactive power alone yields to the rating SMAX.
    rating = records.limits("SMAX", 0)
    yields = (records.numbers("PWF", 1) == 1) & (rating > abs(p_mw))
    room = np.where(yields, np.sqrt(rating**2 - p_mw**2), np.inf)
    limits = np.sort([records.limits("MINQ", -9999), records.limits("MAXQ", 9999)], 0).clip(-room, room)
    units = Units.fixed(lines, buses.numbers(records, "IBUS"), p_mw, q_mvar.clip(-room, room))
    return units.holding(holds, records, buses, setting, limits)


class VscLines(Devices):
    follow_voltage = False

    def __init__(self, raw: RawFile, buses: Buses, omissions: Omissions) -> None:
        every = raw["VSC DC"], raw["VSC converter 1"], raw["VSC converter 2"]
        index = np.flatnonzero(every[0].numbers("MDC", 1))
        for end in every[1:]:
            index = index[end.subset(index).numbers("TYPE", 0) != 0]
            index = index[buses.usable(buses.numbers(end.subset(index), "IBUS"))]
        lines, *ends = (records.subset(index) for records in every)
        holds_dc = np.array([end.numbers("TYPE") == _HOLDS_DC_VOLTAGE for end in ends])
        ends[1].refuse(
            holds_dc.sum(0) != 1, "TYPE", "but one converter must hold the DC voltage and one the power"
        )
        settings = np.array([end.numbers("DCSET") for end in ends])
        dc_kv, delivered = (settings * holds_dc).sum(0), (settings * ~holds_dc).sum(0)
        resistance = lines.numbers("RDC", 0)
        current = line_current(delivered, dc_kv, -resistance)
        lines.refuse(~np.isfinite(current), "RDC", "so the line cannot carry its scheduled power")
        loss = resistance * current**2 + sum(_converter_loss(end, current) for end in ends)
        self._parts = [
            _converters(end, lines, buses, np.where(balances, -delivered - loss, delivered))
            for end, balances in zip(ends, holds_dc, strict=True)
        ]
        for part, end in zip(self._parts, ends, strict=True):
            count_lost_targets(end, end.numbers("MODE", 1) == _HOLDS_AC_VOLTAGE, buses, omissions)
            part.belonging_to("vscdc", index)

    def units(self, voltage: Complexes) -> Units:
        return Units.joined(self._parts)
