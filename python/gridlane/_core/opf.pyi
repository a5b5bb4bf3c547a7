from collections.abc import Callable
from typing import Any, TypeAlias, type_check_only

import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._core import Engine

_Progress: TypeAlias = Callable[[int], object] | None

@type_check_only
class Dispatch:
    """In p.u. `x` and `bound_prices` list the angles, the magnitudes and the outputs."""

    outcome: int
    iterations: int
    x: Floats
    served: Floats
    into_from: Complexes
    into_to: Complexes
    mismatch: float
    power_unit: float
    prices: Complexes
    bound_prices: Floats
    angle_prices: Floats
    rating_prices: Floats
    dense_prices: Floats
    y: Floats
    z: Floats

@type_check_only
class FirstPoint:
    x: Floats
    fixed: NDArray[np.int32]
    equations: int
    inequalities: int
    factor_blocks: int

@type_check_only
class Linearisation:
    f: float
    g: Floats
    h: Floats
    gradient: Floats
    convex: bool
    dx: Floats
    dy: Floats
    dh: Floats

class Case:
    def __init__(
        self,
        engine: Engine,
        bus_rows: Ints,
        held_angle: Floats,
        magnitude: Floats,
        level_cost: Floats,
        reactive_gain: Floats,
        branch_rows: Ints,
        rating: Floats,
        angle: Floats,
        rates_current: Bools,
        dc: bool,
        outputs: Any,
        loss_cost: float,
        deviation_cost: float,
        target: float,
    ) -> None: ...
    def solve(
        self,
        max_iterations: int,
        start: Floats | None = None,
        progress: _Progress = None,
        multipliers: tuple[Floats, Floats] | None = None,
        dense_limits: object = None,
        damping: Floats | None = None,
    ) -> Dispatch: ...
    def first_point(self) -> FirstPoint: ...
    def linearise(
        self, x: Floats, y: Floats, z: Floats, stiffness: Floats, a: Floats, b: Floats, /
    ) -> Linearisation: ...

def solve_rows(
    cases: list[Case], loads: list[Complexes], max_iterations: int, threads: int, progress: _Progress, /
) -> list[Dispatch]: ...

@type_check_only
class OutageGradients:
    values: Complexes
    at_to_end: Bools
    by_control: Floats
    by_injection: Complexes

def outage_gradients(
    engine: Engine,
    outages: object,
    voltages: Complexes,
    settings: Floats | None,
    outage: Ints,
    quantity: Ints,
    element: Ints,
    weight: Complexes,
    set_points: Ints,
    active: Ints,
    reactive: Ints,
    dc: bool,
    p_limits: bool,
    by_injection: bool,
    threads: int,
) -> OutageGradients: ...
