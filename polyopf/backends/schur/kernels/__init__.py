"""The loops of the solver, for Numba. Only the process that compiles them imports these modules.

Arrays are bare pointers: nothing checks an index, and nothing may raise.
"""
