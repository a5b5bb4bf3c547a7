"""The set of forecast errors: a box or an ellipsoid, each a linear image of a unit set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import InputError
from gridlane._base.labels import aligned, has_default_labels, is_pandas
from gridlane._base.types import Floats, Ints
from gridlane._study.access import labels_of
from gridlane.flow.injection import bus_rows
from gridlane.network import Network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

ACTIVE, REACTIVE = 0, 1
_ROUNDING = 1e-10  # of a correlation


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The errors w with w' inv(shape) w <= 1. A singular shape ties some errors to others.

    The rows of `shape` are the MW at `p_buses`, then the MVAr at `q_buses`. The square root of a diagonal
    entry is the largest error of that injection. A DataFrame goes by the bus numbers on its two axes.
    """

    shape: ArrayLike
    _: KW_ONLY
    p_buses: ArrayLike = ()
    q_buses: ArrayLike = ()


@dataclass(frozen=True, eq=False)
class Uncertainty(ABC):
    """Errors B u in MW and MVAr. Methods take and give one point u of the unit set per row."""

    injections: Ints
    """Twice the bus's row, plus ACTIVE or REACTIVE."""

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def largest_errors(self) -> Floats:
        """Of each injection."""

    @abstractmethod
    def entries(self) -> tuple[Ints, Ints, Floats]:
        """B as injections, columns and values."""

    @abstractmethod
    def errors(self, points: Floats) -> Floats:
        """B u."""

    @abstractmethod
    def pull_back(self, gradients: Floats) -> Floats:
        """Derivatives by u, from those by the injections."""

    @abstractmethod
    def farthest(self, directions: Floats) -> Floats:
        """The point of the unit set that lies farthest along each direction."""

    @abstractmethod
    def nearest(self, points: Floats) -> Floats:
        """The point of the unit set that is nearest to each."""

    @abstractmethod
    def uniform(self, random: np.random.Generator, count: int) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Box(Uncertainty):
    half_widths: Floats

    @property
    def dimension(self) -> int:
        return len(self.half_widths)

    @property
    def largest_errors(self) -> Floats:
        return self.half_widths

    def entries(self) -> tuple[Ints, Ints, Floats]:
        return self.injections, np.arange(self.dimension), self.half_widths

    def errors(self, points: Floats) -> Floats:
        return points * self.half_widths

    def pull_back(self, gradients: Floats) -> Floats:
        return gradients * self.half_widths

    def farthest(self, directions: Floats) -> Floats:
        return np.where(directions < 0, -1.0, 1.0)

    def nearest(self, points: Floats) -> Floats:
        return points.clip(-1, 1)

    def uniform(self, random: np.random.Generator, count: int) -> Floats:
        return random.uniform(-1, 1, (count, self.dimension))


@dataclass(frozen=True, eq=False)
class Ball(Uncertainty):
    factor: Floats
    """(injections, rank): the shape is this times its transpose."""

    @property
    def dimension(self) -> int:
        return self.factor.shape[1]

    @property
    def largest_errors(self) -> Floats:
        return np.linalg.norm(self.factor, axis=1)

    def entries(self) -> tuple[Ints, Ints, Floats]:
        rows, columns = np.nonzero(self.factor)
        return self.injections[rows], columns, self.factor[rows, columns]

    def errors(self, points: Floats) -> Floats:
        return points @ self.factor.T

    def pull_back(self, gradients: Floats) -> Floats:
        return gradients @ self.factor

    def farthest(self, directions: Floats) -> Floats:
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return directions / np.where(lengths > 0, lengths, 1)

    def nearest(self, points: Floats) -> Floats:
        return points / np.linalg.norm(points, axis=1, keepdims=True).clip(min=1)

    def uniform(self, random: np.random.Generator, count: int) -> Floats:
        # Leaving out two coordinates of a uniform point on a sphere gives a uniform point in a ball.
        return self.farthest(random.standard_normal((count, self.dimension + 2)))[:, 2:]


def uncertainty_from(net: Network, p_mw: Any, q_mvar: Any, ellipsoid: Ellipsoid | None) -> Uncertainty:
    """Injections whose error is zero are left out."""
    if (p_mw is None and q_mvar is None) == (ellipsoid is None):
        raise InputError("give the uncertainty either as a box (p_mw, q_mvar) or as an ellipsoid")
    if ellipsoid is not None:
        return _ball(net, ellipsoid)
    (p_at, p), (q_at, q) = _sides(net, "p_mw", p_mw, ACTIVE), _sides(net, "q_mvar", q_mvar, REACTIVE)
    injections, widths = np.concatenate([p_at, q_at]), np.concatenate([p, q])
    return Box(injections[widths > 0], widths[widths > 0])


def _sides(net: Network, name: str, given: Any, half: int) -> tuple[Ints, Floats]:
    given = {} if given is None else given
    pairs = list(given.items()) if hasattr(given, "items") else []
    positional = is_pandas(given, "Series") and has_default_labels(given.index) and len(given) == len(net.bus)
    if hasattr(given, "items") and not positional and not any(isinstance(bus, str) for bus, _ in pairs):
        # A bus may come twice here, and the order decides which random draw each error gets.
        rows = bus_rows(net, name, [bus for bus, _ in pairs])
        widths = floats(name, [width for _, width in pairs])
    else:
        rows, widths = (
            np.arange(len(net.bus)),
            floats(name, aligned(name, given, labels_of(net, "bus"), fill=0.0)),
        )
        if widths.shape != rows.shape:
            raise InputError(
                f"{name} must map bus numbers to half-widths, as in {{2: 0.5}}, "
                f"or have one for each of the {len(rows)} buses"
            )
    if widths.ndim != 1:
        raise InputError(f"{name} must hold one number per bus: the half-width about the forecast")
    unusable = ~(np.isfinite(widths) & (widths >= 0))
    if unusable.any():
        at = unusable.argmax()
        raise InputError(
            f"{name}: the half-width at bus {net.bus_ids[rows[at]]} is {widths[at]:g}; "
            f"it must {'not be negative' if widths[at] < 0 else 'be finite'}"
        )
    return 2 * rows + half, widths


def _ball(net: Network, ellipsoid: Ellipsoid) -> Ball:
    if not isinstance(ellipsoid, Ellipsoid):
        raise InputError(
            f"ellipsoid must be a gridlane.bounds.Ellipsoid(shape, p_buses=...), "
            f"not a {type(ellipsoid).__name__}"
        )
    active, reactive = (
        bus_rows(net, "p_buses", ellipsoid.p_buses),
        bus_rows(net, "q_buses", ellipsoid.q_buses),
    )
    injections = np.concatenate([2 * active + ACTIVE, 2 * reactive + REACTIVE])
    shape, size = floats("the shape matrix", ellipsoid.shape), len(injections)
    if shape.shape != (size, size):
        raise InputError(
            f"the shape matrix must be {size} by {size}, a row for each of p_buses and q_buses, "
            f"not of shape {shape.shape}"
        )
    if is_pandas(ellipsoid.shape, "DataFrame"):
        frame: Any = ellipsoid.shape
        shape = shape[np.ix_(*(_order(net, axis, active, reactive) for axis in frame.axes))]
    factor = _square_root(shape)
    uncertain = factor.any(axis=1)
    return Ball(injections[uncertain], factor[uncertain])


def _order(net: Network, labels: Any, active: Ints, reactive: Ints) -> Ints:
    """The place of each injection along an axis of a labelled shape matrix."""
    import pandas as pd

    places, rows = pd.Series(np.arange(len(labels)), labels), np.concatenate([active, reactive])
    if has_default_labels(labels) or labels.tolist() == net.bus_ids[rows].tolist():
        return places.to_numpy()
    parts = [(places, rows)]
    if len(np.unique(rows)) < len(rows):  # the MW come first, unless labels such as q_7 say otherwise
        places = places.iloc[np.argsort([str(label)[:1] in "qQ" for label in labels], kind="stable")]
        parts = [(places.iloc[: len(active)], active), (places.iloc[len(active) :], reactive)]
    return np.concatenate(
        [aligned("the shape matrix", part, labels_of(net, "bus").at(at)) for part, at in parts]
    )


def _square_root(shape: Floats) -> Floats:
    """F with F F' = shape. It is judged as a correlation matrix, so that large sources cannot hide small."""
    if not np.isfinite(shape).all():
        row, column = np.argwhere(~np.isfinite(shape))[0]
        raise InputError(f"the shape matrix is not finite in row {row}, column {column}")
    refusal = "the shape matrix is not positive semidefinite"
    diagonal = shape.diagonal()
    if (diagonal < 0).any():
        raise InputError(f"{refusal}: its diagonal is {diagonal.min():g} in row {diagonal.argmin()}")
    sizes = np.sqrt(diagonal)
    largest = np.outer(sizes, sizes)
    if (lopsided := np.abs(shape - shape.T) > _ROUNDING * largest).any():
        row, column = np.argwhere(lopsided)[0]
        raise InputError(f"the shape matrix is not symmetric: see row {row}, column {column}")
    if (excessive := np.abs(shape) > (1 + _ROUNDING) * largest).any():
        row, column = np.argwhere(excessive)[0]
        raise InputError(f"{refusal}: rows {row} and {column} have a correlation beyond 1")
    values, vectors = np.linalg.eigh(shape / np.where(largest > 0, largest, 1))
    noise = _ROUNDING * values.max(initial=0)
    if (values < -noise).any():
        raise InputError(f"{refusal}: scaled to a unit diagonal, it has the eigenvalue {values[0]:.3g}")
    kept = values > noise
    return sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
