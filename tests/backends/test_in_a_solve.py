"""A backend as an object, and what a solve says when its solver does badly."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sympy.abc import x, y

import polyopf
from polyopf import opf
from polyopf.backends import get_backend
from polyopf.backends.protocol import empty_solution
from polyopf.batch import run_batch
from polyopf.conic import ConicStatus
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.polynomial import crosscheck
from polyopf.readers.expressions import parse_problem
from polyopf.report import render_report
from tests.backends.test_crosscheck import Liar

EXAMPLE = Path(__file__).parents[2] / "examples" / "backend" / "polyopf_csdp.py"
DISC = [x**2 + y**2 <= 1]

HONEST = Liar(lambda program, true: true)
FAULTS = {
    "failed": lambda program, _: empty_solution(program, ConicStatus.FAILED),
    "infeasible": lambda program, _: empty_solution(program, ConicStatus.INFEASIBLE),
    "inaccurate": lambda _, true: replace(true, z=0.9 * true.z, status=ConicStatus.INACCURATE),
}


def test_an_object_serves_wherever_a_name_does():
    assert polyopf.minimize(x * y, DISC, order=1, backend=HONEST).status == "optimal"
    assert polyopf.relax(x * y, DISC).solve(backend=HONEST).rounds[-1].solver_status == "solved"
    result = opf.solve("case9", order=1, backend=HONEST)
    assert (result.status, result.warnings) == ("optimal", [])
    assert "backend=liar" in render_report(result)
    for backend, name in (HONEST, "liar"), ("scs", "scs"):
        report = crosscheck(parse_problem("x*y", ["x^2 + y^2 <= 1"]), backend=backend)
        assert [run.name for run in report.backends] == [name]
    with pytest.raises(InputError, match="is a class"):
        opf.solve("case9", backend=Liar)


def test_a_batch_sends_the_object_to_its_workers(tmp_path):
    run_batch(["case9"], out=tmp_path, workers=1, order=1, backend=Liar(FAULTS["failed"]))
    (job,) = (tmp_path / "jobs").iterdir()
    assert "the solver (liar) failed" in job.read_text()


@pytest.mark.parametrize("status", FAULTS)
def test_a_gap_that_the_solver_left_is_blamed_on_it(status):
    backend = Liar(FAULTS[status])
    found = polyopf.minimize(x * y, DISC, order=1, backend=backend)
    assert found.to_dict()["rounds"][-1]["solver_status"] == status
    assert "the solver (liar)" in found.message
    assert "higher order" not in found.message
    result = opf.solve("case9", order=1, backend=backend)
    assert result.to_dict()["relaxation"]["rounds"][-1]["solver_status"] == status
    assert any("the solver (liar)" in warning for warning in result.warnings)


def test_a_gap_of_the_relaxation_is_not():
    modest = Liar(lambda _, true: replace(true, status=ConicStatus.INACCURATE))
    result = opf.solve("pglib_opf_case5_pjm", order=1, backend=modest)
    assert (result.status, result.warnings) == ("feasible", [])


@pytest.mark.skipif(shutil.which("csdp") is None, reason="csdp is not installed")
def test_the_example_keeps_an_iterate_that_misses_the_tolerance():
    csdp = runpy.run_path(str(EXAMPLE))["Csdp"]()
    found = polyopf.minimize(x * y, DISC, order=1, backend=csdp)
    assert found.lower_bound == pytest.approx(-0.5, abs=1e-6)


def test_any_solution_of_a_cases_program_gives_a_dispatch():
    relaxation = opf.relax("case9", order=1)
    program = relaxation.program
    solution = get_backend("clarabel").solve(program, Deadline())
    assert program.offset + program.c @ solution.y == pytest.approx(5296.686, rel=1e-6)
    assert relaxation.solve(solution).status == "optimal"
    wrong = relaxation.solve(replace(solution, z=2 * solution.z))
    assert (wrong.lower_bound or -np.inf) < 5296.687
    with pytest.raises(InputError, match="another program"):
        opf.relax("case14").solve(solution)
    with pytest.raises(InputError, match="relax takes"):
        opf.relax("case9", penalty=1.0)
