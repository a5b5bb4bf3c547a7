"""Work that memory cannot hold is refused at once, whichever limit is the tightest."""

import sys

import numpy as np
import pytest

import gridlane as gl
from gridlane._base import memory
from support import case

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files of a machine with 64 GB free."""

    def write(files):
        for name, text in ({"proc/meminfo": "MemAvailable: 62500000 kB\nSwapFree: 0 kB\n"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    return write


@pytest.mark.parametrize(
    ("files", "room", "words"),
    [
        ({}, 64, "this machine has free only 64 GB"),
        (
            {
                "proc/self/cgroup": "0::/jobs/7\n",
                "groups/jobs/7/memory.max": "max",
                "groups/jobs/memory.max": 4 * GB,
                "groups/jobs/memory.current": 3 * GB,
                "groups/jobs/memory.stat": f"anon 5\ninactive_file {GB}\nactive_file 0\n",
            },
            2,
            "the container's limit leaves only 2 GB",
        ),
        (
            {"proc/self/cgroup": "3:cpu:/\n2:memory:/docker/a1\n", "groups/memory/memory.limit_in_bytes": GB},
            1,
            "the container's limit leaves only 1 GB",
        ),
    ],
)
def test_the_tightest_limit_counts(system, files, room, words):
    system(files)
    memory.require_memory("it", 0.99 * room * GB, "")
    with pytest.raises(gl.InputError, match=f"it needs .* GB of memory, but {words}; ask for less"):
        memory.require_memory("it", 1.01 * room * GB, "ask for less")


def test_a_limit_on_the_address_space(system, monkeypatch):
    import resource

    system({"proc/self/status": "VmSize:\t1000000 kB\n"})
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (3 * GB if kind == resource.RLIMIT_AS else none, none)
    )
    with pytest.raises(MemoryError, match=r"address space leaves only 1\.976 GB"):
        memory.require_memory("it", 2 * GB, "")


NET = case("case14")
MANY = np.full(10**5, 3)
ROWS = np.broadcast_to(NET.load_p_mw, (10**10, 14))


@pytest.mark.parametrize(
    ("work", "way_out"),
    [
        (lambda: gl.ptdf(NET, branches=MANY, buses=MANY), "branches= or buses="),
        (lambda: gl.lodf(NET, branches=MANY, outages=MANY), "branches= or outages="),
        (lambda: gl.power_flow_batch(NET, load_p_mw=ROWS), 'keep="summary"'),
        (lambda: gl.power_flow_batch(NET, load_p_mw=ROWS, keep="summary"), "fewer rows"),
        (lambda: gl.contingency_analysis(NET, branches=MANY.repeat(5), keep_voltages=True), "keep_voltages"),
        (lambda: gl.spider_search(sum, [(0, 1)], spiders=10**10), "fewer spiders"),
    ],
)
def test_the_studies_refuse(system, work, way_out):
    system({"proc/meminfo": "MemAvailable: 100000 kB\n"})
    with pytest.raises(gl.InputError, match=f"B of memory.*{way_out}"):
        work()


def test_the_command_refuses(cli):
    status, _, err = cli("batch", "case14", "--samples", 10**13)
    assert status == 2 and "10,000,000,000,000 samples needs 3 PB" in err
