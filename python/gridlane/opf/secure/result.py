"""How far a dispatch is secure, and at what price."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.status import Status
from gridlane._base.types import Bools, Ints
from gridlane._study.criteria import element_name
from gridlane.outages import Contingencies
from gridlane.outages.violations import ACTIVE_LIMIT, ELEMENTS, INTERFACE, KINDS, OVERLOAD

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

_SHOWN = 3
_ROUNDING = 1e-4  # of a severity: the analysis solves the intact network anew


@dataclass(frozen=True, eq=False, repr=False)
class Security:
    """How a dispatch stands the outages that it was asked to."""

    contingencies: Contingencies
    """Their analysis at the dispatch, under the same criteria."""
    price: float
    """The price of security: how much the objective has risen."""
    objective_without: float
    """That of the best dispatch that heeds no outage."""
    rounds: int
    _binding: NDArray[np.void]
    """The watched limits that have a shadow price."""

    @property
    def secured(self) -> Bools:
        """Per outage: `secure` of the contingency analysis."""
        return self.contingencies.secure

    @property
    def beyond_help(self) -> Bools:
        """Per outage: it cuts off load, or could not be applied, so no dispatch can secure it."""
        found = self.contingencies
        return (found.lost_load_mw > 0) | (found.status == Status.INVALID_INPUT)

    @property
    def intact_within_limits(self) -> bool:
        """Whether the dispatch meets the criteria with no outage. They may ask more than the problem."""
        records = self.contingencies.records
        return not (records["severity"][records["scenario"] < 0] > _ROUNDING).any()

    @property
    def binding_branches(self) -> Ints:
        """The rows of those whose ratings bind after an outage."""
        return np.unique(self._binding["element"][self._binding["kind"] == OVERLOAD])

    def summary(self) -> dict[str, Any]:
        return {
            "outages": len(self.secured),
            "secured": int(self.secured.sum()),
            "beyond_help": int(self.beyond_help.sum()),
            "criteria": self.contingencies.criteria.describe(self.contingencies.network),
            "price_of_security": self.price,
            "rounds": self.rounds,
        }

    def _element(self, kind: int, row: int) -> str:
        if kind == INTERFACE:
            return f"interface {self.contingencies.criteria.interfaces[row].name}"
        return element_name(self.contingencies.network, ELEMENTS[kind], row)

    def _outage(self, row: int) -> str:
        return self.contingencies.outages[row].describe(self.contingencies.network) if row >= 0 else ""

    @cached_property
    def unsecured(self) -> pd.DataFrame:
        """Each outage that is not secured, the worst first, with the worst limit that it breaks."""
        import pandas as pd

        found = self.contingencies
        rows = found.ranking[~self.secured[found.ranking]]
        worst = {int(one["scenario"]): one for one in np.sort(found.records, order="severity")}

        def cause(row: int) -> tuple[str, str, float]:
            if row in worst:
                kind, element, value = worst[row][["kind", "element", "value"]].tolist()
                return KINDS[kind], self._element(kind, element), value
            return (
                ("lost load", "", found.lost_load_mw[row])
                if found.converged[row]
                else ("no solution", "", np.nan)
            )

        table = pd.DataFrame(
            map(cause, rows.tolist()), pd.Index(rows, name="row"), ["kind", "element", "value"]
        )
        table.insert(0, "outage", [self._outage(row) for row in rows])
        return table.assign(
            beyond_help=self.beyond_help[rows], consequence=found.table["consequence"].iloc[rows]
        )

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The limits after outages that shape the dispatch, with their shadow prices per MVA, MW or p.u."""
        import pandas as pd

        limits, prices = self._binding, dict[tuple[int, int, int], float]()
        in_mva = (limits["kind"] == OVERLOAD) | (limits["kind"] >= ACTIVE_LIMIT)
        per_unit = (
            limits["price"] * abs(limits["factor"]) / np.where(in_mva, self.contingencies.network.base_mva, 1)
        )
        for key, price in zip(limits[["outage", "kind", "element"]].tolist(), per_unit, strict=True):
            prices[key] = prices.get(key, 0) + price  # of a branch's two ends
        rows = [
            (row, self._outage(row), KINDS[kind], self._element(kind, element), price)
            for (row, kind, element), price in prices.items()
        ]
        table = pd.DataFrame(rows, columns=["row", "outage", "kind", "element", "shadow_price"])
        return table.sort_values(["kind", "shadow_price"], ascending=[True, False], ignore_index=True)

    def __str__(self) -> str:
        found, figures = self.contingencies, self.summary()
        share = f" ({self.price / abs(self.objective_without):.2%})" if self.objective_without else ""
        lines = [
            f"Security: {figures['secured']:,} of {len(found):,} outages are secured, "
            f"for {self.price:,.6g} more{share}",
            f"  criteria: {figures['criteria']}",
        ]
        if found.model == "ac":
            lines.append(f"  after outages: {found.options.words()}")
        if not self.intact_within_limits:
            lines += [f"  with no outage, {words}" for words in found.summary()["base_broken_limits"]]
        failing = self.unsecured[~(found.lost_load_mw[self.unsecured.index] > 0)]
        for outage, consequence in failing[["outage", "consequence"]].head(_SHOWN).to_numpy():
            lines.append(f"  not secured: losing {outage}: {consequence}")
        if len(failing) > _SHOWN:
            lines.append(f"  and {len(failing) - _SHOWN:,} more are not secured")
        if cutting := len(self.unsecured) - len(failing):
            lines.append(f"  not secured: {cutting:,} that cut off load, which no dispatch can help")
        if np.isin(self._binding["outage"], np.flatnonzero(found.violating)).any():
            lines.append("  the prices include a penalty on the limits that could not be kept")
        return "\n".join(lines)

    __repr__ = __str__
