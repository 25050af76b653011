"""A case in exact numbers, for certificates."""
