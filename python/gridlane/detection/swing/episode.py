"""Jumps that belong together, such as the start of a fault and its clearing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gridlane._base.types import Bools
from gridlane.detection.stream.history import MAGNITUDE, SETTLING, History

_SAG = math.log(0.85)
_LEAST_PAUSE = 6  # frames after which a further jump begins a new episode
_LONGEST_SAG, _LONGEST = 20, 40
_LEAST_SPREAD = 4.5  # standard deviations
_TAIL_SHARE, _WEAK_SHARE = 0.1, 0.3


@dataclass
class Episode:
    """`first` and `last` are the history's indices of its outermost jumps."""

    first: int
    last: int
    floor: int
    """The jumps up to this one are explained already."""
    unexplained: bool = False
    """The outage test found a certain change here, but no cause."""

    def jumps(self, history: History, until: int) -> list[int]:
        """The indices of its jumps up to `until`. If none is large enough to count, that of the largest."""
        stop = max(min(self.last, until) + 1, self.first)
        sizes = history.sizes(self.first, stop)
        jumps = (self.first + np.flatnonzero(self._jump_mask(history, stop))).tolist()
        if not jumps:
            return (
                [self.last] if self.unexplained else [self.first + int(sizes.argmax())] if sizes.any() else []
            )
        # A PMU's filter spreads a jump into the frames beside it.
        for edge, beside in ((jumps[0], jumps[0] - 1), (jumps[-1], jumps[-1] + 1)):
            own, other = (history.sizes(index, index + 1)[0] for index in (edge, beside))
            if self.floor < beside <= until and max(_LEAST_SPREAD, _TAIL_SHARE * own) < other < 0.6 * own:
                jumps.append(beside)
        return sorted(jumps)

    def is_ended_by(self, history: History, index: int) -> bool:
        """True if a jump into this frame begins a new episode. A jump that belongs here extends this one."""
        if self.floor < index < self.first and history.is_jump(index):
            self.first = index
        if index <= self.last or not self._jump_mask(history, index + 1)[-1]:
            return False
        if index - self.last >= _LEAST_PAUSE and not self._fault_lasts(history, index - 1):
            return True
        self.last = index
        return False

    def is_complete(self, history: History, index: int, frames: int) -> bool:
        """True once `frames` frames have followed the last jump, or the episode has lasted too long."""
        quiet = index + 1 - self.last >= frames and not self._fault_lasts(history, index)
        return quiet or index - self.first >= _LONGEST

    def _fault_lasts(self, history: History, index: int) -> bool:
        return index - self.first < _LONGEST_SAG and sags(history, self.first - 1, index)

    def _jump_mask(self, history: History, stop: int) -> Bools:
        """The frames that count as jumps. Small ones beside a much larger jump do not."""
        sizes, scores = history.sizes(self.first, stop), history.scores(self.first, stop)
        recent = np.array([sizes[max(0, k - SETTLING - 1) : k + 1].max() for k in range(len(sizes))])
        certain = (scores > 2 * history.least_jump_score) & (sizes >= _TAIL_SHARE * recent)
        return certain | ((scores > history.least_jump_score) & (sizes >= _WEAK_SHARE * sizes.max(initial=0)))


def sags(history: History, before: int, after: int) -> bool:
    """Whether any magnitude falls as in a fault."""
    start, end = (history.readings(index, index + 1)[0, :, MAGNITUDE] for index in (before, after))
    return bool((end - start < _SAG).any())
