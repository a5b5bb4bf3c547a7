from collections.abc import Callable
from types import SimpleNamespace
from typing import TypeAlias, type_check_only

import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Complexes, Floats, Ints

from . import bounds as bounds
from . import detection as detection
from . import feeder as feeder
from . import files as files
from . import opf as opf
from . import search as search

_Progress: TypeAlias = Callable[[int], object] | None
_Records: TypeAlias = NDArray[np.void]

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

@type_check_only
class Coordinates:
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]

@type_check_only
class BranchFlows:
    into_from: Complexes
    into_to: Complexes

@type_check_only
class DeviceList:
    """Per device, in p.u. and radians. See network/devices.hpp."""

    kind: NDArray[np.int8]
    controlled: NDArray[np.int8]
    row: Ints
    held_row: Ints
    band_low: Floats
    band_high: Floats
    stored: Floats

@type_check_only
class DeviceStates:
    settings: Floats
    values: Floats
    standings: NDArray[np.int8]

class Engine:
    def __init__(self, tables: SimpleNamespace, like: Engine | None = None) -> None: ...
    def coordinates(self) -> Coordinates: ...
    def admittances(self) -> Complexes: ...
    def branch_model(
        self, impedance: Complexes | None = None, settings: Floats | None = None
    ) -> BranchModel: ...
    def devices(self) -> DeviceList: ...
    def branch_flows(self, voltage: Complexes, settings: Floats | None = None) -> BranchFlows: ...
    def islands(self) -> Ints: ...
    def references(self) -> Ints: ...
    def running_units(self) -> NDArray[np.bool_]: ...

class OperatingPoint:
    def __init__(self, engine: Engine, voltage: Complexes, controls: bytes, /) -> None: ...
    def generator_outputs(self) -> Complexes: ...
    def devices(self) -> DeviceStates: ...
    def loads(self) -> Complexes: ...
    def mismatches(self) -> Complexes: ...
    def limits(self) -> NDArray[np.int8]: ...
    def held(self) -> NDArray[np.uint8]: ...
    def jacobian(self) -> Floats: ...

# Arguments of type `object` are read by their attributes: Scenarios, SolveOptions, OutageList and Rules.
# A SimpleNamespace has the fields of the named tuple that its own name gives: Outcomes, Summaries and so on.

@type_check_only
class FlowFields:
    status: int
    iterations: int
    mismatch_pu: float
    voltage: Complexes
    controls: bytes

@type_check_only
class DcFlowFields:
    status: int
    angles: Floats
    flows_pu: Floats
    outputs_pu: Floats

@type_check_only
class BatchFields:
    settings: Floats | None
    outcomes: SimpleNamespace
    summaries: SimpleNamespace | None
    effects: SimpleNamespace

@type_check_only
class OutageFields:
    settings: Floats | None
    base_settings: Floats
    extremes: SimpleNamespace
    base_status: int
    outcomes: SimpleNamespace
    summaries: SimpleNamespace
    effects: SimpleNamespace
    violations: _Records

@type_check_only
class OutageBatchFields:
    settings: Floats | None
    base_status: NDArray[np.int8]
    base_violations: Ints
    base_effects: SimpleNamespace
    worst_of_base: _Records
    outcomes: SimpleNamespace
    summaries: SimpleNamespace
    effects: SimpleNamespace
    violations: _Records

@type_check_only
class CurveFields:
    margin: SimpleNamespace
    peak: int
    lambdas: Floats
    lambda_rates: Floats
    voltage: Complexes
    settings: Floats | None
    tangents: Complexes
    events: SimpleNamespace

def power_flow(engine: Engine, start: int, voltage: Complexes | None, options: object, /) -> FlowFields: ...
def dc_power_flow(engine: Engine, /) -> DcFlowFields: ...
def power_flow_batch(
    engine: Engine,
    scenarios: object,
    options: object,
    voltage: Complexes | None,
    summarize: bool,
    threads: int,
    progress: _Progress,
    /,
) -> BatchFields: ...
def batch_gradient(
    engine: Engine,
    scenarios: object,
    options: object,
    voltage: Complexes,
    settings: Floats | None,
    weights: object,
    threads: int,
    /,
) -> SimpleNamespace: ...
def summarize(engine: Engine, voltage: Complexes, /) -> SimpleNamespace: ...
def contingency_analysis(
    engine: Engine,
    outages: object,
    criteria: object,
    options: object,
    dc: bool,
    most_violations: int,
    voltage: Complexes | None,
    keep_settings: bool,
    all_extremes: bool,
    threads: int,
    progress: _Progress,
    /,
) -> OutageFields: ...
def contingency_batch(
    engine: Engine,
    scenarios: object,
    outages: object,
    criteria: object,
    options: object,
    dc: bool,
    most_violations: int,
    voltage: Complexes | None,
    threads: int,
    progress: _Progress,
    /,
) -> OutageBatchFields: ...
def ptdf(engine: Engine, branches: Ints, buses: Ints, threads: int, /) -> Floats: ...
def lodf(engine: Engine, branches: Ints, outages: Ints, threads: int, /) -> Floats: ...
def continuation(
    engine: Engine, direction: object, options: object, rules: object, progress: _Progress, /
) -> CurveFields: ...
def outage_margins(
    engine: Engine,
    outages: object,
    direction: object,
    options: object,
    rules: object,
    threads: int,
    progress: _Progress,
    /,
) -> SimpleNamespace: ...
