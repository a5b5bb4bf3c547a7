"""The result of an optimal power flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.arguments import choice
from gridlane._base.errors import InputError, listed
from gridlane._base.types import Floats, Ints
from gridlane._study.options import SolveOptions
from gridlane._study.quantities import State, branch_fields, branch_table, bus_fields, bus_table, gen_table
from gridlane._study.result import Result
from gridlane.margin import CurveEnd, continuation
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.cone.state import linear_angles
from gridlane.opf.methods import with_bound
from gridlane.opf.plots import draw_prices, plot_by_bus
from gridlane.opf.problem.grid import NO_DC_LINES, Grid
from gridlane.opf.problem.limits import Violation, binding_limits
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Dispatch, dispatched_network
from gridlane.opf.problem.outcome import OpfStatus, Outcome
from gridlane.opf.quantities import (
    ARRAYS,
    FIGURES,
    PriceParts,
    price_parts,
    quantities,
    reference_rows,
    with_costs,
    without_source,
)
from gridlane.opf.secure.result import Security
from gridlane.opf.wording import (
    binding_words,
    element_names,
    price_label,
    sole_term,
    span_words,
    verdict_words,
    violation_words,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

VIEWS = "voltage", "angle", "price", "network"
_COLLAPSE_MARGIN = 0.001  # as a share of the load
_VIOLATIONS_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class OpfResult(Result):
    """Every output, voltage and flow is that of a power flow that meets the limits, or else NaN.

    For the "dc" method that is a DC power flow: its magnitudes are 1, its losses and reactive powers 0.
    """

    objective: float
    gen_p_mw: Floats
    gen_q_mvar: Floats
    gen_vm_pu: Floats
    """The set-points: the voltage of the bus that each generator regulates."""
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
    unserved_buses: Ints
    unserved_mw: float
    security: Security | None
    """How the dispatch stands the outages that were given."""
    _given: Network
    _objective: Objective
    _outcome: Outcome

    @property
    def _dispatch(self) -> Dispatch | None:
        return self._outcome.dispatch

    @property
    def method(self) -> str:
        """The one that gave the answer: "ac", "cone" or "dc"."""
        return self._outcome.method

    @property
    def weights(self) -> Mapping[str, float]:
        return self._objective.weights

    @property
    def iterations(self) -> int:
        """Of the interior-point method."""
        return self._outcome.iterations

    @property
    def recovery_steps(self) -> int:
        return self._outcome.recovery_steps

    @property
    def violations(self) -> tuple[Violation, ...]:
        """Where there is no dispatch: the limits that the nearest one breaks, the worst first."""
        return self._outcome.violations

    @cached_property
    def _bounded(self) -> Outcome:
        """The properties that read this may have to solve the relaxation first."""
        return with_bound(self._outcome, self._objective) if self._outcome.bound_pending else self._outcome

    @property
    def status(self) -> OpfStatus:
        return (
            OpfStatus.LOAD_UNSERVED if self._dispatch and self.unserved_buses.size else self._bounded.status
        )

    @property
    def lower_bound(self) -> float:
        """The relaxation's optimum. No dispatch does better. NaN if it was not solved."""
        return float(self._bounded.lower_bound)

    @property
    def exact(self) -> bool:
        """Whether the dispatch meets the lower bound, and so is a global optimum."""
        return self._bounded.status is OpfStatus.OPTIMAL

    @property
    def relaxed_objective(self) -> float:
        """That of the relaxed solution: the lower bound, unless loop constraints were added."""
        return self._bounded.relaxation.objective

    @property
    def cone_gap_mva(self) -> float:
        """The most power that one branch of the relaxed solution absorbs without a current to explain it."""
        return self._bounded.relaxation.cone_gap_mva

    @property
    def loop_gap_deg(self) -> float:
        """The largest angle by which a loop of the relaxed solution fails to close."""
        return self._bounded.relaxation.loop_gap_deg

    @property
    def relaxation_error_pu(self) -> float:
        """How far the relaxed voltages lie from those of the AC power flow at the relaxed dispatch."""
        return self._bounded.relaxation.voltage_error_pu

    @cached_property
    def network(self) -> Network:
        """With the dispatch applied, or as it was given if there is none. A DC line's ends are generators."""
        return dispatched_network(self._dispatch.operation) if self._dispatch else self._given

    @property
    def converged(self) -> bool:
        """Whether there is a feasible dispatch that serves every load, whether or not it is `secure`."""
        return self._dispatch is not None and not self.unserved_buses.size

    @property
    def gap(self) -> float:
        """The objective less the lower bound, as a share of the larger of the two."""
        larger = np.maximum(abs(self.objective), abs(self.lower_bound))
        return float(np.maximum(self.objective - self.lower_bound, 0) / larger) if larger else 0.0

    @property
    def secure(self) -> bool:
        """Whether outages were given, and the criteria hold after every one of them and with none."""
        if not self.converged or self.security is None:
            return False
        return self.security.intact_within_limits and bool(self.security.secured.all())

    @cached_property
    def at_collapse(self) -> bool:
        """Whether the dispatch lies at the nose of its PV curve: with no limit before it, an optimum may."""
        if self._dispatch is None or self.method == "dc":
            return False
        try:
            curve = continuation(self.network, stop_at=_COLLAPSE_MARGIN, **SolveOptions().keywords())
        except InputError:  # no growth moves a voltage
            return False
        return curve.end is CurveEnd.NOSE

    @cached_property
    def va_linear_deg(self) -> Floats:
        """The angles by the paper's approximation (19)."""
        angles = self.va_deg.copy()
        if self._dispatch and self.method != "dc":
            operation = self._dispatch.operation
            angles[operation.grid.buses.rows] = np.angle(np.exp(1j * linear_angles(operation)), deg=True)
        return angles

    @cached_property
    def _state(self) -> State:
        flows = self.p_from_mw + 1j * self.q_from_mvar, self.p_to_mw + 1j * self.q_to_mvar
        voltage = np.asarray(self.vm_pu * np.exp(1j * np.radians(self.va_deg)), complex)
        return State(self.network, voltage, flows_mva=flows)

    @property
    def vm_kv(self) -> Floats:
        return self._state.vm_kv

    @property
    def i_from_ka(self) -> Floats:
        return self._state.i_from_ka

    @property
    def i_to_ka(self) -> Floats:
        return self._state.i_to_ka

    @cached_property
    def _price_parts(self) -> PriceParts:
        if self._dispatch is None:
            return PriceParts(*[self.price_per_mw] * 3)
        net, grid = self.network, self._dispatch.operation.grid
        inputs, references = {"load_p_mw": net.load_p_mw}, reference_rows(grid)[None]
        parts = price_parts(net, inputs, self.price_per_mw[None], references, self.weights, grid.dc)
        return PriceParts(*(part[0] for part in parts))

    @property
    def energy_price_per_mw(self) -> Floats:
        """The price at the reference bus of each bus's island."""
        return self._price_parts.energy

    @property
    def loss_price_per_mw(self) -> Floats:
        """What the marginal loss between there and each bus adds."""
        return self._price_parts.loss

    @property
    def congestion_price_per_mw(self) -> Floats:
        """The rest of `price_per_mw`, which the limits that bind add."""
        return self._price_parts.congestion

    def _fields(self, *names: str) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in names}

    @property
    def bus(self) -> pd.DataFrame:
        own = self._fields("vm_pu", "va_deg", "va_linear_deg", "price_per_mw", "price_per_mvar")
        own |= self._fields(*(f"{part}_price_per_mw" for part in PriceParts._fields))
        return bus_table(self.network, **bus_fields(self._state) | own)

    @property
    def gen(self) -> pd.DataFrame:
        net, own = self._given, self._fields(*ARRAYS["gen"])
        outputs = {name.removeprefix("gen_"): values for name, values in own.items()}
        limits = {"p_min_mw": col.PMIN, "p_max_mw": col.PMAX, "q_min_mvar": col.QMIN, "q_max_mvar": col.QMAX}
        return gen_table(
            net,
            in_service=net.gen_in_service,
            **outputs,
            **{name: net.gen[:, k] for name, k in limits.items()},
        )

    @property
    def branch(self) -> pd.DataFrame:
        own = self._fields("loading", "shadow_price_per_mva")
        return branch_table(self.network, **branch_fields(self._state) | own)

    @property
    def dcline(self) -> pd.DataFrame:
        """The DC lines in service: what each sends and delivers, and its terminals' reactive output."""
        import pandas as pd

        net = self.network
        rows, ends = self._dispatch.operation.grid.dc_lines if self._dispatch else NO_DC_LINES
        bus, p, q = net.bus_ids[net.gen_bus_rows[ends]], net.gen[ends, col.PG], net.gen[ends, col.QG]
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
            *("recovery_steps", "unserved_mw", "unserved_buses", "method", "iterations", "at_collapse"),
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
                return plot_by_bus(net, ax, self.vm_pu, "voltages", "Voltage (p.u.)", label, limits=True)
            case "angle":
                linear = None if dc else self.va_linear_deg
                return plot_by_bus(net, ax, self.va_deg, "angles", "Angle (degrees)", label, linear=linear)
            case "price":
                return plot_by_bus(net, ax, self.price_per_mw, "nodal prices", price)
        held = [at.index for at, _ in self._binding if at.element == "bus"]
        after = self.security.binding_branches if self.security else np.empty(0)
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

    def _dispatch_lines(self) -> list[str]:
        net, dc = self.network, self.method == "dc"
        cost = f", cost {self.cost_per_hour:,.7g} per hour" if np.isfinite(self.cost_per_hour) else ""
        lines = [
            f"Generation {self.gen_p_mw.sum():,.6g} MW{'' if dc else f', loss {self.loss_mw:,.6g} MW'}{cost}"
        ]
        if not dc:
            lines.append(f"Voltages {span_words(net, self.vm_pu, '{:.4f} p.u.')}")
        if sole_term(self.weights) == "cost":
            lines.append(f"Prices per MWh {span_words(net, self.price_per_mw, '{:,.5g}')}")
        lines.append(
            f"{'DC' if dc else 'AC'} power flow at this dispatch: all limits met, "
            f"mismatch {self.mismatch_pu:.1e} p.u."
        )
        if self.at_collapse:
            lines.append(
                f"The dispatch is within {_COLLAPSE_MARGIN:.1%} of voltage collapse, and a power flow may "
                "find another solution. Ratings, or limits of angles, would keep it away"
            )
        lines += [f"Binding: {words}" for words in binding_words(net, self._binding)]
        return lines + (str(self.security).splitlines() if self.security else [])

    def __str__(self) -> str:
        verdict = verdict_words(self._bounded, self.weights, self.objective, self.gap)
        lines = [f"{self.network.name}: {verdict}"]
        if self.security and (unsecured := np.count_nonzero(~self.security.secured)):
            lines[0] += f", but not secure against {unsecured:,} of {len(self.security.secured):,} outages"
        elif self.security and not self.security.intact_within_limits:
            lines[0] += ", but not secure: it breaks the criteria with no outage"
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


def build_result(
    net: Network, grid: Grid | None, objective: Objective, outcome: Outcome, security: Security | None = None
) -> OpfResult:
    if outcome.dispatch is None:
        point: dict[str, Any] = dict.fromkeys(FIGURES, np.nan)
        point |= {
            name: np.full(len(getattr(net, table)), np.nan) for table in ARRAYS for name in ARRAYS[table]
        }
    else:
        point = quantities(with_costs(outcome.dispatch.operation.grid, objective), outcome.dispatch)
        point |= {name: point[name][: len(net.gen)] for name in ARRAYS["gen"]}  # without DC lines' added ends
    unserved = without_source(net, grid) & ((net.load_p_mw != 0) | (net.load_q_mvar != 0))
    return OpfResult(
        unserved_buses=net.bus_ids[unserved],
        unserved_mw=float(net.load_p_mw[unserved].clip(min=0).sum()),
        security=security,
        _given=net,
        _objective=objective,
        _outcome=outcome,
        **point,
    )
