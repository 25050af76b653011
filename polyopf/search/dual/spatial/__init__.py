"""Spatial branch and bound for real problems, on linear and semidefinite relaxations of boxes."""
