"""The heading, the title and the SOLVER line, and what else a network says of the whole case."""

import re

import numpy as np

from gridlane._base.types import Bools
from gridlane._base.unmodelled import unmodelled
from gridlane.io.psse.writing.draft import Draft
from gridlane.network import columns as col
from gridlane.network.data import NetworkData

_SOLVER_LINE = "SOLVER, FNSL, ACTAPS=0, AREAIN=0, PHSHFT=0, SWSHNT=0, FLATST=0, VARLIM=99, NONDIV=0"
# Per setting: the study's keyword, and the values for False and True.
_SETTINGS = {"VARLIM": ("q_limits", -1, 99), "ACTAPS": ("taps", 0, 1), "SWSHNT": ("shunts", 0, 1)}
_SETTINGS |= {"PHSHFT": ("phase_shifters", 0, 1)}
_WITH_CONVERTER_TAPS = "two-terminal DC", "multi-terminal DC"
_WITHOUT_FIELDS = {
    "gencost": "costs",
    "opf_vm_limits": "the OPF's own limits",
    "opf_ratings": "the OPF's own limits",
}


def _has_devices(net: NetworkData, keyword: str) -> bool:
    kinds = {0} if net.branch_controls is None else set(net.branch_controls[:, col.CONTROL])
    moving = {"taps": kinds & {col.ON_VOLTAGE, col.ON_MVAR}, "phase_shifters": col.ON_MW in kinds}
    return bool((moving | {"shunts": net.switched_shunts is not None}).get(keyword, True))


def _write_solver_line(draft: Draft) -> None:
    net, lines = draft.net, draft.raw.system_lines
    has_converters = any(draft.raw[kind].numbers("MDC", 0).any() for kind in _WITH_CONVERTER_TAPS)
    if draft.version == 33 and draft.raw.settings.get("DCTAPS") and has_converters:
        unmodelled("settings", "RAW 33 cannot hold DCTAPS, which version 35 keeps")
    for name, (keyword, off, on) in _SETTINGS.items():
        wanted, usual = bool(getattr(net, f"default_{keyword}")), name == "VARLIM"
        if draft.version == 33 and wanted != usual and _has_devices(net, keyword):
            what = f"the default {keyword}={wanted}, which version 35 keeps"
            if usual and net.source_tool != "psse":  # the limits are all written; the rule is another tool's
                draft.lost.append(what)
            else:
                unmodelled("settings", f"RAW 33 cannot hold {what}")
        elif wanted != (getattr(draft.old, f"default_{keyword}") if net.source_file else usual):
            if not any(line.upper().startswith("SOLVER") for line in lines):
                lines.append(_SOLVER_LINE)
            place = next(k for k, line in enumerate(lines) if line.upper().startswith("SOLVER"))
            setting = f"{name}={on if wanted else off}"
            lines[place], found = re.subn(rf"(?i)\b{name} *= *[^\s,]+", setting, lines[place])
            lines[place] += "" if found else f", {setting}"


def _write_kinds_of_rating(draft: Draft, is_transformer: Bools) -> None:
    """Ratings are currents for all transformers or none, and likewise for the other branches."""
    by_current = draft.now.field("current_ratings", "branch") != 0
    rated = draft.net.branch[:, [col.RATE_A, col.RATE_B, col.RATE_C]].any(axis=1)
    for name, chosen in (("XFRRAT", rated & is_transformer), ("NXFRAT", rated & ~is_transformer)):
        if chosen.any():
            usual = bool(by_current[chosen].mean() > 0.5)
            what = "ratings in MVA beside ratings that are currents"
            draft.refuse(
                "ratings", "branch", chosen & (by_current != usual), what, "they are read as the others"
            )
            if usual != (draft.raw.settings.get(name, 0) > 0):
                draft.raw.settings[name] = usual


def write_settings(draft: Draft, is_transformer: Bools) -> None:
    net = draft.net
    _write_solver_line(draft)
    _write_kinds_of_rating(draft, is_transformer)
    if net.source_file is None or net.title_lines != draft.old.title_lines:
        draft.raw.title = tuple(" ".join(line.split()) for line in net.title_lines or [net.name])
    if net.slack_weights is not None:
        if np.array_equal(net.slack_weights, draft.now.field("default_slack_weights", "gen")):
            draft.lost.append("the shares of the slack that the source's tool uses")
        else:
            unmodelled("slack", "RAW cannot hold slack_weights, the shares of a distributed slack")
    draft.lost += [what for name, what in _WITHOUT_FIELDS.items() if getattr(net, name) is not None]
    draft.lost += [f"mpc.{key}" for key in ("dcline", "A", "if") if key in net.extra_fields]
    if ((abs(limits := net.branch[:, [col.ANGMIN, col.ANGMAX]]) < 360) & (limits != 0)).any():
        draft.lost.append("limits of angle differences")
    if net.source_file is None and net.gen_dc_lines.any():
        draft.lost.append("the converters of DC lines, which become generators")
