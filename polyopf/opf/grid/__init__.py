"""The network in service, per unit."""

from polyopf.opf.grid.grid import OBJECTIVES, Dispatch, Grid, components, listed

__all__ = ["OBJECTIVES", "Dispatch", "Grid", "components", "listed"]
