"""Turn `kernels` into machine code once, keep it on disk, and call it without importing Numba.

Importing Numba and reading one function from its cache take 0.6 s, longer than most solves. So a
separate process compiles the kernels to one object file, which llvmlite alone loads in 0.04 s.
Where that file cannot be made or linked, the kernels are kept in Numba's own cache instead.
"""
