"""Turn `kernels` into machine code once, keep it on disk, and call it without importing Numba.

Importing Numba and reading its own cache take longer than a small solve. So a separate process
compiles the kernels to one object file, and llvmlite alone loads that.
"""
