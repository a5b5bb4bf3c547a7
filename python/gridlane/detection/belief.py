"""What the detector holds true of the grid, and the frames that it has seen."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from gridlane._types import Bools, Ints
from gridlane.detection.history import ANGLE, MAGNITUDE, History, difference
from gridlane.detection.model import AngleModel
from gridlane.detection.prelude import Prelude, Suspicions
from gridlane.detection.region import ENOUGH_BUSES, Case, Region
from gridlane.detection.rules import Rules

MEAN_FRAMES = 8
_SUSPICIONS_KEPT = 16
_SEED_LINES, _SEED_PMUS = 12, 4


class Belief:
    def __init__(self, model: AngleModel, case: Callable[[], Case], history: History, rules: Rules) -> None:
        """The `case` is made when it is first needed."""
        self.model, self.case, self.history, self.rules = model, case, history, rules
        self.changed_buses: deque[int] = deque(maxlen=_SUSPICIONS_KEPT)
        self.shifted_channels: deque[int] = deque(maxlen=_SUSPICIONS_KEPT)

    @property
    def closed(self) -> Bools:
        return self.model.net.branch_in_service

    def prelude(self, seeds: Ints, first: int, now: int) -> Prelude:
        """Of the region around these buses, before the frame of index `first`."""
        region = Region(self.case(), self.case().around(seeds, self.closed))
        excerpt = self.history.excerpt(first, now, region.channels)
        suspicions = Suspicions(tuple(self.changed_buses), tuple(self.shifted_channels))
        frames = excerpt.calm_before(first, MEAN_FRAMES)
        return Prelude(region, self.closed, excerpt, first, frames, suspicions)

    def scene_of(self, jumps: Sequence[int]) -> Ints:
        """Buses near the cause of these jumps. In a large network, the lines' rank-one tests find them."""
        model, seeds = self.model, []
        for jump in jumps:
            before, after = self.history.readings(jump - 1, jump + 1)
            change = difference(after, before)
            moved = np.nan_to_num(abs(change)) * model.live[model.settings.pmu_rows, None]
            if len(model.live) > ENOUGH_BUSES or model.islands > 1:
                transfers = model.estimator.line_evidence(change[None, :, ANGLE]).transfer[0]
                seeds += [model.ends[np.argsort(-abs(transfers))[:_SEED_LINES]].ravel()]
            quantity = MAGNITUDE if moved[:, MAGNITUDE].any() else ANGLE
            seeds += [model.settings.pmu_rows[np.argsort(-moved[:, quantity])[:_SEED_PMUS]]]
        return np.concatenate(seeds)
