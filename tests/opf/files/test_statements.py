"""Which statements of a case file stop a solve, and cases that start from another."""

from pathlib import Path

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.columns import Bus
from polyopf.opf.files import load_network, save_case

DATA = Path(__file__).parents[2] / "data"


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.zones = [1 'NORTH'; 2 'SOUTH'];",
        "mpc.bus(:, 14:17) = NaN;",
        "mpc.branch(:, 14:17) = NaN;",
        "mpc.gen(1, 7) = NaN;",
        "mpc.gen(:, [2 3 6]) = NaN; mpc.bus(:, [7 8 10 11]) = NaN; mpc.bus(2, 9) = Inf;",
        "mpc.branch(:, 7:8) = NaN; mpc.gencost(:, [2 3 9]) = NaN;",
        "mpc.branch(2, :) = NaN; mpc.branch(2, [1 2 11]) = [1 2 0];",
        "mpc.made = datestr(now); mpc.info.by = upper(getenv('USER'));",
        "mpc.names = arrayfun(@(k) sprintf('bus %d; %%', k), 1:2, 'UniformOutput', false)';",
        "mpc.z = [1+2i; 3];",
        "mpc.areas = [1 2; 3];",
        "mpc.sites(2).name = 'x';",
        "[when, ~] = weekday(now); mpc.day = when + 1;",
        "mpc.gen(:, 18) = interp1([0 1], [0 2], 0.5); mpc.bus(1:size(mpc.gen, 1), 11) = 1;",
        "for k = 1:2, mpc.bus(k, 11) = zone_of(k); end",
        "if exist('OCTAVE_VERSION'), mpc.tool = 'Octave'; disp(1), else, mpc.tool = 'MATLAB'; end",
        "clc; format long; warning off; close all; fprintf('%d buses\\n', numel(mpc.bus)); clear k",
        "x = label(1);\nend\nfunction y = label(k)\n  while 1, y = @k; end\nend",
        "x = label(1);\nfunction y = label(k)\n  if k, y = k(end); end % end\n  y = 'end';",
        "function unused, mpc.bus(2, 3) = 0; end\nend",
        "try\n mpc.xy = dlmread('xy.txt');\ncatch err\n mpc.xy = []; disp(err.message)\nend",
        "try, mpc.by = getenv('USER'); catch end",
        "switch computer\n case {'A', 'B'}\n mpc.os = 1;\n otherwise\n error('no');\nend",
        "k = 0; while k < 2, k = k + 1; if k > 9, break; end, mpc.bus_name{k} = 'x'; end",
        "[mpc.info.rows, mpc.info.columns] = size(mpc.bus); [a, ~] = cellfun(@size, {1});",
        "name = 'north'; mpc.regions.(name) = [1 2];",
        "assert(size(mpc.bus, 1) == 2); rng(1); hold on",
    ],
)
def test_data_that_an_opf_does_not_read_do_not_stop_a_solve(read, base_text, statement, tmp_path):
    result = opf.solve(read(f"{base_text}{statement}\n"))
    assert (result.status, result.cost) == ("optimal", pytest.approx(1000, rel=1e-4))
    result.save(tmp_path / "solved.m")
    assert load_network(tmp_path / "solved.m").extra["f"] == result.cost


def test_a_statement_that_is_left_out_is_told_by_its_line(read, base_text):
    network = read(base_text + "mpc.made = now;\nmpc.note = 'kept';\n")
    assert network.extra == {"note": "kept"}
    assert network.warnings[0].startswith(f"line {base_text.count(chr(10)) + 1}: not evaluated")


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(:, 3) = profile(7);",
        "k = profile(7);\nmpc.bus(:, 3) = k * mpc.bus(:, 3);",
        "mpc.zones = profile(7);\nmpc.bus(:, 3) = max(mpc.zones, 100);",
        "mpc.bus(:, 11) = profile(7);\nmpc.bus(:, 3) = max(mpc.bus(:, 11), 100);",
        "mpc.bus(:, 11) = profile(7);\ncopy = mpc; mpc.bus(isnan(copy.bus(:, 11)), 3) = 0;",
        "mpc.bus(:, profile(7)) = 0;",
        "mpc.bus(1, 9) = profile(7);",
        "mpc.gencost(1, 5) = profile(7);",
        "mpc.gencost = profile(7);",
        "mpc.baseMVA(1) = profile(7);",
        "mpc.dcline = profile(7);",
        "mpc.A = profile(7);",
        "mpc = profile(mpc);\nmpc.note = 1;",
        "[x, mpc] = profile(7);",
        "profile(7);",
        "if profile(7), mpc.bus(2, 3) = 0; end",
        "if profile(7), return; end\nmpc.bus(2, 3) = 0;",
        "if profile(7), mpc.low = 1; end\nif isfield(mpc, 'low'), mpc.bus(2, 3) = 0; end",
        "for k = profile(7), mpc.bus(k, 3) = 0; end",
        "x = evalc(profile(7));",
        "disp(evalc(profile(7)));",
        "mpc.gen = profile(7);\nmpc = scale_load(2, mpc);",
        "if profile(7), low = 1; end\nif exist('low', 'var'), mpc.bus(2, 3) = 0; end",
    ],
)
def test_a_statement_that_could_change_the_network_stops_it(read, base_text, statement):
    line = base_text.count("\n") + 1
    with pytest.raises(InputError, match=f"line {line}: .*'profile' is not"):
        read(f"{base_text}{statement}\n")


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.areas = [1 1\nmpc.bus(2, 3) = 0;\n",
        "mpc.areas = [1 1] mpc.bus(2, 3) = 0;\n",
        "mpc.bus_name = {'a'; 'b",
        "x = @() evalin('caller', 'mpc.bus(2, 3) = 0');\n",
        "mpc.bus(2, 3) = sqrt(4);\nend\nfunction y = sqrt(x)\ny = x;\nend\n",
        "clear mpc\n",
        "try, mpc.bus(2, 3) = 0; catch, end\n",
        "try, x = 1; catch mpc.bus(2, 3) = 0; end\n",
        "try, x = 1; catch, return; end\n",
        "try, load_more; end\n",
        "k = 1; switch k, case 1, k = 0; end\nmpc.bus(2, 3) = k;\n",
        "for k = 1:2, switch k, case 1, break; end, mpc.bus(2, 3) = 0; end\n",
        "while evalc('1'), end\n",
        "while 1, mpc.note = 1;\n",
        "[mpc.note, mpc.baseMVA] = deal(1, 2);\n",
        "name = 'baseMVA'; mpc.(name) = 5;\n",
        "function y = label(k), y = k; end\nmpc.bus(2, 3) = 0;\nend\n",
        "x = shed();\nfunction y = shed(), mpc.bus(2, 3) = 0; y = 1; end\nend\n",
        "mpc.gen(1, 9:10) = [0 -5]; mpc = scale_load(2, mpc);\n",
        "mpc = scale_load([1 2], mpc);\n",
    ],
)
def test_damage_does_not_hide_a_statement(read, base_text, statement):
    with pytest.raises(InputError, match=r"line \d+|never sets mpc"):
        read(base_text + statement)


def test_a_case_that_starts_from_loadcase_costs_what_matpower_finds():
    assert opf.solve(DATA / "case9_edited.m").cost == pytest.approx(6114.272, rel=1e-4)


@pytest.mark.parametrize(
    "start", ["loadcase('grid')", 'loadcase("sub/../grid.m")', "grid", "loadcase(grid())"]
)
def test_another_case_is_found_beside_the_file_and_checked_once_edited(
    read, base_text, tmp_path, start
):
    (tmp_path / "sub").mkdir()
    (tmp_path / "grid.m").write_text(base_text + "mpc.gen(1, 10) = 1e6; mpc.reserves.req = 5;")
    edits = "mpc.gen(1, 10) = 0; mpc = rmfield(mpc, 'reserves'); mpc.bus(2, 3) = 7;"
    assert read(f"function mpc = mine\nmpc = {start};\n{edits}").bus[1, Bus.PD] == 7


@pytest.mark.parametrize("absent", ["nargin < 1", "~exist('factor', 'var')"])
def test_a_case_with_an_argument_takes_its_default_and_scales_its_load(read, absent):
    text = f"function mpc = mine(factor)\nif {absent}, factor = 1.5; end\n"
    network = read(text + "base = loadcase('case9'); mpc = scale_load(factor, base);")
    assert network.bus[4, [Bus.PD, Bus.QD]].tolist() == [135, 45]
    np.testing.assert_array_equal(network.bus, load_network("case9").scale_load(1.5).bus)


def test_a_three_phase_case_without_other_buses_is_refused_as_such():
    with pytest.raises(InputError, match="three-phase equipment"):
        load_network("t_case3p_a")


def test_loadcase_brings_version_1_up_to_date(read, base_text, tmp_path):
    (tmp_path / "old.m").write_text(base_text.replace("'2'", "'1'"))
    assert read("mpc = loadcase('old'); mpc.branch(1, 13) = 5;").branch[0, 12] == 5


def test_faults_of_loadcase_name_both_files(read, base_text, tmp_path):
    (tmp_path / "cut.m").write_text(base_text[:150])
    (tmp_path / "back.m").write_text("mpc = loadcase('mine');")
    for text, message in [
        ("mpc = loadcase('cut');", r"cut\.m: line 7"),
        ("mpc = loadcase('gone');", "no case 'gone'"),
        ("mpc = loadcase('back');", "loads itself"),
        ("for k = 1:99, mpc = loadcase('case9'); end", "limit"),
    ]:
        with pytest.raises(InputError, match=rf"mine\.m: line 1: .*{message}"):
            read(text)


def test_a_case_can_switch_its_dc_lines_on(read, tiny, tmp_path):
    text = (tiny / "dc_line.m").read_text()
    save_case(read(text + "mpc = toggle_dcline(mpc, 'on');"), tmp_path / "saved.m")
    on, off = opf.solve(read(text), dclines=True).cost, opf.solve(read(text)).cost
    assert not np.isclose(on, off)
    assert opf.solve(tmp_path / "saved.m").cost == pytest.approx(on, rel=1e-5)
