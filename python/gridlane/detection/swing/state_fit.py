"""Weighted least squares of readings and equations, and what any one change of the equations would gain.

With readings y = H x + r + e, where r turns all angles, and J x = m + p, the likeliest state solves

    K (x, lambda) = (H' W (y - r), m),    K = [H' W H, J'; J, -Q],

for weights W of e and variances Q of p. The logarithm of the readings' density is then
ln |det J| - (misfit + ln |det K|) / 2, plus a constant. The rotation is eliminated as a border of K.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridlane import _core
from gridlane._base.types import Floats
from gridlane.detection.swing.equations import Equations, at_ends, parts, vector_at_ends

_PAIR = np.arange(2)


class StepLikelihood(NamedTuple):
    """A step s of two numbers raises the log-likelihood by s' gradient - s' information s / 2."""

    gradient: Floats
    information: Floats

    def gain(self, mean: Floats | float, covariance: Floats) -> Floats:
        """Log-likelihood ratios of shape (fits, places), with the step integrated out over a normal prior."""
        places = self.gradient.shape[1]
        prior = np.broadcast_to(mean, (places, 2)), np.broadcast_to(covariance, (places, 2, 2))
        return _core.detection.step_gains(self.gradient, self.information, *prior)


class StateFit:
    def __init__(self, equations: Equations, changes: Floats, noise: Floats, variance: Floats) -> None:
        """`changes` are samples of the readings' change from the start, of shape (samples, channels, 2).

        `noise` holds their variances, and `variance` those of each bus's P and Q. A series that any sample
        lacks is left out.
        """
        self.equations = equations
        region = self._region = equations.region
        residuals = changes - equations.shift[region.pmu_buses]
        self._weights = np.isfinite(residuals).all(0) / noise
        residuals = np.nan_to_num(residuals)

        right = np.zeros((1 + len(changes), region.size, 4))
        # The first right side is that of a rotation, and holds the sums of the weights.
        weighted = self._weights * np.concatenate([np.ones_like(residuals[:1]), residuals])
        np.add.at(right.swapaxes(0, 1)[:, :, :2], region.pmu_buses, weighted.swapaxes(0, 1))
        blocks = equations.bus_blocks.copy()
        blocks[:, _PAIR, _PAIR], blocks[:, 2 + _PAIR, 2 + _PAIR] = right[0, :, :2] + 1e-9, -variance
        right[0, :, 1], right[1:, :, 2:] = 0, equations.mismatch
        self._system = _core.detection.BlockSystem(region.graph, blocks, equations.branch_blocks)
        solved = self._system.solve(right)

        self._rotation = solved[0]
        self._rotation_residual = [1, 0] - self._rotation[region.pmu_buses, :2]
        self._rotation_information = 1 + max(self._weights[:, 0] @ self._rotation_residual[:, 0], 0)
        left = residuals - solved[1:, region.pmu_buses, :2]
        self.rotation: Floats = left[:, :, 0] @ self._weights[:, 0] / self._rotation_information
        solved = solved[1:] - self.rotation[:, None, None] * self._rotation
        left -= self.rotation[:, None, None] * self._rotation_residual
        self._solution = solved[0]
        self.shift: Floats = equations.shift + solved[0, :, :2]
        self.multipliers: Floats = solved[:, :, 2:]
        self.whitened: Floats = self._weights * left
        self.misfit = float(
            (self.whitened * left).sum() + (self.multipliers**2 * variance).sum() + (self.rotation**2).sum()
        )
        self.freedom = int(np.count_nonzero(self._weights)) - 1

    @property
    def log_likelihood(self) -> float:
        volume = self._system.log_determinant + np.log(self._rotation_information)
        return float(self.equations.log_jacobian - (self.misfit + volume) / 2)

    @cached_property
    def _inverse(self) -> _core.detection.GraphBlocks:
        return self._system.inverse()

    @cached_property
    def end_blocks(self) -> Floats:
        """K^-1 at the ends of each branch. Its first 4x4 are the covariance of their states."""
        return at_ends(self._region, self._inverse) + self._outer(
            vector_at_ends(self._region, self._rotation)
        )

    @cached_property
    def injections(self) -> StepLikelihood:
        """The likelihood of a step of P and Q at each bus."""
        return StepLikelihood(
            self.multipliers[0], -self._inverse.buses[:, 2:, 2:] - self._outer(self._rotation[:, 2:])
        )

    @cached_property
    def offsets(self) -> StepLikelihood:
        """The likelihood of a step in each channel's angle and magnitude."""
        covariance = self._inverse.buses[self._region.pmu_buses, :2, :2] + self._outer(
            self._rotation_residual
        )
        weights = self._weights[:, :, None]
        return StepLikelihood(self.whitened[0], weights * (np.eye(2) - covariance * weights.swapaxes(1, 2)))

    def whiten_angles(self, steps: Floats) -> Floats:
        """The information matrix of the channels' angles times each row of `steps`."""
        buses, weights = self._region.pmu_buses, self._weights[:, 0]
        right = np.zeros((len(steps), self._region.size, 4))
        np.add.at(right[:, :, 0].T, buses, (weights * steps).T)
        left = steps - self._system.solve(right)[:, buses, 0]
        return weights * (
            left - np.outer(left @ weights / self._rotation_information, self._rotation_residual[:, 0])
        )

    @property
    def transfers(self) -> StepLikelihood:
        """The likelihood of a step of P and Q that enter at one end of each branch and leave at the other."""
        across = np.hstack([np.eye(2), -np.eye(2)])
        gradient = vector_at_ends(self._region, self._solution)[:, 4:] @ across.T
        return StepLikelihood(gradient, -across @ self.end_blocks[:, 4:, 4:] @ across.T)

    def switchings(self, flow_covariances: Floats) -> Floats:
        """The log-likelihood ratio of each branch's opening or closing, given the covariance of its flows."""
        equations = self.equations
        gains = _core.detection.switching_gains(
            equations.switching[:, None] * parts(equations.flows).reshape(-1, 4),
            equations.switching[:, None, None] * equations.flow_jacobian,
            flow_covariances,
            vector_at_ends(self._region, self._solution),
            self.end_blocks,
        )
        # Rounding can let a switch seem to explain more than there is.
        sound = np.isfinite(gains.volumes + gains.falls) & (gains.falls < 1.01 * self.misfit + 1)
        return np.where(sound, (gains.falls - gains.volumes) / 2 + equations.log_jacobian_changes, -np.inf)

    def recentre(self, change: Floats) -> Floats:
        """The shift, with angles from the machines' centre. `change` is turned to match, in place."""
        rating = self._region.rating
        centre = np.average(self.shift[:, 0], weights=rating if rating.any() else None)
        change[:, 0] -= self.rotation + centre
        return (self.shift - [centre, 0]).clip([-np.pi, -4], [np.pi, 1])

    def update_variances(self, noise: Variances, power: Variances) -> None:
        noise.learn(self.whitened, self.offsets)
        power.learn(self.multipliers, self.injections)

    def _outer(self, vectors: Floats) -> Floats:
        return vectors[:, :, None] * vectors[:, None, :] / self._rotation_information


class Variances:
    """Variances of the form floor + sum(scale * shape), whose scales are estimated from the data."""

    def __init__(self, floor: Floats, shapes: Sequence[ArrayLike], scales: Sequence[float]) -> None:
        self._floor, self._scales = floor, np.array(scales)
        self._shapes = np.array([np.broadcast_to(shape, floor.shape) for shape in shapes])

    @property
    def total(self) -> Floats:
        return self._floor + np.tensordot(self._scales, self._shapes, 1)

    def learn(self, gradients: Floats, step: StepLikelihood) -> None:
        """One step towards the likeliest scales, at which the gradients are as large as expected."""
        seen = np.tensordot(self._shapes, (gradients**2).mean(0), 2)
        expected = np.tensordot(self._shapes, step.information[:, _PAIR, _PAIR].clip(min=0), 2)
        self._scales *= np.clip((self._scales * seen + 2e-4) / (self._scales * expected + 2e-4), 0.02, 50)
