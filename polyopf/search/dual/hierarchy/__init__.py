"""Whole relaxations of rising order, for problems of any degree and with unbounded variables."""
