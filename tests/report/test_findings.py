"""The report's first sentence, its criteria and its comparisons, against independent judgements."""

import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.report import study
from gridlane.report.section import Section, amount, per_unit, percent
from plain_judgement import judge, solve, weak_network
from support import case

DATA = Path(__file__).parents[2] / "examples" / "data"


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """They take most of a page's time, and test_report.py draws them."""
    monkeypatch.setattr("gridlane.report.page._figure", lambda _: {"caption": "", "image": "", "tips": []})


def words(report):
    return " ".join(unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", report.to_html(), flags=re.S)).split())


def two_buses(load_mw, ratings=(100, 100), unit_mw=0):
    """Parallel lines from a source to a load, which has a unit of its own. RATE_B is 30 % above RATE_A."""
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], [2, 2, load_mw, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]]
    gen = [[at, mw, 0, 999, -999, 1, 100, 1, 999, 0] for at, mw in ((1, 0), (2, unit_mw))]
    branch = [[1, 2, 0, 0.05, 0, mva, 1.3 * mva, 0, 0, 0, 1, -360, 360] for mva in ratings]
    return gl.Network(100, np.array(bus), np.array(gen), np.array(branch), name=f"{load_mw} MW")


@pytest.mark.parametrize("seed", range(6))
def test_the_first_sentence_counts_what_pypower_finds(seed):
    net = weak_network(seed)
    report = study(net, criteria=gl.Criteria(), threads=1)
    n1, base = report.results["contingency"], solve(net)
    plain = [judge(net, outage, base, gl.Criteria()) for outage in n1.outages]
    clear = [row for row, found in enumerate(plain) if not found.doubtful]
    assert [plain[row].secure for row in clear] == n1.secure[clear].tolist()
    insecure = np.count_nonzero(~n1.secure)
    assert re.search(rf"({insecure} of|all) {len(n1)} outages", report.verdict)
    assert "found a weakness" not in report.verdict and not report.secure


def test_generators_are_taken_out_too():
    report = study(two_buses(230, unit_mw=200))
    assert report.verdict.endswith("within its limits as it stands, but 1 of 4 outages is not secure.")
    assert "After the loss of the generator at bus 2, branch 1-2 ckt 1 is loaded to 115 %" in words(report)
    assert "Element Limit broken Worst outage kV Area Intact Worst Limit Outages" in words(report)


def test_the_criteria_decide_and_are_printed(cli, tmp_path):
    gl.save(two_buses(120), tmp_path / "grid.m")
    command = "study", tmp_path / "grid.m", "--out", tmp_path / "page.html", "--require-secure", "--json"
    assert cli(*command)[0] == 1
    status, out, _ = cli(*command, "--rating", "B")
    basis = json.loads(out)["basis"]
    assert (status, basis["Case"]) == (0, "grid.m")
    assert re.fullmatch(r"RATE_B.*0\.005 p\.u\. or 1% of a rating", basis["After an outage"])


def test_what_is_not_monitored_is_not_judged():
    report = study(two_buses(150, (60, 200)), criteria=gl.Criteria(branches=[1]))
    assert report.secure and report.verdict.startswith(
        "The monitored part of the network is within its limits"
    )


def test_outages_without_a_result_have_tables_of_their_own(tmp_path):
    net = gl.load(DATA / "valley.raw")
    mistyped = "".join(f"CONTINGENCY BAD{k}\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 7\nEND\n" for k in range(12))
    heavy = "CONTINGENCY HEAVY\nINCREASE BUS 6 LOAD BY 900 MW\nEND\nEND\n"
    (tmp_path / "list.con").write_text(mistyped + heavy)
    with pytest.warns(gl.InputWarning):
        report = study(net, outages=lambda net: gl.load_outages(tmp_path / "list.con", net))
    page = words(report)
    assert "13 of 13 outages are not secure (12 could not be applied)" in report.verdict
    assert re.search(
        r"could not be applied \(12\) .*BAD11 not applied: .*circuit.* no solution \(1\) .*HEAVY", page
    )
    assert report.warnings and all(" ".join(warning.split()) in page for warning in report.warnings)


def test_the_page_has_the_file_its_title_and_the_warnings_of_its_reading(tmp_path):
    dcline = np.array([[4, 9, 1, 10, 9, 0, 0, 1, 1, 0, 50, -9, 9, -9, 9, 0, 0]])
    gl.save(
        case("case14").replace(extra_fields={"dcline": dcline}, title_lines=["Summer peak"]), tmp_path / "a.m"
    )
    with pytest.warns(gl.InputWarning):
        net = gl.load(tmp_path / "a.m")
    page = words(study(net, outages=[]))
    assert re.search(
        r"Read the warning below\..*Case a\.m Its title Summer peak.*Date \d{4}-.*Warning .*DC lines", page
    )


def test_the_margin_says_where_the_units_run_out_first():
    net = case("case14")
    left_mw = net.gen[:, 8].sum() - gl.power_flow(net).gen_p_mw.sum()
    assert f"they have {left_mw:.0f} MW left" in words(study(net, outages=[], q_limits=False))


def test_the_margin_keeps_to_reactive_limits_unless_told_not_to():
    net = case("case24_ieee_rts").replace(gencost=None)
    for option, q_limits in ({}, True), ({"q_limits": False}, False):
        curve = study(net, outages=[], **option).results["margin"]
        assert curve.lambda_max == pytest.approx(gl.continuation(net, q_limits=q_limits).lambda_max)


def test_a_project_is_set_against_its_base_case():
    before = two_buses(120)
    third = before.with_branches([1], [2], r_pu=0, x_pu=0.05, rating_mva=100)
    assert "the project breaks no new limit and cures 2; with it" in study(third, against=before).verdict
    assert "the project breaks 2 new limits; with it" in study(before, against=third).verdict
    assert "the project breaks no new limit; with it" in study(two_buses(120.1), against=before).verdict
    spur = third.with_buses([3], base_kv=230).with_branches([2], [3], r_pu=0, x_pu=0.05)
    bus = spur.bus.copy()
    bus[2, col.PD] = 5
    changed = study(spur.replace(bus=bus), against=third).results["compare"].outages
    assert changed.to_numpy().tolist() == [["branch 2-3 ckt 1", "worse", "no such outage", "5 MW cut off"]]


def test_a_new_overload_of_the_intact_network_counts_against_the_project():
    after, before = two_buses(210), two_buses(190)
    report = study(after, against=before, criteria=gl.Criteria(rating="B"), outages=[gl.Outage((), (1,))])
    assert "the project breaks 2 new limits" in report.verdict and "new branch 1-2 ckt 2 overload" in words(
        report
    )


def test_rows_serve_both_sides_only_if_they_agree():
    net = case("case14")
    with pytest.raises(gl.InputError, match="functions of a network"):
        study(net.replace(branch=net.branch[::-1]), against=net, outages=[gl.Outage((3,))])


def test_the_command_reads_the_lists_for_both_cases(cli, tmp_path):
    project = gl.load(DATA / "valley.raw").with_branches([1], [2], r_pu=0.008, x_pu=0.06, rating_mva=200)
    gl.save(project, tmp_path / "after.raw")
    (tmp_path / "new.mon").write_text(
        "".join(f"MONITOR BRANCH FROM BUS 1 TO BUS 2 CKT {k}\n" for k in "12") + "END\n"
    )
    lists = "--outages", DATA / "valley.con", "--monitor", tmp_path / "new.mon"
    status, out, _ = cli(
        "study",
        tmp_path / "after.raw",
        "--against",
        DATA / "valley.raw",
        *lists,
        "--out",
        tmp_path / "p.html",
        "--json",
    )
    changes = json.loads(out)["tables"]["compare_limits"]
    assert status == 0 and [(row["change"], row["label"][:16]) for row in changes] == [
        ("cured", "branch 1-2 ckt 1")
    ]


def test_figures_show_no_noise_and_hide_no_side_of_a_limit():
    assert [amount(value) for value in (-3e-9, 0.20268, 50.0, 67109.2)] == ["0", "0.2027", "50", "67,109"]
    assert [percent(share) for share in (0.934, 1.0, 1.004, 1.0002)] == [
        f"{x}\u00a0%" for x in (93, 100, 100.4, 100.02)
    ]
    assert (per_unit(0.9012, 0.9), per_unit(0.8998, 0.9)) == ("0.901", "0.8998")


def test_the_dispatch_shows_prices_and_the_limits_that_bind():
    page = words(study(case("case30"), outages=[]))
    assert re.search("costs 576.9 per hour.*2 ratings bind.*shadow prices.*branch 6-8", page)


def test_a_study_that_is_not_good_is_in_the_first_sentence_even_without_words_of_its_own(monkeypatch):
    monkeypatch.setattr("gridlane.report.studies.bounds_section", lambda *_, **__: Section("unsolved", "No."))
    assert study(two_buses(50)).verdict.endswith('but the study "Voltage bounds" gave no result.')
