"""Every single cause of a change, with its likelihood and its prior."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, reduce

import numpy as np

from gridlane._types import Bools, Floats, Ints
from gridlane.detection.comparison import Comparison
from gridlane.detection.equations import parts
from gridlane.detection.hypothesis import chance_limit
from gridlane.detection.state_fit import Pull, StateFit

_UNEXPECTED = -3.0  # the logarithm of the prior of a step where the case has nothing that could make it
_ERRORS_OF_READING = np.array([[0.003, 0], [0.03, 0], [0.3, 0], [2, 0], [0, 0.05], [0.3, 0.3]])  # deviations


class Cause(Enum):
    SWITCHING = auto()
    """Of a branch."""
    TRANSFER = auto()
    """Between a branch's ends, but not of the size that its switching has: a tap, or a wrong model."""
    LOAD = auto()
    MACHINE = auto()
    FAULT = auto()
    CHANNEL = auto()


class Evidence:
    """The comparisons' joint likelihoods. Arrays have one row for each combination of their widths."""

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
        gains = self._gain(cause)[:, element]
        best = np.argmax(self._shares + gains)
        misfit, freedom = (
            self._joint(value)[best] for value in (lambda fit: fit.misfit, lambda fit: fit.freedom)
        )
        return float(misfit - 2 * gains[best] - chance_limit(max(freedom, 1))) / 2

    def _joint(self, value: Callable[[StateFit], Floats | float]) -> Floats:
        return _combinations([[value(fit) for fit, _ in fits] for fits in self._fits])

    def _pull(self, pull: Callable[[StateFit], Pull]) -> Pull:
        pulls = [[pull(fit) for fit, _ in fits] for fits in self._fits]
        return Pull(*(_combinations([[each[part] for each in row] for row in pulls]) for part in range(2)))

    @cached_property
    def _injections(self) -> Pull:
        return self._pull(lambda fit: fit.injections)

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
            return _any_step(self._pull(lambda fit: fit.transfers), sizes) + 2 * _UNEXPECTED
        if cause is Cause.CHANNEL:
            return _any_step(self._pull(lambda fit: fit.offsets), _ERRORS_OF_READING, -self._removed)
        if cause is Cause.LOAD:
            load = parts(region.nominal_load)
            own = self._injections.gain(0 * load, _about(load, 0.4, 0.1))
            other = _any_step(self._injections, [np.full(2, share * region.usual_load) for share in (0.2, 2)])
            return np.logaddexp(np.where(load.any(1), own, -np.inf), other + _UNEXPECTED)
        if cause is Cause.MACHINE:
            # The whole plant, or one unit. It takes its share of the voltage support with it.
            output = parts(region.generation)
            spread = _about(output, 0.3, 0.1) + _about(parts(1j * region.rating), 0.3, 0.1)
            gains = [self._injections.gain(-share * output, share**2 * spread) for share in (1.2, 0.5)]
            lost = np.logaddexp(gains[0], gains[1] - 2)
            return np.where(region.has_machine & ~region.on_border, lost, -np.inf)
        # A fault draws mostly reactive power, up to what the lines at its bus can feed.
        drawn = [parts(share * region.stiffness * (0.2 + 1j)) for share in (0.003, 0.015, 0.06, 0.25)]
        return np.logaddexp.reduce(
            [self._injections.gain(-power, _about(power, 0.6, 0.25)) for power in drawn]
        )


@dataclass(frozen=True)
class Explanation:
    cause: Cause
    elements: tuple[int, ...]
    """Within the region: one bus or channel, or one or two branches."""
    score: float
    """The log-likelihood ratio against no cause."""
    odds: float
    """The score with the logarithm of the prior."""
    excess: float


def explanations(
    evidence: Evidence, cause: Cause, priors: Floats | float = 0.0, most: int = 12
) -> list[Explanation]:
    scores = evidence.scores(cause)
    odds = scores + priors
    best: Ints = np.argsort(-odds.round(6), kind="stable")[:most]
    return [
        Explanation(cause, (k,), float(scores[k]), float(odds[k]), evidence.excess(cause, k))
        for k in best.tolist()
        if math.isfinite(odds[k])
    ]


def ranked(found: Sequence[Explanation]) -> list[Explanation]:
    return sorted(found, key=lambda each: (-round(each.odds, 6), each.elements))


def _combinations(choices: Sequence[Sequence[Floats | float]]) -> Floats:
    """The sums of one value from each list."""
    arrays = [np.array(values, float) for values in choices]
    return reduce(
        lambda sums, more: (sums[:, None] + more).reshape(len(sums) * len(more), *more.shape[1:]), arrays
    )


def _about(direction: Floats, along: float, across: float) -> Floats:
    """Covariances with these deviations, as shares of the direction's length."""
    length = (direction**2).sum(1)[:, None, None]
    return along**2 * direction[:, :, None] * direction[:, None, :] + across**2 * length * np.eye(2)


def _any_step(pull: Pull, deviations: Iterable[Floats], mean: Floats | float = 0.0) -> Floats:
    gains = [pull.gain(mean, np.diag(deviation**2)) for deviation in deviations]
    return np.logaddexp.reduce(gains) - math.log(len(gains))
