from functools import cache

import pandas as pd
import pytest

import gridlane as gl
from support import shared

CONDUCTOR_COLUMNS = ["name", "r_ohm_per_km", "x_ohm_per_km", "ampacity_a", "cost_per_km"]


@pytest.fixture(scope="session")
def published():
    @cache
    def load(name):
        voltage_kv = {"node24": 20, "node54": 13.5, "node138": 13.8}[name]
        return gl.load_area(shared(f"systems/planning/{name}"), voltage_kv=voltage_kv, power_factor=0.9)

    return load


@pytest.fixture(scope="session")
def make_area():
    """An area at 10 kV from (node, node, km) triples. Capital letters are substations."""

    def make(corridors, peak_kva=300, conductors=(("wire", 0.3, 0.4, 400, 1000),), low=0.5):
        names = sorted({name for corridor in corridors for name in corridor[:2]})
        peaks = [
            0 if name.isupper() else peak_kva.get(name, 0) if isinstance(peak_kva, dict) else peak_kva
            for name in names
        ]
        kinds = ["substation" if name.isupper() else "load" for name in names]
        nodes = pd.DataFrame({"node": names, "kind": kinds, "max_peak_kva": peaks})
        tables = {
            "nodes": nodes.assign(min_peak_kva=low * nodes.max_peak_kva),
            "corridors": pd.DataFrame(corridors, columns=["from_node", "to_node", "length_km"]),
            "conductors": pd.DataFrame(conductors, columns=CONDUCTOR_COLUMNS),
        }
        return gl.load_area(tables, voltage_kv=10)

    return make


@pytest.fixture(scope="session")
def random_area(make_area):
    """A random tree with extra corridors, three substations and many equal lengths."""

    def make(rng, **options):
        names = rng.permutation(list("ABCdefghijk")).tolist()
        links = {(rng.integers(k), k) for k in range(1, len(names))}
        links |= {tuple(sorted(rng.choice(len(names), 2, replace=False))) for _ in range(7)}
        return make_area([(names[i], names[j], rng.integers(1, 7) / 2) for i, j in sorted(links)], **options)

    return make
