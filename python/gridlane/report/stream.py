"""What happened in a PMU recording?"""

from __future__ import annotations

from gridlane.detection import OutageDetector, Recording, read_recording
from gridlane.io.tables import TableSource
from gridlane.network import Network
from gridlane.report.section import Section, State


def stream_section(net: Network, recording: Recording | TableSource) -> Section:
    read = recording if isinstance(recording, Recording) else read_recording(recording)
    detector = OutageDetector(net, read.pmu_buses, rate_hz=read.rate_hz)
    found = detector.analyze(read.angles_deg, times_s=read.times_s)
    state: State = "trouble" if found.events else "caution" if found.disturbances else "good"
    return Section(state, str(found).splitlines()[0], found, plot=found.plot)
