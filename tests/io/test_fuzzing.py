"""A quick, seeded version of benchmarks/fuzz_files.py: a damaged file is either read or refused."""

import random
import re

import pytest

import fuzzing

PIECES = [
    *b"""0 -1 1e308 1e-320 nan inf 99999999999999999999 ' " , ; [ ] { } ( ) : / ... end \xff \0""".split(),
    b"\n",
    b"",
]


def damaged(data, draw):
    pieces = re.findall(rb"(?s)[\w.]+|.", data)
    for _ in range(draw.randint(1, 3)):
        place = draw.randrange(len(pieces))
        pieces[place] = draw.choice(
            [draw.choice(PIECES), draw.choice(pieces), draw.randbytes(len(pieces[place]))]
        )
    return b"".join(pieces[: draw.randrange(20 * len(pieces))])


@pytest.mark.parametrize("parser", ["m", "mat", "raw", "rawx", "csv", "con", "sub", "outages"])
def test_damaged_files(parser, tmp_path):
    draw, seeds = random.Random(0), fuzzing.seeds(parser)
    assert all(fuzzing.accepts(parser, seed, tmp_path) for seed in seeds)
    count = 80 if parser in ("rawx", "con", "sub", "outages") else 200  # these solve, or are short
    outcomes = {fuzzing.accepts(parser, damaged(draw.choice(seeds), draw), tmp_path) for _ in range(count)}
    assert outcomes == {True, False}


@pytest.mark.parametrize("parser", ["raw", "rawx"])
def test_odd_numbers_in_any_field(parser, tmp_path):
    """The file keeps its shape, so that these reach the models of the devices."""
    draw, outcomes = random.Random(1), set()
    pieces = re.split(rb"(?<=[,[ ])(-?[\d.]+)(?=[],\n])", (fuzzing.DATA / f"devices.{parser}").read_bytes())
    for _ in range(40):
        changed = list(pieces)
        for place in draw.sample(range(1, len(pieces), 2), 4):
            changed[place] = draw.choice(b"0 1 2 3 4 -1 0.5 -500 999 1e-300 1e29".split())
        outcomes.add(fuzzing.accepts(parser, b"".join(changed), tmp_path))
    assert outcomes == {True, False}
