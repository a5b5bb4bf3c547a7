"""`load_outages`."""

from __future__ import annotations

import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from gridlane._base.errors import InputError, warn
from gridlane._base.types import FilePath
from gridlane._base.unmodelled import Ignore, ignoring
from gridlane.io.outages.automatic import expanded
from gridlane.io.outages.scopes import Scopes, UnknownScope, parsed
from gridlane.io.outages.statements import Matcher
from gridlane.io.outages.tabular import read_outage_table
from gridlane.io.psse.contingencies import Contingency, parse_contingencies
from gridlane.io.psse.statements import Line
from gridlane.network import Network
from gridlane.network.model import require_network
from gridlane.network.outages import Outage

if TYPE_CHECKING:
    from gridlane.io.tables import TableSource

_STATEMENT = re.compile(r"(?im)^[ \t]*(?:CONTINGENCY[ \t]|(?:SINGLE|DOUBLE)[ \t]+\w+[ \t]+(?:IN|FROM)[ \t])")
_FAULTS_SHOWN = 10


def load_outages(
    source: TableSource, net: Network, subsystems: FilePath | None = None, *, ignore: Ignore = ()
) -> list[Outage]:
    """Read a list of outages: a PSS/E .con file, or a table as CSV, .xlsx or a DataFrame.

    `subsystems` is the .sub file that its automatic forms refer to; by default, the one of the same name.
    An outage that cannot be applied whole has the cause as its `fault`, and no study calls it secure. So has
    a line that stands for outages and is not understood. One warning names them all.
    """
    require_network(net)
    matcher = Matcher(net)
    remarks: list[str] = []
    with ignoring(ignore):
        if isinstance(source, str | PathLike) and is_contingency_file(path := Path(source).expanduser()):
            name, (outages, remarks) = str(path), _from_statements(path, subsystems, matcher)
        elif subsystems is not None:
            raise InputError("subsystems must go with a .con file, since a table has no automatic forms")
        else:
            name, entries = read_outage_table(source)
            outages = [matcher.outage(entry) for entry in entries]

    faults = [outage.fault for outage in outages if outage.fault]
    if len(faults) == len(outages) and not (faults and matcher.fits):
        causes = [*faults, *remarks]
        more = [f"and {len(causes) - _FAULTS_SHOWN:,} more"] * (len(causes) > _FAULTS_SHOWN)
        raise InputError(
            "\n  ".join([f"{name} holds no outage of {net.name}", *causes[:_FAULTS_SHOWN], *more])
        )
    if faults or remarks:
        unsolved = f": {len(faults):,} of its outages cannot be applied, and will count as not secure"
        warn("\n  ".join([name + unsolved * bool(faults), *faults, *dict.fromkeys(remarks)]))
    return [replace(outage, at=outage.buses_in(net)) for outage in outages]


def is_contingency_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in (".con", ".csv", ".tsv", ".xlsx"):
        return suffix == ".con"
    return parsed(path, lambda text: bool(_STATEMENT.search(text)) and "END" in text.upper())


def _not_understood(line: Line, cause: object) -> Outage:
    return Outage(name=line.text[:120], fault=f"{line.place}: {cause}")


def _from_statements(
    path: Path, subsystems: FilePath | None, matcher: Matcher
) -> tuple[list[Outage], list[str]]:
    """The outages, and remarks on lines that leave none out."""
    found, net = parsed(path, parse_contingencies), matcher.net
    scopes = Scopes(net, path, subsystems, found.subsystems)
    skipped = Matcher(net).outage(Contingency("SKIP", found.skipped))
    remarks = [f"{skipped.fault}; it skips nothing"] * bool(skipped.fault)
    outages: list[Outage] = []
    for entry in found.entries:
        if isinstance(entry, Contingency):
            outages.append(matcher.outage(entry))
            continue
        try:
            more = expanded(net, entry, scopes.buses(entry.subsystem, entry.line), skipped)
        except UnknownScope as error:
            more = [_not_understood(entry.line, error)]
        outages += more
        remarks += [f"{entry.line.place}: it gives no outage"] * (not more)
    return outages + [_not_understood(*unread) for unread in found.unread], scopes.remarks + remarks
