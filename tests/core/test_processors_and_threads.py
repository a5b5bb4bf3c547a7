"""Instruction sets, threads, processes, interrupts, memory, and arrays that the core must refuse."""

import _thread
import copy
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gridlane as gl
from gridlane import _core
from gridlane._study.options import SolveOptions
from gridlane._study.scenarios import Scenarios
from gridlane.margin.tracing import stop_rules
from gridlane.network.outages import OutageList
from gridlane.outages.limits import core_criteria
from networks import edited, random_network
from support import case

OPTIONS = SolveOptions()


@pytest.mark.skipif("GRIDLANE_INSTRUCTION_SET" in os.environ, reason="already on a forced instruction set")
@pytest.mark.parametrize("name", ["avx2", "baseline"])
def test_narrower_instruction_sets(name):
    if name == gl.build_info()["instruction_set"]:
        pytest.skip("every other test runs on this one")
    environment = os.environ | {"GRIDLANE_INSTRUCTION_SET": name}
    ask = "import gridlane; print(gridlane.build_info()['instruction_set'])"
    in_use = subprocess.check_output([sys.executable, "-c", ask], env=environment, text=True).strip()
    assert in_use in (name, "baseline", "neon")
    here = Path(__file__).parents[1]
    tests = [
        "flow/test_batch.py",
        "flow/test_operator_settings.py::test_outages_with_every_mix",
        "outages/test_analysis.py::test_each_dc_outage_equals_a_fresh_solve",
        "outages/test_analysis.py::test_the_update_makes_the_first_step_a_newton_step",
        "outages/test_analysis.py::test_violations_tell_new_from_old",
        "flow/test_matpower_answers.py::test_outages",
    ]
    # A sanitizer ends the process at once, so its report must not be captured.
    options = ["-q", "--capture=sys", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *(f"{here / test}" for test in tests)],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]


def studies(net):
    p = np.linspace(0.6, 1.4, 200)[:, None] * net.load_p_mw
    return np.concatenate(
        [
            gl.power_flow(net, start="flat").vm_pu,
            gl.power_flow_batch(net, load_p_mw=p, q_limits=True, threads=2).loss_mw,
            gl.contingency_analysis(net, threads=2).min_vm_pu,
            gl.contingency_analysis(net, model="dc", threads=2).max_loading,
            gl.outage_margins(net, branches=range(4), threads=2).lambda_max,
            gl.ptdf(net, threads=2)[3],
        ]
    )


def test_many_threads_share_a_fresh_network():
    net = random_network(4, 60)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(studies, [net] * 16))
    for result in results:
        np.testing.assert_array_equal(result, studies(copy.deepcopy(net)))


@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_other_processes(method):
    net = random_network(4)
    expected = gl.contingency_analysis(net, threads=2)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply(gl.contingency_analysis, (net,), {"threads": 2}).table.equals(expected.table)


@pytest.mark.parametrize("study", ["batch", "outages", "both", "margins"])
def test_an_interrupt_stops_the_work(study):
    net, seen = case("case14"), []

    def progress(done, total):
        seen.append(done / total)
        _thread.interrupt_main()

    unsolvable = np.broadcast_to(50 * net.load_p_mw, (10**7, 14))
    pairs = np.tile([0, 1], (10**6, 1))  # each needs the single solver
    calls = {
        "batch": lambda **options: gl.power_flow_batch(net, load_p_mw=unsolvable, keep="summary", **options),
        "outages": lambda **options: gl.contingency_analysis(net, branches=pairs, **options),
        "both": lambda **options: gl.contingency_batch(net, load_p_mw=unsolvable[: 10**4], **options),
        "margins": lambda **options: gl.outage_margins(net, branches=pairs, **options),
    }
    with pytest.raises(KeyboardInterrupt):
        calls[study](threads=2, progress=progress)
    assert max(seen) < 0.9
    assert gl.power_flow(net).converged


@pytest.mark.unsanitized(reason="AddressSanitizer holds on to freed memory")
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_calls_leak_no_memory():
    net = case("case14")
    p = np.tile(net.load_p_mw, (4, 1))

    def resident_after(rounds):
        for _ in range(rounds):
            gl.power_flow_batch(net, load_p_mw=p, threads=1)
            gl.contingency_analysis(net, branches=range(2), threads=1)
            gl.continuation(net, stop_at=0.1)
            for _ in range(7):
                gl.power_flow(net)
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident_after(500)
    assert resident_after(10_000) - before < 300_000  # 100,000 calls


def test_the_core_checks_what_it_is_given():
    net = case("case14")
    engine, rows, voltage = net._engine, np.array([0, 1]), np.ones(14, complex)
    tables = dict.fromkeys(net._arguments()) | {"base_mva": 100, "shunts_as_sources": False}
    tables |= {"bus": net.bus, "gen": net.gen, "branch": net.branch, "gen_bus": net.gen_bus_rows}
    tables |= {"from_bus": net.from_bus_rows, "to_bus": net.to_bus_rows}
    _core.Engine(SimpleNamespace(**tables))
    growth = Scenarios(1, np.ones((1, 14)), np.ones((1, 13)), np.ones((1, 5)), np.ones((1, 5)))
    unknown, malformed = OutageList(rows, np.array([20])), OutageList(5 * rows, np.array([2]))
    limits, one = core_criteria(net, None), OutageList(rows, rows[:1])
    calls = [
        lambda: _core.contingency_analysis(
            engine,
            one,
            limits._replace(limits=limits.limits[1:]),
            OPTIONS,
            False,
            1,
            None,
            False,
            False,
            1,
            None,
        ),
        lambda: _core.power_flow(engine, 0, voltage[:3], OPTIONS),
        lambda: _core.power_flow_batch(engine, Scenarios(5, np.ones((4, 14))), OPTIONS, None, True, 1, None),
        lambda: _core.power_flow_batch(engine, Scenarios(5), OPTIONS, voltage[None], True, 1, None),
        lambda: _core.summarize(engine, voltage),
        lambda: _core.OperatingPoint(engine, voltage, b"x"),
        lambda: _core.contingency_analysis(
            engine, unknown, limits, OPTIONS, False, 1, None, False, False, 1, None
        ),
        lambda: _core.contingency_batch(
            engine, Scenarios(2), malformed, limits, OPTIONS, True, 1, None, 1, None
        ),
        lambda: _core.ptdf(engine, rows, -rows, 1),
        lambda: _core.continuation(
            engine, growth, OPTIONS, stop_rules(case("case14"), "nose", None, None, 0.2, 9), None
        ),
    ]
    for name, bad in {
        "bus": net.bus[:, :5],
        "gen": net.gen[0],
        "gen_bus": net.gen_bus_rows + 9,
        "from_bus": rows,
        "regulation": np.full((5, 2), np.nan),
        "branch_controls": np.full((20, 13), 14.0),
        "switched_shunts": np.full((1, 10), 3.0),
    }.items():
        calls.append(lambda changed={name: bad}: _core.Engine(SimpleNamespace(**tables | changed)))
    for call in calls:
        with pytest.raises(gl.InputError):
            call()


@pytest.mark.filterwarnings("ignore")
def test_wild_values_end_in_a_status_or_a_clear_error():
    rng = np.random.default_rng(0)
    wild = [0, -1, 1, 2, 3, 4, 1e-300, 1e-12, 1e12, 1e300, -1e300, np.inf, -np.inf, np.nan]
    solved = 0
    for seed in range(300):
        net = random_network(seed, 7, loads=seed % 2, remote=seed % 3 == 0, shared_slack=seed % 5 == 0)
        try:
            for table in rng.choice(["bus", "gen", "branch"], 3):
                net = edited(net, table, *rng.integers(getattr(net, table).shape), rng.choice(wild))
            flow = gl.power_flow(net, q_limits=seed % 4 == 0)
            assert str(flow)
            assert (
                np.isfinite(flow.voltage[flow.energized]).all() == flow.converged or not flow.energized.any()
            )
            batch = gl.power_flow_batch(net, load_p_mw=np.tile(net.load_p_mw, (5, 1)), q_limits=seed % 4 == 0)
            assert np.all(batch.converged == flow.converged)
            n1 = gl.contingency_analysis(net, branches=range(len(net.branch)), generators=[0, 1])
            assert np.array_equal(np.isfinite(n1.min_vm_pu), n1.converged)
            assert all(
                map(str, [n1, gl.contingency_analysis(net, model="dc"), gl.continuation(net, q_limits=True)])
            )
            solved += flow.converged
        except gl.InputError:
            continue
    assert solved > 60


def test_one_bus_and_no_branch():
    net = gl.Network(100, [[7, 3, 10, 5]], [[7, 0, 0, 9, -9, 1.02]], [])
    assert gl.power_flow(net).gen_p_mw == pytest.approx([10])
    assert gl.power_flow_batch(net, load_p_mw=np.ones((300, 1))).vm_pu == pytest.approx(1.02)
    assert gl.contingency_analysis(net, generators=[0]).status.tolist() == [gl.Status.NO_SOURCE]
    assert gl.dc_power_flow(net).gen_p_mw == pytest.approx([10])


def test_importing_loads_no_heavy_library():
    code = "import sys, gridlane as gl; gl.power_flow(gl.load('case14')); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "scipy", "matplotlib", "typer", "dask"} & set(loaded)
