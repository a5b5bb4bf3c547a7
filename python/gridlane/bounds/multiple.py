"""The largest multiple of the uncertainty that keeps the buses within their limits."""

from __future__ import annotations

from functools import cache

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane._study.criteria import ALLOWANCE
from gridlane.bounds.problem import SIGNS, Problem
from gridlane.bounds.search import greatest, search_range

_PRECISION = 1e-5
_SEARCHED_SHARE = 0.5  # a bus that uses less of its headroom than this does not decide
_MOST_DOUBLINGS = 30
_FEW_BUSES, _FEW_SIDES = 10, 3


def _headroom(problem: Problem) -> Floats:
    """(2, buses), from the forecast to each limit. NaN at buses that are not judged."""
    headroom = SIGNS * (problem.limits_pu - problem.forecast.vm_pu) + ALLOWANCE
    return np.where(problem.judged, headroom, np.nan)


def linear_multiple(problem: Problem, half_widths: Floats) -> float:
    headroom, half_widths = _headroom(problem).min(axis=0)[problem.judged], half_widths[problem.judged]
    if np.isnan(half_widths).any():
        return np.nan
    if (headroom <= 0).any():
        return 0.0
    moved = half_widths > 0
    return float((headroom[moved] / half_widths[moved]).min(initial=np.inf))


def ac_multiple(problem: Problem, half_widths: Floats, *, few: bool) -> float:
    """The largest multiple that a search found safe, within _PRECISION of one that it found unsafe.

    With `few`, only the buses that use the most of their headroom are searched.
    """
    from scipy.optimize import brentq

    guess = linear_multiple(problem, half_widths)
    if not guess > 0 or problem.uncertainty.dimension == 0:
        return guess
    headroom, largest_safe = _headroom(problem), 0.0

    def share_used(low: Floats, high: Floats) -> Floats:
        return (SIGNS * (np.array([low, high]) - problem.forecast.vm_pu) / headroom).max(axis=0)

    @cache
    def excess(multiple: float) -> float:
        """Nearly linear in the multiple, and positive where it is unsafe."""
        nonlocal largest_safe
        if multiple == 0:
            return -1.0

        def watch(low: Floats, high: Floats) -> Bools:
            linear = multiple * half_widths / headroom.min(axis=0)
            used = np.nan_to_num(np.maximum(share_used(low, high), linear))
            return (used > _SEARCHED_SHARE) & (greatest(used, _FEW_BUSES) | (not few))

        def refine(seen: Floats) -> Bools:
            used = SIGNS * (seen - problem.forecast.vm_pu) / headroom
            return greatest(used.ravel(), _FEW_SIDES).reshape(used.shape)

        found = search_range(problem, watch, multiple, refine=refine if few else None)
        used = share_used(*found.vm_pu)[problem.judged].max() if found.status.converged else 2.0
        if used <= 1:
            largest_safe = max(largest_safe, multiple)
        return float(used - 1)

    # A linear guess can be far too large, where the first-order effect happens to vanish.
    safe, unsafe = 0.0, min(1.05 * guess, 16.0)
    for _ in range(_MOST_DOUBLINGS):
        if excess(unsafe) > 0:
            brentq(excess, safe, unsafe, rtol=_PRECISION, disp=False)
            return largest_safe
        safe, unsafe = unsafe, 2 * unsafe
    return np.inf
