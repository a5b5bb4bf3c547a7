"""What the records themselves show of a file's version, where the heading is silent or a program differs."""

import re

from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.layouts import LAYOUTS, layout, named_section
from gridlane.io.psse.records import Records, is_quoted, number

_BUS_TYPES = ("1", "2", "3", "4")


def opens_system_data(fields: list[str]) -> bool:
    return bool(fields) and (fields[0] == "0" or (fields[0].isalpha() and fields[0].upper() != "Q"))


def _has_load_on_bus(fields: list[str]) -> bool:
    """Version 23 has the type second and the name tenth. Later ones may have a name that is a number."""
    if len(fields) < 2 or fields[1].lstrip("-") not in _BUS_TYPES:
        return False
    if len(fields) > 9 and (is_quoted(fields[9]) or fields[9][:1].isalpha()):
        return True
    return len(fields) < 4 or fields[3] not in _BUS_TYPES


def unstated_version(comment: str, first_bus: list[str]) -> int:
    """The first record shows the layout, and the heading's comment may refine it."""
    mention = re.search(r"PSS\S{0,5}E[- ]?(\d\d)", comment)
    mentioned = int(mention[1]) if mention else 0
    if opens_system_data(first_bus):
        return max(mentioned, 34)
    if _has_load_on_bus(first_bus):
        return 23
    shunts_on_bus = len(first_bus) in (10, 11) and first_bus[7].isdigit() and 0 < number(first_bus[8]) < 2
    if shunts_on_bus or 0 < mentioned < 29:
        return mentioned if 23 < mentioned < 30 else 30
    return mentioned or 33


def has_ratios_in_branches(branches: list[tuple[str, ...]], closing_comment: str) -> bool:
    """Version 26 has GJ where 30 has the status, and the status where 30 has an owner."""
    if named_section(closing_comment, "BEGIN") == "adjustment":
        return True
    statuses = [(number(fields[13]), number(fields[15])) for fields in branches if len(fields) > 15]
    return any(old == 1 for _, old in statuses) and not any(new == 1 for new, _ in statuses)


def _fit_by_quotes(records: Records, kind: str) -> None:
    """Take the layout whose texts stand where the first record has its quotes."""
    first = records.rows[0]
    quoted = {place for place, text in enumerate(first) if is_quoted(text) and place > 2}
    for names in (records.layout, *map(str.split, LAYOUTS[kind].values())):
        texts = {place for place, name in enumerate(names) if name in ("NAME", "RMIDNT", "RSETNAM")}
        if quoted and quoted == {place for place in texts if place < len(first)}:
            records.layout = names
            return


def _fit_windings(raw: RawFile) -> None:
    """Version 35 put a node's number, a whole one, before RMA. Not every program followed."""
    first, place = raw["winding 1"].rows[0], layout("winding", 35).index("NREG")
    if len(first) > place + 4 and first[place].isdigit() != first[place + 4].isdigit():
        for k in (1, 2, 3):
            raw[f"winding {k}"].layout = layout("winding", 35 if first[place].isdigit() else 34)


def fit_layouts(raw: RawFile) -> None:
    """Programs disagree on which version added which field."""
    for kind in ("switched shunt", "switching device"):
        if raw[kind]:
            _fit_by_quotes(raw[kind], kind)
    if raw.version == 36 and not {*raw["branch"].fields("MET")} <= {"1", "2"}:
        raw["branch"].layout = layout("branch", 35)  # without the flag of a bypass before the metered end
    machines, links = raw["induction machine"], raw["DC link"]
    if machines and "".join(machines.rows[0][8:9]).isdigit():
        machines.layout = layout("induction machine", 35)
    if links and len(links.rows[0]) > 6:
        links.layout = layout("DC link", 31)
    if raw.version >= 34 and raw["winding 1"]:
        _fit_windings(raw)
