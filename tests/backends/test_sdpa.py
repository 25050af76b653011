import re
import shutil
import subprocess

import pytest

from polyopf.backends import sdpa_text
from polyopf.conic import Cones
from tests.backends.programs import planted, program


def test_a_small_file_line_by_line():
    lines = sdpa_text(program([2], [1, 0, 3], [-1, 4, 0], 7.0, zero=1, second_order=(2,)))
    assert [line for line in lines.splitlines() if not line.startswith("*")] == [
        *("2", "2", "-3 2", "2.0 1.0"),
        *("0 1 1 1 1.0", "0 1 2 2 -1.0", "0 1 3 3 7.0", "0 2 1 1 -4.0", "0 2 2 2 -4.0"),
        *("1 1 1 1 1.0", "1 1 2 2 -1.0", "1 2 1 2 3.0"),
        "2 1 3 3 1.0",
    ]


@pytest.mark.skipif(shutil.which("csdp") is None, reason="csdp is not installed")
@pytest.mark.parametrize("offset", [-40.0, 0.0, 12.5])
def test_csdp_prints_the_optimal_value(tmp_path, offset):
    problem, value = planted(Cones(2, 3, (3, 4), (4, 1, 3)), variables=6, offset=offset)
    (tmp_path / "p.dat-s").write_text(sdpa_text(problem))
    output = subprocess.check_output(["csdp", "p.dat-s"], cwd=tmp_path, text=True)
    values = [float(text) for text in re.findall(r"objective value: (\S+)", output)]
    assert values == pytest.approx([value, value], abs=1e-5)
