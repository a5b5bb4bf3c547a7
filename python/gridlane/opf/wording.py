"""Verdicts and limits in words, with the names that the file gives its elements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gridlane._base.types import Floats
from gridlane.network import Network
from gridlane.network.names import branch_name, bus_name, generator_name
from gridlane.opf.problem.limits import Violation
from gridlane.opf.problem.outcome import OpfStatus, Outcome

_KINDS = {"RATE_A": "rating", "ANG": "angle limit", "VM": "voltage limit"}
_UNITS = {"loss": " MW", "cost": " per hour"}
_PRICE_LABELS = {"loss": "Added loss (MW per MW of load)", "cost": "Price (cost per MWh)"}


def sole_term(weights: Mapping[str, float]) -> str:
    """The objective's name, or "" if it is weighted or a mix and so has no unit."""
    (term, weight), *others = weights.items()
    return "" if others or weight != 1 else term


def objective_words(weights: Mapping[str, float]) -> str:
    return " + ".join(term if weight == 1 else f"{weight:g} x {term}" for term, weight in weights.items())


def price_label(weights: Mapping[str, float]) -> str:
    return _PRICE_LABELS.get(sole_term(weights), "Objective per MW of load")


def verdict_words(outcome: Outcome, weights: Mapping[str, float], value: float, gap: float) -> str:
    """How the search ended. The objective's `value` is NaN without a dispatch."""
    unit = _UNITS.get(sole_term(weights), "")
    goal = objective_words(weights)
    found, bound = f"{goal} = {value:,.7g}{unit}", f"{outcome.lower_bound:,.7g}{unit}"
    if outcome.status is OpfStatus.OPTIMAL:
        return f"optimal{' in the DC model' * (outcome.method == 'dc')}, {found}"
    if np.isfinite(value) and np.isnan(outcome.lower_bound):
        kind = "locally optimal" if outcome.method == "ac" else "feasible"
        return f"{kind}, {found}, with no reliable lower bound"
    if np.isfinite(value):
        return f"feasible, {found}, within {100 * gap:.3g} % of the lower bound, {bound}"
    overloaded = not outcome.violations or outcome.violations[0].limit in ("PD", "QD")
    if outcome.status is OpfStatus.INFEASIBLE and overloaded:
        return "infeasible: the network cannot carry this load at any dispatch"
    return {
        OpfStatus.LOAD_UNSERVED: "no reference or PV bus has a generator in service",
        OpfStatus.BOUND_ONLY: f"no feasible dispatch was found; none has {goal} below {bound}",
        OpfStatus.INFEASIBLE: "infeasible: no dispatch meets every limit",
        OpfStatus.LOCALLY_INFEASIBLE: "most likely infeasible: no dispatch found meets every limit",
        OpfStatus.UNBOUNDED: "unbounded: the objective falls without end; check the limits and the costs",
        OpfStatus.ITERATION_LIMIT: "the iterations ran out, so a dispatch may still exist",
        OpfStatus.NUMERICAL_FAILURE: "the solver failed, which does not prove that there is no dispatch",
    }[outcome.status]


def span_words(net: Network, by_bus: Floats, form: str) -> str:
    low, high = (
        f"{form.format(by_bus[row])} ({bus_name(net, row)})"
        for row in (np.nanargmin(by_bus), np.nanargmax(by_bus))
    )
    return f"from {low} to {high}"


def element_words(net: Network, limit: Violation) -> str:
    if limit.element == "bus":
        return bus_name(net, net.bus_rows(limit.index)[0])
    name = {"branch": branch_name, "generator": generator_name}.get(limit.element)
    return name(net, limit.index) if name else f"{limit.element} {limit.index}"


def violation_words(net: Network, limit: Violation) -> str:
    """`str(limit)`, and the element's name if it has one."""
    name = element_names(net, [limit]).get("name", [""])[0]
    return f"{limit} ({' '.join(name.split())!r})" if name.strip() else str(limit)


def element_names(net: Network, limits: Sequence[Violation]) -> dict[str, list[str]]:
    """A table's column of names, or no column if none of these has one."""

    def name(limit: Violation) -> str:
        if limit.element == "bus":
            return net.bus_names[net.bus_rows(limit.index)[0]] if net.bus_names else ""
        names = {"branch": net.branch_names, "generator": net.gen_names}.get(limit.element)
        return names[limit.index] if names else ""

    names = [name(limit) for limit in limits]
    return {"name": names} if any(names) else {}


def binding_words(net: Network, binding: Sequence[tuple[Violation, float]]) -> list[str]:
    """A sentence for each kind of limit that binds, about the costliest. Generators' limits are left out."""
    kinds: dict[str, list[tuple[Violation, float]]] = {}
    for limit, price in binding:
        kind = next((words for start, words in _KINDS.items() if limit.limit.startswith(start)), None)
        if limit.element != "generator":
            kinds.setdefault(kind or f"{limit.element} limit", []).append((limit, price))
    sentences = []
    for kind, found in kinds.items():
        limit, price = max(found, key=lambda item: item[1])
        lead = f"1 {kind}:" if len(found) == 1 else f"{len(found):,} {kind}s; the costliest is"
        amount = f"{limit.allowed:.6g} {limit.unit}".rstrip()
        worth = f"worth {price:,.4g} per {limit.unit or 'unit'}"
        sentences.append(f"{lead} {element_words(net, limit)} at {limit.limit} {amount}, {worth}")
    return sentences
