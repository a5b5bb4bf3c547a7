from collections.abc import Callable
from typing import TypeAlias, type_check_only

import numpy as np
from numpy.typing import NDArray

from gridlane._types import Complexes, Floats, Ints

from . import bounds as bounds
from . import detection as detection
from . import files as files
from . import opf as opf
from . import search as search

_Options: TypeAlias = tuple[float, int, int]
_Progress: TypeAlias = Callable[[int], object] | None
_Verdicts: TypeAlias = tuple[NDArray[np.int8], NDArray[np.int32], Floats, NDArray[np.bool_]]
_Summaries: TypeAlias = tuple[Floats, Floats, Floats, Floats, Ints, Ints, Ints]

SMALLEST_IMPEDANCE: float
SWITCH_REACTANCE: float

def instruction_set() -> str: ...

@type_check_only
class BranchModel:
    """Per branch, in p.u. and radians; zero where it is out of service. See network/branch.hpp."""

    series: Complexes
    charging: Floats
    from_shunt: Complexes
    to_shunt: Complexes
    tap: Floats
    shift: Floats
    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes

class Engine:
    def __init__(
        self,
        base_mva: float,
        bus: Floats,
        gen: Floats,
        branch: Floats,
        gen_bus: Ints,
        from_bus: Ints,
        to_bus: Ints,
        load_shares: Floats | None,
        regulation: Floats | None,
        branch_shunts: Floats | None,
        slack_weights: Floats | None,
        /,
    ) -> None: ...
    def coordinates(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]: ...
    def admittances(self) -> Complexes: ...
    def branch_model(self, impedance: Complexes | None = None) -> BranchModel: ...
    def branch_flows(self, voltage: Complexes, /) -> tuple[Complexes, Complexes]: ...
    def islands(self) -> Ints: ...
    def references(self) -> Ints: ...

class OperatingPoint:
    def __init__(self, engine: Engine, voltage: Complexes, controls: bytes, /) -> None: ...
    def generator_outputs(self) -> Complexes: ...
    def loads(self) -> Complexes: ...
    def mismatches(self) -> Complexes: ...
    def limits(self) -> NDArray[np.int8]: ...
    def held(self) -> NDArray[np.uint8]: ...
    def jacobian(self) -> Floats: ...

def power_flow(
    engine: Engine, start: int, voltage: Complexes | None, options: _Options, /
) -> tuple[int, int, float, Complexes, bytes]: ...
def dc_power_flow(engine: Engine, /) -> tuple[bool, Floats, Floats]: ...
def power_flow_batch(
    engine: Engine,
    rows: int,
    load_p: Floats | None,
    load_q: Floats | None,
    gen_p: Floats | None,
    gen_q: Floats | None,
    options: _Options,
    voltage: Complexes | None,
    summarize: bool,
    threads: int,
    progress: _Progress,
    /,
) -> tuple[_Verdicts, _Summaries | None]: ...
def summarize(engine: Engine, voltage: Complexes, /) -> _Summaries: ...

_Records: TypeAlias = NDArray[np.void]
_Direction: TypeAlias = tuple[Floats, Floats, Floats, Floats]
_Rules: TypeAlias = tuple[float, float, float, bool, float, int]

def contingency_analysis(
    engine: Engine,
    start: Ints,
    elements: Ints,
    options: _Options,
    dc: bool,
    most_violations: int,
    voltage: Complexes | None,
    threads: int,
    progress: _Progress,
    /,
) -> tuple[int, _Verdicts, _Summaries, NDArray[np.uint8], _Records, _Records, _Records]: ...
def ptdf(engine: Engine, branches: Ints, buses: Ints, threads: int, /) -> Floats: ...
def lodf(engine: Engine, branches: Ints, outages: Ints, threads: int, /) -> Floats: ...
def continuation(
    engine: Engine, direction: _Direction, options: _Options, rules: _Rules, progress: _Progress, /
) -> tuple[
    tuple[float, int, int, int],
    tuple[Floats, Floats, Complexes, Complexes],
    tuple[Floats, NDArray[np.int8], Ints],
]: ...
def outage_margins(
    engine: Engine,
    start: Ints,
    elements: Ints,
    direction: _Direction,
    options: _Options,
    rules: _Rules,
    threads: int,
    progress: _Progress,
    /,
) -> tuple[Floats, Floats, Ints, NDArray[np.int8], NDArray[np.bool_]]: ...
