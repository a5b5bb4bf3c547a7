"""The result of an optimal power flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _plotting as style
from gridlane._arguments import choice, listed
from gridlane._types import Floats, Ints
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.limits import Violation
from gridlane.opf.status import OpfStatus
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNITS = {"loss": " MW", "cost": " per hour"}
_PRICE_LABELS = {"loss": "Added loss (MW per MW of load)", "cost": "Price (cost per MWh)"}
_MOST_MARKERS = 300


@dataclass(frozen=True, eq=False, repr=False)
class OpfResult(Result):
    """Every output, voltage and flow is that of an AC power flow that meets the limits, or else NaN."""

    status: OpfStatus
    weights: Mapping[str, float]
    objective: float
    lower_bound: float
    """The relaxation's optimum. No dispatch does better."""
    exact: bool
    """Whether the dispatch meets the lower bound, and so is a global optimum."""
    network: Network
    """With the dispatch applied, or as it was given if there is none."""

    gen_p_mw: Floats
    gen_q_mvar: Floats
    vm_pu: Floats
    va_deg: Floats
    va_linear_deg: Floats
    """The angles by the paper's approximation (19)."""
    price_per_mw: Floats
    price_per_mvar: Floats
    """What one more MW or MVAr of load at each bus adds to the objective."""
    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    loading: Floats
    loss_mw: float
    cost_per_hour: float
    """NaN if the network has no usable costs."""

    mismatch_pu: float
    """The largest AC power mismatch of the voltages above."""
    relaxed_objective: float
    """That of the relaxed solution: the lower bound, unless loop constraints were added."""
    cone_gap_mva: float
    """The most power that one branch of the relaxed solution absorbs without a current to explain it."""
    loop_gap_deg: float
    """The largest angle by which a loop of the relaxed solution fails to close."""
    relaxation_error_pu: float
    """How far the relaxed voltages lie from those of the AC power flow at the relaxed dispatch."""
    recovery_steps: int
    violations: tuple[Violation, ...]
    """Where there is no dispatch: the limits that the nearest one breaks, the worst first."""
    unserved_buses: Ints
    unserved_mw: float

    @property
    def converged(self) -> bool:
        """Whether there is an AC-feasible dispatch that serves every load."""
        return self.status in (OpfStatus.OPTIMAL, OpfStatus.FEASIBLE)

    @property
    def gap(self) -> float:
        """The objective less the lower bound, as a share of the larger of the two."""
        larger = np.maximum(abs(self.objective), abs(self.lower_bound))
        return float(np.maximum(self.objective - self.lower_bound, 0) / larger) if larger else 0.0

    @property
    def bus(self) -> pd.DataFrame:
        import pandas as pd

        names = "vm_pu", "va_deg", "va_linear_deg", "price_per_mw", "price_per_mvar"
        return pd.DataFrame(
            {name: getattr(self, name) for name in names}, pd.Index(self.network.bus_ids, name="bus")
        )

    @property
    def gen(self) -> pd.DataFrame:
        import pandas as pd

        net = self.network
        limits = {"p_min_mw": col.PMIN, "p_max_mw": col.PMAX, "q_min_mvar": col.QMIN, "q_max_mvar": col.QMAX}
        outputs = {"bus": net.bus_ids[net.gen_bus_rows], "p_mw": self.gen_p_mw, "q_mvar": self.gen_q_mvar}
        return pd.DataFrame(outputs | {name: net.gen[:, k] for name, k in limits.items()}).rename_axis(
            "generator"
        )

    @property
    def branch(self) -> pd.DataFrame:
        import pandas as pd

        net = self.network
        ends = {"from_bus": net.bus_ids[net.from_bus_rows], "to_bus": net.bus_ids[net.to_bus_rows]}
        names = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"
        return pd.DataFrame(ends | {name: getattr(self, name) for name in names}).rename_axis("branch")

    def summary(self) -> dict[str, Any]:
        names = (
            *("status", "converged", "exact", "objective", "lower_bound", "gap", "loss_mw", "cost_per_hour"),
            *("mismatch_pu", "relaxed_objective", "cone_gap_mva", "loop_gap_deg", "relaxation_error_pu"),
            *("recovery_steps", "unserved_mw", "unserved_buses"),
        )
        return {name: getattr(self, name) for name in names}

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        tables = {"gen": self.gen, "bus": self.bus, "branch": self.branch}
        if self.violations:
            tables["violations"] = pd.DataFrame(map(vars, self.violations))
        return tables

    def plot(self, ax: Axes | None = None, *, show: str | None = None) -> Figure:
        """Draw the "voltage", "angle" or "price" of each bus. By default a new figure has the first two."""
        if show is None and ax is None:
            import matplotlib.pyplot as plt

            _, (upper, lower) = plt.subplots(2, figsize=(8, 6.4), sharex=True, layout="constrained")
            self.plot(upper, show="voltage")
            upper.set_xlabel("")
            return self.plot(lower, show="angle")

        net = self.network
        values, title, ylabel = {
            "voltage": (self.vm_pu, "voltages", "Voltage (p.u.)"),
            "angle": (self.va_deg, "angles", "Angle (degrees)"),
            "price": (
                self.price_per_mw,
                "nodal prices",
                _PRICE_LABELS.get(self._sole_term, "Objective per MW of load"),
            ),
        }[choice("show", show or "voltage", ("voltage", "angle", "price"))]
        figure, ax = style.canvas(
            ax, title=f"{net.name}: {title} at the dispatch", xlabel="Bus", ylabel=ylabel
        )
        if np.isnan(values).all():
            style.leave_empty(ax, "No prices" if self.converged else "No feasible dispatch")
            return figure
        marker = "o" if len(values) <= _MOST_MARKERS else ""
        ax.plot(values, color=style.BLUE, marker=marker, markersize=3, linewidth=1, label="AC power flow")
        if show == "angle":
            ax.plot(self.va_linear_deg, "--", color=style.ORANGE, linewidth=1, label="linear estimate")
        elif show != "price":
            style.draw_limits(ax, net.bus[:, col.VMIN], net.bus[:, col.VMAX])
        if show != "price":
            style.legend(ax)
        style.label_buses(ax, net.bus_ids)
        return figure

    @property
    def _sole_term(self) -> str:
        """The objective's name, or "" if it is weighted or a mix and so has no unit."""
        (term, weight), *others = self.weights.items()
        return "" if others or weight != 1 else term

    def _amount(self, value: float) -> str:
        return f"{value:,.7g}{_UNITS.get(self._sole_term, '')}"

    def _verdict(self) -> str:
        goal = " + ".join(term if w == 1 else f"{w:g} x {term}" for term, w in self.weights.items())
        found, bound = f"{goal} = {self._amount(self.objective)}", self._amount(self.lower_bound)
        if self.exact:
            return f"optimal, {found}"
        if np.isfinite(self.objective) and np.isnan(self.lower_bound):
            return f"feasible, {found}, with no reliable lower bound"
        if np.isfinite(self.objective):
            return f"feasible, {found}, within {100 * self.gap:.3g} % of the lower bound, {bound}"
        if self.status is OpfStatus.INFEASIBLE and not self.violations:
            return "infeasible: the network cannot carry this load at any dispatch"
        return {
            OpfStatus.LOAD_UNSERVED: "no reference or PV bus has a generator in service",
            OpfStatus.BOUND_ONLY: f"no feasible dispatch was found; none has {goal} below {bound}",
            OpfStatus.INFEASIBLE: "infeasible: no dispatch meets every limit",
            OpfStatus.UNBOUNDED: "unbounded: the objective falls without end; check the limits and the costs",
            OpfStatus.NUMERICAL_FAILURE: "the solver failed, which does not prove that there is no dispatch",
        }[self.status]

    def __str__(self) -> str:
        lines = [f"{self.network.name}: {self._verdict()}"]
        if self.unserved_buses.size:
            lines[0] += ", but some load is unserved" if np.isfinite(self.objective) else ""
            lines.append(f"No source for {self.unserved_mw:,.6g} MW at bus {listed(self.unserved_buses)}")
        if self.violations:
            lines += ["The nearest dispatch leaves:", *(f"  {broken}" for broken in self.violations[:5])]
            if len(self.violations) > 5:
                lines.append(f"  and {len(self.violations) - 5:,} more limits broken")
        if np.isfinite(self.objective):
            ids, low, high = self.network.bus_ids, np.nanargmin(self.vm_pu), np.nanargmax(self.vm_pu)
            cost = f", cost {self.cost_per_hour:,.7g} per hour" if np.isfinite(self.cost_per_hour) else ""
            lines += [
                f"Generation {self.gen_p_mw.sum():,.6g} MW, loss {self.loss_mw:,.6g} MW{cost}",
                f"Voltages from {self.vm_pu[low]:.4f} p.u. (bus {ids[low]}) "
                f"to {self.vm_pu[high]:.4f} p.u. (bus {ids[high]})",
                f"AC power flow at this dispatch: all limits met, mismatch {self.mismatch_pu:.1e} p.u.",
            ]
        if np.isfinite(self.lower_bound):
            loops = f", loop gap {self.loop_gap_deg:.2g} degrees" if self.loop_gap_deg > 1e-9 else ""
            steps = f"; recovery steps: {self.recovery_steps}" if self.recovery_steps else ""
            lines.append(f"Relaxation: cone gap {self.cone_gap_mva:.2g} MVA{loops}{steps}")
        return "\n  ".join(lines)
