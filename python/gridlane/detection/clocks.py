"""PMUs that share a clock. Its error turns all their angles alike, which can look like a line's outage.

Let g be the gradient of the log-likelihood by the channels' angles, and M its information matrix. A common
step of the channels that the 0/1 vector u marks raises the log-likelihood by (u'g)^2 / (2 u'M u) at best.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gridlane._base.types import Bools, Floats

_SEEDS, _MOST_CHANNELS = 6, 8


def log_prior(group: Bools) -> float:
    """Of this group against one channel alone: each further member could have been any of the others."""
    return -(int(group.sum()) - 1) * math.log(len(group))


def likeliest_group(gradient: Floats, diagonal: Floats, times: Callable[[Floats], Floats]) -> Bools | None:
    """The two or more channels whose common step fits best; None if there are too few.

    Groups grow greedily from the best single channels. `diagonal` is M's, and `times` multiplies rows by M.
    """
    live = diagonal > 1e-9 * diagonal.max(initial=0)
    singles = np.where(live, gradient**2, -1) / np.where(live, diagonal, 1)
    groups = np.arange(len(live)) == np.argsort(-singles)[: min(_SEEDS, live.sum()), None]
    best, best_odds = None, -math.inf
    for _ in range(1, min(_MOST_CHANNELS, live.sum() // 2)):
        products = times(groups.astype(float))
        information = (products * groups).sum(1, keepdims=True) + 2 * products + diagonal
        usable = live & ~groups & (information > 1e-9 * diagonal)
        scores = np.where(usable, ((groups @ gradient)[:, None] + gradient) ** 2, -1) / np.where(
            usable, 2 * information, 1
        )
        groups[np.arange(len(groups)), scores.argmax(1)] = True
        leader = groups[scores.max(1).argmax()]
        if scores.max() > 0 and (odds := scores.max() + log_prior(leader)) > best_odds:
            best, best_odds = leader.copy(), odds
    return best
