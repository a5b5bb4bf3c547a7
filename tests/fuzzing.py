"""What the quick fuzzing test and benchmarks/fuzz_files.py share: seed files, and one call per parser."""

import io
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import savemat

import gridlane as gl
from gridlane._base.unmodelled import ignoring
from gridlane.io.matpower import read_m, read_mat
from gridlane.io.psse import read_raw, read_rawx
from gridlane.io.tables import read_table
from gridlane.network.conversion import apply_dclines

DATA = Path(__file__).parent / "io" / "data"


def seeds(parser):
    if parser == "outages":
        return [(DATA.parents[2] / "examples" / "data" / "valley_outages.csv").read_bytes()]
    if parser != "mat":
        return [file.read_bytes() for file in sorted(DATA.glob(f"*.{parser}"))]
    mpc = read_m((DATA / "feeder.m").read_bytes(), "feeder").to_matpower()
    mpc["bus_name"] = np.array(mpc["bus_name"], object)
    files = io.BytesIO(), io.BytesIO()
    savemat(files[0], {"mpc": mpc})
    savemat(files[1], mpc, do_compression=True)
    return [file.getvalue() for file in files]


def _read_every_column(path):
    table = read_table(path, expect=["time", "bus"])
    for name in table.columns[:6]:
        for read in (table.text, table.integers, table.times, table.seconds):
            with suppress(gl.InputError):
                read(name)


@cache
def _network(path):
    return gl.load(path)


def _read_outages(parser, data, folder):
    """The damaged file, beside whole ones of the other kinds."""
    if parser == "outages":
        (path := folder / "list.csv").write_bytes(data)
        net = _network(DATA / "controls" / "all_together.raw")
    else:
        for kind in ("sub", "con"):
            (path := folder / f"list.{kind}").write_bytes(data if kind == parser else seeds(kind)[0])
        net = _network(DATA / "devices.raw")
    gl.contingency_analysis(net, outages=gl.load_outages(path, net), model="dc", threads=1)


def accepts(parser, data, folder):
    """False on an `InputError`. Any other exception, or a warning that is not ours, is a fault."""
    with warnings.catch_warnings(action="error"), suppress(gl.InputError), ignoring("all"):
        warnings.simplefilter("ignore", gl.InputWarning)
        if parser == "csv":
            (folder / "table.csv").write_bytes(data)
            _read_every_column(folder / "table.csv")
        elif parser in ("con", "sub", "outages"):
            _read_outages(parser, data, folder)
        else:
            net = {"m": read_m, "mat": read_mat, "raw": read_raw, "rawx": read_rawx}[parser](data, "fuzzed")
            apply_dclines(net, "inject")
        return True
    return False
