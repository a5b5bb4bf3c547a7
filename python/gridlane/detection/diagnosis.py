"""What caused the jumps of an episode in a grid that swings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gridlane._types import Floats
from gridlane.detection.belief import MEAN_FRAMES, Belief
from gridlane.detection.causes import Cause, Evidence, Explanation, explanations, ranked
from gridlane.detection.comparison import DRIFT_WIDTHS, JUMP_WIDTHS, MEAN_WIDTHS, Comparison
from gridlane.detection.events import NO_LEAD, Disturbance, OutageEvent
from gridlane.detection.history import ANGLE, MAGNITUDE, SETTLING, Span, difference
from gridlane.detection.region import reach

FRAMES_AFTER = SETTLING + MEAN_FRAMES

# Logarithms of odds.
_EXPECTED = 5.0  # what a cause must score where something has surely happened
_AFTER_FAULT = 8.0  # ... and a line beside a fault, which may clear by itself
_LINE_LEAD = math.log(3)  # of all lines over all other causes
_BAD_READING = 2.0  # a PMU fails more often than a line opens
_ISLANDING, _SILENCED = -3.0, 6.0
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
    def __init__(self, belief: Belief, jumps: Sequence[int], stop: int, now: int, *, sure: bool) -> None:
        """From the last of `jumps` up to `stop` all is calm. It may be `sure` that they are no noise."""
        self._belief, self._now = belief, now
        self._first, self._last = jumps[0], jumps[-1]
        self._frames_after = min(stop - self._last, FRAMES_AFTER)
        history = belief.history
        self._dropped = (history.frame(self._last) - history.frame(self._first - 1)) // history.stride
        self._dropped -= self._last - self._first + 1
        self._sure = sure and self._dropped <= _LONGEST_DROPOUT
        self._threshold = belief.rules.threshold
        self.prelude = belief.prelude(belief.scene_of(sorted({self._first, self._last})), self._first, now)
        self._region, self._excerpt = self.prelude.region, self.prelude.excerpt
        self._jump = Span(min(2, self.prelude.frames), range(1))
        self._before, self._after = self.prelude.readings(self._jump.before), self._frame(self._last)
        self._near_fault: Floats | None = None
        self._onset = self._largest_jump(self._first, self._last)

    def findings(self) -> tuple[list[Disturbance], list[OutageEvent | Disturbance]]:
        """What has passed by the last jump, and what lasts beyond it."""
        if len(self._region.channels) < 2 or not len(self._region.branches):
            return [], []
        passing = self._passing()
        self._sure &= not passing
        return passing, self._lasting()

    def _largest_jump(self, first: int, last: int) -> int:
        return first + int(self._belief.history.sizes(first, last + 1).argmax())

    def _frame(self, index: int) -> Floats:
        return self._excerpt.mean(index, index + 1)

    def _excursion(self) -> int | None:
        """An early frame that is far from both sides. Those of a step that a PMU has filtered lie between."""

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

    def _passing(self) -> list[Disturbance]:
        """What came and went between the first jump and the last: a fault, or bad readings."""
        if (index := self._excursion()) is None:
            return []
        start, self._onset = self._largest_jump(self._first, index), self._largest_jump(index + 1, self._last)
        during = self._frame(index)
        change = difference(during, self._before)

        def compare(removed: Floats | float) -> list[Comparison]:
            return [Comparison(self.prelude, self._jump, during - removed, JUMP_WIDTHS)]

        evidence = Evidence(compare(0.0), self.prelude.closed)
        best = explanations(evidence, Cause.FAULT, -_EXPECTED)[:1]
        # A machine's own reaction can mimic a fault at its bus, but nothing else makes a passing sag.
        if not best or np.count_nonzero(change[:, MAGNITUDE] < _SLIGHT_SAG) < 2:
            best = ranked([*best, *self._bad_readings(evidence, compare, change, -_EXPECTED)])[:1]
            if not best or best[0].odds < 0 or best[0].excess > max(best[0].score, self._threshold):
                return [self._unknown(start)] if self._sure else []
        if best[0].cause is Cause.FAULT:
            # The machines' reactances are guesses, so a bus that explains nearly as much is nearly as likely.
            scores = evidence.scores(Cause.FAULT)
            self._near_fault = (scores - scores.max()) / max(1, scores.max() / 30)
        return [self._disturbance(best[0].cause, best[0].elements[0], start)]

    def _lasting(self) -> list[OutageEvent | Disturbance]:
        step = difference(self._after, self._before)
        comparisons = self._comparisons(0.0)
        evidence = Evidence(comparisons, self.prelude.closed)
        found = self._explanations(evidence)
        if self._near_fault is None:
            found += self._bad_readings(evidence, self._comparisons, step, self._bar() + _BAD_READING)
            if (step[:, MAGNITUDE] < _DEEP_SAG).any():  # a fault that has not been cleared
                found += explanations(evidence, Cause.FAULT, self._bar() - _EXPECTED)
        return self._verdict(*self._with_second_cause(comparisons, evidence, ranked(found)))

    def _verdict(
        self, found: list[Explanation], companion: Explanation | None
    ) -> list[OutageEvent | Disturbance]:
        onset = self._onset
        if not found or found[0].odds < 0:
            return [self._unknown(onset)] if self._sure else []
        best = found[0]
        # What the best cause leaves unexplained is an error of the model, which blurs all differences.
        plausible = [each for each in found if best.odds - each.odds < NO_LEAD + max(0, best.excess)]
        lines = _of(Cause.SWITCHING, plausible)
        if best.excess > max(best.score / 3, self._threshold):
            return [self._unknown(onset, lines)]
        others = np.logaddexp.reduce(
            [0.0, *(each.odds for each in found if each.cause is not Cause.SWITCHING)]
        )
        if lines and np.logaddexp.reduce([each.odds for each in lines]) > others + _LINE_LEAD:
            beside = [self._disturbance(companion.cause, companion.elements[0], onset)] if companion else []
            return [self._event(lines, _of(Cause.SWITCHING, found)), *beside]
        if (other := next((each for each in plausible if each.cause in _KINDS), None)) is None:
            return [self._unknown(onset, lines or _of(Cause.TRANSFER, plausible))]
        return [self._disturbance(other.cause, other.elements[0], onset, lines)]

    def _comparisons(self, removed: Floats | float) -> list[Comparison]:
        mean = Span(self.prelude.frames, range(min(SETTLING, self._frames_after - 1), self._frames_after))
        if self._dropped > _LONGEST_DROPOUT:
            plans = [(mean, DRIFT_WIDTHS)]
        else:
            plans = [(self._jump, JUMP_WIDTHS), (mean, MEAN_WIDTHS)][: 1 + (self._frames_after > 1)]
        between = self._last - self._first + min(self._dropped, FRAMES_AFTER)
        return [
            Comparison(
                self.prelude,
                span,
                self._excerpt.mean(self._last + span.after.start, self._last + span.after.stop) - removed,
                widths,
                stretch=1 + between / span.after.stop,
            )
            for span, widths in plans
        ]

    def _bad_readings(
        self, evidence: Evidence, compare: Callable[[Floats], list[Comparison]], change: Floats, prior: float
    ) -> list[Explanation]:
        """A large step of one channel would spoil the trial voltage, so it gets a fit without it."""
        found = explanations(evidence, Cause.CHANNEL, prior)
        sizes = np.hypot(*np.nan_to_num(change).T)
        second, largest = np.sort(sizes)[-2:]
        if largest < max(_LARGE_STEP, 2 * second):
            return found
        lone = sizes == largest
        removed = np.nan_to_num(change) * lone[:, None]
        cleared = Evidence(compare(removed), self.prelude.closed, removed=removed)
        gained = cleared.log_likelihood - evidence.log_likelihood
        exact = explanations(cleared, Cause.CHANNEL, np.where(lone, prior, -np.inf))
        return [
            *(replace(each, score=each.score + gained, odds=each.odds + gained) for each in exact),
            *(each for each in found if not lone[each.elements[0]]),
        ]

    def _bar(self) -> float:
        """The logarithm of the prior of a cause, against that of none."""
        return -min(_EXPECTED, self._threshold) if self._sure else -self._threshold

    def _explanations(self, evidence: Evidence) -> list[Explanation]:
        region, closed, model = self._region, self.prelude.closed, self._belief.model
        lines = np.full(len(closed), self._bar())
        if self._near_fault is not None:  # protection opens what is next to a fault
            lines = np.maximum(lines, self._near_fault[region.ends].max(1) - _AFTER_FAULT)
        bridges = np.isin(region.branches, model.branches[model.grid.bridges()])
        was_closed = region.case.net.branch_in_service[region.branches]
        lines += np.select([bridges, closed, was_closed], [_ISLANDING, 0, _RECLOSING], _FIRST_CLOSING)
        found = [
            self._islanding(each) if bridges[each.elements[0]] else each
            for each in explanations(evidence, Cause.SWITCHING, lines)
        ]
        for cause in (Cause.LOAD, Cause.MACHINE, Cause.TRANSFER):
            found += explanations(evidence, cause, self._bar())
        return ranked(found)

    def _islanding(self, bridge: Explanation) -> Explanation:
        """Unless a PMU lies beyond it, nothing tells a machine's only line from the machine."""
        region, (line,) = self._region, bridge.elements
        rest = region.ends[self.prelude.closed & (np.arange(len(region.ends)) != line)]
        sides = (reach(rest, region.ends[line, [end]], region.size) for end in range(2))
        beyond = min(sides, key=lambda side: (region.on_border[side].any(), side.sum()))
        watching = beyond[region.pmu_buses] & np.isfinite(self.prelude.readings(1)[:, ANGLE])
        if watching.any():
            silenced = np.isnan(self._after[watching, ANGLE]).all()
            return replace(bridge, odds=bridge.odds + _SILENCED * silenced)
        if (machines := beyond & region.has_machine).any():
            largest = int(np.argmax(np.where(machines, region.generation.real, -np.inf)))
            return replace(bridge, cause=Cause.MACHINE, elements=(largest,), odds=bridge.odds - _ISLANDING)
        return bridge

    def _with_second_cause(
        self, comparisons: Sequence[Comparison], evidence: Evidence, found: list[Explanation]
    ) -> tuple[list[Explanation], Explanation | None]:
        """Adds pairs of lines. If what the best line leaves is at a bus, that is returned as well."""
        closed = self.prelude.closed

        def after(line: Explanation) -> tuple[list[Explanation], list[Explanation]]:
            """The second causes, and the pairs among them."""
            rest = Evidence(comparisons, closed, line.elements[-1:])
            gained = rest.log_likelihood - evidence.log_likelihood
            seconds = [
                each for each in self._explanations(rest) if each.score > max(self._threshold, each.excess)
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

    def _branches(self, explanation: Explanation) -> tuple[int, ...]:
        return tuple(sorted(self._region.branches[list(explanation.elements)].tolist()))

    def _event(self, plausible: Sequence[Explanation], lines: Sequence[Explanation]) -> OutageEvent:
        history = self._belief.history
        return self._belief.rules.event(
            self._belief.model,
            [(self._branches(each), each.score) for each in lines],
            [self._branches(each) for each in plausible[1:]],
            onset_frame=history.frame(self._onset),
            frame=history.frame(self._now),
        )

    def _disturbance(
        self, cause: Cause, element: int, index: int, lines: Sequence[Explanation] = ()
    ) -> Disturbance:
        region = self._region
        row = region.buses[region.pmu_buses[element] if cause is Cause.CHANNEL else element]
        return self._report(_KINDS[cause], int(region.case.net.bus_ids[row]), index, lines)

    def _unknown(self, index: int, lines: Sequence[Explanation] = ()) -> Disturbance:
        return self._report("unknown", None, index, lines)

    def _report(self, kind: str, bus: int | None, index: int, lines: Sequence[Explanation]) -> Disturbance:
        branches = tuple(dict.fromkeys(branch for each in lines for branch in self._branches(each)))
        return self._belief.rules.disturbance(kind, self._belief.history.frame(index), bus, branches)


def _of(cause: Cause, found: Sequence[Explanation]) -> list[Explanation]:
    return [each for each in found if each.cause is cause]
