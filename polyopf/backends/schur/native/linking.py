"""Load compiled kernels into this process, as functions that release the GIL."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from scipy.linalg import cython_blas

from polyopf.backends.schur.native.records import address

if TYPE_CHECKING:  # LLVM is slow to import, and many runs solve no relaxation
    from llvmlite.binding import TargetMachine

PREFIX = "polyopf_kernel_"

_C_TYPES = {"int": ctypes.c_int64, "float": ctypes.c_double, "None": None}


@dataclass(frozen=True)
class Library:
    """An object file, and the names of the types of each function's arguments and result."""

    kinds: dict[str, list[str]]
    code: bytes


class Kernels:
    """Has each exported kernel as an attribute, which takes arrays and records for pointers."""

    def __init__(self, library: Library) -> None:
        from llvmlite import binding

        supply_symbols()
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(library.code))
        self._engine.finalize_object()
        for name, kinds in library.kinds.items():
            setattr(self, name, _function(self._engine.get_function_address(PREFIX + name), kinds))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        raise AttributeError(f"there is no kernel {name}")


@cache
def processor() -> tuple[str, str, str]:
    """What machine code depends on: the system, the processor's name and its features."""
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def target_machine() -> "TargetMachine":
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = processor()
    target = binding.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


def supply_symbols() -> None:
    """Give the kernels SciPy's BLAS and Python's allocator."""
    from llvmlite import binding

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    api = ctypes.pythonapi
    for routine in "dgemm", "dsyrk":
        capsule = cython_blas.__pyx_capi__[routine]
        name = name_of(("PyCapsule_GetName", api))(capsule)
        pointer = pointer_of(("PyCapsule_GetPointer", api))(capsule, name)
        binding.add_symbol(f"polyopf_{routine}", pointer)
    for ours, theirs in ("allocate", api.PyMem_RawMalloc), ("release", api.PyMem_RawFree):
        binding.add_symbol(f"polyopf_{ours}", ctypes.cast(theirs, ctypes.c_void_p).value)


def _function(entry: int, kinds: list[str]) -> Callable[..., Any]:
    *arguments, result = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in kinds)
    native = ctypes.CFUNCTYPE(result, *arguments)(entry)  # type: ignore[arg-type]
    converters = [_converter(kind) for kind in kinds[:-1]]
    return lambda *values: native(*[to(v) for to, v in zip(converters, values, strict=True)])


def _converter(kind: str) -> Callable[[Any], Any]:
    if kind in ("int64", "float64"):
        return lambda array: address(array, kind)
    return {"int": int, "float": float}.get(kind) or attrgetter("address")
