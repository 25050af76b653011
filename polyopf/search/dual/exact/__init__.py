"""Sums of squares in exact numbers, which hold however far out the variables go."""
