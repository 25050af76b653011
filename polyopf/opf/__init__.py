"""AC optimal power flow: the only package that knows what a bus is."""

from polyopf.opf.convexity import convexity
from polyopf.opf.files import load_network, save_case
from polyopf.opf.network import Network
from polyopf.opf.result import OpfResult
from polyopf.opf.solving import solve
from polyopf.opf.verification import verify

__all__ = ["Network", "OpfResult", "convexity", "load_network", "save_case", "solve", "verify"]
