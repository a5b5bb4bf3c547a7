"""What outages do beside moving the voltages, and which of them count as secure."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.status import Status
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.criteria import Criteria
from gridlane._study.outcomes import RowOutcomes
from gridlane.network.outages import OutageList
from gridlane.outages.limits import CoreCriteria
from gridlane.outages.violations import Judged, worst_violation

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Effects(NamedTuple):
    """Per outage, as the core gives them."""

    islanded: Bools
    lost_load_mw: Floats
    lost_generation_mw: Floats
    shortfall_mw: Floats
    past_p_limit: Bools
    new_violations: Ints
    severity: Floats


class OutageEffects(RowOutcomes):
    """The last axis of each figure runs over the outages. A cell is an index of a figure, flattened."""

    outages: OutageList
    model: str
    criteria: Criteria
    base_status: Any
    records: NDArray[np.void]
    """The violations as the core lists them, with the cell as `scenario`."""
    _limits: CoreCriteria
    _effects: Effects

    @property
    def islanded(self) -> Bools:
        """Whether the outage splits the network. The figures are then those of the part that stays live."""
        return self._effects.islanded

    @property
    def lost_load_mw(self) -> Floats:
        """Gross: a negative load counts as generation."""
        return self._effects.lost_load_mw

    @property
    def lost_generation_mw(self) -> Floats:
        return self._effects.lost_generation_mw

    @property
    def shortfall_mw(self) -> Floats:
        """Where there is no solution or a unit passes its PMAX: by how much load exceeds the PMAX left."""
        return self._effects.shortfall_mw

    @property
    def new_violations(self) -> Ints:
        """How many limits are broken that hold in the base case."""
        return self._effects.new_violations

    @property
    def severity(self) -> Floats:
        """The most that it adds beyond any limit, new or old: 0.1 is 10 % of a rating, or 0.01 p.u."""
        return self._effects.severity

    @property
    def violating(self) -> Bools:
        """It breaks a limit, or makes a violation of the base case clearly worse."""
        return self.severity > 0

    @cached_property
    def secure(self) -> Bools:
        """Applied whole and solved, as its base case is; not `violating`; and with no load lost."""
        return self.converged & self._base_solved & ~self.violating & ~(self.lost_load_mw > 0)

    @property
    def _past_p_limit(self) -> Bools:
        """Only where the verdict counts it."""
        return self._effects.past_p_limit & (self.p_excess_generator >= 0)

    @property
    def _base_solved(self) -> Bools:
        solved = np.asarray(self.base_status) <= Status.SOLVED_TO_ROUNDING
        return np.broadcast_to(solved[..., None], self.status.shape)

    @property
    def _judged(self) -> Judged:
        return Judged(self.network, self._limits, with_rows=True)

    @cached_property
    def _names(self) -> NDArray[np.object_]:
        return np.array([outage.describe(self.network) for outage in self.outages], object)

    def _failure(self, cell: int) -> str:
        """Why it has no solution."""
        at = np.unravel_index(cell, self.status.shape)
        if fault := self.outages[int(at[-1])].fault:
            return f"not applied: {fault}"
        if self.shortfall_mw[at] > 0:
            return _lacking(self.shortfall_mw[at])
        return self._outcomes.failure(self.network, at)

    def _failures(self, cells: Ints) -> list[str]:
        solved = self.converged.ravel()[cells]
        return [
            "" if is_solved else self._failure(cell) for cell, is_solved in zip(cells, solved, strict=True)
        ]

    def _consequences(self, cells: Ints, *, with_rows: bool = True) -> list[str]:
        """In words, what makes each insecure."""
        found = self.records[np.isin(self.records["scenario"], cells)]
        found = found[found["scenario"].argsort(kind="stable")]
        firsts, ends = (found["scenario"].searchsorted(cells, side) for side in ("left", "right"))
        return [
            "" if secure else self._consequence(cell, found[first:end], with_rows)
            for cell, secure, first, end in zip(cells, self.secure.ravel()[cells], firsts, ends, strict=True)
        ]

    def _consequence(self, cell: int, violations: NDArray[np.void], with_rows: bool) -> str:
        at, parts = np.unravel_index(cell, self.status.shape), []
        if not self.converged[at]:
            failure = self._failure(cell)
            is_explained = self.shortfall_mw[at] > 0 or self.outages[int(at[-1])].fault
            parts.append(failure if is_explained else f"no solution ({Status(self.status[at])}): {failure}")
        elif self.shortfall_mw[at] > 0:
            parts.append(_lacking(self.shortfall_mw[at]))
        worst = worst_violation(violations)
        if worst is not None:
            parts.append(Judged(self.network, self._limits, with_rows).words(worst))
        elif self.severity[at] > 0 and not self.new_violations[at]:
            parts.append("a violation of the base case gets worse")
        if self.new_violations[at] > (worst is not None and worst["is_new"]):
            parts.append(f"{self.new_violations[at]} new violations in all")
        if self.lost_load_mw[at] > 0:
            parts.append(f"{self.lost_load_mw[at]:.4g} MW of load lost")
        return "; ".join(parts) or "the base case has no solution"

    def _verdict_figures(self) -> dict[str, Any]:
        """For `summary()`."""
        faulty = (outage for outage in (self.outages if self.outages.faults else ()) if outage.fault)
        return {
            "criteria": self.criteria.describe(self.network),
            "not_applied": [f"{outage.describe(self.network)}: {outage.fault}" for outage in faulty],
            "lacking_generation": int(np.count_nonzero(self.shortfall_mw > 0)),
        }

    def _advice(self) -> list[str]:
        """Lines for `__str__`."""
        lines = []
        if np.isinf(self._limits.rating_mva).all():
            monitored = "" if self.criteria.branches is None else "monitored "
            lines.append(f"  No {monitored}branch has a rating, so overloads cannot be judged.")
        if self.model == "dc":
            lines.append("  The DC model has no voltage magnitudes, so their limits are not judged.")
        is_unlimited = (
            self.network.slack_weights is not None and self.model == "ac" and not self._options.p_limits
        )
        if is_unlimited and self._effects.past_p_limit.any():
            lines.append(
                "  Units share the slack past their limits; p_limits=True (--p-limits) stops them there."
            )
        return lines


def _lacking(mw: float) -> str:
    return f"the network lacks generation, {mw:,.4g} MW even with every unit at its PMAX"


def worst_first(result: OutageEffects, axis: int | None = None) -> Ints:
    """Along an axis, or flattened: those not solved, then by severity, lost load and loading."""
    keys = -np.nan_to_num(result.max_loading), -result.lost_load_mw, -result.severity, result.converged
    return np.lexsort([key.ravel() for key in keys]) if axis is None else np.lexsort(keys, axis=axis)
