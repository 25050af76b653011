"""The columns of MATPOWER's tables, under their public path."""

from polyopf.opf.network.columns import Branch, Bus, BusType, Cost, CostModel, DcLine, Gen

__all__ = ["Branch", "Bus", "BusType", "Cost", "CostModel", "DcLine", "Gen"]
