from gridlane._core import Engine
from gridlane._types import Complexes, Floats, Ints

def spread(
    engine: Engine,
    voltage: Complexes,
    controls: bytes,
    injections: Ints,
    columns: Ints,
    powers: Floats,
    threads: int,
    /,
) -> Floats: ...
def gradients(
    engine: Engine,
    voltage: Complexes,
    controls: bytes,
    voltages: Complexes,
    points: Ints,
    unknowns: Ints,
    injections: Ints,
    find_limits: bool,
    threads: int,
    /,
) -> Floats: ...
