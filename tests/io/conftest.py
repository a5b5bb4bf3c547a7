"""Networks whose elements have names and identifiers."""

from pathlib import Path

import pytest

import gridlane as gl
from raw_files import RING, buses, line, raw, three_windings, unit

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def devices():
    return gl.load(DATA / "devices.raw")


@pytest.fixture(scope="module")
def meshed():
    """Branch rows: 1-2, 2-3, 1-3, a second 1-2, and three windings. Generators: the swing, A and B."""
    gen = [unit(1), unit(2, 20, name="A"), unit(2, 30, name="B")]
    branch = [*(line(*ends) for ends in RING), line(1, 2, "2")]
    return raw(bus=buses((3, 2, 1)), gen=gen, branch=branch, transformer=three_windings())
