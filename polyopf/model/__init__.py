"""Sparse polynomials in arrays, and the problems made of them."""

from polyopf.model.builder import ProblemBuilder
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.groups import Groups
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables

__all__ = [
    "Constraints",
    "Groups",
    "Kind",
    "Polynomials",
    "Problem",
    "ProblemBuilder",
    "Relation",
    "Variables",
]
