"""Line-commutated converters. Units: kV, kA, ohms and MW.

With N bridges, the valve voltage E = V EBAS TR / TAP and the no-load voltage V0 = N (3 sqrt(2) / pi) E,

    V0 cos(a) = Vdc + N (3 / pi) XC I +- 2 N RC I,      cos(a + u) = cos(a) - sqrt(2) I XC / E,
    Q / P = (2 u + sin(2 a) - sin(2 (a + u))) / (cos(2 a) - cos(2 (a + u))),

where a is the firing angle of a rectifier (+) or the extinction angle of an inverter (-), and u the overlap.

A commutation capacitor, charged to (2 pi / 3) XCAP I, advances the valve voltage's zero crossing, and so
lowers the least angle. It hardly changes Q, since the power factor stays near Vdc / V0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane.io.psse.records import Records

# A tap that misses the range of angles by more than this at 1 p.u. was not left there by a solution.
_MOST_MISSED = 0.15


class Bridges(NamedTuple):
    """Currents are positive at a rectifier and negative at an inverter."""

    unit_tap_kv: Floats
    """V0 at 1 p.u. and a tap of 1."""
    tap: Floats
    least_tap: Floats
    most_tap: Floats
    tap_step: Floats
    commutation_ohms: Floats
    loss_ohms: Floats
    lowest_cosine: Floats
    least_angle: Floats
    """Negative where a capacitor forces the commutation, which the equations above do not cover."""

    @classmethod
    def read(cls, records: Records, dc_kv: Floats, current: Floats) -> tuple[Bridges, Bools]:
        """For this scheduled operating point; and which of them needed another tap for it."""
        count = records.numbers("NB", 1)
        records.refuse(count < 1, "NB", "but a converter needs a bridge")
        angles = np.array([records.numbers(name, 0).clip(0, 80) for name in ("ANMX", "ANMN")])
        lowest, highest = np.sort(np.cos(np.radians(angles)), 0)
        ohms = 3 / np.pi * count * abs(records.numbers("XC", 0)), 2 * count * records.numbers("RC", 0)
        at_unit_tap = 3 * np.sqrt(2) / np.pi * count * records.numbers("EBAS", 0) * records.numbers("TR", 1)
        tap, least, most = (records.numbers(*field) for field in (("TAP", 1), ("TMN", 0.51), ("TMX", 1.5)))
        step = records.numbers("STP" if "STP" in records.layout else "TSTP", 0.00625)
        if "IF" in records.layout:  # the transformer that it names moves instead
            step = np.where(records.numbers("IF", 0) == 0, step, 0)
        stored = cls(at_unit_tap, tap, least, most, step, *ohms, lowest, np.arccos(highest))

        needed = stored.needed_kv(dc_kv, current)
        cosine, ideal_kv = needed / stored.no_load_kv, needed / ((lowest + highest) / 2)
        fits = (cosine > lowest * (1 - _MOST_MISSED)) & (cosine < highest * (1 + _MOST_MISSED))
        moved = (at_unit_tap / ideal_kv).clip(least, most)
        reaches = (at_unit_tap / moved > needed / (1 + _MOST_MISSED)) & (at_unit_tap / moved < 3 * needed)
        found = stored._replace(
            tap=np.select([fits, reaches], [tap, moved], 1),
            unit_tap_kv=np.where(fits | reaches, at_unit_tap, ideal_kv),
            tap_step=np.where(fits | reaches, step, 0),
        )
        advance = 2 * count * records.numbers("XCAP", 0).clip(min=0) * abs(current) / found.no_load_kv
        unfit = (found.no_load_kv != stored.no_load_kv) & (current != 0)
        return found._replace(least_angle=found.least_angle - advance), unfit

    @property
    def no_load_kv(self) -> Floats:
        """V0 at 1 p.u."""
        return self.unit_tap_kv / self.tap

    @property
    def highest_cosine(self) -> Floats:
        return np.cos(self.least_angle.clip(min=0))

    def tapped(self, vm_pu: Floats, dc_kv: Floats, current: Floats) -> Bridges:
        """With each tap moved towards the range of angles, by the whole steps that it is short of it."""
        per_cosine = vm_pu * self.unit_tap_kv / self.needed_kv(dc_kv, current)
        wanted = np.clip(self.tap, per_cosine * self.lowest_cosine, per_cosine * self.highest_cosine)
        wanted = wanted.clip(np.minimum(self.least_tap, self.tap), np.maximum(self.most_tap, self.tap))
        steps = np.where(self.tap_step > 0, (wanted - self.tap) / self.tap_step, 0)
        return self._replace(tap=self.tap + self.tap_step * np.trunc(steps.round(6)))

    def needed_kv(self, dc_kv: Floats, current: Floats) -> Floats:
        """V0 cos(a)."""
        return dc_kv + self.commutation_ohms * abs(current) + self.loss_ohms * current

    def spare_kv(self, vm_pu: Floats, dc_kv: Floats, current: Floats) -> Floats:
        """How much higher the DC voltage could be, at the least angle."""
        return vm_pu * self.no_load_kv * self.highest_cosine - self.needed_kv(dc_kv, current)

    def drawn(self, vm_pu: Floats, dc_kv: Floats, current: Floats) -> tuple[Floats, Floats]:
        """MW and Mvar from the AC bus."""
        no_load_kv = vm_pu * self.no_load_kv
        first = (self.needed_kv(dc_kv, current) / no_load_kv).clip(0.05, self.highest_cosine)
        last = (first - 2 * self.commutation_ohms * abs(current) / no_load_kv).clip(min=-first / 2)
        start, end = np.arccos(first), np.arccos(last)
        ratio = (2 * (end - start) + np.sin(2 * start) - np.sin(2 * end)) / (2 * (first**2 - last**2))
        p_mw = (dc_kv + self.loss_ohms * current) * current
        return p_mw, abs(p_mw) * np.where(first - last > 1e-7, ratio, np.tan(start))
