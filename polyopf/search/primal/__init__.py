"""Steps that find feasible points."""
