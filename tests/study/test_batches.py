"""What the batch studies share: parts, stored inputs, Dask arrays and `out`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gridlane as gl
from support import case

NET = case("case24_ieee_rts")
LOADS = np.linspace(0.8, 1.1, 12)[:, None] * NET.load_p_mw
FLOWS = partial(gl.power_flow_batch, NET)
OUTAGES = partial(gl.contingency_batch, NET, branches=[2, 9, 10], keep="voltages")


@pytest.mark.parametrize("study", [FLOWS, OUTAGES])
def test_a_dask_array_makes_a_study_lazy(study, tmp_path):
    da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")
    plain, lazy = study(load_p_mw=LOADS), study(load_p_mw=da.from_array(LOADS, (5, -1)))
    assert "not solved yet" in repr(lazy)
    assert isinstance(lazy.loading, da.Array)
    assert_allclose(lazy.loading.compute(), plain.loading, atol=1e-6)
    assert_frame_equal(*(batch.table[["status", "loss_mw"]] for batch in (lazy, plain)), atol=1e-5)
    lazy.to_zarr(tmp_path / "out.zarr")
    stored = zarr.open_group(tmp_path / "out.zarr")["voltage"]
    assert_allclose(stored[:], plain.voltage, atol=1e-7)
    assert stored.metadata.dimension_names == ("row", *["outage"] * (study is OUTAGES), "bus")


def test_a_stored_array_is_read_a_part_at_a_time(monkeypatch):
    zarr = pytest.importorskip("zarr")
    monkeypatch.setattr("gridlane._study.run._PART_VALUES", 1)
    assert_allclose(OUTAGES(load_p_mw=zarr.array(LOADS)).voltage, OUTAGES(load_p_mw=LOADS).voltage)


@pytest.mark.parametrize("study", [FLOWS, OUTAGES])
@pytest.mark.parametrize("mapped", [False, True])
def test_an_array_that_is_used_again_does_not_change_an_earlier_result(study, mapped, tmp_path):
    expected = study(load_p_mw=LOADS)
    shape = 24, *expected.voltage.shape[1:]
    array = np.memmap(tmp_path / "v", complex, "w+", shape=shape) if mapped else np.empty(shape, complex)
    first, beside = (study(load_p_mw=LOADS, out=half) for half in (array[:12], array[12:]))
    study(
        load_p_mw=0.5 * LOADS, out=(np.memmap(tmp_path / "v", complex, shape=shape) if mapped else array)[:12]
    )
    assert_allclose(beside.vm_pu, expected.vm_pu)
    assert str(first) == str(expected)
    for read in (
        lambda: first.vm_pu,
        lambda: first.loading,
        lambda: first.voltage[0],
        lambda: abs(first.voltage),
    ):
        with pytest.raises(gl.InputError, match="overwritten"):
            read()


def test_mw_by_label_for_a_unit_that_is_off_are_refused():
    net = NET.without(generators=[2])
    with pytest.raises(gl.InputError, match=r"generator 2.*gen_in_service"):
        gl.power_flow_batch(net, gen_p_mw=pd.DataFrame({2: [0, 50.0]}))
    for quiet in (pd.DataFrame({2: [0.0], 3: [50.0]}), 0.9 * net.gen_p_mw, pd.DataFrame([net.gen_p_mw])):
        assert gl.power_flow_batch(net, gen_p_mw=quiet).converged.all()


@pytest.mark.parametrize("study", [FLOWS, OUTAGES])
def test_statuses_may_be_numbers_labels_or_dask_arrays(study):
    da = pytest.importorskip("dask.array")
    study = partial(study.func, NET.without(branches=[5], generators=[2]), **study.keywords)
    lines = np.ones((6, 38), bool)
    lines[::2, 5], lines[3, 7] = False, False
    plain = study(branch_in_service=lines, gen_in_service=np.ones(33, bool))
    assert (plain.p_from_mw[::2, ..., 5] == 0).all() and (plain.p_from_mw[1::2, ..., 5] != 0).all()
    for form in (1.0 * lines, pd.DataFrame({5: lines[:, 5], 7: lines[:, 7]}), da.from_array(lines, (2, -1))):
        assert_allclose(
            study(branch_in_service=form, gen_in_service={2: 1}).p_from_mw, plain.p_from_mw, atol=1e-4
        )
    assert gl.power_flow(plain.network).p_from_mw[5] == 0

    unknown = np.where(np.arange(6)[:, None] == 4, np.nan, lines)
    assert (
        study(branch_in_service=unknown).status.reshape(6, -1)[:, 0] == gl.Status.INVALID_INPUT
    ).tolist() == [0, 0, 0, 0, 1, 0]
    with pytest.raises(gl.InputError, match="True and False"):
        study(branch_in_service=2 * lines)


def test_mw_are_refused_only_in_the_rows_where_the_unit_is_off():
    net, mw = NET.without(generators=[2]), pd.DataFrame({2: [0, 50.0]})
    assert gl.power_flow_batch(net, gen_p_mw=mw, gen_in_service=mw > 0).converged.all()
    with pytest.raises(gl.InputError, match="out of service"):
        gl.power_flow_batch(net, gen_p_mw=mw, gen_in_service=mw == 0)


def test_the_command_reads_set_points_and_statuses(cli, tmp_path):
    (tmp_path / "rows.csv").write_text("hour,gen_vm_pu_0,branch_in_service_10\n1,1.02,1\n2,1.03,0\n")
    assert cli("batch", "case24_ieee_rts", tmp_path / "rows.csv", "--out", tmp_path / "out.csv")[0] == 0
    expected = FLOWS(gen_vm_pu={0: [1.02, 1.03]}, branch_in_service={10: [1, 0]})
    found = pd.read_csv(tmp_path / "out.csv")
    assert_allclose(found.loss_mw, expected.loss_mw)
    assert found.lost_load_mw.tolist() == [0, 125]


def test_an_hour_that_cuts_off_load_is_not_secure_and_an_outage_may_close_what_no_row_does():
    net = case("case33bw")
    lines, moved = {16: [1, 0], 33: [1, 0]}, gl.Outage([31], closed=[35])
    hours = gl.contingency_batch(net, branch_in_service=lines, outages=[moved], keep="voltages")
    assert hours.base_lost_load_mw == pytest.approx([0, 0.09])
    assert not hours.secure_rows[1] and "0.09 MW, in row 1" in str(hours)
    assert hours.p_from_mw[0, 0, 35] == pytest.approx(0.06, abs=1e-3)
    assert len(gl.contingency_batch(net, branch_in_service=lines).outages) == 33
