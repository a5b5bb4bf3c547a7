"""Coverage-guided fuzzing of one parser: python benchmarks/fuzz_files.py PARSER [SECONDS].

PARSER is m, mat, raw, rawx, csv, con, sub or outages (a table of them).
Needs `pip install atheris`. A fault stops the run and is saved as crash-* or timeout-* in this folder.
"""

import sys
import tempfile
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(include=["gridlane"]):
    import fuzzing


def main(parser, seconds="600"):
    folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{parser}-"))
    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(fuzzing.seeds(parser)):
        (corpus / str(number)).write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=120", "-rss_limit_mb=3000", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], *options, str(corpus)], lambda data: fuzzing.accepts(parser, data, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
