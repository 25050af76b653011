"""The regional proof: relax only the few spots where the Lagrangian is not convex."""

from polyopf.search.dual.regional.step import quick_regional_proof, regional_proof

__all__ = ["quick_regional_proof", "regional_proof"]
