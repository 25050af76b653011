"""Find a backend by name, among the built-in ones and those of installed packages."""

from contextlib import suppress
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec

from polyopf.backends.protocol import Backend, Guarded
from polyopf.errors import InputError
from polyopf.options import BackendObject

_GROUP = "polyopf.backends"
_BUILT_IN = {
    "auto": "polyopf.backends.auto:Auto",
    "clarabel": "polyopf.backends.clarabel:Clarabel",
    "scs": "polyopf.backends.scs:Scs",
    "schur": "polyopf.backends.schur:Schur",
}


def backend_names() -> list[str]:
    """The built-in backends that this machine has, then the plug-ins. No solver is imported."""
    built_in = ["clarabel", "scs", "schur"] if _has_numba() else ["clarabel", "scs"]
    return [*built_in, *sorted(entry_points(group=_GROUP).names - set(_BUILT_IN))]


def get_backend(name: str | Backend = "auto") -> Guarded:
    """The backend of this name, or this very backend, inside the checks of `Guarded`.

    A package cannot replace a built-in backend. Without Numba, `auto` is `clarabel`.
    """
    if isinstance(name, BackendObject):
        name = name.backend
    if isinstance(name, Guarded):
        return name
    if not isinstance(name, str):
        if isinstance(name, type):
            raise InputError(f"the backend {name.__name__} is a class: pass {name.__name__}()")
        return Guarded(str(_checked(name, repr(name)).name), name)
    if name == "auto" and not _has_numba():
        name = "clarabel"
    if name == "schur" and not _has_numba():
        raise InputError(
            "backend 'schur' needs numba and llvmlite, which are not installed"
            " (current versions have no wheels for Intel Macs): choose auto, clarabel or scs"
        )
    if check_name(name) in _BUILT_IN:
        entry = EntryPoint(name, _BUILT_IN[name], _GROUP)
    else:
        entry = entry_points(group=_GROUP)[name]
    place = f"backend {name!r} ({entry.value})"
    try:
        solver = entry.load()()
    except Exception as error:  # another package's code may raise anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"{place} could not be loaded: {cause}") from error
    return Guarded(name, _checked(solver, place))


def check_name(name: str) -> str:
    """The name, if a backend has it. That backend may still fail to load."""
    if name not in _BUILT_IN and name not in entry_points(group=_GROUP).names:
        raise InputError(f"unknown backend {name!r}: choose auto, {', '.join(backend_names())}")
    return name


def _checked(solver: object, place: str) -> Backend:
    if not isinstance(solver, Backend):
        raise InputError(f"{place} is not a backend: it needs name, solve and memory")
    return solver


def _has_numba() -> bool:
    """Whether `schur` can be compiled. Importing Numba to find out would take 0.25 s."""
    with suppress(ImportError):
        return all(find_spec(name) for name in ("numba", "llvmlite"))
    return False
