"""The mathematics as LaTeX documents. Their formulas are the ones that the solver uses."""

from functools import cache

import sympy as sp
from jinja2 import Environment, PackageLoader, StrictUndefined

from polyopf.model.latex import problem_latex
from polyopf.polynomial import Relaxation
from polyopf.polynomial.display import written
from polyopf.report.equations import complex_equations, rectangular_equations


def equations_latex() -> str:
    """A document with the derived power equations, complex and rectangular, and the OPF on them."""
    return _render(
        "equations.tex",
        complex={name: _terms(power) for name, power in complex_equations().items()},
        rectangular={name: _terms(power) for name, power in rectangular_equations().items()},
    )


def relaxation_latex(relaxation: Relaxation) -> str:
    """A document with a problem and each matrix of its relaxation. `InputError` if too large."""
    return _render(
        "relaxation.tex",
        relaxation=written(relaxation.problem, relaxation._compiled),
        problem=problem_latex(relaxation.problem, whole=True),
        order=relaxation.order,
    )


def _terms(power: sp.Expr) -> list[str]:
    """The summands, each after the first with its sign."""
    first, *rest = (sp.latex(term, imaginary_unit="j") for term in power.as_ordered_terms())
    return [first, *(term if term.startswith("-") else f"+ {term}" for term in rest)]


def _render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> Environment:
    # Jinja's own delimiters are everywhere in LaTeX.
    return Environment(
        loader=PackageLoader(__package__),
        block_start_string="<%",
        block_end_string="%>",
        variable_start_string="<<",
        variable_end_string=">>",
        comment_start_string="<#",
        comment_end_string="#>",
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
