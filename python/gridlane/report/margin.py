"""How far is the network from voltage collapse?"""

from __future__ import annotations

from typing import Unpack

from gridlane._study.options import SolverKeywords
from gridlane.margin import continuation
from gridlane.report.base_case import BaseCase
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    Table,
    amount,
    bus_label,
    location,
    per_unit,
    percent,
    sentence,
)

_THIN_MARGIN = 0.1


def margin_section(base: BaseCase, **solver: Unpack[SolverKeywords]) -> Section:
    net = base.network
    curve, limited = continuation(net, **solver), solver["q_limits"]
    if curve.critical_bus is None:
        if len(curve.lambdas):
            worry = f"no margin to collapse was found, as the curve ended at {curve.end}"
            return Section("unsolved", sentence(worry), curve, worry=worry)
        worry = "the power flow has no solution once generators keep to their reactive limits"
        return Section("trouble", sentence(worry), curve, worry=worry)

    growth = f"{percent(curve.lambda_max, _THIN_MARGIN)} ({amount(curve.margin_mw)} MW)"
    notes = [
        f"Loads and generators' MW grow in proportion, up to {curve.end}. Voltage limits, ratings and "
        f"PMAX may be passed before that. A margin under {percent(_THIN_MARGIN)} counts as trouble."
    ]
    weak = curve.bus.head(TABLE_ROWS).dropna(subset="weakness")
    rows = [
        {
            "Bus": bus_label(net, row),
            **location(net.base_kv[row], net.areas[row]),
            "Now, p.u.": per_unit(bus.base_vm_pu),
            "At the end, p.u.": per_unit(bus.peak_vm_pu),
        }
        for row, bus in zip(net.bus_rows(weak.index), weak.itertuples(), strict=True)
    ]
    shown = (
        curve,
        notes,
        [Table("The buses whose voltage falls fastest at the end", rows)],
        [Plot(curve.plot)],
    )
    if not curve.converged:
        finding = f"Load can grow by at least {growth}; the curve ended at {curve.end}."
        return Section(
            "unsolved", finding, *shown, worry=f"the margin to collapse is known only to exceed {growth}"
        )
    aside = "with reactive limits enforced" if limited else "reactive limits aside"
    finding = (
        f"Load can grow by {growth} before the voltages collapse, {aside}. "
        f"The weakest bus is {bus_label(net, net.bus_rows([curve.critical_bus])[0])}."
    )
    spare_mw = (base.limits.gen_p_mw[1] - base.flow.gen_p_mw)[net.gen_in_service].sum()
    if spare_mw < curve.margin_mw and not base.is_feeder:  # a feeder's substation stands for a grid
        finding += f" The units run out first: they have {amount(max(spare_mw, 0))} MW left under PMAX."
    if curve.lambda_max >= _THIN_MARGIN:
        return Section("good", finding, *shown)
    return Section("trouble", finding, *shown, worry=f"the voltages collapse if load grows by {growth}")
