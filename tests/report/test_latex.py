import shutil
import subprocess

import pytest
import sympy as sp
from pypower.api import case118

import polyopf
from polyopf import opf
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.report import equations_latex, relaxation_latex

x, y, z = sp.symbols("x_1 alpha z")
HOSTILE = sp.Symbol(r"$\input{absent}%^~&#<b>")


def flat(text):
    return " ".join(text.split())


def test_a_problem_reads_as_it_was_written():
    constraints = [x**2 + y**2 <= 1, sp.Eq(x, 2.5e-7), polyopf.PSD(sp.Matrix([[1, x], [x, y]]))]
    shown = flat(polyopf.relax(x * y - 3 * x**3, constraints).problem._repr_latex_())
    assert r"\text{minimize} & - 3\,x_{1}^{3} + \alpha \,x_{1} &" in shown
    assert r"- \alpha ^{2} - x_{1}^{2} + 1 \geq 0" in shown
    assert r"x_{1} - 2.5 \cdot 10^{-7} = 0" in shown
    assert r"1 & x_{1} \\ x_{1} & \alpha \end{array}\right] \succeq 0" in shown


def test_complex_coefficients_and_conjugates():
    objective = (1 - 2 * sp.I) * z + (1 + 2 * sp.I) * sp.conjugate(z)
    relaxation = polyopf.relax(objective, [z * sp.conjugate(z) <= 1], complex_variables=[z])
    shown = relaxation.problem._repr_latex_()
    assert r"(1 - 2i)\,z + (1 + 2i)\,\overline{z}" in shown
    assert r"z \in \mathbb{C}" in shown
    disc = polyopf.relax(objective, [abs(z) ** 2 <= 1], complex_variables=[z], hierarchy="complex")
    assert r"y_{0|0} - y_{1|1} \geq 0" in disc._repr_latex_()


def test_a_relaxation_has_the_matrices_worked_by_hand():
    relaxation = polyopf.relax(x**3 - x, [x**2 <= 4], order=2)
    for shown in map(flat, (relaxation_latex(relaxation), relaxation._repr_latex_())):
        assert "- y_{1} + y_{3}" in shown
        assert r"y_{0} & y_{1} & y_{2} \\ y_{1} & y_{2} & y_{3} \\ y_{2} & y_{3} & y_{4}" in shown
        assert r"4 y_{0} - y_{2} & 4 y_{1} - y_{3} \\ 4 y_{1} - y_{3} & 4 y_{2} - y_{4}" in shown
        assert "y_{0} = 1" in shown


def test_large_things_are_cut_short_or_refused():
    problem = formulate(Grid.of(opf.load_network(case118()))).problem
    assert len(problem._repr_latex_()) < 20_000
    assert "more constraints" in problem._repr_latex_()
    relaxation = polyopf.relax(sum(sp.symbols("w:7")) ** 4, order=2, dense=True)
    assert "190 more terms" in relaxation._repr_latex_()  # of the 210 quartics in 7 variables
    with pytest.raises(polyopf.InputError, match="side up to 36"):
        relaxation_latex(relaxation)


def test_a_result_shows_names_as_text():
    shown = polyopf.maximize(HOSTILE, [HOSTILE**2 <= 4])._repr_html_()
    assert "upper bound" in shown
    assert "&lt;b&gt; = 2<" in shown


def test_the_equations_hold_a_shunts_power():
    assert r"P_k &= g_{k} \left(V_{dk}^{2} + V_{qk}^{2}\right)" in equations_latex()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed")
def test_documents_compile(tmp_path):
    odd = polyopf.relax(HOSTILE * x + sp.Symbol("x1") ** 2, [HOSTILE**2 + x**2 <= 1], order=2)
    for document in (equations_latex(), relaxation_latex(odd)):
        (tmp_path / "paper.tex").write_text(document)
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout
        assert "Overfull" not in run.stdout
