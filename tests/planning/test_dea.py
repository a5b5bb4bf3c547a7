import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gridlane as gl
from gridlane.planning.dea import programs
from support import shared

MODELS = [(returns, side) for returns in ("constant", "variable") for side in ("input", "output")]


def multiplier_score(x, y, unit, returns, orientation, leave_out=False):
    """The multiplier form, as one full program in (v, u, w); infinite where it is unbounded."""
    rows = np.hstack([-x, y, np.ones((len(x), 1))])
    if leave_out:
        rows = np.delete(rows, unit, axis=0)
    used, made = np.r_[x[unit], 0 * y[unit], 0], np.r_[0 * x[unit], y[unit], 0]
    free = np.r_[0 * x[unit], 0 * y[unit], 1]
    cost, norm = (-made - free, used) if orientation == "input" else (used - free, made)
    bounds = [(0, None)] * (len(cost) - 1) + [(None, None) if returns == "variable" else (0, 0)]
    found = linprog(cost, rows, np.zeros(len(rows)), [norm], [1], bounds, options={"presolve": False})
    assert found.status in (0, 3)
    if found.status == 3 or (orientation == "output" and found.fun < 1e-12):
        return np.inf
    return -found.fun if orientation == "input" else 1 / found.fun


@st.composite
def units(draw):
    """Smooth data, or small whole numbers, which are full of zeros, ties and twins."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    count, whole = draw(st.integers(2, 12)), draw(st.booleans())

    def table(width):
        values = rng.integers(0, 4, (count, width)) * 1.0 if whole else rng.lognormal(0, 1, (count, width))
        values[~values.any(axis=1), 0] = 1
        return values

    return table(draw(st.integers(1, 3))), table(draw(st.integers(1, 3)))


def assert_matches_multiplier_form(x, y, returns, orientation, sample):
    scores = gl.dea(x, y, returns=returns, orientation=orientation)
    for found, leave_out in (scores.efficiency, False), (scores.super_efficiency, True):
        expected = [multiplier_score(x, y, unit, returns, orientation, leave_out) for unit in sample]
        np.testing.assert_allclose(found[sample], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["fls_book_11", "pydea_example2"])
def test_published_scores(name):
    table = pd.read_csv(shared(f"systems/dea/{name}.csv"), index_col=0)
    scores = gl.dea(table.filter(regex="^in_"), table.filter(regex="^out_"))
    for column in table.filter(regex="ccr|super"):
        found = scores.efficiency if "ccr" in column else scores.super_efficiency
        np.testing.assert_allclose(found, table[column], atol=1e-6, rtol=0)


@settings(max_examples=20)
@given(units(), st.sampled_from(MODELS))
def test_scores_match_the_multiplier_form(data, model):
    assert_matches_multiplier_form(*data, *model, np.arange(len(data[0])))


@pytest.mark.parametrize("model", MODELS)
def test_later_batches_match_the_multiplier_form(model):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(1, 10, (200, 3)), rng.uniform(1, 10, (200, 2))
    assert_matches_multiplier_form(x, y, *model, np.arange(0, 200, 9))


@settings(max_examples=20)
@given(units(), st.sampled_from(MODELS))
def test_peers_slacks_and_weights_prove_the_score(data, model):
    (x, y), (returns, orientation) = data, model
    s = gl.dea(x, y, returns=returns, orientation=orientation)
    shrink, grow = (s.efficiency[:, None], 1) if orientation == "input" else (1, 1 / s.efficiency[:, None])
    np.testing.assert_allclose(s.peers @ x + s.input_slack, shrink * x, atol=1e-7)
    np.testing.assert_allclose(s.peers @ y - s.output_slack, grow * y, atol=1e-7)
    assert s.efficient[s.peers.indices].all()
    if returns == "variable":
        np.testing.assert_allclose(s.peers.sum(axis=1), 1)
    used, made, free = s.input_weights @ x.T, s.output_weights @ y.T, s.scale_weight
    assert (made + free[:, None] <= used + 1e-7).all()
    used, made = used.diagonal(), made.diagonal()
    ratio = (made + free) / used if orientation == "input" else made / (used - free)
    np.testing.assert_allclose(ratio, s.efficiency, atol=1e-7)


@settings(max_examples=20)
@given(units(), st.sampled_from(MODELS), st.integers(-12, 12))
def test_units_of_the_columns_do_not_matter(data, model, power):
    (x, y), options = data, dict(zip(["returns", "orientation"], model, strict=True))
    plain = gl.dea(x, y, **options)
    scaled = gl.dea(x * np.logspace(power, -power, x.shape[1]), y * 3.7 * 10.0**-power, **options)
    np.testing.assert_allclose(scaled.super_efficiency, plain.super_efficiency, rtol=1e-8)
    np.testing.assert_array_equal(scaled.efficient, plain.efficient)


def test_size_of_a_unit_does_not_matter_under_constant_returns():
    rng = np.random.default_rng(2)
    x, y, size = rng.uniform(1, 9, (60, 3)), rng.uniform(1, 9, (60, 2)), 10 ** rng.uniform(-6, 6, (60, 1))
    np.testing.assert_allclose(gl.dea(x * size, y * size).super_efficiency, gl.dea(x, y).super_efficiency)


def test_a_weakly_efficient_unit_shows_its_slack():
    scores = gl.dea([[1, 4], [4, 1], [1, 6], [5, 5]])
    np.testing.assert_allclose(scores.efficiency, [1, 1, 1, 0.5])
    np.testing.assert_allclose(scores.input_slack, [[0, 0], [0, 0], [0, 2], [0, 0]], atol=1e-12)
    assert scores.efficient.tolist() == [True, True, False, False]
    assert scores.rank.tolist() == [2, 1, 3, 4]


def test_infeasible_super_efficiency_is_reported():
    scores = gl.dea([1, 2, 4], [1, 3, 4], returns="variable")
    np.testing.assert_allclose(scores.super_efficiency, [2, 1.5, np.inf])
    assert scores.super_infeasible.tolist() == [False, False, True]
    assert scores.converged.all()
    assert "infeasible" in str(scores)
    assert gl.dea([3], [2]).super_infeasible.all()


def test_a_unit_that_makes_nothing_scores_zero():
    np.testing.assert_allclose(gl.dea([1, 2, 2], [1, 0, 1]).efficiency, [1, 0, 0.5])


def test_one_failed_program_spoils_no_other(monkeypatch):
    def fails_on_idle_unit(cost, *, b_eq, **options):
        found = linprog(cost, b_eq=b_eq, **options)
        found.success &= b_eq[1::2].all()
        return found

    monkeypatch.setattr(programs, "linprog", fails_on_idle_unit)
    scores = gl.dea([1, 2, 2, 4], [1, 0, 1, 1])
    np.testing.assert_allclose(scores.efficiency, [1, np.nan, 0.5, 0.25])
    assert "Not solved: 1" in str(scores)


def test_labels_reach_the_tables_and_the_plot():
    table = pd.DataFrame({"staff": [2, 4], "sales": [2, 1]}, index=["$north$", "south"])
    calls = []
    scores = gl.dea(table[["staff"]], table.sales, progress=lambda *done: calls.append(done))
    tables = scores.tables()
    assert tables["peers"].to_numpy().tolist()[1] == ["south", "$north$", pytest.approx(0.5)]
    assert list(tables["weights"]) == ["staff_weight", "sales_weight"]
    assert [label.get_text() for label in scores.plot().axes[0].get_xticklabels()] == [r"\$north\$", "south"]
    assert calls == [(2, 2)]


@pytest.mark.parametrize(
    ("inputs", "outputs", "options", "message"),
    [
        ([1, -2], [1, 1], {}, "unit 1: input_0 is -2"),
        ([1, 2], [[1, 1], [1, np.nan]], {}, "unit 1: output_1 is nan"),
        ([1, 0], [1, 1], {}, "unit 1: every input is zero"),
        ([1, 2], [0, 1], {"orientation": "output"}, "unit 0: every output is zero"),
        ([1, 2], [1], {}, "2 rows and outputs 1"),
        ([], [], {}, "one or more"),
        (["a"], [1], {}, "real numbers"),
        ([1], [1], {"returns": "vrs"}, "returns must be one of"),
        (pd.Series([1, 2], ["a", "b"]), pd.Series([1, 2], ["b", "c"]), {}, "same index"),
    ],
)
def test_bad_input(inputs, outputs, options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.dea(inputs, outputs, **options)
