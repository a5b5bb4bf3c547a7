"""What would the best dispatch gain?"""

from __future__ import annotations

import numpy as np

from gridlane.flow import PowerFlow
from gridlane.opf import optimal_power_flow
from gridlane.opf.status import OpfStatus
from gridlane.report.limits import loop_count
from gridlane.report.section import (
    TABLE_ROWS,
    Section,
    State,
    Table,
    amount,
    bus_label,
    counted,
    percent,
)

_MOST_DISPATCHED_BUSES = 3000
_RECOVERY_STEPS = 20


def dispatch_section(flow: PowerFlow) -> Section:
    net, alone = flow.network, "the opf command will try it anyway."
    if loops := loop_count(flow):
        meshed = (
            f"The network is meshed ({counted(loops, 'loop')}), where the cone relaxation is seldom exact"
        )
        return Section("skipped", f"{meshed}; {alone}")
    if len(net.bus) > _MOST_DISPATCHED_BUSES:
        return Section("skipped", f"It is left out above {_MOST_DISPATCHED_BUSES:,} buses; {alone}")

    best = optimal_power_flow(net, "loss", max_recovery_steps=_RECOVERY_STEPS)
    notes = [
        "A cone relaxation finds the generator outputs with the least loss within the file's limits, and an "
        "AC power flow checks them. No generation is added."
    ]
    if not best.converged:
        verdict, *details = (line.strip() for line in str(best).removeprefix(f"{net.name}: ").splitlines())
        state: State = "trouble" if best.status is OpfStatus.INFEASIBLE else "unsolved"
        notes += [" ".join(details[:1]) + " " + "; ".join(details[1:])] if details else []
        return Section(state, f"{verdict[0].upper()}{verdict[1:]}.", best, notes)

    proof = "a proven optimum" if best.exact else f"within {percent(best.gap)} of the least possible"
    finding = f"The best dispatch loses {amount(best.loss_mw)} MW ({proof})"
    if abs(best.loss_mw - flow.loss_mw) <= 1e-4 * abs(flow.loss_mw):
        finding += ", the same as the present one."
    else:
        finding += f", against {amount(flow.loss_mw)} MW now." if flow.converged else "."
    running = np.flatnonzero(net.gen_in_service)
    rows = [
        {
            "Generator": f"{row} at bus {bus_label(net, net.gen_bus_rows[row])}",
            "Now, MW": amount(flow.gen_p_mw[row]),
            "Best, MW": amount(best.gen_p_mw[row]),
            "Now, MVAr": amount(flow.gen_q_mvar[row]),
            "Best, MVAr": amount(best.gen_q_mvar[row]),
        }
        for row in running[np.argsort(-best.gen_p_mw[running], kind="stable")][:TABLE_ROWS]
    ]
    return Section("good", finding, best, notes, [Table("The largest generators", rows)], best.plot)
