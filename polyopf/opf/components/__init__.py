"""An optimal power flow as components on a state of a network. `verify` trusts this package.

A component is a function that adds variables, rows and costs to a `State`. It is run once in
doubles, for the solvers, and again in exact numbers, for a certificate.

Stored certificates hold the exact rows, so those of the standard components must keep their
coefficients, and their variables must keep their names. Their order is free.
"""
