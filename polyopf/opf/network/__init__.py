"""A case's tables, as its file gives them."""

from polyopf.opf.network.network import OPTIONAL_TABLES, REQUIRED_TABLES, Network

__all__ = ["OPTIONAL_TABLES", "REQUIRED_TABLES", "Network"]
