"""Load compiled kernels into this process, as functions that release the GIL."""

import ctypes
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from operator import attrgetter
from typing import TYPE_CHECKING, Any, get_args

from scipy.linalg import cython_blas

from polyopf.backends.schur.native.records import address

if TYPE_CHECKING:  # LLVM is slow to import, and many runs solve no relaxation
    from llvmlite.binding import TargetMachine

PREFIX = "polyopf_kernel_"

_MODULES = (
    "ordering",
    "symbolic",
    "second_order",
    "semidefinite",
    "fronts",
    "substitution",
    "indefinite",
    "hermitian",
)
_C_TYPES = {"int": ctypes.c_int64, "float": ctypes.c_double, "None": None}


@dataclass(frozen=True)
class Library:
    """Compiled kernels: an object file as `code`, or else the folder where Numba cached them.

    `kinds` names the types of each kernel's arguments, and last that of its result.
    """

    kinds: dict[str, list[str]]
    code: bytes = b""
    numba_cache: str = ""


class Kernels:
    """Has each exported kernel as an attribute, which takes arrays and records for pointers."""

    def __init__(self, library: Library) -> None:
        if library.numba_cache:
            compiled = compile_with_numba(library.numba_cache)
            entries = {name: kernel.address for name, kernel in compiled.items()}
        else:
            entries = self._link(library)
        for name, kinds in library.kinds.items():
            setattr(self, name, _function(entries[name], kinds))

    def _link(self, library: Library) -> dict[str, int]:
        """Load the object file, and return the address of each kernel."""
        from llvmlite import binding

        _supply_symbols()
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(library.code))
        self._engine.finalize_object()
        entries = {name: self._engine.get_function_address(PREFIX + name) for name in library.kinds}
        if not all(entries.values()):
            raise RuntimeError("the object file lacks some of the kernels")
        return entries

    def __getattr__(self, name: str) -> Callable[..., Any]:
        raise AttributeError(f"there is no kernel {name}")


def compile_with_numba(cache_folder: str = "") -> dict[str, Any]:
    """Numba's `cfunc` of each exported kernel, by name: from its cache, if given a folder."""
    import numba

    from polyopf.backends.schur.native import declaring

    _supply_symbols()
    declaring.OPTIONS["cache"] = bool(cache_folder)
    users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = cache_folder  # type: ignore[attr-defined]
    try:
        for name in _MODULES:
            import_module(f"polyopf.backends.schur.kernels.{name}")
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]
    return declaring.EXPORTED


def kinds_of(compiled: dict[str, Any]) -> dict[str, list[str]]:
    """`Library.kinds`, read from the annotations of compiled kernels."""

    def kind(annotation: type | None) -> str:
        if get_args(annotation):
            return get_args(annotation)[1]
        return "None" if annotation is None else annotation.__name__

    return {
        name: list(map(kind, inspect.get_annotations(kernel.__wrapped__).values()))
        for name, kernel in compiled.items()
    }


@cache
def processor() -> tuple[str, str, str]:
    """What machine code depends on: the system, the processor's name and its features."""
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def has_wide_vectors() -> bool:
    """Whether the processor has AVX-512."""
    return "+avx512f" in processor()[2].split(",")


def target_machine() -> "TargetMachine":
    """LLVM's description of this processor, for code that is loaded into this process."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = processor()
    target = binding.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


def _supply_symbols() -> None:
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
    """The machine code at an address, as a Python function of arrays, records and numbers."""
    *arguments, result = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in kinds)
    native = ctypes.CFUNCTYPE(result, *arguments)(entry)  # type: ignore[arg-type]
    converters = [_converter(kind) for kind in kinds[:-1]]
    return lambda *values: native(*[to(v) for to, v in zip(converters, values, strict=True)])


def _converter(kind: str) -> Callable[[Any], Any]:
    if kind in ("int64", "float64"):
        return lambda array: address(array, kind)
    return {"int": int, "float": float}.get(kind) or attrgetter("address")
