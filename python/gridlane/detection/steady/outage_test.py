"""The likelihood-ratio test after an alarm: the likely outages are solved exactly, until one stands out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane.detection import clocks
from gridlane.detection.findings import RULED_OUT, Disturbance, OutageEvent, Rules
from gridlane.detection.model import AngleModel
from gridlane.detection.steady.hypothesis import Hypothesis, Residual, chance_limit, from_each_onset

if TYPE_CHECKING:
    from gridlane._core.detection import Alarm

_CLEAR_LEAD = math.log(1000)
_FREE_STEP_PENALTY = 7.0  # for choosing a step's place and size after the fact
_LEAST_SECOND_LINE_SCORE = 20.0  # of a second line, however low the threshold
_FRAMES_PER_REVIEW = 4
_MOST_HYPOTHESES, _MOST_EXTRA_LINES = 56, 4
_MOST_LINES_FOR_PAIR_SCAN = 800


class _Scored(NamedTuple):
    score: float
    onset: int
    hypothesis: Hypothesis


class Decision(NamedTuple):
    """What happened, with the model and the baseline from which the monitor goes on."""

    finding: OutageEvent | Disturbance
    model: AngleModel
    baseline: Floats
    baseline_variance: float
    unexplained: bool = False
    """The angles have certainly changed, but no power flow explains how."""


class OutageTest:
    def __init__(
        self,
        model: AngleModel,
        alarm: Alarm,
        rules: Rules,
        tripped: Sequence[int],
        reporting: Bools,
        shifted: Sequence[int],
        drifting: Bools,
    ) -> None:
        """The lines that have `tripped` may close again.

        The channels `reporting` were live lately, and those `shifted` have had an error of their clock.
        That of the channels `drifting` is so recent that it may still grow.
        """
        self.alarm, self._tripped, self._reporting = alarm, tripped, reporting
        self._model, self._rules, self._drifting = model, rules, drifting
        self._threshold = rules.threshold * alarm.threshold_factor
        self._frames, self._angles = alarm.frames.tolist(), alarm.angles
        offsets = alarm.baseline - model.pmu_angles
        offsets[list(shifted)] = np.nan
        self._load_error = model.estimator.likeliest_injections(offsets)
        self._intact = Hypothesis(model, (), alarm, self._load_error)
        self._hypotheses: dict[tuple[int, ...], Hypothesis] = {}
        self._evidence = np.empty((0, len(model.branches), 4))
        self._pairs_scanned = False
        self._deadline = 0
        self.score = math.nan

    def add(self, angles: Floats, frame: int) -> None:
        if (read := np.isfinite(angles)).any():
            self._frames.append(frame)
            self._angles = np.vstack([self._angles, np.where(read, angles, np.nan)])

    def decide(self, *, now: bool = False) -> Decision | None:
        """Returns None while more frames would help, unless an answer is wanted `now`."""
        waited = len(self._frames) - len(self.alarm.frames)
        if not now and self._frames[-1] < self._deadline and waited > 2 and waited % _FRAMES_PER_REVIEW:
            return None
        likely = self._likely_lines()
        self._consider(
            [
                (branch,)
                for branch in (*likely, *self._open_lines_beside(likely), *self._bridges_at_silent_pmus())
            ]
        )
        ranking = self._ranking()
        if ranking and self._consider(self._likely_pairs(ranking[0])):
            ranking = self._ranking()
        if ranking and self._consider([(branch,) for branch in ranking[0].hypothesis.branches]):
            ranking = self._ranking()  # a pair must also beat each of its lines alone
        if not ranking:
            self._intact.log_likelihoods(self._angles)
            return self._no_outage(self._other_cause(0)[1], 0, transient=False)
        score, onset, best = ranking[0]
        self.score = score
        rival_score, other_cause = self._other_cause(onset)
        if self._cuts_off_a_silent_pmu(best.model):
            rival_score -= _CLEAR_LEAD  # a step of load would not have done that
        # A large step raises the alarm at once, so another cause is tried from that frame too.
        raised = len(self.alarm.frames) - 1
        sudden_score, sudden_cause = (
            (rival_score, other_cause) if raised == onset else self._other_cause(raised)
        )
        lag = max(rival_score - score, sudden_score - self._ratios(best)[raised])
        if lag > self._threshold or best.residual(onset).excess > max(score / 3, self._threshold):
            other_cause = sudden_cause if sudden_score > rival_score else other_cause
            return self._no_outage(other_cause, onset, transient=True)

        twins = self._model.twin_outages(best.branches)
        rivals = [scored.score for scored in ranking[1:] if scored.hypothesis.branches not in twins]
        if score >= self._threshold and score - max([rival_score, *rivals]) >= _CLEAR_LEAD:
            return self._outage(ranking)
        self._deadline = min(self._frames[onset], int(self.alarm.frames[-1])) + self._rules.max_wait_frames
        if not now and self._frames[-1] < self._deadline:
            return None
        if score >= max(0.75 * self._threshold, rival_score):
            return self._outage(ranking)
        return self._no_outage(other_cause, onset, transient=False)

    def _likely_lines(self) -> list[int]:
        """The lines whose outage, in the linear model, fits the shift's direction, or its size as well."""
        new = self._model.estimator.line_evidence(self._angles[len(self._evidence) :] - self.alarm.baseline)
        self._evidence = np.concatenate(
            [self._evidence, np.dstack([new.covariance, new.jump, new.energy, new.transfer])]
        )
        covariance, jump, energy, transfer = from_each_onset(self._evidence).transpose(2, 0, 1)
        counts = np.arange(len(jump), 0, -1)[:, None]
        direction = np.maximum(transfer**2 / counts, jump**2 / np.maximum(energy, 1e-6)).max(0) / 2
        modelled = (covariance + jump - energy / 2).max(0)
        modelled[direction < 0.7 * direction.max() - self._threshold] = np.nan
        direction[np.isnan(modelled)] = np.nan
        method = "spider" if self._rules.search == "spider" else "scan"
        lines = [
            suspect.first
            for scores, keep in ((modelled, 8), (direction, 3))
            for suspect in self._model.grid.find_lines(scores, method, keep, self._rules.seed).best
        ]
        return self._model.branches[lines].tolist()

    def _open_lines_beside(self, likely: list[int]) -> list[int]:
        net = self._model.net
        ends = np.column_stack([net.from_bus_rows, net.to_bus_rows])
        beside = self._model.closable & np.isin(ends, ends[likely]).any(1)
        return [*self._tripped, *np.flatnonzero(beside)[:_MOST_EXTRA_LINES].tolist()]

    def _bridges_at_silent_pmus(self) -> list[int]:
        """The radial lines at a PMU that has stopped reporting. The linear model cannot see their outage."""
        model = self._model
        silent = model.settings.pmu_rows[self._silent_channels()]
        return model.branches[model.grid.bridges() & np.isin(model.ends, silent).any(1)][
            :_MOST_EXTRA_LINES
        ].tolist()

    def _silent_channels(self) -> Bools:
        return self._reporting & np.isnan(self._angles[-1])

    def _likely_pairs(self, leader: _Scored) -> list[tuple[int, ...]]:
        """Double outages worth testing: none, unless the best line's residual looks like a second outage."""
        _, onset, best = leader
        if len(best.branches) > 1 or not 0 < len(best.model.branches) < len(self._model.branches):
            return []
        rest = best.residual(onset)
        left = rest.precision * best.model.estimator.line_evidence(rest.angles[None]).transfer[0] ** 2 / 2
        if left.max() < max(self._threshold, _LEAST_SECOND_LINE_SCORE):
            return []
        pairs = [(*best.branches, second) for second in best.model.branches[np.argsort(-left)[:3]].tolist()]
        if not self._pairs_scanned:
            self._pairs_scanned = True
            method = self._rules.search
            if method == "auto":
                method = "scan" if len(self._model.branches) <= _MOST_LINES_FOR_PAIR_SCAN else "spider"
            shift = self._intact.residual(onset).angles
            found = self._model.estimator.find_pairs(shift, method, 12, self._rules.seed).best
            pairs += [self._model.branches[[pair.first, pair.second]].tolist() for pair in found]
        return [tuple(sorted(pair)) for pair in pairs]

    def _consider(self, outages: list[tuple[int, ...]]) -> bool:
        known = len(self._hypotheses)
        for branches in outages:
            if branches not in self._hypotheses and len(self._hypotheses) < _MOST_HYPOTHESES:
                self._hypotheses[branches] = Hypothesis(self._model, branches, self.alarm, self._load_error)
        return len(self._hypotheses) > known

    def _ratios(self, hypothesis: Hypothesis) -> Floats:
        """The log-likelihood ratio against no outage, for each onset."""
        return hypothesis.log_likelihoods(self._angles) - self._intact.log_likelihoods(self._angles)

    def _ranking(self) -> list[_Scored]:
        ranking = []
        for hypothesis in self._hypotheses.values():
            ratios = self._ratios(hypothesis)
            # A closing is tried whether it is likely or not, and must not delay the decision.
            closes = len(hypothesis.model.branches) > len(self._model.branches)
            if np.isfinite(ratios).all() and not (closes and ratios.max() < self._threshold / 2):
                ranking.append(_Scored(float(ratios.max()), int(ratios.argmax()), hypothesis))
        # A second line always fits some of the model's error, so it must explain more than it leaves.
        single = max((scored.score for scored in ranking if len(scored.hypothesis.branches) == 1), default=0)
        ranking = [
            scored
            for scored in ranking
            if len(scored.hypothesis.branches) == 1
            or scored.score - single
            > max(0.75 * self._threshold, scored.hypothesis.residual(scored.onset).excess)
        ]
        return sorted(ranking, key=lambda scored: (-round(scored.score, 6), scored.hypothesis.branches))

    def _other_cause(self, onset: int) -> tuple[float, Disturbance]:
        """The score and the report of the likeliest step of one bus's power, or of one clock's angles."""
        shift = self._intact.residual(onset)
        estimator, bus_ids = self._model.estimator, self._model.net.bus_ids
        causes = []
        for kind, evidence, rows in (
            ("load_step", estimator.injection_evidence(shift.angles[None]), np.arange(len(bus_ids))),
            ("pmu_jump", estimator.channel_evidence(shift.angles[None]), self._model.settings.pmu_rows),
        ):
            expected = np.maximum(evidence.expected, 1e-9 * evidence.expected.max() + 1e-9)
            scores = shift.precision * evidence.squares / expected / 2
            best = scores.argmax()
            size = math.sqrt(evidence.squares[best]) / expected[best]
            causes.append((float(scores[best]) - _FREE_STEP_PENALTY, kind, [int(rows[best])], size))
        score, kind, found, size = max(causes + self._clock_errors(shift, onset))
        if score <= max(self._threshold / 2, 0.75 * shift.excess):
            return score, self._rules.disturbance("unknown", self._frames[onset])
        if kind == "load_step" and self._is_lost_unit(found[0], size, shift.angles):
            kind = "generator_trip"
        return score, self._rules.disturbance(kind, self._frames[onset], bus_ids[found].tolist())

    def _clock_errors(self, shift: Residual, onset: int) -> list[tuple[float, str, list[int], float]]:
        """Steps and drifts that channels have in common, in the form of the other causes."""
        estimator, unread = self._model.estimator, 0 * shift.angles

        def whiten(angles: Floats) -> Floats:
            return shift.precision * estimator.whiten(angles + unread).whitened

        gradient = whiten(shift.angles[None])[0]
        diagonal = shift.precision * estimator.channel_evidence(shift.angles[None]).expected
        best_alone = np.arange(len(gradient)) == (gradient**2 / np.maximum(diagonal, 1e-9)).argmax()
        new = (best_alone, clocks.likeliest_group(gradient, diagonal, whiten))
        # The penalty is for a choice made after the fact. A clock that is known to be off is no such choice.
        groups = [(self._drifting, 0.0, 0.0)]
        groups += [(group, _FREE_STEP_PENALTY, clocks.log_prior(group)) for group in new if group is not None]
        causes = []
        for group, penalty, prior in groups:
            if (information := whiten(group[None].astype(float))[0, group].sum()) > 1e-9:
                step, drift = (
                    gradient[group].sum() ** 2 / information / 2,
                    self._intact.drift_score(onset, group),
                )
                score = float(step - penalty + prior + max(0.0, drift - penalty))
                causes.append((score, "pmu_jump", self._model.settings.pmu_rows[group].tolist(), 0.0))
        return causes

    def _is_lost_unit(self, row: int, size: float, shift: Floats) -> bool:
        """Whether the step at this bus is a fall by about one unit's output, or that of all."""
        net = self._model.net
        outputs = net.gen_p_mw[net.gen_in_service & (net.gen_bus_rows == row)] / net.base_mva
        fits = np.isclose(size, [*outputs, outputs.sum()], rtol=0.25).any()
        return bool(fits and self._model.estimator.likeliest_injections(shift)[row, 0] < 0)

    def _outage(self, ranking: list[_Scored]) -> Decision:
        score, onset, best = ranking[0]
        if self._cuts_off_a_plant(best.model) and not self._cuts_off_a_silent_pmu(best.model):
            # A machine that trips by itself takes the same power away.
            unknown = self._rules.disturbance("unknown", self._frames[onset])
            return self._no_outage(unknown, onset, transient=True)._replace(unexplained=True)
        close = [scored.hypothesis.branches for scored in ranking[1:] if score - scored.score < RULED_OUT]
        scores = [(scored.hypothesis.branches, scored.score) for scored in ranking]
        event = self._rules.event(
            self._model, scores, close, onset_frame=self._frames[onset], frame=self._frames[-1]
        )
        if (
            best.model.exact
            and not close
            and best.model.islands == self._model.islands
            and self._case_is_current()
        ):
            # The old baseline still serves, and against it a weaker outage of the same moment will show.
            return Decision(event, best.model, best.mean, self.alarm.baseline_variance)
        read = np.isfinite(self._angles[onset:]).any(0)
        baseline = np.where(read, best.mean_since(onset), np.nan)
        return Decision(event, best.model, baseline, 1 / (len(self._frames) - onset))

    def _cuts_off_a_plant(self, after: AngleModel) -> bool:
        if after.islands <= self._model.islands:
            return False
        net, parted = after.net, after.reference != self._model.reference
        rest = ~parted & np.isin(self._model.reference, self._model.reference[parted])
        beyond = min(parted, rest, key=np.count_nonzero)
        generation = net.gen_p_mw[net.gen_in_service & beyond[net.gen_bus_rows]].sum()
        return bool(generation > 2 * net.load_p_mw[beyond].sum())

    def _cuts_off_a_silent_pmu(self, after: AngleModel) -> bool:
        dead = (self._model.live & ~after.live)[after.settings.pmu_rows]
        return bool((dead & self._silent_channels()).any())

    def _case_is_current(self) -> bool:
        error = self._model.estimator.whiten((self.alarm.baseline - self._model.pmu_angles)[None])
        limit = self.alarm.baseline_variance * chance_limit(error.freedom[0])
        return bool(np.vdot(error.residuals, error.whitened) < limit)

    def _no_outage(self, disturbance: Disturbance, onset: int, *, transient: bool) -> Decision:
        """No line has switched. A `transient` change, such as a bad frame, stays out of the baseline."""
        if transient:
            unexplained = (
                disturbance.kind == "unknown" and self._intact.residual(onset).excess > self._threshold
            )
            return Decision(
                disturbance, self._model, self.alarm.baseline, self.alarm.baseline_variance, unexplained
            )
        count = len(self._frames) - onset
        return Decision(disturbance, self._model, self._intact.mean_since(onset), 1 / count)
