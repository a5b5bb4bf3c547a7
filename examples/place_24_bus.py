"""Arief and Nappu's study: place 50 MW units on the stressed IEEE 24-bus system.

The paper does not print its set-up. This one has its total load of 3,105 MW and its four weak buses.
"""

import gridlane as gl
from gridlane.network import columns as col

rts = gl.load("case24_ieee_rts")
bus, gen, branch = rts.bus.copy(), rts.gen.copy(), rts.branch.copy()
bus[:10, [col.PD, col.QD]] *= 1587 / 1332
gen[:, col.VG] = 1.0
branch[branch[:, col.TAP] != 0, col.TAP] = 1.0
stressed = rts.replace(bus=bus, gen=gen, branch=branch, name="stressed RTS 24")

print(gl.continuation(stressed))
for rule in ("tangent", "nose", "trial"):
    print(f"\nRule: {rule}")
    print(gl.place_generation(stressed, unit_mw=50, vm_min_pu=0.95, rule=rule))
