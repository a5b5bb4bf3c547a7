from collections.abc import Callable

from gridlane._base.types import Floats

def spider_search(
    evaluate: Callable[[Floats], Floats],
    lower: Floats,
    upper: Floats,
    start: Floats,
    spiders: int,
    max_evaluations: int,
    attenuation: float,
    mask_keep: float,
    mask_density: float,
    tolerance: float,
    seed: int,
    threads: int,
    progress: Callable[[int], object] | None,
) -> tuple[Floats, Floats, bool]: ...
