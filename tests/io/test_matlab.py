"""The MATLAB subset: what it computes, what it refuses, and its limits."""

import codecs
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane.io import limits
from gridlane.io.matlab.interpreter import Interpreter
from gridlane.io.matlab.parser import parse
from gridlane.io.matpower import read_m

DATA = Path(__file__).parent / "data"
CASE = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 0 1 1.1 0.9;
2 1 50 10 0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1];
"""


def x_after(code):
    interpreter = Interpreter()
    interpreter.run(parse(code.encode()).body)
    return interpreter.variables["x"]


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2, 3 +4]", [[-1, 3, 4]]),
        ("x = [1 2 3 *2 4 -5/2]", [[1, 2, 6, 4, -2.5]]),
        ("x = [1 2 .*3 4.^2]", [[1, 6, 16]]),
        ("a = 5; x = [a (2) a(1) -a]", [[5, 2, 5, -5]]),
        ("a = [1;2]; x = [a' 3]", [[1, 2, 3]]),
        ("x = -2^2 + 2^-1 + 2^3^2", [[60.5]]),
        ("x = 8/2/2 - 1 - 1", [[0]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("x = 0.3:-0.1:0.05", [[0.3, 0.2, 0.1]]),
        ("x = [1d2 1.E1 .5 +Inf -inf NaN 1e999]", [[100, 10, 0.5, np.inf, -np.inf, np.nan, np.inf]]),
        ("x = [1 2... note\n 3\n 4,5,6,;;\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1\n%{\n2\n %{\n3\n %}\n4\n%}\n5 %{\n%{ no block\n6]", [[1], [5], [6]]),
        ("x = [1 2; 3 4] * [1; 1]", [[3], [7]]),
        ("x = [1 2; 3 4]; x = x(:)'", [[1, 3, 2, 4]]),
        ("x = [1 2; 3 4]; x(x > 2) = 0; x(end+1, :) = [5 6]", [[1, 2], [0, 0], [5, 6]]),
        ("x = [1 2; 3 4; 5 6]; x([1 3], :) = []; x(:, 1) = []", [[4]]),
        ("x = [1 2]; y = x; y(1) = 9;", [[1, 2]]),
        ("s.a = [1 2]; t = s; t.a(1) = 9; x = s.a;", [[1, 2]]),
        ("x = 0; for k = 1:2, a = [1 2]; a(1) = a(1) + 1; x = x + a(1); end", [[4]]),
        ("x = 0; for k = 1:9, if k == 2, continue; elseif k > 3, break; end, x = x + k; end", [[4]]),
        ("x(3) = 1;", [[0, 0, 1]]),
        ("x = [round(2.5) round(-2.5) mod(-1, 3) fix(-1.5)]", [[3, -3, 2, -1]]),
        ("x = [sum([1 2; 3 4]) sum([1 2]) max([1 NaN]) min(2, 3)]", [[4, 6, 3, 1, 2]]),
        ("[m, n] = size(repmat([1 2], 3, 2)); x = [m n];", [[3, 4]]),
        ("x = reshape(1:4, 2, 2) + eye(2)", [[2, 3], [2, 5]]),
        ("x = find(strcmp({'a'; 'b'; 'a'}, 'a'))", [[1], [3]]),
        ("[~, ~, REF] = idx_bus; define_constants; x = [REF ANGMIN PF APF]", [[3, 12, 14, 21]]),
        ("clear; clc; x = 1; disp(x); return\nwhile @", [[1]]),
        ("function x = f\nx = 1;\nend\nfunction g\nx = 2;\nend", [[1]]),
    ],
)
def test_evaluates_as_matlab_does(code, expected):
    assert x_after(code).shape == np.shape(expected)
    assert_allclose(x_after(code), expected, rtol=1e-14)


@given(
    st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(["{!r}", "{:.6f}", "{:.9e}", "{:.15g}"])
)
def test_the_core_rounds_numbers_as_python_does(numbers, form):
    texts = [form.format(number) for number in numbers]
    assert x_after(f"x = [{' '.join(texts)}]").tolist() == [[float(text) for text in texts]]


def test_a_feeder_in_ohms_and_kilowatts():
    net = gl.load(DATA / "feeder.m")
    assert net.base_mva == 10
    assert_allclose(net.bus[:, :4], [[1, 3, 0, 0], [2, 1, 0.4, 0.3], [3, 1, 0.2, 0.15]])
    assert_allclose(net.branch[:, :4], [[1, 2, 0.1, 0.2], [2, 3, 0.1, 0.2]])
    assert net.gen[0, [3, 4, 8]].tolist() == [np.inf, -np.inf, 5]
    assert net.bus_names == ("Source; 100%", "O'Hare", "Mill")
    assert_array_equal(net.extra_fields["reserves"]["zones"], [[1, np.nan]])


def test_solved_version_1_flows_are_not_taken_for_limits():
    net = gl.load(DATA / "version1.m")
    assert net.branch[0, 11:].tolist() == [-360, 360]
    assert net.gen.shape == (1, 10)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[("utf-8", "Süd"), ("utf-8-sig", "Süd"), ("utf-16", "北京"), ("utf-16-le", "Süd")],
        *[("utf-16-be", "Süd"), ("utf-32", "Süd"), ("gbk", "北京"), ("latin-1", "Süd")],
    ],
)
def test_encodings(encoding, name, line_end):
    text = f"% {name}\n{CASE}mpc.bus_name = {{'{name}'; 'b'}};".replace("\n", line_end)
    net = read_m(codecs.encode(text, encoding), "case")
    assert (net.bus_names, net.load_p_mw.tolist()) == ((name, "b"), [0, 50])


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("system('touch x');", "system"),
        ("eval('mpc.baseMVA = 1');", "eval"),
        ("mpc = scale_load(2, mpc);", "scale_load"),
        ("other_script", "not a supported command"),
        ("load more.mat", "not a supported command"),
        ("!ls", "expected a statement"),
        ("while 1, end", "while is not supported"),
        ("mpc.bus(:, PD) = 0;", "PD is not defined"),
        ("mpc.bus(0, 3) = 0;", "subscript 0"),
        ("mpc.bus(:, 3) = [1 2 3];", "does not fit"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) / [1; 2];", "of matrices"),
        ("x = sqrt(-1);", "complex"),
        ("x = 1 + 2i;", "separator"),
        ("x = [1 2; 3];", "1 columns"),
        ("x = [1 2", "never closed"),
        ("if 1", "no end"),
        ("x = zeros(1e5, 1e5);", "limit"),
        ("x = 1:1e12;", "limit"),
        ("x = ones(1e4, 1) * ones(1, 1e4);", "limit"),
        ("x = ones(1e4, 1) + ones(1, 1e4);", "limit"),
        ("x(1e6, 1e6) = 1;", "limit"),
        ("for k = 1:2e6, end", "limit"),
        ("for k = 1:99, s.a = 1; s.b = s; end", "limit"),
        ("x = " + "(" * 5000, "nesting"),
        ("x = " + "[" * 5000, "nesting"),
        ("x = " + "-" * 5000 + "1", "nesting"),
        ("if 1, " * 5000, "nesting"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_line(statement, cause):
    with pytest.raises(gl.InputError, match=f"^line 9: .*{cause}"):
        read_m((CASE + statement).encode(), "case")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 1 50", "2 1 NaN", "line 5: bus 2"),
        ("2 1 50", "1 1 50", "line 5: bus 1 appears twice"),
        ("2 1 50", "2 50", "line 5: this row has 12 columns"),
        ("[1 2 0.01", "[1 7 0.01", "line 8: branch 0 .* not in the bus table"),
        ("mpc.gen =", "mpc.gens =", "the case has no gen"),
    ],
)
def test_bad_data_is_traced_to_its_file_and_line(tmp_path, old, new, message):
    (tmp_path / "bad.m").write_text(CASE.replace(old, new))
    with pytest.raises(gl.InputError, match=f"bad.m: {message}"):
        gl.load(tmp_path / "bad.m")


def test_file_size_and_total_work_are_limited(monkeypatch):
    monkeypatch.setattr(limits, "COMPUTED_ELEMENTS", 10_000)
    with pytest.raises(gl.InputError, match="computes more than the limit"):
        read_m(b"x = ones(50); for k = 1:9, x = x + 1; end", "case")
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(gl.InputError, match="larger than the limit"):
        gl.load(DATA / "feeder.m")


def test_too_few_names_only_warn():
    with pytest.warns(gl.InputWarning, match="bus_name"):
        assert len(read_m(f"{CASE}mpc.bus_name = {{'only one'}};".encode(), "case").bus) == 2
