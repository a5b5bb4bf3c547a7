"""What a RAW or a RAWX file holds, before it becomes a network."""

from dataclasses import dataclass, field

import numpy as np

from gridlane._base.errors import warn
from gridlane._base.types import Bools, Floats
from gridlane._base.unmodelled import is_ignored, unmodelled
from gridlane.io.psse.layouts import FURTHER_LINES, LISTS, layout
from gridlane.io.psse.records import Records

Points = list[tuple[float, complex]]
_SECTION_OF = {kind: name for name, kinds in (FURTHER_LINES | LISTS).items() for kind in kinds}


@dataclass
class RawFile:
    version: int
    base_mva: float
    settings: dict[str, float] = field(default_factory=dict)
    """Those of IC, XFRRAT, NXFRAT, BASFRQ, THRSHZ and `SOLVER_SETTINGS` that it states."""
    title: tuple[str, ...] = ()
    system_lines: list[str] = field(default_factory=list)
    records: dict[str, Records] = field(default_factory=dict)
    corrections: dict[float, Points] = field(default_factory=dict)
    """Impedance correction tables by number: the factor at each ratio or angle."""

    def __getitem__(self, kind: str) -> Records:
        if kind not in self.records:
            self.records[kind] = Records(_SECTION_OF.get(kind, kind), layout(kind, self.version))
        return self.records[kind]


class Omissions:
    """What the network does not take from the file as it is written.

    What changes the answer has a `kind`, and is refused unless that is ignored. The rest is one warning.
    """

    def __init__(self) -> None:
        self._found: dict[tuple[str, str, str], tuple[int, float | None, str]] = {}
        self.remarks: list[str] = []
        """Those that belong to no record."""

    def add(
        self,
        what: str,
        outcome: str,
        records: Records,
        which: Bools,
        mw: Floats | None = None,
        *,
        kind: str = "",
    ) -> None:
        if not which.any():
            return
        first = records.place(int(which.argmax()))
        count, total, first = self._found.get((what, outcome, kind), (0, None, first))
        if mw is not None:
            total = (total or 0) + float(np.nansum(abs(mw[which])))
        self._found[what, outcome, kind] = count + int(which.sum()), total, first

    def report(self, name: str) -> None:
        sentences = []
        for (what, outcome, kind), (count, mw, first) in self._found.items():
            size = count if mw is None else f"{count}, {mw:,.6g} MW"
            subject = f"{what} ({size}, {'at' if count == 1 else 'from'} {first})"
            if kind and not is_ignored(kind):
                unmodelled(kind, f"{subject} are not modelled")
            else:
                sentences.append(f"{subject}: {outcome}")
        if sentences := sentences + self.remarks:
            warn(f"{name}: not modelled as written: {'; '.join(sentences)}")
