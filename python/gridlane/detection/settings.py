"""The checked arguments that describe the PMUs, their noise, and the fluctuation of the injections."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.arguments import choice, floats, positive
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, aligned
from gridlane._base.types import Floats, Ints
from gridlane._study.access import labels_of
from gridlane.network.model import Network, require_network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Floors on the noise and the fluctuation, which cover the error of the linear model.
LEAST_NOISE_DEG = 1e-4
_LEAST_SHARE_OF_FLUCTUATION = 0.02


@dataclass(frozen=True, eq=False)
class Settings:
    pmu_rows: Ints
    weights: Floats
    """1 / the variance of each channel's noise, in 1 / rad^2."""
    variance_pu: Floats
    """The variances of each bus's P and Q, of shape (buses, 2)."""
    ac: bool


def pmu_rows(net: Network, pmu_buses: ArrayLike | None) -> Ints:
    require_network(net)
    rows = np.arange(len(net.bus)) if pmu_buses is None else net.bus_rows(pmu_buses)
    if rows.ndim != 1 or len(np.unique(rows)) < 2:
        raise InputError("pmu_buses must list at least two buses: only differences of angles tell anything")
    return rows


def deviations(name: str, value: Any, labels: Labels, item: str, fill: float | None = None) -> Floats:
    """One standard deviation for all, or one for each."""
    array, length = floats(name, aligned(name, value, labels, fill=fill)), len(labels)
    if array.shape not in ((), (length,)):
        raise InputError(f"{name} must be one number or {length}, one per {item}, not of shape {array.shape}")
    if not ((array >= 0) & (array < 1e9)).all():
        raise InputError(f"{name} must be zero or more, and finite")
    return np.broadcast_to(array, length)


def bus_deviations(net: Network, name: str, value: ArrayLike | Mapping[int, float]) -> Floats:
    return deviations(name, value, labels_of(net, "bus"), "bus", fill=0.0)


def noise_deviations(net: Network, rows: Ints, angle_noise_deg: ArrayLike) -> Floats:
    return deviations("angle_noise_deg", angle_noise_deg, labels_of(net, "bus").at(rows), "PMU")


def make_settings(
    net: Network,
    pmu_buses: ArrayLike | None,
    injection_std_mw: ArrayLike | Mapping[int, float],
    angle_noise_deg: ArrayLike,
    *,
    reactive_std_mvar: ArrayLike | Mapping[int, float] = 0.0,
    model: str = "ac",
) -> Settings:
    rows = pmu_rows(net, pmu_buses)
    noise = np.maximum(noise_deviations(net, rows, angle_noise_deg), LEAST_NOISE_DEG)
    active = bus_deviations(net, "injection_std_mw", injection_std_mw) ** 2
    reactive = bus_deviations(net, "reactive_std_mvar", reactive_std_mvar) ** 2
    active = np.maximum(active, max(_LEAST_SHARE_OF_FLUCTUATION**2 * active.mean(), 1e-12))
    if net.slack_weights is not None:
        # A generator's share of the imbalance is taken as fluctuation of its own.
        shares = np.bincount(net.gen_bus_rows, net.slack_weights * net.gen_in_service, len(net.bus))
        active = active + active.sum() * (shares / (shares.sum() or 1)) ** 2
    variance = np.column_stack([active, reactive]) / net.base_mva**2
    return Settings(rows, np.radians(noise) ** -2, variance, choice("model", model, ("ac", "dc")) == "ac")


def alarm_threshold(net: Network, rate_hz: float, false_alarm_interval_s: float) -> float:
    """ln(lines x frames): each line's score then passes it by chance at most once in lines x frames."""
    log_frames = math.log(positive("rate_hz", rate_hz))
    log_frames += math.log(positive("false_alarm_interval_s", false_alarm_interval_s))
    if log_frames < 0:
        raise InputError("false_alarm_interval_s must be at least the time between two frames")
    return math.log(max(int(net.branch_in_service.sum()), 2)) + log_frames


def radians_per(unit: str) -> float:
    return math.pi / 180 if choice("unit", unit, ("deg", "rad")) == "deg" else 1.0


def frames_of(name: str, value: ArrayLike, net: Network, rows: Ints, fill: float | None = None) -> Floats:
    """Readings of shape (frames, PMUs), from an array or from a table whose labels are buses."""
    frames, channels = (
        floats(name, aligned(name, value, labels_of(net, "bus").at(rows), fill=fill)),
        len(rows),
    )
    if frames.ndim == 1 and len(frames) in (0, channels):
        frames = frames.reshape(-1, channels)
    if frames.ndim != 2 or frames.shape[1] != channels:
        raise InputError(
            f"{name} must have shape (frames, {channels}), one column per PMU, not {frames.shape}"
        )
    return frames
