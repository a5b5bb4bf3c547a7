import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba

from gridlane._study.drawing import Colouring, Mark, draw_network, view_of
from support import case


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_buses_take_any_value_and_branches_any_mark():
    net = case("case33bw")
    view, values = view_of(net), np.arange(33.0)
    values[5] = np.nan
    ax = draw_network(
        net,
        view,
        buses=Colouring(values, "Price", ("#000000", "#FFFFFF"), missing="none"),
        branch_marks=[Mark("full", np.arange(len(net.branch)) == 3), Mark("absent", ~net.branch_in_service)],
    ).axes[0]
    _, marked, loads, source = ax.collections
    (path,) = marked.get_segments()
    assert {tuple(path[0]), tuple(path[-1])} == set(map(tuple, view.points[[3, 4]]))
    assert tuple(source.get_facecolors()[0]) == to_rgba("#000000")
    assert tuple(loads.get_facecolors()[-1]) == to_rgba("#FFFFFF")
    assert [text.get_text() for text in ax.get_legend().texts] == ["bus", "with a generator", "none", "full"]


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("value", [0, 20, -3, np.inf])
def test_equal_values_get_one_colour(value, logarithmic):
    net = case("case14")
    colouring = Colouring(value * (1 + 1e-12 * np.arange(14)), "Price", logarithmic=logarithmic)
    figure = draw_network(net, view_of(net), buses=colouring)
    figure.draw_without_rendering()
    assert np.ptp(figure.axes[0].collections[1].get_facecolors(), axis=0).max() < 0.01
