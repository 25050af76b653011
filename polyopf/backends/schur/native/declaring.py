"""The decorators of kernels, and what kernels may call outside themselves."""

import inspect
from collections.abc import Callable
from typing import Any

import numba
from numba import types

from polyopf.backends.schur.native.lanes import fortran, numba_type

OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

EXPORTED: dict[str, Any] = {}
"""The kernels that Python calls, by name."""

dgemm = fortran("polyopf_dgemm")
dsyrk = fortran("polyopf_dsyrk")
LOWER, PLAIN, TRANSPOSED = b"LNT"
allocate: Any = types.ExternalFunction("polyopf_allocate", types.int64(types.int64))
release: Any = types.ExternalFunction("polyopf_release", types.void(types.int64))


def kernel(function: Callable) -> Any:
    """Compile a function for the types of its annotations. Only other kernels can call it."""
    options = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(_signature(function), **options)(function)


def exported(function: Callable) -> Any:
    """Compile a function that Python calls. Other kernels cannot."""
    EXPORTED[function.__name__] = numba.cfunc(_signature(function), **OPTIONS)(function)
    return function


def _signature(function: Callable) -> Any:
    *arguments, result = map(numba_type, inspect.get_annotations(function).values())
    return result(*arguments)
