"""Limits in words, with the names that the file gives its elements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from gridlane.network import Network
from gridlane.opf.limits import Violation
from gridlane.quantities import branch_name, bus_name, generator_name

_KINDS = {"RATE_A": "rating", "ANG": "angle limit", "VM": "voltage limit"}
_PRICE_LABELS = {"loss": "Added loss (MW per MW of load)", "cost": "Price (cost per MWh)"}


def sole_term(weights: Mapping[str, float]) -> str:
    """The objective's name, or "" if it is weighted or a mix and so has no unit."""
    (term, weight), *others = weights.items()
    return "" if others or weight != 1 else term


def objective_words(weights: Mapping[str, float]) -> str:
    return " + ".join(term if weight == 1 else f"{weight:g} x {term}" for term, weight in weights.items())


def price_label(weights: Mapping[str, float]) -> str:
    return _PRICE_LABELS.get(sole_term(weights), "Objective per MW of load")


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
    """A sentence for each kind of limit that binds, about its dearest. Generators' nearly always do."""
    kinds: dict[str, list[tuple[Violation, float]]] = {}
    for limit, price in binding:
        kind = next((words for start, words in _KINDS.items() if limit.limit.startswith(start)), None)
        if limit.element != "generator":
            kinds.setdefault(kind or f"{limit.element} limit", []).append((limit, price))
    sentences = []
    for kind, found in kinds.items():
        limit, price = max(found, key=lambda item: item[1])
        lead = f"1 {kind}:" if len(found) == 1 else f"{len(found):,} {kind}s; the dearest is"
        amount = f"{limit.allowed:.6g} {limit.unit}".rstrip()
        worth = f"worth {price:,.4g} per {limit.unit or 'unit'}"
        sentences.append(f"{lead} {element_words(net, limit)} at {limit.limit} {amount}, {worth}")
    return sentences
