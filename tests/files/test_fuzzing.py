"""A quick, seeded version of benchmarks/fuzz_files.py: a damaged file is either read or refused."""

import random
import re

import pytest

from files import fuzzing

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


@pytest.mark.parametrize("parser", ["m", "mat", "raw", "csv"])
def test_damaged_files(parser, tmp_path):
    draw, seeds = random.Random(0), fuzzing.seeds(parser)
    assert all(fuzzing.accepts(parser, seed, tmp_path) for seed in seeds)
    outcomes = {fuzzing.accepts(parser, damaged(draw.choice(seeds), draw), tmp_path) for _ in range(200)}
    assert outcomes == {True, False}
