"""Jumps that belong together, such as the start of a fault and its clearing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gridlane._types import Bools
from gridlane.detection.history import MAGNITUDE, SETTLING, History

SAG = math.log(0.85)
_LEAST_PAUSE = 6  # frames between two jumps that show a state of the grid of its own
_LONGEST_SAG, _LONGEST = 20, 40
_TAIL_SHARE, _DOUBTFUL_SHARE = 0.1, 0.3


@dataclass
class Episode:
    """Indices of the history, between which the jumps lie."""

    first: int
    last: int
    unexplained: bool = False
    """The power-flow likelihood is sure that something happened here, but found no cause."""

    def jumps(self, history: History, until: int) -> list[int]:
        """Those that count. If none does, the largest."""
        stop = min(self.last, until) + 1
        sizes = history.sizes(self.first, stop)
        if (counted := self._counted(history, stop)).any():
            return (self.first + np.flatnonzero(counted)).tolist()
        return [self.last] if self.unexplained else [self.first + int(sizes.argmax())] if sizes.any() else []

    def is_ended_by(self, history: History, index: int) -> bool:
        """Whether a jump into this frame is the next episode's. If it is this one's, it is taken."""
        if index <= self.last or not self._counted(history, index + 1)[-1]:
            return False
        if index - self.last >= _LEAST_PAUSE and not self._fault_lasts(history, index - 1):
            return True
        self.last = index
        return False

    def is_complete(self, history: History, index: int, frames: int) -> bool:
        """Whether the frames up to this one hold so many after the last jump."""
        calm = index + 1 - self.last >= frames and not self._fault_lasts(history, index)
        return calm or index - self.first >= _LONGEST

    def _fault_lasts(self, history: History, index: int) -> bool:
        return index - self.first < _LONGEST_SAG and sags(history, self.first - 1, index)

    def _counted(self, history: History, stop: int) -> Bools:
        """Not the tail of a far larger jump, nor what may be noise beside one."""
        sizes, scores = history.sizes(self.first, stop), history.scores(self.first, stop)
        recent = np.array([sizes[max(0, k - SETTLING - 1) : k + 1].max() for k in range(len(sizes))])
        sure = (scores > 2 * history.least_jump_score) & (sizes >= _TAIL_SHARE * recent)
        return sure | (
            (scores > history.least_jump_score) & (sizes >= _DOUBTFUL_SHARE * sizes.max(initial=0))
        )


def sags(history: History, before: int, after: int) -> bool:
    """Whether any magnitude falls as in a fault."""
    start, end = (history.readings(index, index + 1)[0, :, MAGNITUDE] for index in (before, after))
    return bool((end - start < SAG).any())
