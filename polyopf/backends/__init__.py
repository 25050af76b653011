"""Conic solvers behind one protocol, a cross-check of them, and the files of other solvers."""

from polyopf.backends.crosschecking import crosscheck
from polyopf.backends.formats.cbf import cbf_text
from polyopf.backends.formats.reading import read_sdpa
from polyopf.backends.formats.sdpa import sdpa_text
from polyopf.backends.formats.solutions import read_solution
from polyopf.backends.protocol import Backend
from polyopf.backends.registry import backend_names, get_backend
from polyopf.backends.verdict import BackendRun, Crosscheck

__all__ = [
    "Backend",
    "BackendRun",
    "Crosscheck",
    "backend_names",
    "cbf_text",
    "crosscheck",
    "get_backend",
    "read_sdpa",
    "read_solution",
    "sdpa_text",
]
