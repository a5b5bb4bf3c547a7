"""Every single cause of a change, with its likelihood and its prior."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, reduce

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane.detection import clocks
from gridlane.detection.steady.hypothesis import chance_limit
from gridlane.detection.stream.history import ANGLE
from gridlane.detection.swing.comparison import Comparison
from gridlane.detection.swing.equations import parts
from gridlane.detection.swing.state_fit import StateFit, StepLikelihood

_UNEXPECTED = -3.0  # the logarithm of the prior of a step where the case has nothing that could make it
# Standard deviations of a step in (angle, ln |V|). A reading's error has any one of them.
_ERRORS_OF_CLOCK = np.array([[0.003, 0], [0.03, 0], [0.3, 0], [2, 0]])
_ERRORS_OF_READING = np.array([*_ERRORS_OF_CLOCK, [0, 0.05], [0.3, 0.3]])


class Cause(Enum):
    SWITCHING = auto()
    """A branch opens or closes."""
    TRANSFER = auto()
    """A branch's flow steps, but not as by switching: a tap has moved, or the model is wrong."""
    LOAD = auto()
    MACHINE = auto()
    FAULT = auto()
    CHANNEL = auto()


class Likelihoods:
    """The comparisons' joint likelihoods. Arrays have one row for each combination of machine models."""

    def __init__(
        self,
        comparisons: Sequence[Comparison],
        closed: Bools,
        switched: Sequence[int] = (),
        *,
        removed: Floats | float = 0.0,
    ) -> None:
        """Branches count within the region. Those `switched` are taken as known to differ from `closed`.

        Steps that were `removed` from the readings before the comparison still count as the channels' errors.
        """
        self._removed = removed
        self.region = comparisons[0].region
        rows = np.array(switched, np.int64)
        now = closed ^ np.isin(np.arange(len(closed)), rows)
        self._fits = [comparison.fits(now, rows) for comparison in comparisons]
        likelihoods = self._joint(lambda fit: fit.log_likelihood)
        likelihoods[~np.isfinite(likelihoods)] = -1e300
        self.log_likelihood = float(np.logaddexp.reduce(likelihoods))
        self._shares = likelihoods - self.log_likelihood
        self._gains = {
            Cause.SWITCHING: _combinations([[ratios for _, ratios in fits] for fits in self._fits])
        }
        self._gains[Cause.SWITCHING][:, rows] = -np.inf

    def scores(self, cause: Cause) -> Floats:
        """Log-likelihood ratios against no further cause: one for each branch, bus or channel."""
        return np.logaddexp.reduce(self._shares[:, None] + self._gain(cause), axis=0)

    def excess(self, cause: Cause, element: int) -> float:
        """The log-likelihood that this cause leaves unexplained, beyond what chance allows."""
        return self._excess(self._gain(cause)[:, element])

    def likeliest_clock(self) -> Bools | None:
        """The channels whose angles best fit a common step, by each comparison's likeliest machine model."""
        best = [
            max((fit for fit, _ in fits), key=lambda fit: np.nan_to_num(fit.log_likelihood, nan=-np.inf))
            for fits in self._fits
        ]
        return clocks.likeliest_group(
            np.sum([fit.offsets.gradient[:, ANGLE] for fit in best], 0),
            np.sum([fit.offsets.information[:, ANGLE, ANGLE] for fit in best], 0),
            lambda steps: np.sum([fit.whiten_angles(steps) for fit in best], 0),
        )

    def clock_error(self, group: Bools, prior: float, *, drift: bool = False) -> Candidate:
        """A common step of these channels' angles. With `drift`, it has another size in each comparison."""

        def common_step(fit: StateFit) -> StepLikelihood:
            gradient, information = np.zeros((1, 2)), np.zeros((1, 2, 2))
            gradient[0, ANGLE] = fit.offsets.gradient[group, ANGLE].sum()
            information[0, ANGLE, ANGLE] = fit.whiten_angles(group[None].astype(float))[0, group].sum()
            return StepLikelihood(gradient, information)

        def gain(step: StepLikelihood) -> Floats:
            removed = np.broadcast_to(self._removed, (len(group), 2))[group].mean(0)
            return _gain_of_any_step(step, _ERRORS_OF_CLOCK, -removed)[:, 0]

        if drift:
            gains = self._joint(
                lambda fit: gain(StepLikelihood(*(part[None] for part in common_step(fit))))[0]
            )
        else:
            gains = gain(self._step_likelihoods(common_step))
        gains = np.where(np.isfinite(gains), gains, -np.inf)
        score = float(np.logaddexp.reduce(self._shares + gains))
        odds = score + prior + clocks.log_prior(group) + _UNEXPECTED * drift
        return Candidate(
            Cause.CHANNEL, tuple(np.flatnonzero(group).tolist()), score, odds, self._excess(gains)
        )

    def _excess(self, gains: Floats) -> float:
        best = np.argmax(self._shares + gains)
        misfit, freedom = (
            self._joint(value)[best] for value in (lambda fit: fit.misfit, lambda fit: fit.freedom)
        )
        return float(misfit - 2 * gains[best] - chance_limit(max(freedom, 1))) / 2

    def _joint(self, value: Callable[[StateFit], Floats | float]) -> Floats:
        return _combinations([[value(fit) for fit, _ in fits] for fits in self._fits])

    def _step_likelihoods(self, step: Callable[[StateFit], StepLikelihood]) -> StepLikelihood:
        steps = [[step(fit) for fit, _ in fits] for fits in self._fits]
        return StepLikelihood(
            *(_combinations([[each[part] for each in row] for row in steps]) for part in range(2))
        )

    @cached_property
    def _injections(self) -> StepLikelihood:
        return self._step_likelihoods(lambda fit: fit.injections)

    def _gain(self, cause: Cause) -> Floats:
        if cause not in self._gains:
            self._gains[cause] = np.nan_to_num(
                self._find_gain(cause), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
            )
        return self._gains[cause]

    def _find_gain(self, cause: Cause) -> Floats:
        region = self.region
        if cause is Cause.TRANSFER:
            sizes = region.usual_load * np.outer([0.1, 1, 10], [1, 1])
            return (
                _gain_of_any_step(self._step_likelihoods(lambda fit: fit.transfers), sizes) + 2 * _UNEXPECTED
            )
        if cause is Cause.CHANNEL:
            return _gain_of_any_step(
                self._step_likelihoods(lambda fit: fit.offsets), _ERRORS_OF_READING, -self._removed
            )
        if cause is Cause.LOAD:
            load = parts(region.nominal_load)
            own = self._injections.gain(0 * load, _covariance_along(load, 0.4, 0.1))
            other = _gain_of_any_step(
                self._injections, [np.full(2, share * region.usual_load) for share in (0.2, 2)]
            )
            return np.logaddexp(np.where(load.any(1), own, -np.inf), other + _UNEXPECTED)
        if cause is Cause.MACHINE:
            # The whole plant, or one unit. It takes its share of the voltage support with it.
            output = parts(region.generation)
            spread = _covariance_along(output, 0.3, 0.1) + _covariance_along(
                parts(1j * region.rating), 0.3, 0.1
            )
            gains = [self._injections.gain(-share * output, share**2 * spread) for share in (1.2, 0.5)]
            lost = np.logaddexp(gains[0], gains[1] - 2)
            return np.where(region.has_machine & ~region.on_border, lost, -np.inf)
        # A fault draws mostly reactive power, up to what the lines at its bus can feed.
        drawn = [parts(share * region.self_admittance * (0.2 + 1j)) for share in (0.003, 0.015, 0.06, 0.25)]
        return np.logaddexp.reduce(
            [self._injections.gain(-power, _covariance_along(power, 0.6, 0.25)) for power in drawn]
        )


@dataclass(frozen=True)
class Candidate:
    """One possible cause of a change."""

    cause: Cause
    elements: tuple[int, ...]
    """Within the region: one bus, one or two branches, or the channels of one clock."""
    score: float
    """The log-likelihood ratio against no cause."""
    odds: float
    """The score plus the logarithm of the prior."""
    excess: float
    """The log-likelihood that it leaves unexplained, beyond what chance allows."""


def candidates(
    likelihoods: Likelihoods, cause: Cause, priors: Floats | float = 0.0, most: int = 12
) -> list[Candidate]:
    scores = likelihoods.scores(cause)
    odds = scores + priors
    best: Ints = np.argsort(-odds.round(6), kind="stable")[:most]
    return [
        Candidate(cause, (k,), float(scores[k]), float(odds[k]), likelihoods.excess(cause, k))
        for k in best.tolist()
        if math.isfinite(odds[k])
    ]


def ranked(found: Sequence[Candidate]) -> list[Candidate]:
    return sorted(found, key=lambda each: (-round(each.odds, 6), each.elements))


def _combinations(choices: Sequence[Sequence[Floats | float]]) -> Floats:
    """Every sum that takes one value from each list."""
    arrays = [np.array(values, float) for values in choices]
    return reduce(
        lambda sums, more: (sums[:, None] + more).reshape(len(sums) * len(more), *more.shape[1:]), arrays
    )


def _covariance_along(direction: Floats, along: float, across: float) -> Floats:
    """Covariances with these deviations, as shares of the direction's length."""
    length = (direction**2).sum(1)[:, None, None]
    return along**2 * direction[:, :, None] * direction[:, None, :] + across**2 * length * np.eye(2)


def _gain_of_any_step(
    step: StepLikelihood, deviations: Iterable[Floats], mean: Floats | float = 0.0
) -> Floats:
    gains = [step.gain(mean, np.diag(deviation**2)) for deviation in deviations]
    return np.logaddexp.reduce(gains) - math.log(len(gains))
