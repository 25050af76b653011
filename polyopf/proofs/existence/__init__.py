"""Proofs that an exactly feasible point exists near a solve's. docs/existence.md has the method."""
