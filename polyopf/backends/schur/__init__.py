"""An interior-point method for sparse relaxations, on compiled kernels and BLAS.

Clarabel's Newton system holds a dense matrix for all entries of each block, embedded in real
numbers. This one holds only the moments, keeps Hermitian blocks Hermitian, and is factored in
dense fronts.
"""

from polyopf.backends.schur.method import Schur

__all__ = ["Schur"]
