"""Changes of a problem, each with its way back for points, for multipliers and for proofs."""
