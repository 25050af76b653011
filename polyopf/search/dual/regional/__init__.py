"""The regional proof: relax only the few spots where the Lagrangian is not convex."""

from polyopf.search.dual.regional.step import regional_proof

__all__ = ["regional_proof"]
