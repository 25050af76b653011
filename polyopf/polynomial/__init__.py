"""General polynomial problems: minimize, relax, and compare solvers.

Nothing here imports SymPy until it is given or asked for a SymPy object.
"""

from polyopf.backends import Crosscheck
from polyopf.options import PolynomialOptions
from polyopf.polynomial.crosschecking import crosscheck
from polyopf.polynomial.relaxation import Relaxation, relax, relax_problem
from polyopf.polynomial.result import Result
from polyopf.polynomial.solving import maximize, minimize, minimize_problem, minimize_quadratic
from polyopf.polynomial.verification import verify

__all__ = [
    "Crosscheck",
    "PolynomialOptions",
    "Relaxation",
    "Result",
    "crosscheck",
    "maximize",
    "minimize",
    "minimize_problem",
    "minimize_quadratic",
    "relax",
    "relax_problem",
    "verify",
]
