import csv
import io
import re

import pytest
from pypower.api import case9

from polyopf.batch.scenarios import read_scenarios
from polyopf.batch.spreadsheet import write_sheet
from polyopf.errors import InputError
from polyopf.opf import load_network
from polyopf.opf.network.columns import Gen
from tests.opf.oracles import tiny

NETWORK = load_network(case9())  # 90 + j30 at bus 5, 100 + j35 at bus 7, 125 + j50 at bus 9
PLAIN = "scenario,bus,scale,pd_mw\nété,,0.5,\nété,7,,1234.5\npeak,9,1.2,\n"
LOADS = {"été": [45, 15, 1234.5, 17.5, 62.5, 25], "peak": [90, 30, 100, 35, 150, 60]}
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def loads(content):
        path = tmp_path / "loads.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        scenarios, warnings = read_scenarios(path, NETWORK)
        return {
            s.name: s(NETWORK).bus[[4, 6, 8], 2:4].ravel().tolist() for s in scenarios
        }, warnings

    return loads


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        PLAIN.encode("utf-8-sig"),
        GERMAN.encode("cp1252"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\n" + GERMAN,
        "\n;;;\n" + GERMAN.replace("\n", ";;\n\n;;;;;\n"),
        PLAIN.replace(",", " , "),
        PLAIN.replace("peak", "scenario,bus,scale,pd_mw\npeak"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        PLAIN.replace("0.5", '"0,5"').replace("1234.5", '"1234,5"').replace("1.2,", '"1,2",'),
        PLAIN.replace("1.2,", "\uff11\uff0e\uff12,"),
        GERMAN.replace("1234,5", "1.234,5"),
        GERMAN.replace("1234,5", "1\u202f234,5"),
        GERMAN.replace("0,5", "50 %").replace("1,2", "1,200").replace("1234,5", "1,2345E+03"),
        PLAIN.replace("scenario,bus,scale,pd_mw", "Name,Bus,Load scale,Pd (MW)"),
        "scenario,scale,pd_mw_7,scale 9,note\nété,0.5,1234.5,,mild\npeak,,,1.2,\n",
        "scenario,note,scale,pd_mw_7,Remarks,scale 9,Note 2\nété,a,0.5,1234.5,b\npeak,,,,c,1.2,d",
        "bus,pd_mw,scenario,scale\n7.0,1234.5,été\n9,,peak,1.2\n,,été,0.5",
    ],
)
def test_every_spelling_gives_the_same_loads(read, content):
    assert read(content) == (LOADS, [])


@pytest.mark.parametrize("name", ["Été", "été.", "e\u0301te\u0301", "été\u200b"])
def test_names_that_look_alike_are_one_scenario_with_a_warning(read, name):
    loads, (warning,) = read(PLAIN.replace("été,7", f"{name},7"))
    assert loads == LOADS
    assert f"line 3: {name!r} is taken as 'été'" in warning


@pytest.mark.parametrize("title", ["Winter study;;;", "Scenario;winter;;", "Load scale"])
def test_a_title_is_passed_over_with_a_warning(read, title):
    loads, (warning,) = read(f"{title}\n\n{GERMAN}")
    assert loads == LOADS
    assert "above line 3" in warning


def test_a_row_with_only_a_name_is_the_case_itself_with_a_warning(read):
    loads, (warning,) = read(PLAIN + "Source: planning,,,\n")
    assert loads["Source: planning"] == [90, 30, 100, 35, 125, 50]
    assert "changes no load" in warning


@pytest.mark.parametrize(
    "name",
    ["Total", "TOTAL:", "Grand Total", "Sum", "Average", "Summe", "Gesamt", "合计", "winter Total"],
)
def test_a_row_of_totals_is_solved_with_a_warning(read, name):
    loads, (warning,) = read(f"scenario,scale\nnight,0.5\npeak,1.5\n{name},2\n")
    assert loads[name][0] == 180
    assert f"line 4: {name!r} looks like a row of totals" in warning


def test_a_last_row_that_sums_the_others_is_noticed_without_a_label(read):
    _, (warning,) = read("scale,pd_mw_5\n0.7,10\n0.9,20\n1.1,40\n2.7,70\n")
    assert "line 5: 'scenario 4' looks like a row of totals" in warning


@pytest.mark.parametrize(
    "rows", ["a,0.5\nb,1\nc,1.5", "summer,1\nwinter average,2\ntotal eclipse,0.5\nmax,2\nmedium,1"]
)
def test_other_rows_are_not_taken_for_totals(read, rows):
    assert not read(f"scenario,scale\n{rows}\n")[1]


@pytest.mark.parametrize("row", ["Total,,,1234.5", ",Total,1.7,", "Summe,16,1.7,1234.5"])
def test_a_row_of_totals_that_is_no_scenario_is_left_out_with_a_warning(read, row):
    loads, (warning,) = read(PLAIN + row)
    assert loads == LOADS
    assert re.search("line 5: .* a row of totals, and left out", warning)


def test_a_code_fence_is_no_scenario(read):
    assert read(f"```csv\n{PLAIN}```\n") == (LOADS, [])


@pytest.mark.parametrize("units", [",-,p.u.,[MW]", "-,-,-,-"])
def test_a_row_of_units_is_passed_over_with_a_warning(read, units):
    loads, (warning,) = read(PLAIN.replace("\n", f"\n{units}\n", 1))
    assert loads == LOADS
    assert "line 2 is taken as a row of units" in warning


def test_one_column_with_decimal_commas(read):
    loads, _ = read("scale\n\n0,5\n\n2\n")
    assert {name: load[0] for name, load in loads.items()} == {"scenario 1": 45, "scenario 2": 180}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no row of headings"),
        ("scenario,scale\n", "no scenarios"),
        ("scenario,note\na,b\n", "line 1: no column changes a load"),
        ("scenario,scale,pd_kw\na,1,2\n", "line 1: unknown column 'pd_kw'"),
        ("scale,factor\n1,2\n", "comes twice, as 'scale' and as 'factor'"),
        ("scenario,scale\na,1,05\n", "line 2: '05' is under no heading"),
        ("scenario,scale\n\n\na,high\n", "line 4: 'high' is not a number"),
        ("scenario,scale\na,nan\n", "not a number"),
        ("scenario,scale\na,1e999\n", "not a number"),
        ("scenario,scale\na,1_0\n", "not a number"),
        ("scenario,scale\na,-0.1\n", "negative"),
        ("scenario,scale\n,1\n", "line 2: the scenario has no name"),
        ("scenario,scale\na,1\na,2\n", "line 3: scenario 'a' already has a scale"),
        ("scenario,scale\na,1\nA,2\n", "line 3: .* 'A' is taken as 'a'"),
        ('scenario,scale\n"a,1\nb,2\n', "line 2: this is not CSV"),
        ("bus,scale\n12,1\n", "line 2: the case has no bus 12"),
        ("name,bus,scale\naverage,5,1\naverage,12,1\n", "line 3: the case has no bus 12"),
        ("name,bus,pd_mw\n,,kW\na,5,1\n", "line 2: "),
        ("bus,scale\n5.5,1\n", "not a bus number"),
        ("bus,scale\n5,\n", "bus 5 has no scale"),
        ("pd_mw\n5\n", "pd_mw needs a bus"),
        ("bus;pd_mw\n5;1.234\n", "'1.234' is ambiguous"),
        ('bus,pd_mw\n5,"1,234"\n', "'1,234' is ambiguous"),
        ("bus;pd_mw\n5;1,234\n7;2.5\n", "'1,234' is ambiguous"),
        (b"PK\x03\x04\x00\x01workbook", "save the sheet as CSV"),
    ],
)
def test_a_fault_is_named_with_its_place(read, content, cause):
    with pytest.raises(InputError, match=r"loads\.csv: .*" + cause):
        read(content)


@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_of_a_summary_is_a_formula(delimiter):
    names = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "a\r=1", "a;=1", 'a;"=1', "\uff1d1"]
    text = write_sheet([["job", name] for name in names]).removeprefix("\ufeff")
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter))
    assert len(rows) == len(names)
    assert not [
        cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@\uff1d"))
    ]


def test_numbers_and_plain_names_are_written_as_they_are():
    assert write_sheet([["n-1", -2.5, None]]) == "n-1,-2.5,\r\n"


def changed_by(tmp_path, content, network=NETWORK):
    (tmp_path / "s.csv").write_text(content)
    (scenario,), warnings = read_scenarios(tmp_path / "s.csv", network)
    assert warnings == []
    return scenario(network)


@pytest.mark.parametrize(
    "content",
    [
        "scenario,gen,pmax_mw,qmin_mvar,c1,scale\na,2,120.5,-7,,\na,3,,,4.25,\na,,,,,0.5\n",
        "Name;Bus;Pmax (MW);Qmin (MVAr);Price;Scale\na;2;120,5;-7;;\na;3;;;4,25;\na;;;;;0,5\n",
        "pmax_mw_gen_2,qmin_2,c1_bus_3,scale\n120.5,-7,4.25,0.5\n",
    ],
)
def test_generators_get_limits_and_costs(tmp_path, content):
    gen = NETWORK.gen.copy()
    gen[1, [Gen.PMAX, Gen.QMIN]] = 120.5, -7
    costs = NETWORK.gencost.copy()
    costs[2, 5] = 4.25
    network = changed_by(tmp_path, content)
    assert (network.gen.tolist(), network.gencost.tolist()) == (gen.tolist(), costs.tolist())
    assert network.bus[4, 2] == 45


def test_a_linear_cost_can_gain_a_square(tmp_path):
    costs = changed_by(tmp_path, "gen,c2\n2,0.125\n", tiny("flow_limit")).gencost
    assert costs[:, 3:].tolist() == [[2, 10, 0, 0], [3, 0.125, 30, 0]]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("flow_limit", "gen,c1\n3,5\n", "line 2: the case has no generator 3"),
        ("flow_limit", "gen,bus,c1\n1,2,5\n", "no generator 1 at bus 2"),
        ("flow_limit", "pmax_mw\n5\n", "pmax_mw needs a gen"),
        ("flow_limit", "gen,scale\n1,2\n", "gen 1 has no limit or cost"),
        ("flow_limit", "gen,scale,c1\n1,2,5\n", "a scale is for loads"),
        ("flow_limit", "c1_gen_2,c1_bus_2\n4,5\n", "already has a c1 for gen row 2"),
        ("flow_limit", "pd_mw_gen_2,scale\n4,1\n", "unknown column"),
        ("shared_bus", "bus,c1\n1,5\n", "several generators at bus 1; .* gen row 1, gen row 2"),
        ("piecewise", "gen,c1\n1,5\n", "gen row 1 has no polynomial cost"),
    ],
)
def test_a_generator_that_cannot_be_meant_is_refused(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        changed_by(tmp_path, content, tiny(name))


def test_a_nets_generators_go_by_their_own_names(tmp_path):
    pytest.importorskip("pandapower")
    from tests.opf.files.pandapower.nets import add_flexible, feeder

    net = feeder()
    add_flexible(net, "sgen", 0, 20)
    add_flexible(net, "load", 0, 5)
    network = load_network(net)
    for content in ("gen,pmax_mw\nSgen 0,7\n", "bus,pmax_mw\n1,7\n"):
        assert changed_by(tmp_path, content, network).gen[:2, Gen.PMAX].tolist() == [500, 7]
    for name, cause in (("2", "name it like 'sgen 3'"), ("load 1", "counts what it consumes")):
        with pytest.raises(InputError, match=cause):
            changed_by(tmp_path, f"gen,pmax_mw\n{name},7\n", network)
