"""What happened in a PMU recording?"""

from __future__ import annotations

import numpy as np

from gridlane.detection import (
    DetectionReport,
    Disturbance,
    OutageDetector,
    OutageEvent,
    Recording,
    read_recording,
)
from gridlane.io.tables import TableSource
from gridlane.network import Network
from gridlane.network.equipment import element_label
from gridlane.report.section import Plot, Section, State, Table, counted, series

_MOST_ROWS, _MOST_NAMED = 30, 3
_WORRIES = {
    "trouble": "the network has lost {} in the recording",
    "caution": "the recording shows events or bad data",
    "good": "",
}
_KINDS = {
    "fault": ("fault", "faults"),
    "generator_trip": ("generator trip", "generator trips"),
    "load_step": ("load step", "load steps"),
    "pmu_jump": ("PMU error", "PMU errors"),
    "correction": ("correction", "corrections"),
    "unknown": ("unexplained change", "unexplained changes"),
}


def stream_section(net: Network, recording: Recording | TableSource) -> Section:
    read = recording if isinstance(recording, Recording) else read_recording(recording, network=net)
    detector = OutageDetector(net, read.pmu_buses, rate_hz=read.rate_hz)
    found = detector.analyze(read.angles_deg, read.vm_pu, times_s=read.times_s)
    if not np.isfinite(found.scores).any():
        return Section("unsolved", "The recording has no two frames in which two PMUs report.")

    still_out = np.flatnonzero(net.branch_in_service & ~detector.network.branch_in_service).tolist()
    state: State = (
        "trouble"
        if still_out
        else "caution"
        if found.events or found.disturbances or found.warnings
        else "good"
    )
    findings: list[OutageEvent | Disturbance] = [*found.disturbances, *found.events]
    findings.sort(key=_onset)
    rows = [_row(net, item, read.rate_hz) for item in findings[:_MOST_ROWS]]
    caption = "What happened" + (
        f": the first {len(rows)} of {len(findings):,}" if len(rows) < len(findings) else ""
    )
    return Section(
        state,
        _finding(net, found, still_out),
        found,
        _notes(read, found),
        [Table(caption, rows, words=4)] if rows else [],
        plots=[
            Plot(
                found.plot_angles, "The angles of some of the PMUs, without their common rotation", (11, 4.2)
            )
        ],
        worry=_WORRIES[state].format(counted(len(still_out), "line")),
    )


def _onset(item: OutageEvent | Disturbance) -> int:
    return item.onset_frame if isinstance(item, OutageEvent) else item.frame


def _branches(net: Network, rows: list[int] | tuple[int, ...]) -> str:
    more = [f"{len(rows) - _MOST_NAMED} more"] if len(rows) > _MOST_NAMED else []
    return series([*(element_label(net, "branch", row) for row in rows[:_MOST_NAMED]), *more])


def _finding(net: Network, found: DetectionReport, still_out: list[int]) -> str:
    counts = [
        (sum(len(event.branches) for event in found.events if event.kind == kind), (word, f"{word}s"))
        for kind, word in (("trip", "trip"), ("reclose", "reclosing"))
    ]
    counts += [
        (sum(item.kind == kind for item in found.disturbances), words) for kind, words in _KINDS.items()
    ]
    seen = series([counted(number, *words) for number, words in counts if number])
    text = f"In {found.times_s[-1]:,.1f} s the PMUs show {seen or 'no event'}."
    if still_out:
        return f"{text} At the end, {_branches(net, still_out)} {'is' if len(still_out) == 1 else 'are'} out."
    return text


def _row(net: Network, item: OutageEvent | Disturbance, rate_hz: float) -> dict[str, str]:
    if isinstance(item, OutageEvent):
        what, where = "Trip" if item.kind == "trip" else "Reclosing", _branches(net, item.branches)
        rivals = sorted({row for rows in item.indistinguishable for row in rows} - set(item.branches))
    else:
        what, rivals = _KINDS[item.kind][0], list(item.branches)
        where = series([element_label(net, "bus", row) for row in net.bus_rows(item.buses).tolist()])
        if item.kind == "correction":
            where, rivals = f"{_branches(net, rivals)} is in service", []
    return {
        "Time, s": f"{_onset(item) / rate_hz:.3f}",
        "What": what[0].upper() + what[1:],
        "Where": where,
        "Not ruled out": _branches(net, rivals),
    }


def _notes(read: Recording, found: DetectionReport) -> list[str]:
    quantities = "angles alone" if read.vm_pu is None else "angles and magnitudes"
    notes = [
        f"{counted(len(read.pmu_buses), 'PMU')} gave {quantities} at {read.rate_hz:g} frames a second. The "
        "network is taken to be as in its file at the first frame."
    ]
    if unseen := int(found.coverage["status"].isin(["unseen", "doubtful"]).sum()):
        notes.append(f"With these PMUs, {counted(unseen, 'line')} may open unseen or be taken for another.")
    return notes
