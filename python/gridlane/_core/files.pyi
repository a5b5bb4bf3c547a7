import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Floats, Ints

def number_rows(text: bytes, start: int) -> tuple[Floats, Ints, int]: ...
def text_rows(text: bytes, start: int) -> tuple[tuple[str, ...], int]: ...
def split_fields(
    text: bytes, separator: str
) -> tuple[Floats, NDArray[np.uint8], NDArray[np.uint32], Ints, Ints]: ...
