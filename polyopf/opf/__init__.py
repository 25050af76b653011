"""AC optimal power flow: the only package that knows what a bus is.

What solves or checks is loaded on first use, so that reading a case is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polyopf.opf.convexity import convexity
from polyopf.opf.files import load_network, save_case
from polyopf.opf.network import Network

if TYPE_CHECKING:
    from polyopf.opf.given.checking import DispatchCheck, check
    from polyopf.opf.model import Model, solve
    from polyopf.opf.relaxation import OpfRelaxation, relax
    from polyopf.opf.result import OpfResult
    from polyopf.opf.series.solving import solve_many
    from polyopf.opf.verification import verify

__all__ = [
    "DispatchCheck",
    "Model",
    "Network",
    "OpfRelaxation",
    "OpfResult",
    "check",
    "convexity",
    "load_network",
    "relax",
    "save_case",
    "solve",
    "solve_many",
    "verify",
]

_HOMES = {
    "DispatchCheck": "given.checking",
    "check": "given.checking",
    "OpfResult": "result",
    "OpfRelaxation": "relaxation",
    "relax": "relaxation",
    "Model": "model",
    "solve": "model",
    "solve_many": "series.solving",
    "verify": "verification",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polyopf.opf' has no attribute {name!r}")
    return getattr(import_module(f"polyopf.opf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
