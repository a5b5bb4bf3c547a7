"""Criteria from PSS/E's .mon files."""

from dataclasses import replace

import numpy as np
import pytest

import gridlane as gl
from raw_files import RING, line, raw, three_windings

INF = np.inf


@pytest.fixture(scope="module")
def net():
    """Branch rows: 1-2, 2-3, 1-3, a second 1-2, and three windings. Bus 3 is alone in area 2."""
    records = [
        f"{k},'BUS {k}',{kv},{kind},{area},1,1,1.0,0,1.05,0.95,1.08,0.92"
        for k, kv, kind, area in ((1, 230, 3, 1), (2, 230, 1, 1), (3, 115, 1, 2))
    ]
    branch = [f"{record},0,50,70" for record in (*(line(*ends) for ends in RING), line(1, 2, "2"))]
    return raw(bus=records, branch=branch, transformer=three_windings())


@pytest.fixture
def read(net, tmp_path):
    def read(text, **options):
        (tmp_path / "area.sub").write_text("SUBSYSTEM 'WEST SIDE'\nAREA 1\nEND\nEND\n")
        (tmp_path / "area.mon").write_text(text)
        return gl.load_criteria(tmp_path / "area.mon", net, **options)

    return read


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("MONITOR BRANCHES IN SUBSYSTEM 'WEST SIDE'", [0, 3]),
        ("monitor lines in subsystem 'west side' 3WLOWVOLTAGE / a comment\nEND", [0, 3, 4, 5, 6]),
        ("MONITOR BRANCHES IN AREAS 1 2 KVRANGE 200 300", [0, 3]),
        ("MONITOR TIES FROM SUBSYSTEM 'WEST SIDE'", [1, 2, 4, 5, 6]),
        ("MONITOR TIES FROM BUS 3 TO BUS 2", [1, 4, 5, 6]),
        ("MONITOR TIES FROM AREA 2 TO AREA 1", [1, 2, 4, 5, 6]),
        ("MONITOR BRANCH FROM BUS 2 TO BUS 1 CKT 2", [3]),
        ("MONITOR BRANCH FROM BUS 2 TO BUS 1 TO BUS 3 CKT T", [4, 5, 6]),
        ("MONITOR BRANCHES\n1 2\n2,1,2\n1 2 3 T\nEND\nEND", [0, 3, 4, 5, 6]),
        ("MONITOR ALL BRANCHES", [*range(7)]),
    ],
)
def test_branches(text, rows, read):
    criteria = read(text)
    assert (np.flatnonzero(criteria.branches).tolist(), criteria.buses.any()) == (rows, False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "RANGE ALL BUSES 0.9 1.1",
            {"vm_min_pu": [0.9] * 3, "vm_max_pu": [1.1] * 3, "max_drop_pu": [INF] * 3},
        ),
        ("RANGE IN AREA 2 0.9", {"vm_min_pu": [-INF, -INF, 0.9], "vm_max_pu": [INF] * 3}),
        (
            "RANGE KV 230 0.9 1.1\nMONITOR VOLTAGE RANGE BUS 2 .93 1.2",
            {"vm_min_pu": [0.9, 0.93, -INF], "vm_max_pu": [1.1, 1.1, INF]},
        ),
        (
            "DEVIATION SUBSYSTEM 'WEST SIDE' 0.03 0.06",
            {"max_drop_pu": [0.03, 0.03, INF], "max_rise_pu": [0.06, 0.06, INF], "vm_min_pu": [-INF] * 3},
        ),
        ("LIMIT AREA 1", {"vm_min_pu": [0.92, 0.92, -INF], "vm_max_pu": [1.08, 1.08, INF]}),
        ("LIMIT BUS 1\nMONITOR VOLTAGE RANGE BUS 2 0.8 1.2", {"vm_min_pu": [0.92, 0.8, -INF]}),
    ],
)
def test_voltages_under_rating_b(text, expected, net, read):
    limits = replace(read(f"MONITOR VOLTAGE {text}"), rating="B").after_outage(net)
    assert {name: getattr(limits, name)[:3].tolist() for name in expected} == expected
    assert np.isinf(limits.rating_mva).all()


@pytest.mark.parametrize("members", ["1 3\n2 3 1\n1 2 3 T\n2 1 3 T", "MONITOR TIES FROM AREA 1"])
@pytest.mark.parametrize("model", ["ac", "dc"])
def test_an_interface_sums_the_mw_that_enter_at_each_first_bus(members, model, net, read):
    criteria = read(f"MONITOR INTERFACE 'TO EAST' RATING 70 MW\n{members}\nEND\nEND")
    n1 = gl.contingency_analysis(net, branches=[2], criteria=criteria, model=model)
    flow = (gl.power_flow if model == "ac" else gl.dc_power_flow)(net.without(branches=[2]))
    (found,) = n1.by_element.itertuples()
    assert (found.kind, found.label, found.limit, found.new) == (
        "interface",
        "interface 'TO EAST'",
        70,
        False,
    )
    assert found.value == pytest.approx(max(flow.p_from_mw[[1, 4, 5]].sum(), found.base_value))
    assert "interface 'TO EAST'" in str(n1)


def test_the_order_of_buses_signs_an_interface_and_without_a_rating_it_has_its_branches(net, read):
    criteria = read("MONITOR INTERFACE BOTH\n1 2 1\n2 1 2\nEND")
    assert criteria.interfaces[0].at_to_end == (False, True)
    assert replace(criteria, rating="B").after_outage(net).interface_mw == (140,)


@pytest.mark.parametrize(
    ("text", "message", "kind"),
    [
        ("MONITOR BREAKERS IN AREA 1", "line 2, .*: this statement is not supported", "statements"),
        ("MONITOR BRANCHES IN SUBSYSTEM EAST", "area.sub has no subsystem 'EAST'", "statements"),
        ("END\nMONITOR TIES FROM AREA 1", "the END at line 2 ends the file", "statements"),
        ("MONITOR BRANCH FROM BUS 1 TO BUS 2 CKT 7", "line 2, .*has no circuit '7'", "missing"),
        ("MONITOR VOLTAGE RANGE AREA 7 0.9 1.1", "it selects no bus", "missing"),
        ("MONITOR VOLTAGE RANGE AREA 1 95 105", "area.mon: line 2: .* in p.u.", ""),
        ("MONITOR VOLTAGE RANGE AREA 1 1.05 0.95", "is above the high one", ""),
        ("MONITOR INTERFACE A RATING MW\nEND", "after RATING its MW", ""),
        ("MONITOR BRANCHES\n1 2", "has no END", ""),
    ],
)
def test_what_is_not_applied_is_refused(text, message, kind, read):
    text = f"MONITOR BRANCHES IN AREA 1\n{text}"
    with pytest.raises(gl.InputError, match=message + f'.*ignore="{kind}"' * bool(kind)):
        read(text)
    if kind:
        with pytest.warns(gl.InputWarning):
            assert read(text, ignore=kind).branches.sum() == 2
