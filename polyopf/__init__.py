"""Moment relaxations with certified bounds.

The names below are loaded on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polyopf.errors import InputError, MissingExtraError, PolyopfError, TooLargeError

if TYPE_CHECKING:
    from polyopf import opf
    from polyopf.polynomial import (
        Relaxation,
        Result,
        maximize,
        minimize,
        minimize_quadratic,
        relax,
        verify,
    )
    from polyopf.readers.symbolic import PSD, ForAll

__all__ = [
    "PSD",
    "ForAll",
    "InputError",
    "MissingExtraError",
    "PolyopfError",
    "Relaxation",
    "Result",
    "TooLargeError",
    "maximize",
    "minimize",
    "minimize_quadratic",
    "opf",
    "relax",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "opf":
        return import_module("polyopf.opf")
    if name not in __all__:
        raise AttributeError(f"module 'polyopf' has no attribute {name!r}")
    home = "polyopf.readers.symbolic" if name in ("PSD", "ForAll") else "polyopf.polynomial"
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
