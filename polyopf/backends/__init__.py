"""Conic solvers behind one protocol, and the SDPA file format."""

from polyopf.backends.protocol import Backend
from polyopf.backends.registry import backend_names, get_backend
from polyopf.backends.sdpa import sdpa_text

__all__ = ["Backend", "backend_names", "get_backend", "sdpa_text"]
