"""Derived bounds and reformulations, each with its way back."""
