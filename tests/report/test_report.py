import base64
import json
import re
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import gridlane as gl
from gridlane.detection import simulate_pmus
from gridlane.network import columns as col
from gridlane.report import outages as outage_pages
from gridlane.report import study
from gridlane.report.base_case import BaseCase
from gridlane.report.grid import views
from support import case, pypower_voltage

HOSTILE = '<script>alert("x")</script>$\\frac{'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@cache
def report(name):
    return study(case(name))


def states(found):
    return dict(found.tables()["findings"][["study", "state"]].to_numpy())


def finding(found, name):
    return found.tables()["findings"].set_index("study").finding[name].replace("\u00a0", " ")


def edited(net, table, where, value):
    values = getattr(net, table).copy()
    values[where] = value
    return net.replace(**{table: values})


def ring(count, rating_mva=0):
    """A source at bus 1, and small loads all round."""
    bus = np.tile([0, 1, 20 / count, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (count, 1))
    bus[:, 0], bus[0, 1] = np.arange(1, count + 1), 3
    branch = np.tile([0, 0, 0.5 / count, 0.5 / count, 0, rating_mva, 0, 0, 0, 0, 1, -360, 360], (count, 1))
    branch[:, 0], branch[:, 1] = bus[:, 0], np.roll(bus[:, 0], -1)
    return gl.Network(100, bus, np.array([[1, 0, 0, 99, -99, 1, 100, 1, 99, 0]]), branch)


def test_a_feeder_gets_every_study_with_its_known_figures():
    found = report("case33bw")
    assert list(found.results) == ["flow", "contingency", "margin", "bounds", "place", "opf", "hosting"]
    assert finding(found, "bounds").endswith("That is proved.")
    assert "at bus 18, limited by high voltage at bus 18" in finding(found, "hosting")
    assert "0.913 p.u. at bus 18" in finding(found, "flow")
    assert "33 cut off load" in finding(found, "contingency")
    assert "262 %" in finding(found, "margin")
    low = (abs(pypower_voltage(case("case33bw"))) < 0.95).sum()
    assert finding(found, "place").startswith(f"{low} buses are under")
    assert "0.2027 MW (a proven optimum)" in finding(found, "opf")


def test_a_transmission_case_gets_only_the_studies_that_suit_it():
    found = report("case24_ieee_rts")
    assert list(found.results) == ["flow", "contingency", "margin", "bounds", "opf"]
    assert "The best dispatch costs 63,352 per hour" in finding(found, "opf")
    assert "opf" not in study(case("case24_ieee_rts").replace(gencost=None), outages=[]).results
    worst = abs(pypower_voltage(case("case24_ieee_rts").without(branches=[9]))).min()
    assert f"After the loss of branch 6-10, bus 6 falls to {worst:.3f} p.u." in finding(found, "contingency")


def test_the_verdict_names_what_is_wrong():
    assert report("case14").verdict.startswith("The power flow solves, but 3 buses are outside")
    assert "1 branch is overloaded" in study(edited(ring(6), "branch", (0, col.RATE_A), 1)).verdict
    assert "3.333 MW of load has no supply" in study(ring(6).without(branches=[2, 3])).verdict
    assert "no branch has a rating" in study(ring(6), outages=[gl.Outage((0,))]).verdict
    assert study(ring(6, rating_mva=50), outages=[gl.Outage((0,)), gl.Outage((1,))]).verdict == (
        "The network is within its limits as it stands and all 2 outages are secure; "
        "no study that ran found a weakness."
    )


def test_bounds_that_cross_a_limit_are_flagged():
    found = study(case("case33bw"), load_uncertainty=0.3)
    assert states(found)["bounds"] == "caution"
    assert f"{len(found.results['bounds'].violating_buses)} buses can leave" in finding(found, "bounds")


def test_an_unsolved_case_still_gets_a_page(cli, tmp_path):
    net = case("case33bw")
    gl.save(edited(net, "bus", np.s_[:, col.PD], 10 * net.load_p_mw), tmp_path / "heavy.m")
    status, out, _ = cli("study", tmp_path / "heavy.m", "--out", tmp_path / "page.html", "--json")
    studies = json.loads(out)["studies"]
    assert status == 1
    assert [part["state"] for part in studies.values()] == ["unsolved", "trouble"]
    assert "No power-flow solution" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_study_that_refuses_the_network_does_not_stop_the_rest():
    found = study(case("case14").replace(gencost=case("case14").gencost[:2]), outages=[])
    assert finding(found, "opf").startswith("It does not apply: ")
    assert 'the study "Best dispatch" could not be run' in found.verdict
    assert "margin" in found.results


@pytest.mark.parametrize(
    "net",
    [
        ring(1).without(branches=[0]),
        ring(2),
        ring(5).without(generators=[0]),
        ring(5).without(branches=range(5)),
        edited(ring(5), "bus", np.s_[:, col.PD], 0),
    ],
    ids=["one bus", "parallel pair", "no source", "no branch", "no load"],
)
def test_degenerate_networks_give_a_page_without_nan(net):
    found = study(net)
    text = Page(found.to_html()).text
    assert found.verdict in text
    assert not re.search(r"\b(nan|inf|None)\b", text)


def test_the_page_is_self_contained_and_names_stay_text():
    html = study(case("case33bw").replace(name=HOSTILE, bus_names=[HOSTILE] * 33)).to_html()
    page = Page(html)
    assert "script" not in page.tags
    assert f"18 {HOSTILE!r}" in page.text
    assert any(name == "title" and repr(HOSTILE) in value for name, value in page.attributes)
    addresses = [value for name, value in page.attributes if name in ("src", "href")]
    assert all(address.startswith(("data:", "#")) for address in addresses)
    drawings = [base64.b64decode(a.partition(",")[2]) for a in addresses if a.startswith("data:image/svg")]
    assert len(drawings) == 10
    assert not any(b"<script" in drawing for drawing in drawings)
    assert not re.search(r"url\(|@import|https?:", html)


def test_a_large_network_is_bounded_and_says_so(monkeypatch):
    monkeypatch.setattr(outage_pages, "_MOST_OUTAGE_VALUES", 251 * 400)
    monkeypatch.setattr(outage_pages, "_ALL_TRIED_BUSES", 399)
    net = edited(ring(400, rating_mva=50), "branch", (0, col.RATE_A), 1)
    found = study(net)
    html = found.to_html()
    assert "150 lighter outages were not tried" in found.verdict.partition(". ")[0]
    assert "Only the 30 buses" in html
    assert "around bus 201, the lowest voltage" in html
    assert "around branch 1-2, the worst overload" in html
    assert len(html) < 10**6
    tried = {row for outage in found.results["contingency"].outages for row in outage.branches}
    assert tried == {*range(125), *range(275, 400)}
    assert len(study(net, all_outages=True).results["contingency"]) == 401


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case33bw"])
def test_no_two_buses_are_drawn_on_top_of_each_other(name):
    (view,) = views(BaseCase(gl.power_flow(case(name)), gl.Criteria()))
    assert pdist(view.points).min() > 0.7


@pytest.mark.parametrize("seed", range(20))
def test_no_branch_of_a_feeder_runs_through_another_bus(seed):
    random, net = np.random.default_rng(seed), ring(30)
    branch = net.branch[:-1].copy()
    branch[:, 0] = [random.integers(max(bus - 4, 1), bus) for bus in range(2, 31)]
    (view,) = views(BaseCase(gl.power_flow(net.replace(branch=branch)), gl.Criteria()))
    taken = set(map(tuple, view.points))
    assert view.feeder
    assert len(taken) == 30
    for (x, y), (_, lane) in view.points[branch[:, :2].astype(int) - 1]:
        assert not taken & {(x, k) for k in np.arange(lane, y, np.sign(y - lane) or 1)}


def test_the_command_writes_the_page_and_the_drawing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("study", "case14", "--plot", "grid.png", "--q-limits")
    assert status == 0
    assert "Wrote report.html" in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["grid.png", "report.html"]
    assert "reactive limits enforced" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--out", "case14.m"),
        ("--out", "absent/page.html"),
        ("--load-uncertainty", "-1"),
        ("--vm-min-pu", "nan"),
    ],
)
def test_bad_options_are_refused_and_write_nothing(cli, tmp_path, monkeypatch, option, value):
    monkeypatch.chdir(tmp_path)
    status, _, err = cli("study", "case14", option, value)
    assert status == 2
    assert option in err or value in err
    assert not list(tmp_path.iterdir())


def test_a_recording_gets_a_section(cli, tmp_path):
    net = case("case14")
    table = pd.DataFrame(simulate_pmus(net, 400, outages={300: [6]}), columns=net.bus_ids)
    table.insert(0, "time", np.arange(400) / 30)
    table.to_csv(tmp_path / "pmus.csv", index=False)
    found = study(net, recording=table)
    assert [event.branches for event in found.results["detect"].events] == [(6,)]
    assert re.search("has lost (a|1) line in the recording", found.verdict)
    assert (
        cli("study", "case14", "--recording", tmp_path / "pmus.csv", "--out", tmp_path / "page.html")[0] == 0
    )
    assert "PMU recording" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.raises(gl.InputError, match="99"):
        study(net, recording=table.rename(columns={14: 99}))


def test_low_buses_are_named_even_where_placement_is_too_costly():
    found = study(ring(3200), q_limits=True, vm_min_pu=0.995, outages=[], threads=1)
    assert "place" not in found.results
    assert states(found)["place"] == "caution"
    assert "buses are under the target of 0.995" in finding(found, "place")


def test_a_list_of_outages_takes_the_place_of_the_branches():
    net = gl.load("case33bw")
    outages = [gl.Outage((16,), name="SPUR <$x^$>"), gl.Outage((20, 31))]
    report = study(net, outages=iter(outages), vm_min_pu=0.9)
    assert list(report.results["contingency"].outages) == outages
    assert "Of 2 outages, 2 cut off load" in report.to_html()
    assert "SPUR &lt;$x^$&gt;: branch 17-18" in report.to_html()
    with pytest.raises(gl.InputError, match="branch"):
        study(net, outages=[gl.Outage((99,))])
    with pytest.raises(gl.InputError, match="not both"):
        study(net, outages=outages, all_outages=True)
