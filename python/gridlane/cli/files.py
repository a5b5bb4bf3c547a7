"""The check of a command's files, which runs before every command."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gridlane._base.errors import InputError
from gridlane.cli import options
from gridlane.io.guard import guarding, note_input
from gridlane.io.networks import case_suffix

_OUTPUTS = ("--out", "--plot", "--save", "target")
_PLOT_FORMATS = (".png", ".svg", ".pdf")
_OWN_PAGE = b"Made by gridlane"

TABLES = {
    "flow": "bus branch gen areas moves controls",
    "flow .dss": "node branch load gen regulator capacitor",
    "batch .dss": "scenarios tap_ratio capacitor_on vm_pu va_deg moves",
    "bounds .dss": "bounds",
    "batch": "scenarios vm_pu va_deg moves",
    "contingency": "outages violations base_violations by_element moves",
    "contingency --profile": "scenarios outages",
    "margin": "curve bus events moves margins",
    "place": "steps bus",
    "bounds": "bus worst_case unsolved_case percentiles half_widths",
    "hosting": "capacity",
    "opf": "gen bus branch binding dcline violations outages unsecured binding_after_outages",
    "opf --profile": "scenarios gen_p_mw gen_q_mvar gen_vm_pu price_per_mw loss_price_per_mw "
    "congestion_price_per_mw vm_pu loading shadow_price_per_mva profile",
    "detect": "events disturbances coverage pmus",
    "plan": "lines plans trunks candidates feeders states dg_sweep blocked substations unserved_nodes",
    "dea": "scores peers weights slacks",
}
"""The tables that --out may get, the main one first. One that is missing here is checked after the study."""


@contextmanager
def guarded(context: Any) -> Iterator[None]:
    """Refuse outputs that cannot be written or would destroy a file; then run the command of this context."""
    outputs: dict[str, Path] = {}
    inputs = []
    for parameter in context.command.params:
        value, flag = context.params.get(parameter.name), parameter.opts[0]
        if value is not None and flag in _OUTPUTS:
            outputs[flag] = Path(value)
            if context.get_parameter_source(parameter.name).name == "DEFAULT":
                _require_own_page(Path(value))
        elif isinstance(value, str | Path):
            inputs.append(os.path.expanduser(value))  # noqa: PTH111
    command = context.command.name
    tables = TABLES.get(f"{command} --profile" * bool(context.params.get("profile")), TABLES.get(command))
    if options.is_script(str(context.params.get("case"))):
        tables = TABLES.get(f"{command} .dss", tables)
    _check_names(outputs, writes_tables=tables is not None)
    files, manifest = [], None
    if tables is not None and "--out" in outputs:
        from gridlane.io.tables.writing import Manifest, table_files

        out = outputs.pop("--out")
        manifest = Manifest(out)
        files = [*table_files(out, tables.split()), *manifest.files()]
    with guarding([*outputs.values(), *files]):
        for path in inputs:  # some are read only after a study
            note_input(path)
        if manifest is not None:
            manifest.require_own(files)
        yield


def _require_own_page(path: Path) -> None:
    if path.is_file() and _OWN_PAGE not in path.read_bytes():
        raise InputError(f"{path} exists, and gridlane did not write it; name the page with --out")


def _check_names(outputs: Mapping[str, Path], *, writes_tables: bool) -> None:
    new_folders: list[Path] = []
    for flag, path in sorted(outputs.items()):  # --out first, as the plot may go into its folder
        if str(path).startswith("--"):
            raise InputError(f"a file name is missing before {path}")
        if flag == "--plot" and path.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--plot {path}: the name must end in .png, .svg or .pdf")
        if flag == "--save":
            case_suffix(path)
        if flag == "--out" and writes_tables:
            from gridlane.io.tables.writing import table_suffix

            if not table_suffix(path):
                if path.is_file():
                    raise InputError(f"cannot make the folder {path}: it is a file")
                new_folders = [path.resolve(), *path.resolve().parents]
                continue
        if not path.parent.is_dir() and (flag != "--plot" or path.resolve().parent not in new_folders):
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
