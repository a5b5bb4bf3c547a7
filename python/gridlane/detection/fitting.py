"""The fluctuation of each bus, learnt from a recording."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from gridlane._types import Floats
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import frames_of, make_settings, radians_per
from gridlane.errors import InputError
from gridlane.network import Network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_LEAST_STEPS = 30
_COMMON_ROUNDS, _ROUNDS = 8, 20
_PRIOR_FRAMES = 2.0


def fit_fluctuation(
    net: Network,
    angles_deg: ArrayLike,
    pmu_buses: ArrayLike | None = None,
    *,
    angle_noise_deg: ArrayLike = 0.01,
    unit: str = "deg",
    model: str = "ac",
) -> Floats:
    """Each bus's standard deviation in MW, for `injection_std_mw`, from consecutive frames without an outage.

    Buses that the PMUs cannot tell apart share their fluctuation. A thousand frames give about 3 %.
    """
    rows = make_settings(net, pmu_buses, 1.0, angle_noise_deg).pmu_rows
    frames = frames_of("the angles", angles_deg, net, rows) * radians_per(unit)
    # Increments are free of drift, and have twice the covariance of a frame.
    steps = np.diff(np.where(np.isfinite(frames), frames, np.nan), axis=0)
    steps = steps[np.isfinite(steps).sum(1) >= 2]
    if len(steps) < _LEAST_STEPS:
        raise InputError(
            f"fitting needs {_LEAST_STEPS} pairs of consecutive frames, but there are {len(steps)}"
        )

    # At the maximum of the likelihood each multiplier has its expected variance. The first rounds find one
    # value for all buses, which those that the data say little about then keep.
    deviations = np.ones(len(net.bus))
    for done in range(_ROUNDS):
        settings = make_settings(net, pmu_buses, deviations, angle_noise_deg, model=model)
        estimator = AngleModel(net, settings).estimator
        blocks = np.array_split(steps, math.ceil(len(steps) * len(net.bus) / 200_000))
        evidence = map(estimator.injection_evidence, blocks)
        squares, expected = np.sum([(part.squares, part.expected) for part in evidence], axis=0)
        seen, due = settings.variance_pu[:, 0] * squares / 2, settings.variance_pu[:, 0] * expected
        if done < _COMMON_ROUNDS:
            seen, due = seen.sum(), due.sum()
        deviations *= np.sqrt((seen + _PRIOR_FRAMES) / (due + _PRIOR_FRAMES))
    return deviations
