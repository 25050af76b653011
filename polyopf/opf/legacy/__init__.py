"""The formulation of the first release, kept only to read its certificates. Do not change it.

A certificate of version 1 holds multipliers for these rows, in this order and at this scale.
"""
