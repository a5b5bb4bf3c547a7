"""What outages do beside moving the voltages, and which of them count as secure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._types import Bools, Floats, Ints
from gridlane.outages.violations import violation_words, worst_violation
from gridlane.outcomes import RowOutcomes
from gridlane.status import Status

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Effects(NamedTuple):
    """Per outage, as the core gives them."""

    islanded: Bools
    lost_load_mw: Floats
    lost_generation_mw: Floats
    new_violations: Ints
    severity: Floats


class OutageEffects(RowOutcomes):
    _effects: Effects

    @property
    def islanded(self) -> Bools:
        """Whether the outage splits the network. The figures are then those of the part that stays live."""
        return self._effects.islanded

    @property
    def lost_load_mw(self) -> Floats:
        return self._effects.lost_load_mw

    @property
    def lost_generation_mw(self) -> Floats:
        return self._effects.lost_generation_mw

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

    @property
    def secure(self) -> Bools:
        """Solved, not `violating`, and with no load lost."""
        return self.converged & ~self.violating & ~(self.lost_load_mw > 0)


def worst_first(result: OutageEffects, axis: int | None = None) -> Ints:
    """Along an axis, or flattened: those not solved, then by severity, lost load and loading."""
    keys = -np.nan_to_num(result.max_loading), -result.lost_load_mw, -result.severity, result.converged
    return np.lexsort([key.ravel() for key in keys]) if axis is None else np.lexsort(keys, axis=axis)


def consequence(result: OutageEffects, at: Any, violations: NDArray[np.void]) -> str:
    """In words, what makes the outage at this index insecure, given its own violations."""
    net, parts = result.network, []
    if not result.converged[at]:
        parts.append(f"no solution ({Status(result.status[at])}): {result._outcomes.failure(net, at)}")
    worst = worst_violation(violations)
    if worst is not None:
        parts.append(violation_words(net, worst))
    elif result.severity[at] > 0 and not result.new_violations[at]:
        parts.append("a violation of the base case gets worse")
    if result.new_violations[at] > (worst is not None and worst["is_new"]):
        parts.append(f"{result.new_violations[at]} new violations in all")
    if result.lost_load_mw[at] > 0:
        parts.append(f"{result.lost_load_mw[at]:.4g} MW of load lost")
    return "; ".join(parts)
