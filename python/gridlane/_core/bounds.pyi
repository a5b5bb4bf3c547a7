from typing import type_check_only

from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._core import Engine
from gridlane._study.access import SolvedPoint

def derivatives(
    point: SolvedPoint, of: int, rows: Ints, to: int, columns: Ints, threads: int, /
) -> Floats: ...
def linear_bound(
    point: SolvedPoint,
    injections: Ints,
    columns: Ints,
    powers: Floats,
    threads: int,
    /,
) -> Floats: ...
def gradients(
    point: SolvedPoint,
    voltages: Complexes,
    points: Ints,
    unknowns: Ints,
    injections: Ints,
    find_limits: bool,
    threads: int,
    /,
) -> Floats: ...
def growth_response(
    point: SolvedPoint, solution: Complexes, direction: object, find_limits: bool, /
) -> Floats: ...
def sum_gradient(
    point: SolvedPoint,
    solution: Complexes,
    weights: Floats,
    find_limits: bool,
    /,
) -> Complexes: ...

@type_check_only
class Quantities:
    bus_row: Ints
    equation: Ints
    lowest: Floats
    highest: Floats
    solve_error: float

class Prover:
    def __init__(
        self,
        point: SolvedPoint,
        injections: Ints,
        columns: Ints,
        powers: Floats,
        sources: Ints,
        largest: Floats,
        ball: bool,
        /,
    ) -> None: ...
    def describe(self) -> Quantities: ...
    def linear(self, threads: int, /) -> Floats: ...
    def remainder(self, radii: Floats, share: float, chosen: Ints, threads: int, /) -> Floats: ...
    def sharpen(self, radii: Floats, chosen: Ints, threads: int, /) -> Floats: ...

@type_check_only
class SearchStates:
    trial: Floats
    safe: Floats
    limit: Ints
    element: Ints

class CapacitySearches:
    def __init__(
        self,
        engine: Engine,
        voltages: Complexes,
        settings: Floats | None,
        vm_min: Floats,
        vm_max: Floats,
        ratings: Floats,
        scenarios: Ints,
        probe: float,
        ceilings: Floats,
        /,
    ) -> None: ...
    def observe(
        self, voltages: Complexes, settings: Floats | None, noses: Floats, threads: int, /
    ) -> None: ...
    def state(self) -> SearchStates: ...

@type_check_only
class Layouts:
    conductor: Ints
    closed: Bools

def best_layouts(
    ends: Ints,
    lengths: Floats,
    impedances: Complexes,
    ampacities: Floats,
    costs: Floats,
    capacities: Floats,
    demands: Complexes,
    vm_min: float,
    vm_max: float,
    loss_value: float,
    trunks: Bools,
    allowed: Bools,
    start: Bools,
    seed: int,
    threads: int,
    /,
) -> Layouts: ...
