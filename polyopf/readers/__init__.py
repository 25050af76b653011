"""SymPy, text and POEMA to an exact statement, and on to a `Problem`."""
