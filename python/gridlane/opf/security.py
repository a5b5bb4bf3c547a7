"""What a secure dispatch is asked for, and what it achieves."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._types import Bools
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.outage_cuts import Limit, broken_limits
from gridlane.outages import Contingencies, Outage, contingency_analysis
from gridlane.outages.lists import outage_list
from gridlane.quantities import branch_name, bus_name

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 3


def listed_outages(net: Network, given: Any) -> list[Outage]:
    """From "all", or from what a contingency analysis takes as `outages` or as `branches`."""
    if isinstance(given, str):
        if given != "all":
            raise InputError(f'outages must be "all", or a list of Outage or of branch rows, not {given!r}')
        return list(outage_list(net, None, None, None))
    if isinstance(given, Outage):
        given = [given]
    if (
        isinstance(given, Iterable)
        and not isinstance(given, np.ndarray | Mapping)
        and not hasattr(given, "iloc")
    ):
        given = list(given)
        if any(isinstance(entry, Outage) for entry in given):
            return list(outage_list(net, None, None, given))
    return list(outage_list(net, given, None, None))


@dataclass(frozen=True)
class Requirement:
    """What must hold after which outages."""

    outages: Sequence[Outage]
    max_loading: float
    voltages: bool
    dc: bool
    rates_current: bool
    """Whether every rating is a current, whatever the network says."""
    controls: Mapping[str, Any]
    """The keywords of the power flows after the outages."""
    threads: int

    def analyse(self, net: Network, rows: Iterable[int] | None = None, **options: Any) -> Contingencies:
        outages = self.outages if rows is None else [self.outages[row] for row in rows]
        options |= {"model": "dc" if self.dc else "ac", "threads": self.threads, **self.controls}
        return contingency_analysis(net, outages=outages, **options)

    def probe(self, net: Network) -> Network:
        """The network with these limits and no others."""
        bus, branch = net.bus.copy(), net.branch.copy()
        branch[:, col.RATE_A] *= self.max_loading
        if not self.voltages:
            bus[:, [col.VMIN, col.VMAX]] = 0, np.inf
        currents = np.ones(len(branch)) if self.rates_current else net.current_ratings
        return net.replace(bus=bus, branch=branch, current_ratings=currents)


@dataclass(frozen=True, eq=False, repr=False)
class Security:
    """How a dispatch stands the outages that it was asked to."""

    contingencies: Contingencies
    """Their analysis at the dispatch, against the network's own limits."""
    secured: Bools
    """Per outage: it has a solution, within the limits that were asked for. It may still cut off load."""
    price: float
    """The price of security: how much the objective has risen."""
    objective_without: float
    """That of the best dispatch that heeds no outage."""
    rounds: int
    _against_requirement: Contingencies
    _requirement: Requirement
    _shadow_prices: Mapping[Limit, float]

    def summary(self) -> dict[str, Any]:
        return {
            "outages": len(self.secured),
            "secured": int(self.secured.sum()),
            "price_of_security": self.price,
        }

    def _element(self, limit: Limit) -> str:
        name = branch_name if limit.kind == "overload" else bus_name
        return name(self.contingencies.network, limit.element)

    def _outage(self, row: int) -> str:
        return self.contingencies.outages[row].describe(self.contingencies.network)

    @cached_property
    def unsecured(self) -> pd.DataFrame:
        """Each outage that is not secured, with the worst limit that it breaks; the worst first."""
        import pandas as pd

        found = self._against_requirement
        rows = {int(row): ("no solution", "", np.nan) for row in np.flatnonzero(~found.converged)}
        for limit, value in zip(broken_limits(found), found.violations["value"], strict=True):
            scale = self._requirement.max_loading if limit.kind == "overload" else 1
            rows.setdefault(limit.outage, (limit.kind, self._element(limit), value * scale))
        table = pd.DataFrame(
            list(rows.values()), pd.Index(list(rows), name="row"), ["kind", "element", "value"]
        )
        table.insert(0, "outage", [self._outage(row) for row in rows])
        return table

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The limits after outages that shape the dispatch, with what a MVA or a p.u. more would save."""
        import pandas as pd

        base = self.contingencies.network.base_mva
        rows = [
            (
                limit.outage,
                self._outage(limit.outage),
                limit.kind,
                self._element(limit),
                price / base ** (limit.kind == "overload"),
            )
            for limit, price in self._shadow_prices.items()
        ]
        table = pd.DataFrame(rows, columns=["row", "outage", "kind", "element", "shadow_price"])
        return table.sort_values(["kind", "shadow_price"], ascending=[True, False], ignore_index=True)

    def __str__(self) -> str:
        found, requirement = self.contingencies, self._requirement
        held = "ratings" if requirement.max_loading == 1 else f"{requirement.max_loading:.0%} of the ratings"
        held += " and the voltage limits" * requirement.voltages
        share = f" ({self.price / abs(self.objective_without):.2%})" if self.objective_without else ""
        lines = [
            f"Security: {self.secured.sum():,} of {len(found):,} outages keep {held}, "
            f"for {self.price:,.6g} more{share}"
        ]
        for _, (outage, kind, element, value) in self.unsecured.head(_SHOWN).iterrows():
            words = {"no solution": "has no solution", "overload": f"loads {element} to {value:.1%}"}
            lines.append(
                f"  not secured: losing {outage} {words.get(kind, f'leaves {element} at {value:.4f} p.u.')}"
            )
        if len(self.unsecured) > _SHOWN:
            lines.append(f"  and {len(self.unsecured) - _SHOWN:,} more are not secured")
        if any(not self.secured[limit.outage] for limit in self._shadow_prices):
            lines.append(
                "  the dispatch eases what it cannot secure, and the prices include a penalty on that"
            )
        if cutting := np.count_nonzero(found.lost_load_mw > 0):
            lines.append(f"  {cutting:,} cut off load, which no dispatch can prevent")
        table = found.violations
        if not requirement.voltages and (straying := table["row"][table["kind"] != "overload"].nunique()):
            lines.append(f"  {straying:,} break voltage limits, which were not asked for (secure_voltages)")
        return "\n".join(lines)

    __repr__ = __str__
