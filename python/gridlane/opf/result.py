"""The result of an optimal power flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._arguments import choice
from gridlane._types import Floats, Ints
from gridlane.errors import listed
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.limits import Violation, binding_limits
from gridlane.opf.operation import Dispatch, dispatched_network
from gridlane.opf.plots import draw_prices, plot_by_bus
from gridlane.opf.security import Security
from gridlane.opf.state import linear_angles
from gridlane.opf.status import OpfStatus
from gridlane.opf.wording import (
    binding_words,
    element_names,
    objective_words,
    price_label,
    sole_term,
    violation_words,
)
from gridlane.quantities import branch_table, bus_name, bus_table, gen_table
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNITS = {"loss": " MW", "cost": " per hour"}
VIEWS = "voltage", "angle", "price", "network"
_VIOLATIONS_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class OpfResult(Result):
    """Every output, voltage and flow is that of a power flow that meets the limits, or else NaN.

    For the "dc" method that is a DC power flow: its magnitudes are 1, its losses and reactive powers 0.
    """

    status: OpfStatus
    method: str
    """The one that gave the answer: "ac", "cone" or "dc"."""
    weights: Mapping[str, float]
    objective: float
    lower_bound: float
    """The relaxation's optimum. No dispatch does better. NaN if it was not solved."""
    exact: bool
    """Whether the dispatch meets the lower bound, and so is a global optimum."""

    gen_p_mw: Floats
    gen_q_mvar: Floats
    vm_pu: Floats
    va_deg: Floats
    price_per_mw: Floats
    price_per_mvar: Floats
    """What one more MW or MVAr of load at each bus adds to the objective."""
    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    loading: Floats
    shadow_price_per_mva: Floats
    """What one more MVA of each branch's rating would take off the objective."""
    loss_mw: float
    cost_per_hour: float
    """NaN if the network has no usable costs."""

    mismatch_pu: float
    """The largest AC power mismatch of the voltages above."""
    iterations: int
    """Of the interior-point method."""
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
    security: Security | None
    """How the dispatch stands the outages that were given."""
    _given: Network
    _dispatch: Dispatch | None

    @cached_property
    def network(self) -> Network:
        """With the dispatch applied, or as it was given if there is none. DC lines have become generators."""
        return dispatched_network(self._dispatch.operation) if self._dispatch else self._given

    @property
    def converged(self) -> bool:
        """Whether there is a feasible dispatch that serves every load, whether or not it is `secure`."""
        return self.status in (OpfStatus.OPTIMAL, OpfStatus.FEASIBLE)

    @property
    def gap(self) -> float:
        """The objective less the lower bound, as a share of the larger of the two."""
        larger = np.maximum(abs(self.objective), abs(self.lower_bound))
        return float(np.maximum(self.objective - self.lower_bound, 0) / larger) if larger else 0.0

    @property
    def secure(self) -> bool:
        """Whether outages were given, and every one of them is secured."""
        return self.converged and self.security is not None and bool(self.security.secured.all())

    @cached_property
    def va_linear_deg(self) -> Floats:
        """The angles by the paper's approximation (19)."""
        angles = self.va_deg.copy()
        if self._dispatch and self.method != "dc":
            operation = self._dispatch.operation
            angles[operation.grid.buses.rows] = np.angle(np.exp(1j * linear_angles(operation)), deg=True)
        return angles

    @property
    def bus(self) -> pd.DataFrame:
        names = "vm_pu", "va_deg", "va_linear_deg", "price_per_mw", "price_per_mvar"
        table = bus_table(self.network, **{name: getattr(self, name) for name in names})
        return table[[*names, *table.columns.difference(names)]]

    @property
    def gen(self) -> pd.DataFrame:
        net = self.network
        limits = {"p_min_mw": col.PMIN, "p_max_mw": col.PMAX, "q_min_mvar": col.QMIN, "q_max_mvar": col.QMAX}
        terminals = 0, len(net.gen) - len(self.gen_p_mw)
        outputs = {"p_mw": np.pad(self.gen_p_mw, terminals), "q_mvar": np.pad(self.gen_q_mvar, terminals)}
        return gen_table(net, **outputs, **{name: net.gen[:, k] for name, k in limits.items()}).head(
            len(self.gen_p_mw)
        )

    @property
    def branch(self) -> pd.DataFrame:
        names = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading", "shadow_price_per_mva"
        return branch_table(self.network, **{name: getattr(self, name) for name in names}).drop(
            columns="in_service"
        )

    @property
    def dcline(self) -> pd.DataFrame:
        """The DC lines in service: what each sends and delivers, and its terminals' reactive output."""
        import pandas as pd

        net, first = self.network, len(self.gen_p_mw)
        rows = self._dispatch.operation.grid.dc_lines if self._dispatch else np.empty(0, np.int64)
        bus, p, q = (
            column[first:].reshape(2, -1)
            for column in (net.bus_ids[net.gen_bus_rows], *net.gen.T[[col.PG, col.QG]])
        )
        columns = {
            "from_bus": bus[0],
            "to_bus": bus[1],
            "p_from_mw": -p[0],
            "p_to_mw": p[1],
            "q_from_mvar": q[0],
            "q_to_mvar": q[1],
        }
        return pd.DataFrame(columns, pd.Index(rows, name="dcline"))

    @cached_property
    def _binding(self) -> list[tuple[Violation, float]]:
        return binding_limits(self._dispatch) if self._dispatch else []

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that bind, with what easing each by one of its units would take off the objective."""
        import pandas as pd

        rows = [(at.element, at.index, at.limit, at.allowed, at.unit, price) for at, price in self._binding]
        table = pd.DataFrame(rows, columns=["element", "index", "limit", "allowed", "unit", "shadow_price"])
        return table.assign(**element_names(self.network, [limit for limit, _ in self._binding]))

    def summary(self) -> dict[str, Any]:
        names = (
            *("status", "converged", "exact", "objective", "lower_bound", "gap", "loss_mw", "cost_per_hour"),
            *("mismatch_pu", "relaxed_objective", "cone_gap_mva", "loop_gap_deg", "relaxation_error_pu"),
            *("recovery_steps", "unserved_mw", "unserved_buses", "method", "iterations"),
        )
        figures = {name: getattr(self, name) for name in names}
        figures["broken_limits"] = [
            violation_words(self.network, at) for at in self.violations[:_VIOLATIONS_SHOWN]
        ]
        figures["binding_limits"] = binding_words(self.network, self._binding)
        if self.security:
            figures |= {"secure": self.secure, **self.security.summary()}
        return figures

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        tables = {"gen": self.gen, "bus": self.bus, "branch": self.branch}
        if self._binding:
            tables["binding"] = self.binding
        if len(lines := self.dcline):
            tables["dcline"] = lines
        if self.violations:
            names = element_names(self.network, self.violations)
            tables["violations"] = pd.DataFrame(map(vars, self.violations)).assign(**names)
        if security := self.security:
            tables["outages"] = security.contingencies.table.assign(secured=security.secured)
            tables |= {"unsecured": security.unsecured, "binding_after_outages": security.binding}
        return tables

    def plot(self, ax: Axes | None = None, *, show: str | None = None) -> Figure:
        """Draw the "voltage", "angle" or "price" of each bus, or the prices on the "network".

        By default a new figure has the first two; for the "dc" method, the prices and the angles.
        """
        dc = self.method == "dc"
        if show is None and ax is None:
            import matplotlib.pyplot as plt

            _, (upper, lower) = plt.subplots(2, figsize=(8, 6.4), sharex=True, layout="constrained")
            self.plot(upper)
            upper.set_xlabel("")
            return self.plot(lower, show="angle")

        net, label = self.network, "DC power flow" if dc else "AC power flow"
        price = price_label(self.weights)
        match choice("show", show or ("price" if dc else "voltage"), VIEWS):
            case "voltage":
                return plot_by_bus(
                    net, ax, self.vm_pu, subject="voltages", ylabel="Voltage (p.u.)", label=label, limits=True
                )
            case "angle":
                linear = None if dc else self.va_linear_deg
                return plot_by_bus(
                    net,
                    ax,
                    self.va_deg,
                    subject="angles",
                    ylabel="Angle (degrees)",
                    label=label,
                    linear=linear,
                )
            case "price":
                return plot_by_bus(net, ax, self.price_per_mw, subject="nodal prices", ylabel=price)
        held = [at.index for at, _ in self._binding if at.element == "bus"]
        after = (
            [at.element for at in self.security._shadow_prices if at.kind == "overload"]
            if self.security
            else []
        )
        return draw_prices(
            net,
            ax,
            self.price_per_mw,
            self.shadow_price_per_mva,
            label=price,
            power=self.p_from_mw,
            at_voltage_limit=np.isin(net.bus_ids, held),
            binding_after_outage=np.isin(np.arange(len(net.branch)), after),
        )

    def _amount(self, value: float) -> str:
        return f"{value:,.7g}{_UNITS.get(sole_term(self.weights), '')}"

    def _verdict(self) -> str:
        goal = objective_words(self.weights)
        found, bound = f"{goal} = {self._amount(self.objective)}", self._amount(self.lower_bound)
        if self.exact:
            return f"optimal{' in the DC model' * (self.method == 'dc')}, {found}"
        if np.isfinite(self.objective) and np.isnan(self.lower_bound):
            kind = "locally optimal" if self.method == "ac" else "feasible"
            return f"{kind}, {found}, with no reliable lower bound"
        if np.isfinite(self.objective):
            return f"feasible, {found}, within {100 * self.gap:.3g} % of the lower bound, {bound}"
        overloaded = not self.violations or self.violations[0].limit in ("PD", "QD")
        if self.status is OpfStatus.INFEASIBLE and overloaded:
            return "infeasible: the network cannot carry this load at any dispatch"
        return {
            OpfStatus.LOAD_UNSERVED: "no reference or PV bus has a generator in service",
            OpfStatus.BOUND_ONLY: f"no feasible dispatch was found; none has {goal} below {bound}",
            OpfStatus.INFEASIBLE: "infeasible: no dispatch meets every limit",
            OpfStatus.LOCALLY_INFEASIBLE: "most likely infeasible: no dispatch found meets every limit",
            OpfStatus.UNBOUNDED: "unbounded: the objective falls without end; check the limits and the costs",
            OpfStatus.ITERATION_LIMIT: "the iterations ran out, so a dispatch may still exist",
            OpfStatus.NUMERICAL_FAILURE: "the solver failed, which does not prove that there is no dispatch",
        }[self.status]

    def _dispatch_lines(self) -> list[str]:
        net, dc = self.network, self.method == "dc"
        cost = f", cost {self.cost_per_hour:,.7g} per hour" if np.isfinite(self.cost_per_hour) else ""
        lines = [
            f"Generation {self.gen_p_mw.sum():,.6g} MW{'' if dc else f', loss {self.loss_mw:,.6g} MW'}{cost}"
        ]

        def span(values: Floats, form: str) -> str:
            low, high = (
                f"{form.format(values[row])} ({bus_name(net, row)})"
                for row in (np.nanargmin(values), np.nanargmax(values))
            )
            return f"from {low} to {high}"

        if not dc:
            lines.append(f"Voltages {span(self.vm_pu, '{:.4f} p.u.')}")
        if sole_term(self.weights) == "cost":
            lines.append(f"Prices per MWh {span(self.price_per_mw, '{:,.5g}')}")
        lines.append(
            f"{'DC' if dc else 'AC'} power flow at this dispatch: all limits met, "
            f"mismatch {self.mismatch_pu:.1e} p.u."
        )
        lines += [f"Binding: {words}" for words in binding_words(net, self._binding)]
        return lines + (str(self.security).splitlines() if self.security else [])

    def __str__(self) -> str:
        lines = [f"{self.network.name}: {self._verdict()}"]
        if self.security and (unsecured := np.count_nonzero(~self.security.secured)):
            lines[0] += f", but not secure against {unsecured:,} of {len(self.security.secured):,} outages"
        if self.unserved_buses.size:
            lines[0] += ", but some load is unserved" if np.isfinite(self.objective) else ""
            lines.append(f"No source for {self.unserved_mw:,.6g} MW at bus {listed(self.unserved_buses)}")
        if self.violations:
            lines.append("The nearest dispatch leaves:")
            lines += [f"  {violation_words(self.network, at)}" for at in self.violations[:_VIOLATIONS_SHOWN]]
            if len(self.violations) > _VIOLATIONS_SHOWN:
                lines.append(f"  and {len(self.violations) - _VIOLATIONS_SHOWN:,} more limits broken")
        if np.isfinite(self.objective):
            lines += self._dispatch_lines()
        if np.isfinite(self.lower_bound) and self.method != "dc":
            loops = f", loop gap {self.loop_gap_deg:.2g} degrees" if self.loop_gap_deg > 1e-9 else ""
            steps = f"; recovery steps: {self.recovery_steps}" if self.recovery_steps else ""
            lines.append(f"Relaxation: cone gap {self.cone_gap_mva:.2g} MVA{loops}{steps}")
        return "\n  ".join(lines)
