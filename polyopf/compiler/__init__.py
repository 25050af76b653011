"""Passes from a `Problem` to a `ConicProgram`, each with its way back."""

from polyopf.compiler.driver import Compiled, compile_problem
from polyopf.compiler.plan import Plan

__all__ = ["Compiled", "Plan", "compile_problem"]
