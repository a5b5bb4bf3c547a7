"""Follow a simulated recording of a swinging grid second by second; then place PMUs and try them."""

from pathlib import Path

import numpy as np

import gridlane as gl
from gridlane.detection import read_recording, simulate_pmus

net = gl.load("case14")
recording = read_recording(Path(__file__).parent / "data" / "case14_simulated_pmus.csv", network=net)
detector = gl.OutageDetector(net, recording.pmu_buses, rate_hz=recording.rate_hz)
for angles, magnitudes in zip(np.split(recording.angles_deg, 8), np.split(recording.vm_pu, 8), strict=True):
    for event in detector.process(angles, magnitudes):
        print(event)
print(*detector.disturbances, sep="\n")

net = gl.load("case24_ieee_rts")
placed = gl.place_pmus(net, count=12, max_evaluations=1000)
print(placed)
angles = simulate_pmus(net, 900, placed.buses, outages={300: 22, 600: 6}, frequency_offset_hz=0.02)
print(gl.OutageDetector(net, placed.buses).analyze(angles))
