"""Cone programs, written as vector expressions and handed to Clarabel as sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, NamedTuple, TypeAlias

import clarabel
import numpy as np
from scipy import sparse

from gridlane._base.interrupts import interruptibly
from gridlane._base.types import Bools, Floats, Ints

Numbers: TypeAlias = float | Floats


class _Attempt(NamedTuple):
    tolerance: float
    accepted_tolerance: float
    """Good enough where rounding stops the solver short."""
    regularisation: float
    refine: bool = True
    equilibrate: bool = False


# The first attempt solves most programs, in little over half the time. Programs arrive scaled, and Clarabel's
# own rescaling costs them digits, so its defaults come last.
_ATTEMPTS = (
    _Attempt(1e-10, 2e-9, 1e-10, refine=False),
    _Attempt(1e-10, 1e-7, 1e-10),
    _Attempt(1e-9, 1e-7, 1e-8),
    _Attempt(1e-8, 1e-7, 1e-8, equilibrate=True),
)
_VERDICTS = "Solved", "AlmostSolved", "PrimalInfeasible", "CallbackTerminated"
_RAY_TOLERANCE = 1e-12
_LONG_SOLVE_ROWS = 10_000  # from which a solve is worth a thread of its own, so that Ctrl-C can stop it


class _Term(NamedTuple):
    """Adds `factors * x[columns]` to `rows` of a vector, or to each of its rows in turn."""

    columns: Ints
    factors: Floats
    rows: Ints | None = None


@dataclass(frozen=True, slots=True)
class Affine:
    """A vector of affine functions of the unknowns, with NumPy's elementwise arithmetic."""

    constant: Floats
    terms: tuple[_Term, ...] = ()

    __array_ufunc__ = None  # so that `array * affine` comes here

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: Affine | Numbers) -> Affine:
        if isinstance(other, Affine):
            return Affine(self.constant + other.constant, self.terms + other.terms)
        return Affine(self.constant + other, self.terms)

    def __mul__(self, factor: Numbers) -> Affine:
        terms = tuple(
            _Term(columns, factors * (factor if rows is None or np.isscalar(factor) else factor[rows]), rows)  # type: ignore[index]
            for columns, factors, rows in self.terms
        )
        return Affine(self.constant * factor, terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Affine | Numbers) -> Affine:
        return self + -1.0 * other

    def __rsub__(self, other: Numbers) -> Affine:
        return -1.0 * self + other

    def __truediv__(self, divisor: Numbers) -> Affine:
        return self * (1 / divisor)

    def __getitem__(self, index: Ints | Bools) -> Affine:
        if any(term.rows is not None for term in self.terms):
            raise TypeError("select rows before summing them")
        return Affine(
            self.constant[index], tuple(_Term(t.columns[index], t.factors[index]) for t in self.terms)
        )

    def summed_at(self, rows: Ints, size: int) -> Affine:
        """A vector of `size` sums, in which entry k of this one counts towards `rows[k]`."""
        terms = (_Term(t.columns, t.factors, rows if t.rows is None else rows[t.rows]) for t in self.terms)
        return Affine(np.bincount(rows, self.constant, size).astype(float), tuple(terms))

    def mapped(self, matrix: Any) -> Affine:
        """A SciPy sparse matrix times this vector."""
        entries = matrix.tocoo()
        return (self[entries.col] * entries.data).summed_at(entries.row, matrix.shape[0])

    def at(self, x: Floats) -> Floats:
        value = self.constant.copy()
        for columns, factors, rows in self.terms:
            part = factors * x[columns]
            value += part if rows is None else np.bincount(rows, part, len(value))
        return value


@dataclass(frozen=True)
class Solution:
    x: Floats
    duals: Floats
    bound: float
    """The dual objective, which no feasible point can beat."""
    solved: bool
    infeasible: bool
    unbounded: bool


class Program:
    """Minimise linear terms and weighted squares over zero, non-negative and second-order cones.

    Each constraint returns its rows, at which `Solution.duals` holds the multipliers z of the
    Lagrangian, objective - z . expression.
    """

    def __init__(self, *, bounded: bool) -> None:
        """If the objective is known to be `bounded`, a solver that says otherwise has failed."""
        self._verdicts = _VERDICTS if bounded else (*_VERDICTS, "DualInfeasible")
        self._columns = self._rows = 0
        self._constraints: list[tuple[Ints, Affine]] = []
        self._cones: list[Any] = []
        self._linear: list[Affine] = []
        self._squared: list[Affine] = []

    def variables(self, size: Floats) -> Affine:
        """New unknowns of about this size. The solver sees them divided by it."""
        columns = np.arange(self._columns, self._columns + len(size))
        self._columns += len(size)
        return Affine(np.zeros(len(size)), (_Term(columns, size),))

    def zero(self, expression: Affine) -> Ints:
        return self._constrain([expression], [clarabel.ZeroConeT(len(expression))])[0]

    def nonnegative(self, expression: Affine) -> Ints:
        return self._constrain([expression], [clarabel.NonnegativeConeT(len(expression))])[0]

    def norm_at_most(self, bound: Affine, *parts: Affine) -> Ints:
        """||(parts[0][k], parts[1][k], ...)|| <= bound[k] for every k. The rows are (1 + parts, k)."""
        return self._constrain([bound, *parts], [clarabel.SecondOrderConeT(1 + len(parts))] * len(bound))

    def minimise(self, expression: Affine) -> None:
        """Add the sum of the entries to the objective."""
        self._linear.append(expression)

    def minimise_squares(self, weight: Numbers, expression: Affine) -> None:
        self._squared.append(expression * np.sqrt(weight))

    def _constrain(self, parts: Sequence[Affine], cones: list[Any]) -> Ints:
        count = len(parts) * len(parts[0])
        rows = np.arange(self._rows, self._rows + count).reshape(-1, len(parts)).T
        if count:
            self._rows += count
            self._constraints += zip(rows, parts, strict=True)
            self._cones += cones
        return rows

    def _stack(self, placed: Sequence[tuple[Ints, Affine]], height: int) -> tuple[Any, Floats]:
        """The matrix A and the vector b of these expressions, as A x + b."""
        constant = np.zeros(height)
        entries = []
        for rows, expression in placed:
            constant[rows] = expression.constant
            entries += [
                (t.factors, rows if t.rows is None else rows[t.rows], t.columns) for t in expression.terms
            ]
        values, at_rows, at_columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_matrix((values, (at_rows, at_columns)), shape=(height, self._columns))
        matrix.eliminate_zeros()
        return matrix, constant

    def _objective(self) -> tuple[Any, Floats, float]:
        """The upper triangle of H, and c and d, in x'Hx / 2 + c'x + d."""
        slope, offset = np.zeros(self._columns), 0.0
        for expression in self._linear:
            offset += expression.constant.sum()
            for term in expression.terms:
                slope += np.bincount(term.columns, term.factors, self._columns)
        if not self._squared:
            return sparse.csc_matrix((self._columns, self._columns)), slope, offset
        ends = np.cumsum([len(expression) for expression in self._squared])
        placed = [
            (np.arange(end - len(part), end), part) for end, part in zip(ends, self._squared, strict=True)
        ]
        a, b = self._stack(placed, ends[-1])
        return sparse.triu(2 * (a.T @ a), format="csc"), slope + 2 * (a.T @ b), offset + float(b @ b)

    def assemble(self) -> tuple[tuple[Any, ...], float]:
        """Clarabel's arguments, and the constant of the objective."""
        hessian, slope, offset = self._objective()
        matrix, constant = self._stack(self._constraints, self._rows)
        matrix.data *= -1  # Clarabel asks that b - A x lie in the cones
        return (hessian, slope, matrix, constant, self._cones), offset

    def solve(self) -> Solution:
        data, offset = self.assemble()
        stop = Event() if self._rows >= _LONG_SOLVE_ROWS else None
        solve = partial(_clarabel, data, self._verdicts, stop)
        found = solve() if stop is None else interruptibly(solve, stop)
        status = str(found.status)
        return Solution(
            x=np.array(found.x),
            duals=np.array(found.z),
            bound=min(found.obj_val, found.obj_val_dual) + offset,
            solved=status in ("Solved", "AlmostSolved"),
            infeasible=status == "PrimalInfeasible",
            unbounded=status == "DualInfeasible" and status in self._verdicts,
        )


def _clarabel(data: tuple[Any, ...], verdicts: tuple[str, ...], stop: Event | None = None) -> Any:
    for attempt in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"
        settings.equilibrate_enable = attempt.equilibrate
        settings.iterative_refinement_enable = attempt.refine
        settings.static_regularization_constant = attempt.regularisation
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = attempt.tolerance
        settings.reduced_tol_feas = attempt.accepted_tolerance
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = attempt.accepted_tolerance
        if "DualInfeasible" not in verdicts:  # prices of very different sizes look like a ray to Clarabel
            settings.tol_infeas_abs = settings.tol_infeas_rel = _RAY_TOLERANCE
        solver = clarabel.DefaultSolver(*data, settings)
        if stop is not None:
            solver.set_termination_callback(lambda _: stop.is_set())
        found = solver.solve()
        if str(found.status) in verdicts:
            break
    return found
