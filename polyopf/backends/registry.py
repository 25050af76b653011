"""Find a backend by name, among the built-in ones and those of installed packages."""

from importlib.metadata import EntryPoint, entry_points

from polyopf.backends.protocol import Backend, Guarded
from polyopf.errors import InputError

_GROUP = "polyopf.backends"
_AUTO = EntryPoint("auto", "polyopf.backends.auto:Auto", _GROUP)
_BUILT_IN = {
    "clarabel": EntryPoint("clarabel", "polyopf.backends.clarabel:Clarabel", _GROUP),
    "scs": EntryPoint("scs", "polyopf.backends.scs:Scs", _GROUP),
    "schur": EntryPoint("schur", "polyopf.backends.schur:Schur", _GROUP),
}


def backend_names() -> list[str]:
    """The built-in backends, then the installed ones. No solver is imported."""
    return [*_BUILT_IN, *sorted(entry_points(group=_GROUP).names - {"auto", *_BUILT_IN})]


def get_backend(name: str = "auto") -> Guarded:
    """The backend of this name. A package cannot replace a built-in one."""
    entry = (_BUILT_IN | {"auto": _AUTO}).get(name)
    entry = entry or next(iter(entry_points(group=_GROUP, name=name)), None)
    if entry is None:
        raise InputError(f"unknown backend {name!r}: choose auto, {', '.join(backend_names())}")
    place = f"backend {name!r} ({entry.value})"
    try:
        solver = entry.load()()
    except Exception as error:  # another package's code may raise anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"{place} could not be loaded: {cause}") from error
    if not isinstance(solver, Backend):
        raise InputError(f"{place} is not a backend: it needs name, solve and memory")
    return Guarded(name, solver)
