"""The likelihood of the frames since an alarm, under one topology with its own power flow."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane.detection.model import AngleModel

if TYPE_CHECKING:
    from gridlane._core.detection import Alarm

# How far off the predicted shift may be in size, as a share of it.
_SIZE_ERROR_EXACT, _SIZE_ERROR_LINEARISED = 0.01, 0.25


@dataclass(frozen=True, eq=False)
class Residual:
    """The mean residual since the onset. Its covariance is C / `precision`."""

    angles: Floats
    precision: float
    excess: float
    """Log-likelihood that is left unexplained, beyond what chance allows."""


class Hypothesis:
    """From some onset on, the angles are the baseline plus a shift, with this topology's covariance.

    The baseline's own error is common to all frames, and the shift is uncertain along two directions. Both
    are normal, and are integrated out.
    """

    def __init__(
        self, intact: AngleModel, branches: tuple[int, ...], alarm: Alarm, load_error: Floats
    ) -> None:
        """`load_error` holds the injections by which the grid seems to differ from its case."""
        self.branches = branches
        self.model = intact.switched(branches) if branches else intact
        self._alarm = alarm
        shift = np.angle(np.exp(1j * (self.model.pmu_angles - intact.pmu_angles)))
        # Injections that differ from the case's change the flow that the outage interrupts. The difference
        # may instead be the PMUs' own offsets, so the whole correction is uncertain.
        moved = self.model.grid.response(load_error) - intact.grid.response(load_error)
        correction = moved[intact.settings.pmu_rows]
        self.mean: Floats = alarm.baseline + shift + correction
        unused = np.where(np.isnan(alarm.baseline), np.nan, 0)
        directions = self.model.estimator.whiten(np.array([shift, correction]) + unused)
        sizes = np.array([[_SIZE_ERROR_EXACT if self.model.exact else _SIZE_ERROR_LINEARISED], [1]])
        self._directions = directions.residuals * sizes
        self._whitened_directions = directions.whitened * sizes
        self._gram = self._directions @ self._whitened_directions.T
        self._residuals = self._whitened = np.empty((0, len(shift)))
        self._log_normalizers = self._freedom = self._log_likelihoods = np.empty(0)

    def log_likelihoods(self, angles: Floats) -> Floats:
        """The log-likelihood of the frames from each onset on. `angles` may only grow between calls."""
        if len(angles) > len(self._residuals):
            new = self.model.estimator.whiten(angles[len(self._residuals) :] - self.mean)
            self._residuals = np.concatenate([self._residuals, new.residuals])
            self._whitened = np.concatenate([self._whitened, new.whitened])
            self._log_normalizers = np.concatenate([self._log_normalizers, new.log_normalizers])
            self._freedom = np.concatenate([self._freedom, new.freedom])
            self._log_likelihoods = self._integrate()
        return self._log_likelihoods

    def _integrate(self) -> Floats:
        variance, common = self._alarm.variance, self._alarm.baseline_variance
        counts = np.arange(len(self._residuals), 0, -1)
        widening = 1 + counts * common
        sums, whitened_sums = from_each_onset(self._residuals), from_each_onset(self._whitened)
        squares = from_each_onset(np.einsum("tc,tc->t", self._residuals, self._whitened))
        squares -= np.einsum("tc,tc->t", sums, whitened_sums) * common / widening
        gradient = whitened_sums @ self._directions.T / (widening * variance)[:, None]
        information = np.eye(2) + (counts / widening / variance)[:, None, None] * self._gram
        explained = np.einsum(
            "td,td->t", gradient, np.linalg.solve(information, gradient[:, :, None])[:, :, 0]
        )
        volume = np.linalg.slogdet(information)[1] + from_each_onset(self._freedom) / counts * np.log(
            widening
        )
        return from_each_onset(self._log_normalizers) + (explained - squares / variance - volume) / 2

    def mean_since(self, onset: int) -> Floats:
        return self.mean + self._residuals[onset:].mean(0)

    def drift_score(self, onset: int, channels: Bools) -> float:
        """The log-likelihood that a common ramp of these channels gains, beyond their mean step."""
        times = np.arange(onset, len(self._residuals))
        ramp = times - times.mean()
        marked = np.where(self._whitened[onset:].any(0), channels, np.nan)
        information = self.model.estimator.whiten(marked[None]).whitened[0, channels].sum() * (ramp @ ramp)
        gradient = ramp @ self._whitened[onset:, channels].sum(1)
        return float(gradient**2 / (2 * information * self._alarm.variance)) if information > 0 else 0.0

    def residual(self, onset: int) -> Residual:
        count = len(self._residuals) - onset
        precision = count / (1 + count * self._alarm.baseline_variance) / self._alarm.variance
        residual, whitened = self._residuals[onset:].mean(0), self._whitened[onset:].mean(0)
        sizes = np.linalg.solve(np.eye(2) / precision + self._gram, self._directions @ whitened)
        residual, whitened = residual - sizes @ self._directions, whitened - sizes @ self._whitened_directions
        freedom = self._freedom[onset:].max()
        excess = (precision * residual @ whitened - chance_limit(freedom)) / 2
        unread = ~self._whitened[onset:].any(0) if whitened.any() else np.isnan(self.mean)
        return Residual(np.where(unread, np.nan, residual), precision, excess)


def chance_limit(freedom: float) -> float:
    """Four standard deviations above the mean of a chi-square variable."""
    return freedom + 4 * math.sqrt(2 * freedom)


def from_each_onset(terms: Floats) -> Floats:
    """The sums of the rows from each row on."""
    return np.cumsum(terms[::-1], axis=0)[::-1]
