"""Is the stream a series of independent power flows, as the paper takes it to be?

There the angles scatter from frame to frame, as the slack takes up all fluctuation at once. In a grid with
rotors they move far less, and smoothly.
"""

from __future__ import annotations

import numpy as np

from gridlane._base.types import Floats
from gridlane.detection.model import AngleModel
from gridlane.detection.stream.history import ANGLE, History, mean_of_known, wrapped

_FRAMES, _ENOUGH_STEPS, _MOST_CHANNELS = 32, 24, 128
_LEAST_SHARE = 0.1  # of the model's variance
_LONG_STEP = 4


def is_steady(model: AngleModel, history: History, index: int) -> bool:
    """Judges by the frames before this index. Quantiles keep a few events among them from counting."""
    rows = model.settings.pmu_rows
    channels = np.flatnonzero(model.reference[rows] == np.bincount(model.reference[rows]).argmax())
    channels = channels[:: -(-len(channels) // _MOST_CHANNELS)]
    angles = history.readings(max(0, index - _FRAMES), index, channels)[:, :, ANGLE]
    # Steps are measured along the model's own fluctuations, where little of the PMUs' noise lies.
    modes = model.sample_angles[:, channels]
    modes = modes - modes.mean(1, keepdims=True)
    short, long = (_energies(angles[step:] - angles[:-step], modes) for step in (1, _LONG_STEP))
    if not len(short):
        return True
    expected = ((modes @ modes.T) ** 2).mean() + (modes**2 / model.settings.weights[channels]).sum(1).mean()
    least = _LEAST_SHARE * min(1, len(short) / _ENOUGH_STEPS)  # a few steps may all be small by chance
    if np.quantile(short, 0.75) / 2 < least * expected:
        return False
    return not len(long) or bool(np.median(long) < (4 + 60 / len(long)) * np.median(short))


def _energies(steps: Floats, modes: Floats) -> Floats:
    steps = steps[np.isfinite(steps).sum(1) > 1]
    steps = wrapped(steps - steps[np.arange(len(steps)), np.isfinite(steps).argmax(1), None])
    return ((np.nan_to_num(steps - mean_of_known(steps, 1)[:, None]) @ modes.T) ** 2).mean(1)
