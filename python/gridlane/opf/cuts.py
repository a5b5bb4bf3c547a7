"""What the limits of angles and magnitudes together imply for W = V_i V_j*, beyond the cone.

With these "lifted nonlinear cuts" the relaxation is the one whose gaps PGLib-OPF publishes. For an angle
within d of its range's middle m,

    Re(W exp(-jm)) >= |V_i| |V_j| cos d.

The product |V_i| |V_j| lies above each of its two McCormick planes, and |V| above its chord in u = |V|^2.
"""

import numpy as np

from gridlane.opf.conic import Affine, Program
from gridlane.opf.state import State


def add_angle_cuts(program: Program, state: State[Affine]) -> None:
    b, (low, high) = state.grid.branches, state.grid.buses.voltage
    at = np.flatnonzero((b.angle.high - b.angle.low < np.pi) & np.isfinite(high[b.i] + high[b.j]))
    i, j, first, last = b.i[at], b.j[at], b.angle.low[at], b.angle.high[at]
    real, imaginary = (part[at] for part in state.bus_voltage_product)
    along = real * np.cos((first + last) / 2) + imaginary * np.sin((first + last) / 2)
    v_i, v_j = ((state.u[k] + low[k] * high[k]) / (low[k] + high[k]) for k in (i, j))
    for corner in low, high:
        product = v_i * corner[j] + v_j * corner[i] - corner[i] * corner[j]
        program.nonnegative(along - product * np.cos((last - first) / 2))
