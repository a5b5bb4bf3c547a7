"""How much solar power can each bus of a feeder take, and how much more if its inverter absorbs MVAr?"""

import numpy as np
import pandas as pd

import gridlane as gl

net = gl.load("case33bw")
scales = np.array([[0.3], [1.0]])  # a summer noon, and the peak
study = {"load_p_mw": scales * net.load_p_mw, "load_q_mvar": scales * net.load_q_mvar, "vm_max_pu": 1.05}
unity, absorbing = (gl.hosting_capacity(net, power_factor=factor, **study) for factor in (1, -0.95))
print(unity)

table = pd.DataFrame({"unity": unity.p_mw, "absorbing": absorbing.p_mw}, index=unity.buses)
print(table.loc[[6, 18, 22, 25, 33]].round(2))
unity.plot().savefig("hosting_capacity.png", dpi=150)
