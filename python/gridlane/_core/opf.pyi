from collections.abc import Callable
from typing import Any, TypeAlias, type_check_only

import numpy as np
from numpy.typing import NDArray

from gridlane._core import Engine
from gridlane._types import Bools, Complexes, Floats, Ints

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

@type_check_only
class Dispatches:
    """The same with a row per scenario, which is NaN unless it was solved."""

    outcome: NDArray[np.int8]
    iterations: NDArray[np.int32]
    x: Floats
    into_from: Complexes
    into_to: Complexes
    mismatch: Floats
    prices: Complexes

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
        damping: Floats,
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
    def solve(self, max_iterations: int, start: Floats | None, progress: _Progress, /) -> Dispatch: ...
    def solve_scenarios(
        self, loads: Complexes, max_iterations: int, threads: int, progress: _Progress, /
    ) -> Dispatches: ...
    def first_point(self) -> FirstPoint: ...
    def linearise(
        self, x: Floats, y: Floats, z: Floats, stiffness: Floats, a: Floats, b: Floats, /
    ) -> Linearisation: ...

@type_check_only
class OutageGradients:
    values: Complexes
    gradients: Floats

def outage_gradients(
    engine: Engine,
    outages: object,
    voltages: Complexes,
    settings: Floats | None,
    outage: Ints,
    branch: Ints,
    bus: Ints,
    direction: Complexes,
    buses: Ints,
    dc: bool,
    threads: int,
) -> OutageGradients: ...
