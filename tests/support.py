"""Data and oracles that many tests share."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gridlane as gl

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(relative):
    """A path in the optional folder of reference data beside the checkout; skips the test without it."""
    if not (SHARED / relative).exists():
        pytest.skip("the reference data folder is absent")
    return SHARED / relative


@cache
def case(name):
    """A standard case, loaded once, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.InputWarning)
        return gl.load(name)


def pypower_flow(net):
    """PYPOWER's solved case for this network."""
    from pypower.api import ppoption, runpf

    mpc = {key: value for key, value in net.to_matpower().items() if key != "bus_name"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solved, success = runpf(mpc, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30))
    assert success
    return solved


def pypower_voltage(net):
    bus = pypower_flow(net)["bus"]
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))
