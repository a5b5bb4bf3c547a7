"""Place 12 PMUs on the IEEE 24-bus system, then watch two lines trip in a simulated stream."""

import numpy as np

import gridlane as gl
from gridlane.detection import simulate_pmus

net = gl.load("case24_ieee_rts")
placed = gl.place_pmus(net, count=12, max_evaluations=1000)
print(placed)

angles = simulate_pmus(net, 900, placed.buses, outages={300: 22, 600: 6}, frequency_offset_hz=0.02)
detector = gl.OutageDetector(net, placed.buses)
for second in np.split(angles, 30):
    for event in detector.process(second):
        print(event)
