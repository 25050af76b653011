"""polyopf's own interior-point method for large local solves, on `schur`'s kernels."""
