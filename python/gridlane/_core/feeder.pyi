from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Complexes, Floats

class Capacities:
    p_mw: Floats
    limit: NDArray[np.int8]
    element: NDArray[np.int32]

class Engine:
    def __init__(self, circuit: Any) -> None: ...
    def stored_state(self) -> Floats: ...
    def solve(
        self,
        demand: Any,
        options: Any,
        state: Floats,
        in_series: bool,
        voltage: Complexes | None,
        loading: Floats | None,
        power: Complexes | None,
        threads: int,
        progress: Callable[[int], object] | None,
    ) -> Any: ...
    def capacities(
        self,
        demand: Any,
        options: Any,
        state: Floats,
        vm_min_pu: Floats,
        vm_max_pu: Floats,
        max_loading: Floats,
        threads: int,
        progress: Callable[[int], object] | None,
    ) -> Capacities: ...
