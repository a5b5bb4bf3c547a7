"""A feeder's equations, as the core takes them. cpp/gridlane/threephase/circuit.hpp explains each field."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.types import Complexes, Floats, Ints

GROUND = -1


class Terms(NamedTuple):
    """A sparse complex matrix, whose entries may repeat. Those with a weight of -1 are constant."""

    row: Ints
    node: Ints
    value: Complexes
    weight: Ints

    @classmethod
    def joined(cls, parts: Iterable[Terms]) -> Terms:
        empty = cls(*(np.zeros(0, kind) for kind in (int, int, complex, int)))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def take(self, which: Any) -> Terms:
        return Terms(*(column[which] for column in self))


class Curve(NamedTuple):
    """A leg's conductance or susceptance, over its rated one. The default is a constant impedance."""

    below: float = 1
    ramp_z: float = 1
    ramp_i: float = 0
    z: float = 1
    i: float = 0
    p: float = 0
    exponent: float = 0
    above: float = 1


class LoadLaw(NamedTuple):
    low: float = 0
    min: float = 0
    max: float = np.inf
    active: Curve = Curve()
    reactive: Curve = Curve()
    cutoff: float = 0

    @classmethod
    def constant_power(cls, low: float, high: float) -> LoadLaw:
        """A constant impedance outside those voltages."""
        below = low**-2 if low > 0 else 1
        curve = Curve(below, below, z=0, p=1, above=high**-2)
        return cls(low, low, high, curve, curve)


class Legs(NamedTuple):
    from_node: Ints
    to_node: Ints
    unit: Ints
    law: Ints
    share: Floats
    rated_pu: Floats


class Polyline(NamedTuple):
    """Its first and last pieces go on without end."""

    x: tuple[float, ...] = ()
    y: tuple[float, ...] = ()

    def at(self, x: Floats) -> Floats:
        """1 if there are no points."""
        if len(self.x) < 2:
            return np.full_like(x, self.y[0] if self.y else 1)
        piece = np.searchsorted(self.x, x).clip(1, len(self.x) - 1) - 1
        slope = np.diff(self.y) / np.diff(self.x)
        return np.asarray(np.take(self.y, piece) + slope[piece] * (x - np.take(self.x, piece)))


class Inverter(NamedTuple):
    unit: int
    nodes: tuple[int, ...]
    rated_pu: float
    rating_mva: float
    volt_var: Polyline
    volt_watt: Polyline
    most_supplied: float
    most_absorbed: float
    no_vars_below: float
    all_vars_from: float
    watt_base: float
    vars_of_headroom: bool
    watts_first: bool
    holds_power_factor: bool


class Pick(IntEnum):
    MEAN = 0
    LARGEST = 1
    SMALLEST = 2


class Sensing(NamedTuple):
    voltages: tuple[int, ...] = ()
    currents: tuple[int, ...] = ()
    voltage_pick: Pick = Pick.MEAN
    current_pick: Pick = Pick.MEAN
    powers: tuple[tuple[int, int], ...] = ()


class Target(NamedTuple):
    volts: float
    band: float
    compensation: complex
    compensation_z: float


class Reversal(IntEnum):
    NEVER = 0
    TURNS_ROUND = 1
    CHANGES_TARGET = 2


class Regulator(NamedTuple):
    sensing: Sensing
    tap: float
    min_tap: float
    max_tap: float
    tap_step: float
    most_steps: int
    volts_per_tap: float
    forward: Target
    reverse: Target
    limit_volts: float
    limited_sensor: int
    delay: float
    inverse_time: bool
    reversal: Reversal
    reversal_kw: float
    reversal_delay: float
    neutral_delay: float


class Switching(IntEnum):
    """What a capacitor's control goes by."""

    CURRENT = 0
    VOLTAGE = 1
    KVAR = 2
    TIME = 3
    POWER_FACTOR = 4


class CapacitorControl(NamedTuple):
    capacitor: int
    """Its place among all the capacitors."""
    sensing: Sensing
    kind: Switching
    closed_steps: int
    steps: int
    on: float
    off: float
    on_delay: float
    off_delay: float
    dead_time: float
    min_volts: float
    max_volts: float
    first_kvar: float
    next_kvar: float


class Circuit(NamedTuple):
    loads: int
    units: int
    branches: int
    admittance: Terms
    source_current: Complexes
    sources: Terms
    shunts: Terms
    laws: tuple[LoadLaw, ...]
    legs: Legs
    inverters: tuple[Inverter, ...]
    meters: Terms
    meter_branch: Ints
    metered_as: Ints
    """By branch: itself, or the first of several equal ones in parallel, which alone has meters."""
    phase_nodes: Ints
    three_phase_nodes: Ints
    """Phases 1, 2 and 3 of one bus after another."""
    sensors: Terms
    sensor_count: int
    regulators: tuple[Regulator, ...]
    capacitors: tuple[CapacitorControl, ...]
