"""A grid as polynomials. Importing this package imports SymPy."""

from polyopf.opf.formulation.problem import Formulation, formulate

__all__ = ["Formulation", "formulate"]
