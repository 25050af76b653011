"""Good positions for a grid's controls: local solves, rounding, and moves to nearby positions."""
