"""What all plots have in common: limits in view, nothing cut off, and a reason where there is no data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.network import columns as col
from networks import scaled
from support import case


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "study",
    [gl.power_flow, gl.optimal_power_flow, lambda net: gl.voltage_bounds(net, p_mw={18: 0.1}, ac=False)],
    ids=["flow", "opf", "bounds"],
)
def test_wide_limits_are_drawn_but_absent_ones_leave_the_scale_alone(study):
    bus = case("case33bw").bus.copy()
    bus[17, [col.VMIN, col.VMAX]] = 0.7, 1.3
    bus[20, [col.VMIN, col.VMAX]] = 0, 9999
    ax = study(case("case33bw").replace(bus=bus)).plot().axes[0]
    (limits,) = (line for line in ax.lines if line.get_label() == "limits (some off scale)")
    assert {(16.5, 0.7), (17.5, 0.7), (16.5, 1.3), (17.5, 1.3)} <= set(map(tuple, limits.get_xydata()))
    low, high = ax.get_ylim()
    assert 0.6 < low < 0.7 and 1.3 < high < 1.4


@pytest.mark.parametrize(
    "study",
    [
        gl.power_flow,
        gl.contingency_analysis,
        gl.continuation,
        gl.outage_margins,
        lambda net: gl.contingency_analysis(net, model="dc"),
        lambda net: gl.dc_power_flow(net.without(generators=range(5))),
        lambda net: gl.power_flow_batch(net, load_p_mw=net.load_p_mw[None]),
        lambda net: gl.voltage_bounds(net, p_mw={14: 1}),
        lambda net: gl.place_generation(net, unit_mw=1),
    ],
)
def test_without_data_a_plot_gives_the_reason_and_no_scale(study):
    ax = study(scaled(case("case14"), 6)).plot().axes[0]
    (reason,) = ax.texts
    assert "no " in reason.get_text().lower()
    assert ax.get_legend() is None and not len(ax.get_yticks())


@pytest.mark.parametrize(
    "study",
    [
        lambda: gl.dea(pd.DataFrame({"staff": np.arange(1, 9)}, [f"{'long ' * 20}{k}" for k in range(8)])),
        lambda: gl.outage_margins(case("case24_ieee_rts"), branches=[(1, 2, 3, 4, 5, 7, 8), 9]),
        lambda: gl.continuation(case("case14").replace(name="winter_peak_2031_with_the_new_northern_link")),
    ],
    ids=["units", "outages", "title"],
)
def test_long_names_stay_inside_the_figure(study):
    figure = study().plot()
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert drawn.min.min() >= 0 and (drawn.max <= figure.get_size_inches()).all()


def test_a_long_batch_is_drawn_in_groups_that_keep_a_lone_extreme():
    net, scale = case("case33bw"), np.ones((20_001, 1))
    scale[7], scale[-1] = np.nan, 2
    batch = gl.power_flow_batch(net, load_p_mw=scale * net.load_p_mw, keep="summary")
    ax = batch.plot().axes[0]
    (outline,) = ax.collections[1].get_paths()
    assert len(outline.vertices) < 5000
    assert outline.vertices[:, 1].min() == batch.min_vm_pu[-1] < batch.min_vm_pu[0]
    assert ax.get_title("left").endswith("20,001 scenarios, 1 not solved")
