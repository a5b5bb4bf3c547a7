from collections.abc import Callable
from typing import ClassVar

from gridlane._base.types import Bools, Floats, Ints

class Suspect:
    first: int
    second: int
    score: float

class Suspects:
    best: list[Suspect]
    evaluations: int

class Whitening:
    """Per frame. `residuals` are turned to a common reference, and completed where a channel is missing."""

    residuals: Floats
    whitened: Floats
    log_normalizers: Floats
    freedom: Floats

class LineEvidence:
    """(frames, lines). See detection/estimator.hpp."""

    covariance: Floats
    jump: Floats
    energy: Floats
    transfer: Floats

class Squares:
    squares: Floats
    expected: Floats

class Tuning:
    """What a monitor has learnt of its stream, to hand on to the next."""

class Alarm:
    """The monitor's frames since the likely onset, and its state before them. Variances are in units of C."""

    frames: Ints
    angles: Floats
    baseline: Floats
    baseline_variance: float
    variance: float
    threshold_factor: float
    tuning: Tuning

class GraphBlocks:
    buses: Floats
    branches: Floats

class LinearGrid:
    def __init__(
        self,
        ends: Ints,
        branch_jacobian: Floats,
        branch_power: Floats,
        bus_jacobian: Floats,
        variance: Floats,
        reference: Ints,
        holds_voltage: Bools,
    ) -> None: ...
    @property
    def log_jacobian(self) -> float: ...
    def bridges(self) -> Bools: ...
    def response(self, injections: Floats) -> Floats: ...
    def find_lines(self, scores: Floats, method: str, keep: int, seed: int) -> Suspects: ...

class Estimator:
    def __init__(self, grid: LinearGrid, buses: Ints, weights: Floats) -> None: ...
    def whiten(self, residuals: Floats) -> Whitening: ...
    def visible_lines(self) -> Bools: ...
    def line_evidence(self, residuals: Floats) -> LineEvidence: ...
    def injection_evidence(self, residuals: Floats) -> Squares: ...
    def channel_evidence(self, residuals: Floats) -> Squares: ...
    def likeliest_injections(self, residual: Floats) -> Floats: ...
    def find_pairs(self, residual: Floats, method: str, keep: int, seed: int) -> Suspects: ...

class Monitor:
    def __init__(
        self,
        estimator: Estimator,
        expected: Floats,
        threshold: float,
        memory: float,
        tuning: Tuning,
    ) -> None: ...
    def scan(self, angles: Floats, frames: Ints) -> Floats: ...
    def alarm(self) -> Alarm | None: ...
    def rebase(self, baseline: Floats, variance: float) -> None: ...

class BlockGraph:
    def __init__(self, buses: int, ends: Ints) -> None: ...

class BlockSystem:
    def __init__(self, graph: BlockGraph, buses: Floats, branches: Floats) -> None: ...
    @property
    def log_determinant(self) -> float: ...
    def solve(self, vectors: Floats) -> Floats: ...
    def inverse(self) -> GraphBlocks: ...

class SwitchingGains:
    falls: Floats
    volumes: Floats

def step_gains(gradient: Floats, information: Floats, mean: Floats, covariance: Floats) -> Floats: ...
def switching_gains(
    power: Floats, jacobian: Floats, power_covariance: Floats, solution: Floats, inverse: Floats
) -> SwitchingGains: ...

class Sticking:
    suspect: Bools
    stuck: Bools

class StuckWatch:
    def __init__(self, may_rest: Bools) -> None: ...
    def scan(self, readings: Floats) -> Sticking: ...

class Jumps:
    """For each frame given, of the one `JumpMeter.lag` before it."""

    sizes: Floats
    step_scores: Floats
    scores: Floats

class JumpMeter:
    lag: ClassVar[int]
    def __init__(self, least_noise: Floats, neighbours: Ints) -> None: ...
    def scan(self, readings: Floats, frames: Ints) -> Jumps: ...

class PlacementScore:
    def __init__(self, grid: LinearGrid, weight: float, threshold: float) -> None: ...
    def chances(self, buses: Ints) -> Floats: ...
    def place(
        self,
        existing: Ints,
        candidates: Ints,
        count: int,
        max_evaluations: int,
        seed: int,
        threads: int,
        progress: Callable[[int], object] | None,
    ) -> Ints: ...
