"""A table pasted from a spreadsheet that writes 10,5 for 10.5."""

import pytest

from polyopf.errors import InputError

CASE = """function mpc = pasted
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
2 1 50.5 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [1 0 0 200 -200 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [
2 0 0 2 10.5 0;
];
"""


@pytest.mark.parametrize(
    "row", ["2\t0\t0\t2\t10,5\t0", "2 0 0 2 1,05E+01 0", "2 0 0 4/2 10,5 0", "2 0 ...\n0 2 10,5 0"]
)
def test_a_row_that_can_be_read_is_read_as_in_matlab_with_a_warning(read, row):
    network = read(CASE.replace("2 0 0 2 10.5 0", row))
    assert network.gencost.shape == (1, 7)
    (warning,) = network.warnings
    assert warning.startswith(f"line {11 + row.count('...')}: a comma between digits")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE.replace("50.5", "50,5"), "this row has 1[34] values .*; line 6: "),
        (CASE.replace("50.5", "101/2,0"), "this row has 1[34] values .*; line 6: "),
        (CASE.replace("1.1 0.9", "1,05 0,95"), "bus row 1: VMIN 5 is above .*; line 5, 6: "),
        (CASE.replace("= 100;", "= 100,0;"), "line 3: "),
    ],
    ids=range(4),
)
def test_an_error_names_the_commas(read, text, cause):
    with pytest.raises(InputError, match=cause + ".*decimal comma"):
        read(text)


@pytest.mark.parametrize(
    "row",
    [
        "2,0,0,2,10.5,0",
        "2, 0, 0, 2, 10.5,0",
        "  2,0 , 0,2,\t10.5,0  ",
        "2 0 0 2 10.5, 0",
        "2 0 0 2 10.5 0 % was 9,5 before",
        "2 0 0 max(1,2) 10.5 0",
        "2,0,0,1 + 1,10.5,0",
    ],
)
def test_other_commas_are_separators_without_a_word(read, row):
    network = read(CASE.replace("2 0 0 2 10.5 0", row))
    assert network.gencost.tolist() == [[2, 0, 0, 2, 10.5, 0]]
    assert not network.warnings
