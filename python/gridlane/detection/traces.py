"""The few channels of a recording that a report keeps for its plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.detection.history import mean_of_known, wrapped

_MOST_CHANNELS, _MOST_FRAMES_RANKED = 24, 2000


@dataclass(frozen=True, eq=False)
class Traces:
    buses: Ints
    """Those that the findings name come first, then those that move the most."""
    angles_deg: Floats
    """The change since the first reading, without the rotation that all share."""
    vm_pu: Floats | None


def traces_of(
    angles: Floats, to_radians: float, vm_pu: Floats | None, buses: Ints, named: Sequence[int]
) -> Traces:
    every = max(1, len(angles) // _MOST_FRAMES_RANKED)
    movement = np.nan_to_num(abs(_changes(angles[::every] * to_radians))).max(0, initial=0)
    order = np.lexsort((-movement, ~np.isin(buses, named)))
    # The quieter ones show what is usual, and steady the common rotation.
    loud, rest = np.split(order, [_MOST_CHANNELS // 2])
    kept = np.concatenate([loud, rest[:: max(1, -(-len(rest) // (_MOST_CHANNELS // 2)))]])
    magnitudes = (
        None
        if vm_pu is None
        else np.where((vm_pu[:, kept] > 0) & (vm_pu[:, kept] < 2), vm_pu[:, kept], np.nan)
    )
    if magnitudes is not None and np.isnan(magnitudes).all():
        magnitudes = None
    return Traces(buses[kept], np.degrees(_changes(angles[:, kept] * to_radians)), magnitudes)


def _changes(angles: Floats) -> Floats:
    read = abs(angles) < 1e9
    if not read.any():
        return np.full(angles.shape, np.nan)
    angles = np.where(read, angles, np.nan)
    relative = angles - angles[:, [read.sum(0).argmax()]]
    changes = wrapped(relative - relative[np.isfinite(relative).argmax(0), np.arange(angles.shape[1])])
    # The middle half of each frame is smooth, unlike the median, and ignores a PMU that is far off.
    completed = np.sort(np.where(np.isnan(changes), mean_of_known(changes, 1)[:, None], changes), axis=1)
    quarter = angles.shape[1] // 4
    return changes - completed[:, quarter : angles.shape[1] - quarter].mean(1, keepdims=True)
