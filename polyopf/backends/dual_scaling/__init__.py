"""A dual-scaling interior-point method for relaxations of order 1 whose cliques are too wide.

`schur` takes the sixth power of a clique's size for each iteration, and this method the third: it
only factors the Lagrangian's sparse matrix, and solves its Newton systems by conjugate gradients.
In return it gives multipliers alone, and those to a few digits of the gap.
"""

from polyopf.backends.dual_scaling.method import Multipliers, solve
from polyopf.backends.dual_scaling.pattern import Pattern
from polyopf.backends.dual_scaling.program import Program, is_supported

__all__ = ["Multipliers", "Pattern", "Program", "is_supported", "solve"]
