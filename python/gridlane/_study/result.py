"""What the results of all studies have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_SHOWN, _COLUMNS_SHOWN = 10, 24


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

    def _repr_html_(self) -> str:
        """For notebooks: the verdict, then the ends of each table. Users' names stay text."""
        parts = [f"<pre>{escape(str(self))}</pre>"]
        for place, (name, table) in enumerate(self._shown_tables().items()):
            body = table.to_html(max_rows=_ROWS_SHOWN, max_cols=_COLUMNS_SHOWN, border=0, na_rep="")
            title = f"{escape(name)} ({len(table):,} rows)"
            parts.append(f"<details{'' if place else ' open'}><summary>{title}</summary>{body}</details>")
        # The classes keep MathJax from reading the dollar signs of a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        """A result overrides this if some of its tables are too costly to make for a glance."""
        return self.tables()
