"""Whatever is reported as certified has a certificate with the same status and bound."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from polyopf import opf
from polyopf.certify import checker
from polyopf.opf.network.columns import Branch
from polyopf.polynomial import minimize_problem
from tests.opf.formulation.test_cuts import network_around
from tests.random_problems import random_problem


def assert_written(result, path, caplog):
    assert result.certified
    with caplog.at_level(logging.WARNING, "polyopf"):
        result.save_certificate(path)
    assert "in exact arithmetic" not in caplog.text
    found = checker.check_file(path)
    assert (found["faults"], found["status"]) == ([], result.status)
    if result.status != "infeasible":
        assert found["lower_bound"] == pytest.approx(result.lower_bound, rel=1e-12, abs=1e-12)


def random_network(seed):
    """Thirty buses whose limits are barely met; or five, with very unequal impedances."""
    if seed % 2:
        return network_around(seed, (1, 2, 40)[seed % 3])[0]
    random = np.random.default_rng(seed)
    network = opf.load_network("pglib_opf_case5_pjm").scale_load(random.uniform(0.5, 1.6))
    branch = network.branch.copy()
    branch[:, [Branch.BR_R, Branch.BR_X]] *= 10 ** random.uniform(-2.5, 0.5, (len(branch), 1))
    return replace(network, branch=branch)


@pytest.mark.parametrize("seed", range(4))
def test_random_networks(seed, tmp_path, caplog):
    result = opf.solve(random_network(seed), gap=1e-3, time_limit=3, threads=1)
    assert_written(result, tmp_path / "proof", caplog)


@pytest.mark.parametrize("seed", range(6))
def test_random_problems(seed, tmp_path, caplog):
    problem, _ = random_problem(seed, ("real", "complex", "phase")[seed % 3])
    result = minimize_problem(problem, False, time_limit=3, threads=1)
    assert_written(result, tmp_path / "proof", caplog)
