"""Losses and voltages of a feeder whose DGs can supply 10, 30 and 50 % of its load.

    python opf_dg_levels.py [CASE]

Chowdhury and Kamalasadan do this on the IEEE 123-node feeder. Here the DGs are ten of equal size, at the
largest loads.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import gridlane as gl
from gridlane.network.columns import BUS_TYPE, REF, VMAX, VMIN

feeder = gl.load(sys.argv[1] if len(sys.argv) > 1 else "case33bw")
bus = feeder.bus.copy()
bus[np.ix_(bus[:, BUS_TYPE] == REF, [VMIN, VMAX])] = 1.0  # hold the substation at 1 p.u.
feeder = feeder.replace(bus=bus)
sites = feeder.bus_ids[np.argsort(-feeder.load_p_mw, kind="stable")[:10]]

figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
print("DG level  Generation (MW)  Loss (%)  Lowest voltage  Status")
for percent in 0, 10, 30, 50:
    size_mw = percent / 100 * feeder.load_p_mw.sum() / len(sites)
    net = feeder.with_generators(sites, p_min_mw=0, p_max_mw=size_mw, q_min_mvar=0, q_max_mvar=size_mw / 2)
    result = gl.optimal_power_flow(net, "loss")
    total_mw = result.gen_p_mw.sum()
    print(
        f"{percent:6} %  {total_mw:15.4f}  {100 * result.loss_mw / total_mw:8.2f}  "
        f"{result.vm_pu.min():14.4f}  {result.status.value}"
    )
    ax.plot(net.bus_ids, result.vm_pu, label=f"{percent} % DG")

ax.set(title=f"{feeder.name} at least loss", xlabel="Bus", ylabel="Voltage (p.u.)")
ax.legend()
figure.savefig("opf_dg_levels.png", dpi=150)
