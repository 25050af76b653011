"""Each convention of the case format, from the file to a verified answer."""

import pytest

from polyopf import opf
from polyopf.errors import InputError
from tests.opf.oracles import EXPECTED, TINY


def having(key):
    return [(name, answer[key]) for name, answer in EXPECTED.items() if key in answer]


def verified(name, folder, **options):
    result = opf.solve(TINY / f"{name}.m", **options)
    result.save_certificate(folder / "proof")
    assert opf.verify(TINY / f"{name}.m", folder / "proof").faults == []
    return result


def test_every_file_has_an_answer():
    assert {path.stem for path in TINY.glob("*.m")} == set(EXPECTED)


@pytest.mark.parametrize(("name", "cost"), having("cost"))
def test_cost(name, cost, tmp_path):
    if name == "piecewise_nonconvex":
        with pytest.raises(InputError, match=EXPECTED[name]["or_error"]):
            opf.solve(TINY / f"{name}.m")
        return
    result = verified(name, tmp_path)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert result.lower_bound <= cost + 1e-4  # the answers have four decimals
    assert result.max_violation <= 1e-6


@pytest.mark.parametrize(("name", "cost"), having("cost_with_dclines"))
def test_cost_with_dc_lines(name, cost, tmp_path):
    result = verified(name, tmp_path, dclines=True)
    assert (result.status, result.cost) == ("optimal", pytest.approx(cost, rel=1e-6))


@pytest.mark.parametrize(("name", "status"), having("status"))
def test_status(name, status, tmp_path):
    assert verified(name, tmp_path).status == status


@pytest.mark.parametrize(("name", "word"), having("error"))
def test_refusal(name, word):
    with pytest.raises(InputError) as refusal:
        opf.solve(TINY / f"{name}.m")
    assert word in str(refusal.value).replace(str(TINY), "")
