"""The flags that say what outages are judged by."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane.cli import options


def _flag(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Criteria", **more)


@dataclass(frozen=True)
class CriteriaFlags:
    rating: Annotated[str | None, _flag("The rating after an outage.", metavar="A|B|C", show_default="A")] = (
        None
    )
    monitor: Annotated[
        Path | None, _flag("A .mon file: what to monitor, and its limits.", metavar="FILE")
    ] = None
    min_kv: Annotated[
        float | None, _flag("Monitor only buses of at least this base voltage, and their branches.")
    ] = None
    areas: Annotated[str | None, _flag("Monitor only these areas, such as 1,3-5, with their ties.")] = None

    def read(self, net: gl.Network, subsystems: Path | None = None) -> "gl.Criteria | None":
        """None if no flag is given."""
        if self == CriteriaFlags():
            return None
        criteria = gl.Criteria() if self.monitor is None else gl.load_criteria(self.monitor, net, subsystems)
        if self.rating is not None:
            criteria = replace(criteria, rating=self.rating)  # type: ignore[arg-type]
        if self.min_kv is None and self.areas is None:
            return criteria
        buses = self._buses(net)
        branches = buses[net.from_bus_rows] | buses[net.to_bus_rows]
        if self.monitor is not None:
            buses, branches = buses & np.asarray(criteria.buses), branches & np.asarray(criteria.branches)
        if not (buses.any() or branches.any() or criteria.interfaces):
            raise gl.InputError(f"these flags leave nothing of {net.name} to monitor")
        return replace(criteria, buses=buses, branches=branches)

    def outages(
        self, net: gl.Network, path: Path | None, subsystems: Path | None
    ) -> "list[gl.Outage] | None":
        """As `options.listed_outages`, where --subsystems may be for --monitor alone."""
        is_table = path is None or path.suffix.lower() in (".csv", ".tsv", ".xlsx")
        return options.listed_outages(net, path, None if self.monitor and is_table else subsystems)

    def _buses(self, net: gl.Network) -> Any:
        buses = gl.Criteria().intact(net).buses
        if self.min_kv is not None:
            if (unknown := buses & ~(net.base_kv > 0)).any():
                raise gl.InputError(
                    f"--min-kv needs base voltages, and bus {net.bus_ids[unknown.argmax()]} has none"
                )
            buses &= net.base_kv >= self.min_kv
        if self.areas is not None:
            areas, known = (
                options.whole_numbers("--areas", self.areas),
                np.unique(net.areas).astype(int).tolist(),
            )
            ends = map(int, self.areas.replace(",", " ").replace("-", " ").split())
            if absent := [area for area in ends if area not in known]:
                raise gl.InputError(
                    f"--areas: {net.name} has no area {absent[0]}, only {', '.join(map(str, known))}"
                )
            buses &= np.isin(net.areas, areas)
        return buses


Judging = Annotated[CriteriaFlags, options.Group(CriteriaFlags)]
