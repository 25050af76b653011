"""A dual-scaling interior-point method for relaxations of order 1 whose cliques are too wide.

`schur` takes the sixth power of a clique's size for each iteration, and this method the third: it
only factors the Lagrangian's sparse matrix, and solves its Newton systems by conjugate gradients.
In return its bound is a few percent of the gap short, and its moments are only roughly feasible.
"""

from polyopf.backends.dual_scaling.method import probe, probe_start, solve
from polyopf.backends.dual_scaling.pattern import Pattern
from polyopf.backends.dual_scaling.program import Iterate, Program, WarmStart, is_supported

__all__ = [
    "Iterate",
    "Pattern",
    "Program",
    "WarmStart",
    "is_supported",
    "probe",
    "probe_start",
    "solve",
]
