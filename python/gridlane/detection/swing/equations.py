"""The balance of currents in a region, which holds at every instant of a swing.

About a trial voltage U, write V = U (1 + v + j theta). Each bus's current, conjugated and multiplied by U, is

    sum_k U_i conj(Y_ik U_k) (1 + v_k - j theta_k) + what its machine and load draw = 0.

The network's part is linear in x = (theta, v) however far the grid swings, so a line that opens or closes is
an exact change of low rank. What the machines and loads draw is known only roughly: `Response` gives its
mean, and the rest is the noise p in J x = mismatch + p.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlane import _core
from gridlane._base.types import Bools, Complexes, Floats
from gridlane.detection.swing.region import Region, phasors

# Per unit of a machine's output, as for a reactance of 0.25 on a rating of one and a half times that.
MACHINE_ADMITTANCE = 6.0
_SHARE_OF_IMBALANCE, _EXCITER_GAIN = 0.05, 2.0  # in units of that admittance
_RIGID = 1e4
_LOAD_EXPONENTS = 1.2, 2.0
_END_ORDER = np.array([0, 1, 4, 5, 2, 3, 6, 7])


class Response(Enum):
    """How machines and loads answer a change of their voltage."""

    INSTANT = auto()
    """Rotors and fluxes have had no time to move: a machine is a fixed source behind a reactance."""
    MEAN = auto()
    """Over a part of a swing, a machine gives about its scheduled power and roughly holds its voltage."""
    POWER_FLOW = auto()
    """As in the case itself. A simulated stream may be a series of power flows."""


@dataclass(frozen=True, eq=False)
class State:
    voltage: Complexes
    generation: Complexes
    load: Complexes

    def moved(self, shift: Floats) -> Complexes:
        """The voltage after this shift of (angle, ln |V|)."""
        return self.voltage * np.exp(shift @ [1j, 1])


class Equations:
    def __init__(
        self, region: Region, closed: Bools, start: State, shift: Floats, response: Response
    ) -> None:
        """The trial voltage is that of `start`, moved by `shift`."""
        self.region, self.closed, self.shift = region, closed, shift
        self.voltage = start.moved(shift)
        terms = region.flow_terms(self.voltage)
        self.flows: Complexes = terms.sum(2)
        blocks = _by_conjugate(terms)
        self.flow_jacobian: Floats = blocks.transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)

        shunts = region.shunt.conj() * abs(self.voltage) ** 2
        drawn, by_angle, by_magnitude = _drawn(region, start, shift, response)
        self.mismatch = -parts(drawn + shunts + region.at_buses(self.flows * closed[:, None]))
        own = _by_conjugate(shunts + region.at_buses(terms[:, [0, 1], [0, 1]] * closed[:, None]))
        own += np.stack([parts(by_angle), parts(by_magnitude)], -1)
        self.bus_blocks = _symmetric(own, own)
        self.branch_blocks = _symmetric(blocks[:, 0, 1], blocks[:, 1, 0]) * closed[:, None, None]

    @cached_property
    def _system(self) -> _core.detection.BlockSystem:
        return _core.detection.BlockSystem(self.region.graph, self.bus_blocks, self.branch_blocks)

    @property
    def log_jacobian(self) -> float:
        """ln |det J|."""
        return self._system.log_determinant / 2

    @property
    def switching(self) -> Floats:
        """1 for a branch that can open, -1 for one that can close."""
        return np.where(self.closed, 1.0, -1.0)

    @cached_property
    def log_jacobian_changes(self) -> Floats:
        """The change of `log_jacobian` when each branch is switched."""
        impedances = at_ends(self.region, self._system.inverse())[:, :4, 4:]
        return np.linalg.slogdet(np.eye(4) - self.switching[:, None, None] * self.flow_jacobian @ impedances)[
            1
        ]


def parts(power: NDArray[np.inexact[Any]]) -> Floats:
    return np.stack([power.real, power.imag], -1)


def at_ends(region: Region, blocks: _core.detection.GraphBlocks) -> Floats:
    """Each branch's 8x8 block, ordered as the states of both its ends, then their multipliers."""
    start, end = blocks.buses[region.ends.T]
    return np.block([[start, blocks.branches], [blocks.branches.swapaxes(1, 2), end]])[
        :, _END_ORDER[:, None], _END_ORDER
    ]


def vector_at_ends(region: Region, vector: Floats) -> Floats:
    return vector[region.ends].reshape(-1, 8)[:, _END_ORDER]


def _by_conjugate(term: Complexes) -> Floats:
    """The derivatives of the real and imaginary parts of term * (v - j theta) by theta and v."""
    return np.stack([parts(-1j * term), parts(term)], -1)


def _symmetric(forward: Floats, backward: Floats) -> Floats:
    blocks = np.zeros((len(forward), 4, 4))
    blocks[:, 2:, :2], blocks[:, :2, 2:] = forward, backward.swapaxes(1, 2)
    return blocks


def _drawn(
    region: Region, start: State, shift: Floats, response: Response
) -> tuple[Complexes, Complexes, Complexes]:
    """The power S that each bus draws at the trial voltage, and the derivatives of S / (1 + v + j theta)."""
    angle, level = shift.T
    exponents = np.broadcast_to(_LOAD_EXPONENTS, shift.shape)
    if response is Response.POWER_FLOW:
        shares = region.case.net.load_shares
        exponents = 0 * shift if shares is None else shares[region.buses, :2] + 2 * shares[region.buses, 2:]
    load = parts(start.load) * np.exp(exponents * level[:, None])
    drawn, by_level = phasors(load), phasors(exponents * load)
    admittance = MACHINE_ADMITTANCE * region.rating

    if response is Response.INSTANT:
        ratio = np.exp(level + 1j * angle)
        reaction = 1j * admittance * abs(ratio) ** 2
        machine = reaction - (start.generation + 1j * admittance) * ratio
        return drawn + machine, -1j * (drawn + reaction), by_level - drawn + reaction

    drawn = drawn - start.generation
    active, reactive = _SHARE_OF_IMBALANCE * admittance, _EXCITER_GAIN * admittance
    if response is Response.POWER_FLOW:
        active = np.where(region.case.is_reference[region.buses] | region.on_border, _RIGID, 0.0)
        reactive = np.where(region.case.holds_voltage[region.buses], _RIGID, 0.0)
    return (
        drawn + active * angle + 1j * reactive * level,
        active - 1j * drawn,
        by_level - drawn + 1j * reactive,
    )
