"""The DC optimal power flow as matrices. A branch carries (angle across - shift) / (x tap)."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridlane._types import Floats, Ints
from gridlane.opf.grid import Grid, Range
from gridlane.opf.outputs import Outputs


class DcProgram:
    """With x for the outputs,

        reactance * flows = across @ angles - shift,       across' @ flows = injection @ x - load,

    and `by_angle @ angles + by_flow @ flows + by_output @ x + constant` lies within `limits`. Those rows are
    the `equations` (each reference's balance, then the outputs' own), the flows, and the angle differences.
    """

    def __init__(self, grid: Grid, outputs: Outputs) -> None:
        b, references, load = grid.branches, grid.buses.references, grid.dc_load
        n, m, count = len(load), len(b.rows), len(outputs.bus)
        self.outputs, self.load, self.held_angles = outputs, load, grid.buses.reference_angle
        self.free, self._references = np.setdiff1d(np.arange(n), references), references
        self.across, self.reactance, self.shift = b.across_matrix(n), b.dc_reactance, b.shift
        active = np.flatnonzero(outputs.injection.real)
        self.injection = sparse.csr_array(
            (np.ones(len(active)), (outputs.bus[active], active)), shape=(n, count)
        )

        entries = outputs.entry_value, (outputs.entry_row, outputs.entry_column)
        own = sparse.csr_array(entries, shape=(len(outputs.row_values), 2 * n + count))
        rows = sparse.block_array(
            [
                [None, -self.across.T[references], self.injection[references]],
                [own[:, :n], None, own[:, 2 * n :]],
                [None, sparse.eye_array(m), None],
                [None, sparse.diags_array(self.reactance), None],
            ],
            format="csr",
        )
        self.by_angle, self.by_flow, self.by_output = rows[:, :n], rows[:, n : n + m], rows[:, n + m :]
        self.constant = np.r_[-load[references], -outputs.row_values, np.zeros(m), b.shift]
        self.equations = len(references) + len(outputs.row_values)
        zero = np.zeros(self.equations)
        self.limits = Range(np.r_[zero, -b.rating, b.angle.low], np.r_[zero, b.rating, b.angle.high])

        self.size = float(np.abs(load).mean() or 1)
        """The power of a usual bus."""
        self.row_size = self.size * np.r_[np.ones(self.equations + m), np.abs(b.dc_reactance).clip(min=1e-4)]
        slopes = np.abs(outputs.costs[:, 0]) + outputs.costs[:, 1] * self.size
        self.price = float(np.median(slopes[slopes > 0])) if slopes.any() else 1.0
        """A usual marginal cost."""

        flow = sparse.diags_array(1 / self.reactance) @ self.across
        self._through_angles = sparse.csr_array(self.by_angle + self.by_flow @ flow)
        self._lu = splu(sparse.csc_array(self.across.T @ flow)[self.free][:, self.free], "MMD_AT_PLUS_A")

    def _solve(self, power: Floats) -> Floats:
        """The angles that these injections cause. The matrix is symmetric, so this is its own transpose."""
        angles = np.zeros(power.shape)
        angles[self.free] = self._lu.solve(power[self.free])
        return angles

    def _flows(self, angles: Floats) -> Floats:
        return (self.across @ angles - self.shift) / self.reactance

    def angles(self, x: Floats) -> Floats:
        angles = self.held_angles
        for _ in range(2):  # the second pass mends the rounding in switches
            angles = angles + self._solve(
                self.injection @ x - self.load - self.across.T @ self._flows(angles)
            )
        return angles

    def values(self, x: Floats) -> Floats:
        angles = self.angles(x)
        return (
            self.by_angle @ angles + self.by_flow @ self._flows(angles) + self.by_output @ x + self.constant
        )

    def dense(self, rows: Ints) -> Ints:
        """The places of those that depend on every generator, through the angles."""
        return np.flatnonzero(np.diff(self._through_angles.indptr)[rows])

    def gradients(self, rows: Ints) -> sparse.csr_array:
        """By the outputs."""
        dense = self.dense(rows)
        by_injection = self._solve(self._through_angles[rows[dense]].toarray().T)
        indirect = sparse.csr_array((self.injection.T @ by_injection).T)
        return self.by_output[rows] + sparse.eye_array(len(rows), format="csc")[:, dense] @ indirect

    def load_prices(self, row_savings: Floats) -> Floats:
        """More load at a bus moves each row as less generation there would."""
        prices = -self._solve(self._through_angles.T @ row_savings)
        prices[self._references] = -row_savings[: len(self._references)]
        return prices
