"""Jumps that belong together, such as the start of a fault and its clearing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gridlane._types import Bools
from gridlane.detection.history import MAGNITUDE, SETTLING, History

_SAG = math.log(0.85)
_LEAST_PAUSE = 6  # frames between two jumps that show a state of the grid of its own
_LONGEST_SAG, _LONGEST = 20, 40
_LEAST_SPREAD = 4.5  # standard deviations
_TAIL_SHARE, _DOUBTFUL_SHARE = 0.1, 0.3


@dataclass
class Episode:
    """Indices of the history, between which the jumps lie."""

    first: int
    last: int
    floor: int
    """The jumps up to this one are explained already."""
    unexplained: bool = False
    """The power-flow likelihood is sure that something happened here, but found no cause."""

    def jumps(self, history: History, until: int) -> list[int]:
        """Those that count, among the ones known up to this frame. If none does, the largest."""
        stop = max(min(self.last, until) + 1, self.first)
        sizes = history.sizes(self.first, stop)
        jumps = (self.first + np.flatnonzero(self._counted(history, stop))).tolist()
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
        """Whether a jump into this frame is the next episode's. If it is this one's, it is taken."""
        if self.floor < index < self.first and history.is_jump(index):
            self.first = index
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
    return bool((end - start < _SAG).any())
