"""Writing a network as a RAW file of version 33 or 35.

A network alone does not hold all of a RAW file: it merges loads, and drops owners, lengths and the data of
DC lines. So the writer starts from the records of the file that the network was read from, brings them to the
version, and rewrites the fields in which the network differs from the one that was read. Rows without a
record get one, and that is all that a network from another source needs.
"""

import numpy as np

from gridlane._base.errors import InputError, warn
from gridlane._base.unmodelled import ignoring, is_ignored
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.rawx import parse_rawx
from gridlane.io.psse.sections import parse
from gridlane.io.psse.substations import split_buses
from gridlane.io.psse.writing.branches import Kinds, write_lines
from gridlane.io.psse.writing.buses import renumber, write_areas, write_buses, write_loads
from gridlane.io.psse.writing.draft import Draft
from gridlane.io.psse.writing.machines import write_devices, write_machines
from gridlane.io.psse.writing.settings import write_settings
from gridlane.io.psse.writing.shunts import write_shunts
from gridlane.io.psse.writing.substations import following_terminals
from gridlane.io.psse.writing.text import file_text, lines_as_read
from gridlane.io.psse.writing.transformers import write_transformers
from gridlane.io.psse.writing.versions import convert
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.equivalents import equivalent_tables

VERSIONS = 33, 35


def _draft(net: Network, version: int | None) -> Draft:
    """With the source's records, if it has any, in the layouts of the version."""
    text = net.source_file.text if net.source_file else ""
    raw = RawFile(version or VERSIONS[0], net.base_mva)
    if text:
        with ignoring("truncation"):  # or it would not have been loaded
            raw = parse_rawx(text) if text.lstrip().startswith("{") else parse(text)
    draft = Draft(net, raw, version or VERSIONS[raw.version > VERSIONS[0]])
    draft.as_read = lines_as_read(raw, draft.version, text)
    if raw["node"] and (
        draft.version == 33 or (draft.old.split_from is not None and is_ignored("substations"))
    ):
        split_buses(raw, Omissions())
        raw.records["substation"] = raw["substation"].subset([])
        raw.records["node"] = raw["node"].subset([])
        draft.lost.append("the nodes and switches of substations")
    convert(draft)
    return draft


def _with_shared_slack_scheduled(net: Network) -> Network:
    """RAW has one swing. Where the source's tool shares the slack, each unit gets its solved MW."""
    shares, usual = net.slack_weights, net.default_slack_weights
    if shares is None or usual is None or not np.array_equal(shares, usual):
        return net
    gen = net.gen.copy()
    gen[:, col.PG] = equivalent_tables(net)["gen"][:, col.PG]
    return net.replace(gen=gen)


def raw_text(net: Network, name: str, version: int | None) -> str:
    if version is not None and (not isinstance(version, int | np.integer) or version not in VERSIONS):
        raise InputError(f"version must be 33 or 35, not {version!r}")
    # Every form is computed for every record, and then one is chosen. Refusals come before the warning.
    with np.errstate(all="ignore"), ignoring(()):
        draft = _draft(_with_shared_slack_scheduled(net), version and int(version))
        kinds = Kinds.of(draft)
        renumber(draft, kinds.star_buses)
        with following_terminals(draft):
            bus_rows = write_buses(draft)
            write_loads(draft, bus_rows)
            write_machines(draft, bus_rows)
            write_devices(draft)
            write_lines(draft, kinds)
            write_shunts(draft, bus_rows, write_transformers(draft, kinds))
        write_areas(draft)
        write_settings(draft, kinds.is_transformer)
    if draft.lost:
        warn(f"{name}: RAW {draft.version} has no place for {'; '.join(dict.fromkeys(draft.lost))}")
    return file_text(draft.raw, draft.as_read)
