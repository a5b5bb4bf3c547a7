"""What the results of all studies have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Result(ABC):
    """Subclasses are dataclasses with `frozen=True, eq=False, repr=False`."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The headline figures by name."""

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name, the main one first. A named index counts as a column."""

    @abstractmethod
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the result, on a new figure unless `ax` is given."""

    @abstractmethod
    def __str__(self) -> str:
        """A few lines in plain words, the verdict first."""

    def __repr__(self) -> str:
        return str(self)
