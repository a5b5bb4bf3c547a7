"""A feeder's profile: the scales of any profile, and columns that name its loads and generators."""

from __future__ import annotations

import re

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.unmodelled import unmodelled
from gridlane.io.profiles.reading import (
    _GEN_SCALE,
    _LABELS,
    _LOAD_SCALE,
    Profiles,
    _is_label,
    _labels,
    _scale,
)
from gridlane.io.tables import TableSource, parse_heading, read_table
from gridlane.io.tables.units import unit_named
from gridlane.network.feeder import Feeder

_HEADING = re.compile(r"(?i)(p|q|gen)[ _.](.+?)\s*([(\[][^()\[\]]*[)\]])?")
_KEYWORDS = {"p": "load_p_mw", "q": "load_q_mvar", "gen": "gen_p_mw"}
_HELP = "name columns load_scale, gen_scale, p_LOAD, q_LOAD or gen_NAME"


def read_feeder_profiles(source: TableSource, feeder: Feeder) -> Profiles:
    """A load that is given MW alone keeps its power factor."""
    table = read_table(source, expect=(*_LABELS, *_LOAD_SCALE, *_GEN_SCALE))
    scales = {table.find_quantity(*names) for names in (_LOAD_SCALE, _GEN_SCALE)} - {None}
    places = {
        kind: {name: k for k, name in enumerate(feeder.gen_names if kind == "gen" else feeder.load_names)}
        for kind in _KEYWORDS
    }
    columns: dict[tuple[str, int], str] = {}
    labels = []
    for heading in (heading for heading in table.columns if heading not in scales):
        match = _HEADING.fullmatch(heading.strip())
        if match and (place := places[match[1].lower()].get(match[2].lower())) is not None:
            if (match[1].lower(), place) in columns:
                raise InputError(f"{table.source}: two columns give the same value as {heading!r}")
            columns[match[1].lower(), place] = heading
            table.set_meaning(heading, parse_heading(f"{match[1]} {match[3] or ''}"))
        elif not match and (_is_label(table, heading) or not table.is_numeric(heading)):
            labels.append(heading)
        else:
            unmodelled("columns", f"{table.source}: column {heading!r} is not understood; {_HELP}")
    if not (scales or columns):
        raise InputError(f"{table.source} gives no load or generation; {_HELP}")

    inputs = {
        keyword: np.outer(
            _scale(table, _GEN_SCALE if kind == "gen" else _LOAD_SCALE), getattr(feeder, keyword)
        )
        for kind, keyword in _KEYWORDS.items()
    }
    for (kind, place), heading in columns.items():
        values = table.matrix([heading], unit=unit_named("mvar" if kind == "q" else "mw"))[:, 0]
        inputs[_KEYWORDS[kind]][:, place] = values
        if kind == "p" and ("q", place) not in columns and feeder.load_p_mw[place]:
            inputs["load_q_mvar"][:, place] = values * feeder.load_q_mvar[place] / feeder.load_p_mw[place]
    return Profiles(inputs, _labels(table, labels))
