"""What caused the jumps of an episode in a grid that swings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gridlane._base.types import Floats
from gridlane.detection.findings import RULED_OUT, Disturbance, OutageEvent
from gridlane.detection.stream.history import ANGLE, MAGNITUDE, SETTLING, Span, difference
from gridlane.detection.swing.causes import Candidate, Cause, Likelihoods, candidates, ranked
from gridlane.detection.swing.comparison import DRIFT_MODELS, JUMP_MODELS, MEAN_MODELS, Comparison
from gridlane.detection.swing.pre_event import MEAN_FRAMES, TrackedTopology
from gridlane.detection.swing.region import reach

FRAMES_AFTER = SETTLING + MEAN_FRAMES

# Logarithms of prior odds.
_EXPECTED = 5.0  # against a cause, once a jump is too large to be noise
_AFTER_FAULT = 8.0  # against the trip of a line at a fault, which may clear by itself
_LINE_LEAD = math.log(3)  # by which all lines together must beat all other causes
_BAD_READING = 2.0  # a PMU fails more often than a line opens
_ISLANDING, _PMU_CUT_OFF = -3.0, 6.0
_RECLOSING, _FIRST_CLOSING = 2.0, -2.0

_LONGEST_DROPOUT = 4
_LARGE_STEP = math.radians(1)
_SLIGHT_SAG, _DEEP_SAG = math.log(0.98), math.log(0.7)
_COMPANION_SHARE = 0.1  # of a line's score: less may be an error of the model
_KINDS = {
    Cause.LOAD: "load_step",
    Cause.MACHINE: "generator_trip",
    Cause.FAULT: "fault",
    Cause.CHANNEL: "pmu_jump",
}


class Diagnosis:
    def __init__(
        self, topology: TrackedTopology, jumps: Sequence[int], stop: int, now: int, *, certain: bool
    ) -> None:
        """No jump lies between the last of `jumps` and `stop`. If `certain`, they cannot be noise."""
        self._topology, self._now = topology, now
        self._first, self._last = jumps[0], jumps[-1]
        self._frames_after = min(stop - self._last, FRAMES_AFTER)
        history = topology.history
        self._dropped = (history.frame(self._last) - history.frame(self._first - 1)) // history.stride
        self._dropped -= self._last - self._first + 1
        self._certain = certain and self._dropped <= _LONGEST_DROPOUT
        self._threshold = topology.rules.threshold
        self.pre_event = topology.pre_event(
            topology.buses_near(sorted({self._first, self._last})), self._first, now
        )
        self._region, self._window = self.pre_event.region, self.pre_event.window
        self._jump = Span(min(2, self.pre_event.frames), range(1))
        self._before, self._after = self.pre_event.readings(self._jump.before), self._frame(self._last)
        self._near_fault: Floats | None = None
        self._onset = self._largest_jump(self._first, self._last)

    def findings(self) -> tuple[list[Disturbance], list[OutageEvent | Disturbance]]:
        """Returns the transient events, such as cleared faults, and the lasting ones, such as trips."""
        if len(self._region.channels) < 2 or not len(self._region.branches):
            return [], []
        transient = self._transient()
        self._certain &= not transient
        return transient, self._lasting()

    def _largest_jump(self, first: int, last: int) -> int:
        return first + int(self._topology.history.sizes(first, last + 1).argmax())

    def _frame(self, index: int) -> Floats:
        return self._window.mean(index, index + 1)

    def _excursion(self) -> int | None:
        """A frame between the jumps that is far from both the state before and the state after, if any.

        The frames of a step that a PMU has filtered lie between those states, and do not count.
        """

        def distance(first: Floats, second: Floats) -> float:
            return float(np.nansum(difference(first, second) ** 2))

        frames = map(self._frame, range(self._first, self._last))
        distances = np.array(
            [(distance(frame, self._before), distance(frame, self._after)) for frame in frames]
        )
        if distances.max(initial=0) <= 1.2 * distance(self._before, self._after):
            return None
        nearer = distances.min(1)
        return self._first + int(np.argmax(nearer >= 0.7 * nearer.max()))

    def _transient(self) -> list[Disturbance]:
        """The fault or the bad readings that began and ended between the first jump and the last."""
        if (index := self._excursion()) is None:
            return []
        start, self._onset = self._largest_jump(self._first, index), self._largest_jump(index + 1, self._last)
        during = self._frame(index)
        change = difference(during, self._before)

        def compare(removed: Floats | float) -> list[Comparison]:
            return [Comparison(self.pre_event, self._jump, during - removed, JUMP_MODELS)]

        likelihoods = Likelihoods(compare(0.0), self.pre_event.closed)
        best = candidates(likelihoods, Cause.FAULT, -_EXPECTED)[:1]
        # A machine's own reaction can mimic a fault at its bus, but nothing else makes a transient sag.
        if not best or np.count_nonzero(change[:, MAGNITUDE] < _SLIGHT_SAG) < 2:
            best = ranked([*best, *self._bad_readings(likelihoods, compare, change, -_EXPECTED)])[:1]
            if not best or best[0].odds < 0 or best[0].excess > max(best[0].score, self._threshold):
                return [self._unknown(start)] if self._certain else []
        if best[0].cause is Cause.FAULT:
            # The machines' reactances are guesses, so a bus that explains nearly as much is nearly as likely.
            scores = likelihoods.scores(Cause.FAULT)
            self._near_fault = (scores - scores.max()) / max(1, scores.max() / 30)
        return [self._disturbance(best[0], start)]

    def _lasting(self) -> list[OutageEvent | Disturbance]:
        step = difference(self._after, self._before)
        comparisons = self._comparisons(0.0)
        likelihoods = Likelihoods(comparisons, self.pre_event.closed)
        found = self._candidates(likelihoods)
        if self._near_fault is None:
            found += self._bad_readings(
                likelihoods, self._comparisons, step, self._log_prior() + _BAD_READING
            )
            if (step[:, MAGNITUDE] < _DEEP_SAG).any():  # a fault that has not been cleared
                found += candidates(likelihoods, Cause.FAULT, self._log_prior() - _EXPECTED)
        return self._decide(*self._with_second_cause(comparisons, likelihoods, ranked(found)))

    def _decide(self, found: list[Candidate], companion: Candidate | None) -> list[OutageEvent | Disturbance]:
        onset = self._onset
        if not found or found[0].odds < 0:
            return [self._unknown(onset)] if self._certain else []
        best = found[0]
        # What the best cause leaves unexplained is an error of the model, which blurs all differences.
        plausible = [each for each in found if best.odds - each.odds < RULED_OUT + max(0, best.excess)]
        lines = _of(Cause.SWITCHING, plausible)
        if best.excess > max(best.score / 3, self._threshold):
            return [self._unknown(onset, lines)]
        others = np.logaddexp.reduce(
            [0.0, *(each.odds for each in found if each.cause is not Cause.SWITCHING)]
        )
        if lines and np.logaddexp.reduce([each.odds for each in lines]) > others + _LINE_LEAD:
            beside = [self._disturbance(companion, onset)] if companion else []
            return [self._event(lines, _of(Cause.SWITCHING, found)), *beside]
        if (other := next((each for each in plausible if each.cause in _KINDS), None)) is None:
            return [self._unknown(onset, lines or _of(Cause.TRANSFER, plausible))]
        return [self._disturbance(other, onset, lines)]

    def _comparisons(self, removed: Floats | float) -> list[Comparison]:
        mean = Span(self.pre_event.frames, range(min(SETTLING, self._frames_after - 1), self._frames_after))
        if self._dropped > _LONGEST_DROPOUT:
            plans = [(mean, DRIFT_MODELS)]
        else:
            plans = [(self._jump, JUMP_MODELS), (mean, MEAN_MODELS)][: 1 + (self._frames_after > 1)]
        between = self._last - self._first + min(self._dropped, FRAMES_AFTER)
        return [
            Comparison(
                self.pre_event,
                span,
                self._window.mean(self._last + span.after.start, self._last + span.after.stop) - removed,
                models,
                stretch=1 + between / span.after.stop,
            )
            for span, models in plans
        ]

    def _bad_readings(
        self,
        likelihoods: Likelihoods,
        compare: Callable[[Floats], list[Comparison]],
        change: Floats,
        prior: float,
    ) -> list[Candidate]:
        """Errors of one channel, or of those on one clock.

        A large step would spoil the trial voltage, so it gets a fit from which it has been removed.
        """
        found = candidates(likelihoods, Cause.CHANNEL, prior)
        drifting = [np.isin(np.arange(len(change)), each.elements) for each in found[:1]]
        if (group := likelihoods.likeliest_clock()) is not None:
            found.append(likelihoods.clock_error(group, prior))
            drifting.append(group)
        found += [likelihoods.clock_error(channels, prior, drift=True) for channels in drifting]
        if not (removed := _large_step(change)).any():
            return found
        stepped = np.count_nonzero(removed, axis=1) > 0
        cleared = Likelihoods(compare(removed), self.pre_event.closed, removed=removed)
        gained = cleared.log_likelihood - likelihoods.log_likelihood
        if stepped.sum() > 1:
            exact = [cleared.clock_error(stepped, prior)]
        else:
            exact = candidates(cleared, Cause.CHANNEL, np.where(stepped, prior, -np.inf))
        return [
            *(replace(each, score=each.score + gained, odds=each.odds + gained) for each in exact),
            *(each for each in found if each.elements != tuple(np.flatnonzero(stepped))),
        ]

    def _log_prior(self) -> float:
        """The logarithm of the prior of a cause, against that of none."""
        return -min(_EXPECTED, self._threshold) if self._certain else -self._threshold

    def _candidates(self, likelihoods: Likelihoods) -> list[Candidate]:
        region, closed, model = self._region, self.pre_event.closed, self._topology.model
        lines = np.full(len(closed), self._log_prior())
        if self._near_fault is not None:  # protection opens what is next to a fault
            lines = np.maximum(lines, self._near_fault[region.ends].max(1) - _AFTER_FAULT)
        bridges = np.isin(region.branches, model.branches[model.grid.bridges()])
        was_closed = region.case.net.branch_in_service[region.branches]
        lines += np.select([bridges, closed, was_closed], [_ISLANDING, 0, _RECLOSING], _FIRST_CLOSING)
        found = [
            self._islanding(each) if bridges[each.elements[0]] else each
            for each in candidates(likelihoods, Cause.SWITCHING, lines)
        ]
        for cause in (Cause.LOAD, Cause.MACHINE, Cause.TRANSFER):
            found += candidates(likelihoods, cause, self._log_prior())
        return ranked(found)

    def _islanding(self, bridge: Candidate) -> Candidate:
        """Unless a PMU lies beyond it, nothing tells a machine's only line from the machine."""
        region, (line,) = self._region, bridge.elements
        rest = region.ends[self.pre_event.closed & (np.arange(len(region.ends)) != line)]
        sides = (reach(rest, region.ends[line, [end]], region.size) for end in range(2))
        beyond = min(sides, key=lambda side: (region.on_border[side].any(), side.sum()))
        watching = beyond[region.pmu_buses] & np.isfinite(self.pre_event.readings(1)[:, ANGLE])
        if watching.any():
            silenced = np.isnan(self._after[watching, ANGLE]).all()
            return replace(bridge, odds=bridge.odds + _PMU_CUT_OFF * silenced)
        if (machines := beyond & region.has_machine).any():
            largest = int(np.argmax(np.where(machines, region.generation.real, -np.inf)))
            return replace(bridge, cause=Cause.MACHINE, elements=(largest,), odds=bridge.odds - _ISLANDING)
        return bridge

    def _with_second_cause(
        self, comparisons: Sequence[Comparison], likelihoods: Likelihoods, found: list[Candidate]
    ) -> tuple[list[Candidate], Candidate | None]:
        """Returns `found` with likely pairs of lines, and any step at a bus that came with the best line."""
        closed = self.pre_event.closed

        def after(line: Candidate) -> tuple[list[Candidate], list[Candidate]]:
            """The second causes, and the pairs among them."""
            rest = Likelihoods(comparisons, closed, line.elements[-1:])
            gained = rest.log_likelihood - likelihoods.log_likelihood
            seconds = [
                each for each in self._candidates(rest) if each.score > max(self._threshold, each.excess)
            ]
            return seconds, [
                replace(
                    each,
                    elements=(line.elements[-1], *each.elements),
                    score=gained + each.score,
                    odds=gained + each.odds - self._threshold,
                )
                for each in seconds
                if each.cause is Cause.SWITCHING and closed[each.elements[0]] == closed[line.elements[-1]]
            ]

        line = next((each for each in found if each.cause is Cause.SWITCHING), None)
        if line is None or line.score < self._threshold:
            return found, None
        seconds, pairs = after(line)
        if pairs:
            pairs += after(pairs[0])[1]  # the first line was chosen without the second
        if line is found[0] and seconds and seconds[0].cause in _KINDS:
            companion = seconds[0] if seconds[0].score > _COMPANION_SHARE * line.score else None
            return [replace(line, excess=seconds[0].excess), *found[1:]], companion
        unique = {frozenset(pair.elements): pair for pair in reversed(ranked(pairs))}
        return ranked([*found, *unique.values()]), None

    def _branches(self, candidate: Candidate) -> tuple[int, ...]:
        return tuple(sorted(self._region.branches[list(candidate.elements)].tolist()))

    def _event(self, plausible: Sequence[Candidate], lines: Sequence[Candidate]) -> OutageEvent:
        history = self._topology.history
        return self._topology.rules.event(
            self._topology.model,
            [(self._branches(each), each.score) for each in lines],
            [self._branches(each) for each in plausible[1:]],
            onset_frame=history.frame(self._onset),
            frame=history.frame(self._now),
        )

    def _disturbance(self, found: Candidate, index: int, lines: Sequence[Candidate] = ()) -> Disturbance:
        region, elements = self._region, list(found.elements)
        rows = region.buses[region.pmu_buses[elements] if found.cause is Cause.CHANNEL else elements]
        return self._report(_KINDS[found.cause], region.case.net.bus_ids[rows].tolist(), index, lines)

    def _unknown(self, index: int, lines: Sequence[Candidate] = ()) -> Disturbance:
        return self._report("unknown", [], index, lines)

    def _report(self, kind: str, buses: list[int], index: int, lines: Sequence[Candidate]) -> Disturbance:
        branches = tuple(dict.fromkeys(branch for each in lines for branch in self._branches(each)))
        return self._topology.rules.disturbance(kind, self._topology.history.frame(index), buses, branches)


def _large_step(change: Floats) -> Floats:
    """The part of the change by which one channel, or the angles of a few alike, stand far from the rest."""
    known = np.nan_to_num(change)
    sizes = np.hypot(*known.T)
    second, largest = np.sort(sizes)[-2:]
    if largest >= max(_LARGE_STEP, 2 * second):
        return known * (sizes == largest)[:, None]
    angles = np.sort(change[np.isfinite(change[:, ANGLE]), ANGLE])
    if len(angles) < 4:
        return 0 * known
    rest, group = sorted(np.split(angles, [np.diff(angles).argmax() + 1]), key=len, reverse=True)
    step = group.mean() - rest.mean()
    if len(group) < 2 or abs(step) < max(_LARGE_STEP, 2 * np.ptp(group), 2 * np.ptp(rest)):
        return 0 * known
    return np.outer(np.isin(change[:, ANGLE], group), [step, 0])


def _of(cause: Cause, found: Sequence[Candidate]) -> list[Candidate]:
    return [each for each in found if each.cause is cause]
