from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.api import case9

from polyopf import opf
from polyopf.opf.result import RoundSummary


@pytest.fixture(scope="session")
def tiny():
    def solve(name, **options):
        return opf.solve(Path(__file__).parents[1] / "data" / "tiny" / f"{name}.m", **options)

    return solve


@pytest.fixture(scope="session")
def congested():
    """case9 with one line at its rating, and with rounds made up to hold one of everything."""
    result = opf.solve(opf.load_network(case9()).set_branch_limits(8, 2, rate_mva=100), order=1)
    rounds = [
        RoundSummary("order 1", result.cost - 50, None, 40.0, [], 0.1, [1e6, 10.0, 1e3]),
        RoundSummary("dual", result.cost - 20, None, None, [], 0.1, []),
        RoundSummary("order 2", result.cost - 0.01, None, 0.0, [4, 9], 0.2, [1e8, 1e7, 1e9]),
    ]
    return replace(result, relaxation=replace(result.relaxation, rounds=rounds))


@pytest.fixture(scope="session")
def hostile(congested):
    name = '</title></svg><script>document.title="run"</script><img src=x>{{ 7*7 }}$\\frac$&amp;'
    names = np.array([[name * 3]] * 9, dtype=object)
    network = replace(
        congested.network, name=name, extra={"bus_name": names, "gen_name": names[:3]}
    )
    return replace(congested, network=network, warnings=[name], message=name, status="feasible")
