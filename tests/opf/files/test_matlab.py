import numpy as np
import pytest
from scipy.io import loadmat

from polyopf.errors import InputError
from polyopf.opf.files.limits import MAX_NESTING
from polyopf.opf.files.matlab.scanner import Scanner

A = "a = [1 2 3; 4 5 6]; "
# Each program leaves x. The values are worked by hand, and Octave must agree with them.
PROGRAMS = {
    "x = [1 -2]": [[1, -2]],
    "x = [1 - 2]": [[-1]],
    "x = [1-2, 3 +4, 5+ 6]": [[-1, 3, 4, 11]],
    "x = [1 -2 * 3 (4 -5) - -1]": [[1, -6, 0]],
    "x = [50/3 400*4 135/sqrt(9)]": [[50 / 3, 1600, 45]],
    "x = [.5 5. 1e-3 1E+2 1d2 -Inf +inf]": [[0.5, 5, 1e-3, 100, 100, -np.inf, np.inf]],
    "x = [1, 2,; % ] it's 9\n\n 3 ... 9 ]\n -4\n 5 12/2; 7 8]": [[1, 2], [3, -4], [5, 6], [7, 8]],
    "x = [1 2\n%{\n3 4\n%{\n%}\n3 4\n%}\n5 6]": [[1, 2], [5, 6]],
    "x = 1; %{ not a block\nx = 2;": [[2]],
    "x = [-2^2, 2^-1, 2^3^2, 1-2-3, 8/4/2, ~0+1, 1:2+1]": [[-4, 0.5, 64, -4, 1, 2, 1, 2, 3]],
    "x = [1 | 0 & 0, 3 > 2 > 1, 0 && unknown, 1 || unknown, 1 ~= 2]": [[1, 0, 0, 1, 1]],
    "x = 1./[2 4].^2": [[0.25, 0.0625]],
    "x = [0:0.1:0.3, 3:-2:0, 5:4]": [[0, 0.1, 0.2, 0.3, 3, 1]],
    "b = 2; x = [b (3) b' -b]": [[2, 3, 2, -2]],
    "x = [round([0.5 1.5 -2.5]) fix(-1.5) mod(-1, 3) mod(4, 0)]": [[1, 2, -3, -1, 2, 4]],
    "x = sin(acos(0.6))": [[0.8]],
    A + "x = a * a'": [[14, 32], [32, 77]],
    A + "x = [a(end, end - 1), a(3), a(end), a(:, 1)']": [[5, 2, 6, 1, 4]],
    A + "x = a(a > 2)": [[4], [5], [3], [6]],
    A + "x = a([1 2; 3 4])": [[1, 4], [2, 5]],
    A + "b = a(1, :); x = b([3; 1])": [[3, 1]],
    A + "x = [find(a(1, :) > 1), find(a == 5), sum(a), sum(a, 2)']": [[2, 3, 4, 5, 7, 9, 6, 15]],
    A + "x = [max(a), min(a(:)), max(2, [1 NaN]), any(a > 5)]": [[4, 5, 6, 1, 2, 2, 0, 0, 1]],
    A + "[r, c] = size(a); x = [r c size(a, 1) numel(a) length(a)]": [[2, 3, 2, 6, 3]],
    A + "x = a; x(x(:, 1) > 1, [1 3]) = 0": [[1, 2, 3], [0, 5, 0]],
    A + "x = a; x(:, [1 2]) = x(:, [2 1])": [[2, 1, 3], [5, 4, 6]],
    A + "x = a; a(1) = 9; x(:, 2) = [7 8]": [[1, 7, 3], [4, 8, 6]],
    A + "x = a; x(end + 1, :) = 7; x(1, :) = []; x(:, 2) = []": [[4, 6], [7, 7]],
    A + "x = a(ismember(a(:, 1), [4 9]), :)": [[4, 5, 6]],
    A + "x = [a(1, :); []; zeros(1, 2) 1] + repmat([1; 2], 1, 3)": [[2, 3, 4], [2, 2, 3]],
    "x(2, 3) = 1": [[0, 0, 0], [0, 0, 1]],
    "x = []; x(end + 1, :) = [1 2]; x(end + 1, :) = [3 4]": [[1, 2], [3, 4]],
    "x = [1 2] > 1; x(1) = 5": [[1, 1]],
    "s.a.b = [1 2]; t = s; t.a.b(2) = 9; x = [s.a.b t.a.b]": [[1, 2, 1, 9]],
    "c = {'a', 2; 'b', [3 4]}; c{1, 2} = 5; x = [c{1, 2} c{2, 2}(2)]": [[5, 4]],
    "x = 1; if 0, x = unknown(2); elseif [1 0], x = 3; else x = 4; end": [[4]],
    "x = 1; if [], x = 2; end": [[1]],
    "x = 0; for k = 1:9, if k == 2, continue, end, if k > 4, break, end, x = x + k; end": [[8]],
    "define_constants; x = [PD PMAX ANGMIN PF MU_PMAX NCOST REF]": [[3, 9, 12, 14, 22, 4, 3]],
    "[~,~,~,~,~,~,~,~,~,p,q,~,~,~,r] = idx_gen; x = [p q r]": [[10, 22, 11]],
    "[~,~,~,~,~,~,~,~,~,~,~,p,~,~,~,~,~,q,~,r] = idx_brch; x = [p q r]": [[14, 12, 20]],
    "c = idx_dcline; x = [c.PMAX c.LOSS1]": [[11, 17]],
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_values(run, program):
    expected = np.array(PROGRAMS[program], dtype=float)
    np.testing.assert_allclose(run(program)["x"].astype(float), expected, rtol=1e-15, strict=True)


def test_octave_finds_the_same_values(octave, tmp_path):
    script = "".join(
        f"clear -x out\n{text}\nout.p{k} = double(x);\n" for k, text in enumerate(PROGRAMS)
    )
    octave(script + "save -v7 out.mat -struct out")
    found = loadmat(tmp_path / "out.mat")
    for k, (program, expected) in enumerate(PROGRAMS.items()):
        np.testing.assert_allclose(found[f"p{k}"], expected, rtol=1e-15, err_msg=program)


def test_names_hold_any_character(run):
    names = run("x = {\n'a%b'; % 'no'\n 'it''s'\n'];}'; '''';'';\"q\"\"\"; ['a' 'b']};")["x"]
    assert names.tolist() == [["a%b"], ["it's"], ["];}"], ["'"], [""], ['q"'], ["ab"]]


def test_return_stops_the_file(run):
    assert run("x = 1; if x, return; end\nx = 2;")["x"].item() == 1


def test_plain_rows_are_not_cut_into_tokens(run, monkeypatch):
    jumps, jump = [], Scanner.jump
    monkeypatch.setattr(Scanner, "jump", lambda *args: jumps.append(1) or jump(*args))
    rows = "\t1 -2.5e3, Inf; % note\n" * 1000
    assert run(f"x = [\n{rows} 1/2 2 3\n{rows}];")["x"].shape == (2001, 3)
    assert len(jumps) < 50


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("system('ls')", "'system' is not"),
        ("x = eval('1')", "'eval' is not"),
        ("mpc = ext2int(1)", "'ext2int' is not"),
        ("mpc.A = sparse(1, 1, 1)", "in mpc.A"),
        ("mpc.userfcn.f = @f", "userfcn"),
        ("load other.mat", "after 'load'"),
        ("while 1, end", "'while' statement"),
        ("1 2 3;", "unexpected '1'"),
        ("x = [1 2; 3; 4 5]", "1 values where others have 2"),
        ("x = [1.2.3]", "unexpected"),
        ("x = [1,,2]", "unexpected"),
        ("x = 2i", "unexpected"),
        ("x = \u22121", r"U\+2212"),
        ("x = [1 2", "not closed"),
        ("x = 'abc", "not closed"),
        ("if 1, x = 1;", "no 'end'"),
        ("%{\nx = 1;", "never closed"),
        ("x = sqrt(-1)", "not a real"),
        ("x = [1 2] / [3 4]", "matrix operator"),
        ("x = [1 2] + [1 2 3]", "1x2 and 1x3"),
        (A + "x = a(3, 1)", "outside a 2x3"),
        (A + "x = a(0)", "positive integer"),
        (A + "a(:, 1) = [1 2 3]", "do not fit"),
        (A + "a(1, 1) = []", "whole rows"),
        ("x = zeros(1e5)", "limit"),
        ("x = 1:1e12", "limit"),
        ("x(1e6, 1e6) = 1", "limit"),
        ("x = (1:1e5)' + (1:1e5)", "limit"),
        ("x = zeros(1e15, 0); x = sum(x, 2)", "limit"),
        ("x = 'ab'; for k = 1:99, x = [x x]; end", "limit"),
        ("for k = 1:1e7, end", "limit"),
        ("x = 1; for k = 1:99, x = {x}; end", "nesting"),
        ("x = " + "(" * 5000, "nesting"),
        ("x = " + "[1 || 1 && 1 | 1 & 1 < 1 : 1 + 1 * 1 ^ " * 5000, "nesting"),
        ("x = " + "-" * 5000, "nesting"),
        ("x" + ".a" * 5000 + " = 1", "nesting"),
        ("if 1, " * 5000, "nesting"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_give_the_line(run, program, message):
    with pytest.raises(InputError, match=f"^line 5: .*{message}"):
        run(f"% one\ny = [1 ...\n 2\n];\n{program}")


@pytest.mark.parametrize("odd", [0, 7, 200, 499])
def test_a_short_row_in_a_long_table_is_found(run, odd):
    rows = ["1 2 3;"] * 500
    rows[odd] = "1 2;"
    with pytest.raises(InputError, match=f"line {odd + 2}: this row has 2 values"):
        run("x = [\n" + "\n".join(rows) + "\n]")


def test_the_deepest_nesting_allowed_fits_the_stack(run):
    depth = MAX_NESTING - 1
    text = "x = " + "[0 || 1 && 1 | 1 & 1 < 1 : 0 + 1 * 1 ^ " * depth + "1" + "]" * depth
    assert run(text)["x"].item()


def test_a_long_sum_is_not_a_deep_recursion(run):
    assert run("x = " + "+".join(["1"] * 3000))["x"].item() == 3000
