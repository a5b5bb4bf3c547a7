"""PMU streams from AC power flows, and the reverse: each bus's fluctuation, from a stream."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.arguments import count, finite, floats, positive, reporter, rows
from gridlane._base.errors import InputError
from gridlane._base.memory import require_memory
from gridlane._base.types import Floats, Progress
from gridlane.detection.model import DEVICES_STILL, AngleModel
from gridlane.detection.settings import (
    bus_deviations,
    frames_of,
    make_settings,
    noise_deviations,
    pmu_rows,
    radians_per,
)
from gridlane.flow import power_flow_batch
from gridlane.network import Network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_BUS_FRAMES_PER_BATCH = 500_000
_LEAST_STEPS = 30
_COMMON_ROUNDS, _ROUNDS = 8, 20
_PRIOR_FRAMES = 2.0


def simulate_pmus(
    net: Network,
    frames: int,
    pmu_buses: ArrayLike | None = None,
    *,
    outages: Mapping[int, ArrayLike] | None = None,
    injection_std_mw: ArrayLike | Mapping[int, float] = 3.0,
    angle_noise_deg: ArrayLike = 0.01,
    load_scale: ArrayLike = 1.0,
    frequency_offset_hz: float = 0.0,
    rate_hz: float = 30.0,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Floats:
    """Angles in degrees, wrapped, of shape (frames, PMUs); NaN at a dead bus or in a frame with no solution.

    Each frame is a power flow with fresh normal fluctuation of every bus's active power. `outages` maps a
    frame to the branch or branches that are open from it on. `load_scale`, one number or one per frame,
    multiplies all loads and generator MW.
    """
    channels = pmu_rows(net, pmu_buses)
    frames = count("frames", frames)
    spread = bus_deviations(net, "injection_std_mw", injection_std_mw)
    noise = noise_deviations(net, channels, angle_noise_deg)
    scales = floats("load_scale", load_scale)
    if scales.shape not in ((), (frames,)) or not np.isfinite(scales).all():
        raise InputError(f"load_scale must be one finite number, or {frames}: one per frame")
    turn_deg = 360 * finite("frequency_offset_hz", frequency_offset_hz) / positive("rate_hz", rate_hz)
    openings = _openings(net, outages, frames)
    load_draws, noise_draws = np.random.default_rng(count("seed", seed, least=0)).spawn(2)
    report = reporter(progress, frames)

    require_memory(
        f"{frames:,} frames of {len(channels):,} PMUs", 8 * frames * len(channels), "ask for fewer frames"
    )
    angles = np.empty((frames, len(channels)))
    batch = max(8, _BUS_FRAMES_PER_BATCH // len(net.bus))
    for start, stop in pairwise(sorted({*range(0, frames, batch), *openings, frames})):
        if start in openings:
            net = net.without(branches=openings[start])
        scale = np.broadcast_to(scales, frames)[start:stop, None]
        solved = power_flow_batch(
            net,
            load_p_mw=scale * net.load_p_mw
            + spread * load_draws.standard_normal((stop - start, len(spread))),
            load_q_mvar=scale * net.load_q_mvar,
            gen_p_mw=scale * net.gen_p_mw,
            threads=threads,
            **DEVICES_STILL,
        )
        read = np.angle(np.asarray(solved.voltage)[:, channels], deg=True)
        read += noise * noise_draws.standard_normal(read.shape) + turn_deg * np.arange(start, stop)[:, None]
        angles[start:stop] = read - 360 * np.rint(read / 360)
        if report is not None:
            report(stop)
    return angles


def _openings(net: Network, outages: Mapping[int, ArrayLike] | None, frames: int) -> dict[int, list[int]]:
    if outages is None:
        return {}
    if not isinstance(outages, Mapping):
        raise InputError("outages must map frames to branch rows, as in {100: 7, 250: (3, 12)}")
    openings = {}
    for frame, branches in outages.items():
        if count("an outage's frame", frame, least=0) >= frames:
            raise InputError(f"the outage at frame {frame} lies beyond the {frames} frames")
        openings[int(frame)] = opened = rows("branch", branches, len(net.branch)).tolist()
        for branch in opened:
            if not net.branch_in_service[branch]:
                raise InputError(f"branch {branch} is out of service already")
    return openings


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
