"""PMU streams from swinging machines, for the tests and the benchmarks. It shares no code with the detector.

Each machine is a voltage E at angle delta behind a reactance x, with an exciter and a governor:

    delta' = 2 pi 60 w,    2 H w' = Pm - Pe - D w,    Tg Pm' = P0 - Pm - w / R,
    Td E' = Ef - E - (xd - x) Id,    Ta Ef' = Ef0 - Ef + K (V0 - |V|).

Its rating and constants are drawn at random, and the detector is told none of them. A load draws
P0 |V|^a + j Q0 |V|^b, and wanders with a memory of one second.
"""

from typing import NamedTuple

import numpy as np
from pypower.api import makeYbus
from scipy.sparse import diags
from scipy.sparse.linalg import splu

import gridlane as gl

RATE_HZ, STEPS_PER_FRAME = 30, 4
ANGLE_NOISE_DEG, VM_NOISE_PU = 0.01, 0.0005


class Stream(NamedTuple):
    angles_deg: np.ndarray
    vm_pu: np.ndarray

    def measured(self, columns=slice(None), seed=0):
        """With noise, and wrapped."""
        noise = np.random.default_rng(seed).standard_normal((2, *self.vm_pu.shape))
        angles = (self.angles_deg + ANGLE_NOISE_DEG * noise[0] + 180) % 360 - 180
        return Stream(angles[:, columns], (self.vm_pu + VM_NOISE_PU * noise[1])[:, columns])


class Grid:
    """`run` takes {frame: [action, ...]}, and acts a little before that frame. An action is one of

    ("open", branch row), ("close", branch row), ("fault", bus, depth of the sag), ("clear",),
    ("lose", generator row) and ("load", bus, factor).
    """

    def __init__(self, net, *, seed=0, exponents=(1.0, 2.0), wander=0.005):
        self.net, self.exponents, self.wander = net, exponents, wander
        flow, random = gl.power_flow(net), np.random.default_rng(seed)
        self.start, self.at = flow.voltage, net.gen_bus_rows
        power = np.nan_to_num(flow.gen_p_mw + 1j * flow.gen_q_mvar) / net.base_mva

        def drawn(low, high):
            return np.exp(random.uniform(np.log(low), np.log(high), len(power)))

        self.rating = np.maximum(abs(power), 0.3 * abs(power).mean()) * drawn(1.15, 3)
        self.x, self.xd = drawn(0.18, 0.35) / self.rating, drawn(1.2, 1.9) / self.rating
        self.inertia, self.damping = 2 * drawn(3, 7) * self.rating, drawn(4, 15) * self.rating
        self.field_s, self.gain, self.governor_s = drawn(5, 8), drawn(10, 40), drawn(2, 8)
        self.emf = self.start[self.at] + 1j * self.x * (power / self.start[self.at]).conj()
        self.scheduled = power.real

    def run(self, frames, actions=None, seed=0):
        net, random, step_s = self.net, np.random.default_rng(seed), 1 / RATE_HZ / STEPS_PER_FRAME
        self.closed, self.running = net.branch_in_service.copy(), net.gen_in_service.copy()
        self.load = (net.load_p_mw + 1j * net.load_q_mvar) / net.base_mva
        self.fault = np.zeros(len(net.bus), complex)
        self._factorize()
        due = {STEPS_PER_FRAME * frame - random.integers(3): acts for frame, acts in (actions or {}).items()}

        voltage, angle, emf = self.start, np.angle(self.emf), abs(self.emf)
        speed, mechanical = np.zeros(len(emf)), self.scheduled.copy()
        field = rest_field = emf + (self.xd - self.x) * self._direct_current(self.emf, voltage)
        wander, voltages = np.zeros(len(voltage)), []
        for step in range(frames * STEPS_PER_FRAME):
            for action in due.get(step, ()):
                self._act(*action)
            wander += -step_s * wander + self.wander * np.sqrt(2 * step_s) * random.normal(size=len(wander))
            source = emf * np.exp(1j * angle)
            for _ in range(12 if step in due else 2):
                voltage = self._solve(source, voltage, 1 + wander)
            if step % STEPS_PER_FRAME == 0:
                voltages.append(voltage)
            electrical = (source * voltage[self.at].conj()).imag / self.x
            speed += step_s * self.running * (mechanical - electrical - self.damping * speed) / self.inertia
            angle += step_s * 2 * np.pi * 60 * speed
            mechanical += step_s * (self.scheduled - mechanical - 20 * self.rating * speed) / self.governor_s
            reaction = (self.xd - self.x) * self._direct_current(source, voltage)
            emf += step_s * self.running * (field - emf - reaction) / self.field_s
            wanted = rest_field + self.gain * (abs(self.start) - abs(voltage))[self.at]
            field = field + step_s * (wanted.clip(-4, 7) - field) / 0.1
        turn = random.uniform(-180, 180) + 360 * random.uniform(-0.02, 0.02) * np.arange(frames) / RATE_HZ
        return Stream(np.degrees(np.unwrap(np.angle(voltages), axis=0)) + turn[:, None], np.abs(voltages))

    def _direct_current(self, source, voltage):
        return (abs(source) - (voltage[self.at] * source.conj()).real / abs(source)) / self.x

    def _act(self, what, which=None, size=None):
        if what in ("open", "close"):
            self.closed[which] = what == "close"
        elif what == "lose":
            self.running[which] = False
        elif what == "load":
            self.load[self.net.bus_rows(which)] *= size
        elif what == "fault":
            (row,) = self.net.bus_rows([which])
            thevenin = abs(self.factors.solve(np.eye(1, len(self.fault), row, complex)[0])[row])
            self.fault[row] = size / (1 - size) / thevenin * np.exp(-1.4j)
        else:
            self.fault[:] = 0
        self._factorize()

    def _factorize(self):
        net = self.net
        bus, branch = net.bus.copy(), net.branch.copy()
        bus[:, 0] = np.arange(len(bus))
        branch[:, 0], branch[:, 1], branch[:, 10] = net.from_bus_rows, net.to_bus_rows, self.closed
        self.admittance = self.load.conj() / abs(self.start) ** 2
        shunts = self.admittance + self.fault - 1e-9j
        np.add.at(shunts, self.at, self.running / (1j * self.x))
        self.factors = splu((makeYbus(net.base_mva, bus, branch)[0] + diags(shunts)).tocsc())

    def _solve(self, source, voltage, scale):
        """One pass of a fixed-point iteration. Under 0.7 p.u. a load is an impedance."""
        level = np.maximum(abs(voltage / self.start), 0.7)
        active, reactive = (scale * level ** (exponent - 2) - 1 for exponent in self.exponents)
        current = -(self.admittance.real * active + 1j * self.admittance.imag * reactive) * voltage
        np.add.at(current, self.at, self.running * source / (1j * self.x))
        return self.factors.solve(current)
