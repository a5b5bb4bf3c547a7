"""`load_outages`."""

from __future__ import annotations

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from gridlane._types import FilePath
from gridlane.errors import InputError, warn
from gridlane.io.psse.contingencies import Automatic, Contingency, ContingencyFile, parse_contingencies
from gridlane.io.psse.subsystems import Subsystem, parse_subsystems
from gridlane.io.text import as_utf8, read_bytes
from gridlane.network import Network
from gridlane.network.model import require_network
from gridlane.outages.automatic import expanded, subsystem_buses
from gridlane.outages.lists import Outage
from gridlane.outages.statements import Matcher
from gridlane.outages.tabular import read_outage_table

if TYPE_CHECKING:
    from gridlane.io.tables import TableSource

_Parsed = TypeVar("_Parsed")
_STATEMENT = re.compile(rb"(?im)^[ \t]*(?:CONTINGENCY[ \t]|(?:SINGLE|DOUBLE)[ \t]+\w+[ \t]+(?:IN|FROM)[ \t])")


def load_outages(source: TableSource, net: Network, subsystems: FilePath | None = None) -> list[Outage]:
    """Read a list of outages: a PSS/E .con file, or a table as CSV, .xlsx or a DataFrame.

    `subsystems` is the .sub file that its automatic forms refer to; by default, the one of the same name.
    One warning names each line that could not be applied. An outage of which nothing applies is left out.
    """
    require_network(net)
    if not isinstance(subsystems, str | PathLike | None):
        raise InputError(f"subsystems must be the path of a .sub file, not a {type(subsystems).__name__}")
    matcher = Matcher(net)
    if isinstance(source, str | PathLike) and _is_contingency_file(path := Path(source).expanduser()):
        name, outages = str(path), _from_statements(path, subsystems, matcher)
    elif subsystems is not None:
        raise InputError("subsystems must go with a .con file, since a table has no automatic forms")
    else:
        name, entries = read_outage_table(source)
        outages = [outage for outage in map(matcher.outage, entries) if outage is not None]

    problems = list(dict.fromkeys(matcher.problems))
    if not outages:
        more = [f"and {len(problems) - 10:,} more"] * (len(problems) > 10)
        raise InputError("\n  ".join([f"{name} holds no outage of {net.name}", *problems[:10], *more]))
    if problems:
        warn("\n  ".join([f"{name}: not everything is applied as written", *problems]))
    return outages


def _is_contingency_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in (".con", ".csv", ".tsv", ".xlsx"):
        return suffix == ".con"
    return _parsed(
        path, lambda text: bool(_STATEMENT.search(data := text.encode()) and b"END" in data.upper())
    )


def _parsed(path: Path, parse: Callable[[str], _Parsed]) -> _Parsed:
    data = read_bytes(path)
    try:
        return parse(as_utf8(data).decode())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _subsystems(
    path: Path, given: FilePath | None, found: ContingencyFile
) -> tuple[str, dict[str, Subsystem]]:
    """The name of the .sub file and its contents, if one is given or needed."""
    forms = (entry for entry in found.entries if isinstance(entry, Automatic))
    needing = [
        form for form in forms if isinstance(form.subsystem, str) and form.subsystem not in found.subsystems
    ]
    if given is None and needing:
        given = next(filter(Path.is_file, map(path.with_suffix, (".sub", ".SUB"))), None)
        if given is None:
            raise InputError(
                f"{path}: line {needing[0].line.number}: the subsystem {needing[0].subsystem!r} needs a .sub file; "
                f"name it with subsystems= (--subsystems), or call it {path.with_suffix('.sub').name}"
            )
    return ("", {}) if given is None else (str(given), _parsed(Path(given).expanduser(), parse_subsystems))


def _from_statements(path: Path, subsystems: FilePath | None, matcher: Matcher) -> list[Outage]:
    found, problems = _parsed(path, parse_contingencies), matcher.problems
    other_file, known = _subsystems(path, subsystems, found)
    skipped = matcher.outage(Contingency("SKIP", found.skipped)) or Outage()
    outages: list[Outage] = []
    for entry in found.entries:
        if isinstance(entry, Contingency):
            outages += [outage for outage in [matcher.outage(entry)] if outage is not None]
            continue
        place, subsystem, elsewhere = (
            f"line {entry.line.number}, {entry.line.text[:120]}",
            entry.subsystem,
            "",
        )
        if isinstance(subsystem, str):
            if subsystem not in known | found.subsystems:
                problems.append(f"{place}: {other_file} has no subsystem {subsystem!r}; it is left out")
                continue
            elsewhere = "" if subsystem in found.subsystems else f"{other_file}, "
            subsystem = (known | found.subsystems)[subsystem]
        inside, faults = subsystem_buses(matcher.net, subsystem)
        problems += [elsewhere + fault for fault in faults]
        outages += (more := expanded(matcher.net, entry, inside, skipped))
        if not more:
            problems.append(f"{place}: it gives no outage")
    problems += [f"line {line.number}, {line.text[:120]}: {reason}" for line, reason in found.unused]
    return outages
