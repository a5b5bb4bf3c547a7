"""Batches and time series of a feeder."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from feeders import (
    EXAMPLE,
    STILL,
    WITHOUT_CURVE,
    OpenDSS,
    assert_same_state,
    daily_scales,
    loaded,
    scaled,
    variant,
)
from gridlane._study import run
from gridlane.feeder import many, shaped_powers

STICKY = "edit CapControl.mill on=1e5 off=1e5\nedit RegControl.boost1 band=7"


def singly(feeder, rows, **options):
    """Each row in a call of its own, which takes the path of one power flow."""
    parts = [
        {name: values[k : k + 1] for name, values in rows.items()} for k in range(len(rows["load_p_mw"]))
    ]
    return [gl.power_flow_batch(feeder, **part, **options) for part in parts]


def test_one_flow_balances_and_reports_what_its_voltages_say():
    feeder = loaded()
    flow = gl.power_flow(feeder, threads=1)
    assert flow.source_mva.real + flow.gen_mva.real.sum() - flow.load_mva.real.sum() == pytest.approx(
        flow.loss_mw
    )
    peer = OpenDSS(EXAMPLE)
    peer.solve()
    peer.circuit.SetActiveBus("ridge")
    _, positive, negative = peer.circuit.ActiveBus.SeqVoltages
    assert flow.unbalance[feeder.bus_names.index("ridge")] == pytest.approx(negative / positive, rel=1e-4)
    figures = flow.summary()
    assert (figures["min_vm_pu"], figures["max_vm_pu"]) == pytest.approx((flow.vm_pu.min(), flow.vm_pu.max()))
    assert (figures["max_unbalance"], figures["max_loading"]) == pytest.approx(
        (np.nanmax(flow.unbalance), flow.loading.max())
    )
    assert flow.tables()["node"].loc["house.2", "vm_pu"] == flow.vm_pu[feeder.node_names.index("house.2")]


def test_dead_nodes_and_neutrals_are_not_judged(tmp_path):
    feeder = gl.load_feeder(variant(tmp_path, "open Line.pole 1", "edit Capacitor.mill bus2=mill.4.4.4"))
    flow = gl.power_flow(feeder)
    assert flow.vm_pu[feeder.node_names.index("house.1")] == 0
    assert flow.summary()["min_vm_pu"] > 0.9
    assert "undervoltage" not in flow.broken_limits.kinds
    assert "0.024 MW of load has no supply" in str(flow)


@pytest.mark.parametrize("options", [{}, STILL, {"taps": False}, {"tolerance": 1e-6}])
def test_batch_equals_single_flows(options):
    feeder = loaded()
    rows = scaled(feeder, daily_scales(feeder, 37)) | {"gen_p_mw": np.linspace(0, 1, 37)[:, None]}
    batch = gl.power_flow_batch(feeder, **rows, **options)
    for name in "voltage", "tap_ratio", "min_vm_pu", "max_vm_pu", "loss_mw", "max_loading", "max_unbalance":
        alone = np.concatenate(
            [getattr(one, name) for one in singly(feeder, rows, **options | {"tolerance": 1e-10})]
        )
        np.testing.assert_allclose(
            getattr(batch, name), alone, atol=2e-5 if "lo" in name else options.get("tolerance", 1e-8), rtol=0
        )
    assert (batch.tap_ratio == 1).all() == (options.get("taps") is False)


def test_generator_keeps_its_power_factor_unless_told(tmp_path):
    feeder = gl.load_feeder(
        variant(tmp_path, "disable PVSystem.farm", WITHOUT_CURVE, "new Generator.g bus1=mill kW=400 kvar=100")
    )
    given = {"gen_p_mw": [[0.2], [0.8]], "keep": "flows"}
    assert gl.power_flow_batch(feeder, **given).gen_mva[:, 0] == pytest.approx([0.2 + 0.05j, 0.8 + 0.2j])
    assert gl.power_flow_batch(feeder, **given, gen_q_mvar=[0.3]).gen_mva[:, 0] == pytest.approx(
        [0.2 + 0.3j, 0.8 + 0.3j]
    )


def test_own_power_of_a_pv_system_at_its_rating_changes_nothing(tmp_path):
    feeder = gl.load_feeder(variant(tmp_path, WITHOUT_CURVE, "edit PVSystem.farm kVA=700 pf=-0.9"))
    batch = gl.power_flow_batch(feeder, gen_p_mw=feeder.gen_p_mw)
    np.testing.assert_allclose(batch.voltage[0], gl.power_flow(feeder).voltage, atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-8, 1e-6])
@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 1e9])
def test_one_bad_row_spoils_no_other(spoilt, tolerance):
    feeder = loaded()
    rows = scaled(feeder, daily_scales(feeder, 12))
    clean = gl.power_flow_batch(feeder, **rows)
    rows["load_p_mw"][5, 3] = spoilt
    batch = gl.power_flow_batch(feeder, **rows, tolerance=tolerance)
    assert abs(np.delete(batch.voltage - clean.voltage, 5, axis=0)).max() < 2 * tolerance
    if not np.isfinite(spoilt):
        assert batch.status[5] == gl.Status.INVALID_INPUT
        assert np.isnan([batch.min_vm_pu[5], batch.loss_mw[5], *batch.vm_pu[5], *batch.tap_ratio[5]]).all()


def test_series_from_arrays_has_opendss_s_devices(tmp_path):
    script = variant(tmp_path, WITHOUT_CURVE)
    feeder = gl.load_feeder(script)
    scales = daily_scales(feeder, 300)
    year, theirs = (
        gl.time_series(feeder, **scaled(feeder, scales)),
        OpenDSS(script).series(300, scales=scales),
    )
    assert_same_state(year, theirs)
    taps = np.vstack([np.ones(3), theirs.tap_ratio])
    assert year.tap_moves.tolist() == np.rint(abs(np.diff(taps, axis=0)).sum(axis=0) / 0.00625).tolist()
    assert year.capacitor_moves[0] == np.count_nonzero(np.diff(theirs.capacitor_on[:, 0], prepend=True)) > 0
    vm = abs(theirs.voltage)
    assert year.hours_out_of_limits == ((vm < 0.95) | (vm > 1.05)).any(axis=1).sum()
    assert year.loss_mwh == pytest.approx(theirs.loss_mw.sum())


@pytest.mark.parametrize("step_s", [3600, 1700, 100])
@pytest.mark.parametrize("line", ["", STICKY, "edit CapControl.mill on=300 off=-250 delay=20 deadtime=900"])
def test_series_remembers_across_stretches_and_parts(line, step_s, tmp_path, monkeypatch):
    script = variant(tmp_path, WITHOUT_CURVE, "edit PVSystem.farm %cutin=50 %cutout=10", line)
    feeder, theirs = gl.load_feeder(script), OpenDSS(script).series(150, step_s)
    assert_same_state(gl.time_series(feeder, steps=150, step_s=step_s), theirs)
    monkeypatch.setattr(run, "_PART_VALUES", 1)
    monkeypatch.setattr(many, "_LEAST_ROWS", 16)
    assert_same_state(gl.time_series(feeder, steps=150, step_s=step_s), theirs)


def test_hunting_steps_are_marked_and_the_series_goes_on(tmp_path):
    feeder = gl.load_feeder(variant(tmp_path, "edit CapControl.mill on=500 off=400"))
    day = gl.time_series(feeder, steps=48)
    hunting = day.status == gl.Status.DEVICES_UNSETTLED
    assert hunting.any()
    assert (day.converged == ~hunting).all()
    assert day.converged[hunting.argmax() :].any()
    assert np.isnan(day.min_vm_pu[hunting]).all()
    assert "capacitors hunt" in str(day)


def test_load_without_a_solution_at_its_jump_is_marked(tmp_path):
    """Past its vmaxpu this load takes more, which pulls its voltage back under."""
    line = "new Load.x phases=1 bus1=pole.2 kV=6.4 kW=150 model=4 cvrwatts=-2 cvrvars=-2 vmaxpu=1.1"
    feeder = gl.load_feeder(variant(tmp_path, WITHOUT_CURVE, line))
    scales = np.linspace(0.05, 0.9, 60)[:, None]
    status = gl.power_flow_batch(feeder, **scaled(feeder, scales), **STILL).status
    assert set(status) == {gl.Status.SOLVED, gl.Status.LOADS_UNSETTLED}


@pytest.mark.parametrize(
    ("line", "multiplier", "factors"),
    [
        ("batchedit Load..* model=8 zipv=[.2 .3 .5 .2 .3 .5 .9] vminpu=0.5", "LoadMult", [1.2, 2, 4]),
        ("new Generator.g bus1=farm kV=12.47 kW=1000 pf=1", "GenMult", [12, 15, 18]),
    ],
    ids=["loads at their cut-off", "generator past its vmaxpu"],
)
def test_row_that_defeats_the_iteration_is_solved_from_no_load(line, multiplier, factors, tmp_path):
    for factor in factors:
        script = variant(tmp_path, WITHOUT_CURVE, line, f"set {multiplier}={factor}")
        flow = gl.power_flow(gl.load_feeder(script), **STILL)
        assert flow.converged
        assert OpenDSS(script, controls=False).residual(flow.voltage) < 1e-6


def test_threads_change_nothing_and_progress_ends_at_the_total():
    feeder, seen = loaded(), []
    one, many_threads = (
        gl.time_series(feeder, steps=3000, threads=n, progress=lambda *x: seen.append(x)) for n in (1, 3)
    )
    np.testing.assert_array_equal(one.voltage, many_threads.voltage)
    assert seen[-1] == (3000, 3000)


def test_progress_can_stop_a_series():
    def interrupt(done, total):
        assert done < total
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gl.time_series(loaded(), steps=400_000, keep="summary", progress=interrupt)


def test_cluster_gives_the_same_series_and_batch(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    import dask.array as da

    monkeypatch.setattr(many, "_LEAST_ROWS", 100)
    feeder = gl.load_feeder(variant(tmp_path, STICKY))
    rows = shaped_powers(feeder, range(500))
    with distributed.Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        assert_same_state(gl.time_series(feeder, steps=500, client=client), gl.time_series(feeder, **rows))
        here = gl.power_flow_batch(feeder, **rows)
        assert_same_state(gl.power_flow_batch(feeder, **rows, client=client), here)
        lazy = gl.power_flow_batch(feeder, **{name: da.from_array(x) for name, x in rows.items()})
        np.testing.assert_allclose(lazy.min_vm_pu.compute(), here.min_vm_pu, atol=1e-7)


def test_time_index_gives_the_step():
    times = pd.date_range("2030-01-01", periods=4, freq="15min")
    for index in times, times.astype(str), times.strftime("%H:%M"), times.to_period():
        table = pd.DataFrame({"mill": 0.5}, index)
        assert gl.time_series(loaded(), load_p_mw=table).step_s == 900
    with pytest.raises(gl.InputError, match="900 s apart"):
        gl.time_series(loaded(), load_p_mw=table, step_s=3600)
    with pytest.raises(gl.InputError, match="even steps"):
        gl.time_series(loaded(), load_p_mw=table.iloc[[0, 1, 3]])


def test_table_goes_by_its_labels():
    feeder = loaded()
    times = pd.date_range("2030-01-01", periods=2, freq="h", name="time")
    year = gl.time_series(feeder, load_p_mw=pd.DataFrame({"Creek": [0.1, 0.3], "MILL": [0.5, 0.2]}, times))
    p_mw = np.tile(feeder.load_p_mw, (2, 1))
    p_mw[:, [feeder.load_names.index("creek"), feeder.load_names.index("mill")]] = [[0.1, 0.5], [0.3, 0.2]]
    np.testing.assert_array_equal(year.voltage, gl.time_series(feeder, load_p_mw=p_mw).voltage)
    assert year.table["time"].tolist() == times.tolist()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda feeder: gl.time_series(feeder), "give steps"),
        (lambda feeder: gl.time_series(feeder, steps=3, step_s=0), "step_s must be positive"),
        (lambda feeder: gl.time_series(feeder, steps=3, load_p_mw=np.ones((2, 9))), "have 2 rows"),
        (lambda feeder: gl.time_series(feeder, steps=10**12), "memory"),
        (lambda feeder: gl.time_series(feeder, steps=3, keep="summary").vm_pu, "kept only its summary"),
        (lambda feeder: gl.time_series(gl.load("case14"), steps=3), "needs a Feeder"),
        (lambda feeder: gl.power_flow_batch(feeder, load_p_mw=np.ones((2, 8))), "9 loads"),
        (lambda feeder: gl.power_flow_batch(feeder, load_p_mw={"mil": 1}), "no load 'mil'"),
        (lambda feeder: gl.power_flow(feeder, q_limits=True), "q_limits cannot be used"),
        (lambda feeder: gl.power_flow(feeder, taps="yes"), "taps must be"),
        (gl.contingency_analysis, "not a Feeder"),
    ],
)
def test_bad_argument_is_named(call, cause):
    with pytest.raises(gl.InputError, match=cause):
        call(loaded())


def test_results_print_tabulate_draw_and_pickle(tmp_path):
    feeder, hunting = (
        loaded(),
        gl.load_feeder(variant(tmp_path, "batchedit RegControl..* band=0.01 R=9 X=12 vlimit=121")),
    )
    results = [gl.time_series(feeder, steps=steps) for steps in (0, 30)]
    results += [
        gl.power_flow_batch(feeder, gen_p_mw=[[0], [1]], keep="summary"),
        *map(gl.power_flow, (feeder, hunting)),
    ]
    for each in feeder, hunting:
        results += [gl.hosting_capacity(each), gl.voltage_bounds(each, p_mw={"farm": 0.2})]
    for result in results:
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
        assert result.summary()["network"] == "mill_lane"
        assert "<table" in result._repr_html_()
        assert result.plot().axes
        plt.close("all")
    assert results[3].plot_map().axes[0].collections
    plt.close("all")
