"""Many load scenarios."""

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.opf import OpfStatus
from opf.problems import least_cost, scaled, valley
from support import case

FIELDS = "objective", "gen_p_mw", "gen_q_mvar", "vm_pu", "va_deg", "price_per_mw", "p_from_mw", "loading"


def loads(net, shares):
    return {"load_p_mw": np.outer(shares, net.load_p_mw), "load_q_mvar": np.outer(shares, net.load_q_mvar)}


def batch(shares, **options):
    return gl.optimal_power_flow_batch(case("case30"), "cost", **loads(case("case30"), shares) | options)


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_each_row_is_a_single_call_and_a_bad_one_spoils_no_other(method):
    found = batch([0.8, np.nan, 3, 1], method=method, threads=2)
    assert list(found.converged) == [True, False, False, True]
    assert found.status[1] is OpfStatus.INVALID_INPUT
    assert found.status[2] is (OpfStatus.LOCALLY_INFEASIBLE if method == "ac" else OpfStatus.INFEASIBLE)
    for row, share in (0, 0.8), (3, 1):
        single = least_cost(scaled(case("case30"), share), method=method)
        for name in FIELDS:
            assert getattr(found, name)[row] == pytest.approx(getattr(single, name), abs=1e-3), name
            assert np.isnan(getattr(found, name)[1:3]).all()
    assert "2 of 4 scenarios" in str(found)


def test_devices_keep_their_part_of_the_load():
    net = valley().with_generators([5], q_mvar=-20).replace(reactive_shares=[[0, 0], [0, 0], [1, 0], [1, 1]])
    found = gl.optimal_power_flow_batch(net, **loads(net, [0.7]))
    single = gl.optimal_power_flow(scaled(net, 0.7), method="ac")
    assert found.gen_q_mvar[0] == pytest.approx(single.gen_q_mvar, abs=1e-6)


def test_threads_and_the_summary_change_nothing():
    shares, calls = np.linspace(0.7, 1, 9), []
    one, two = (
        batch(shares, threads=1),
        batch(shares, threads=2, keep="summary", progress=lambda *n: calls.append(n)),
    )
    pd.testing.assert_frame_equal(one.table, two.table)
    assert (two.vm_pu, list(two.tables()), calls[-1]) == (None, ["scenarios"], (9, 9))
    assert np.array_equal(two.plot().axes[0].lines[0].get_ydata(), one.price_per_mw.max(axis=1))


def test_rows_keep_their_labels():
    net = case("case30")
    table = pd.DataFrame(np.outer([0.8, 0.9], net.load_p_mw), ["night", "day"], net.bus_ids)
    prices = gl.optimal_power_flow_batch(net, "cost", load_p_mw=table).tables()["price_per_mw"]
    assert prices.loc["day", 8] > prices.loc["night", 8]


def test_on_dask():
    array, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    shares = [0.7, 0.8, np.inf, 0.9, 1]
    with np.errstate(invalid="ignore"):
        given = loads(case("case30"), shares)
    lazy = {name: array.from_array(values, chunks=(2, -1)) for name, values in given.items()}
    expected = batch([], **given)
    results = [batch([], **lazy)]
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=2, protocol="tcp://", **local) as client:
        results += [batch([], **inputs, client=client) for inputs in (given, lazy)]
    for found in results:
        assert list(found.status) == list(expected.status)
        np.testing.assert_array_equal(found.price_per_mw, expected.price_per_mw)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "cone"}, "method must be one of"), ({"load_p_mw": np.ones((1, 29))}, "load_p_mw")],
)
def test_bad_arguments(options, message):
    with pytest.raises(gl.InputError, match=message):
        batch([1], **options)
