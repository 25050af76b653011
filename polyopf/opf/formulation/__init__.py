"""A grid's stated problem, reduced for the solvers, with its cuts and its cheapest bound."""

from polyopf.opf.formulation.problem import Formulation, formulate

__all__ = ["Formulation", "formulate"]
