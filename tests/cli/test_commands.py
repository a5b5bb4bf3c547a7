import json

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from networks import scaled, with_injections
from support import case

RUNS = [
    ("flow", "case14", "--q-limits"),
    ("flow", "case24_ieee_rts", "--dc", "--distributed-slack"),
    ("batch", "case33bw", "--samples", 50, "--spread", 0.2, "--voltages"),
    ("contingency", "case24_ieee_rts"),
    ("contingency", "case14", "--dc", "--branches", "0-3,4+6", "--generators", "all"),
    ("margin", "case14", "--q-limits", "--stop-at", "full"),
    ("margin", "case14", "--branches", "1-4", "--vm-min-pu", 0.9),
    ("place", "case33bw", "--rule", "trial"),
]


@pytest.mark.parametrize("arguments", RUNS, ids=lambda arguments: " ".join(map(str, arguments)))
def test_prints_writes_and_plots(cli, tmp_path, arguments):
    status, out, _ = cli(*arguments, "--out", tmp_path / "tables", "--plot", tmp_path / "plot.png")
    assert status == 0
    assert out.startswith(arguments[1])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    document = json.loads(cli(*arguments, "--json")[1], parse_constant=pytest.fail)
    for name, rows in document["tables"].items():
        assert len(pd.read_csv(tmp_path / "tables" / f"{name}.csv")) == len(rows)


def test_flow_gives_the_solution(cli):
    document = json.loads(cli("flow", "case14", "--json")[1])
    assert document["status"] == "solved"
    assert document["loss_mw"] == pytest.approx(13.3932723579, abs=1e-5)  # from MATPOWER 8.1
    assert document["tables"]["bus"][2]["va_deg"] == pytest.approx(-12.7250999383, abs=1e-5)


@pytest.mark.parametrize("command", ["flow", "batch", "contingency", "margin", "place"])
def test_not_solved_is_status_1(cli, tmp_path, command):
    gl.save(scaled(case("case14"), 6), tmp_path / "heavy.m")
    status, out, _ = cli(
        command, tmp_path / "heavy.m", "--json", "--plot", tmp_path / "p.svg", "--out", tmp_path / "t.csv"
    )
    assert status == 1
    assert not json.loads(out)["converged"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("flow", "missing.m"), "missing.m"),
        (("flow", "case14", "--start", "hot"), "start"),
        (("flow", "case14", "--plot", "no/such/folder/p.png"), "cannot write"),
        (("batch", "case14", "--samples", 0), "--samples"),
        (("contingency", "case14", "--branches", 77), "no branch 77"),
        (("contingency", "case14", "--branches", "a"), "--branches"),
        (("margin", "case14", "--target", "case14"), "changes no voltage"),
        (("place", "case33bw", "--candidates", 99), "no bus 99"),
        (("nonsense",), "nonsense"),
    ],
)
def test_bad_input_is_status_2(cli, arguments, words):
    status, _, err = cli(*arguments)
    assert status == 2
    assert words in err


def test_profiles(cli, tmp_path):
    net, path = case("case14"), tmp_path / "day.csv"
    path.write_text(
        "Time;Load scale;P 3 (MW);q_4;gen_1;14;Note\n00:00;0,5;80;1,5;20;29,8;\n01:00;1,1;90;2;60;0;x\n"
    )
    rows = json.loads(cli("batch", "case14", path, "--json")[1])["tables"]["scenarios"]
    p, q, gen = 0.5 * net.load_p_mw, 0.5 * net.load_q_mvar, net.gen_p_mw.copy()
    p[[2, 13]], q[[2, 3, 13]], gen[1] = (80, 29.8), (19 * 80 / 94.2, 1.5, 10), 20
    assert len(rows) == 2
    assert rows[0]["loss_mw"] == pytest.approx(gl.power_flow(with_injections(net, p, q, gen)).loss_mw)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("p_99\n1\n", "no bus 99"),
        ("wind\n1\n", "'wind' is not understood"),
        ("p_3,3\n1,2\n", "same value"),
        ("p_3\n1\nx\n", "line 3"),
    ],
)
def test_bad_profiles(cli, tmp_path, text, words):
    (tmp_path / "day.csv").write_text(text)
    status, _, err = cli("batch", "case14", tmp_path / "day.csv")
    assert status == 2
    assert words in err


def test_samples_follow_the_seed(cli):
    def losses(*options):
        rows = json.loads(cli("batch", "case14", "--samples", 40, "--json", *options)[1])["tables"][
            "scenarios"
        ]
        return np.array([row["loss_mw"] for row in rows])

    assert np.array_equal(losses("--threads", 1), losses("--threads", 2))
    assert not np.allclose(losses(), losses("--seed", 1))


def test_version_names_the_instruction_set(cli):
    assert cli("--version")[:2] == (0, f"gridlane {gl.__version__} ({gl.build_info()['instruction_set']})\n")
