"""Every setting, declared once. The keywords of the API and the command's flags come from here."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Self

from polyopf.errors import InputError
from polyopf.wording import DEFAULT_GAP

_LARGEST = {int: 10**9, float: 1e30}  # beyond these, arithmetic overflows
_CONTROLS = "taps", "shifts", "shunts"

MOVING = "controls", "commit", "reconfigure"
"""The options that let a network's equipment move."""


class BackendObject(str):
    """The option `backend`, if an object was given: it reads as the name, and has the object."""

    backend: Any

    @classmethod
    def of(cls, backend: Any) -> Self:
        if isinstance(backend, type):
            raise InputError(f"backend {backend.__name__} is a class: pass {backend.__name__}()")
        name = cls(getattr(backend, "name", type(backend).__name__))
        name.backend = backend
        return name

    def __deepcopy__(self, _: object) -> Self:
        """A copy of the options shares the backend, which may hold a licence or a process."""
        return self


def _setting(default: Any, kind: type | tuple[str, ...], text: str, **more: Any) -> Any:
    """A field of an options record. `kind` is its type or its choices, and `text` its help.

    A number must be positive and finite. `zero=True` also allows 0, `infinite=True` allows
    infinity, and `word="auto"` allows that word. `metavar` shows the values of a flag.
    """
    return field(default=default, metadata={"kind": kind, "help": text, **more})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of any solve."""

    gap: float = _setting(
        DEFAULT_GAP, float, "Stop when the bound is this close to the cost, relatively."
    )
    time_limit: float | None = _setting(
        None,
        float,
        "Seconds until the best so far is returned, or inf. The default grows with the size.",
        infinite=True,
    )
    order: int | None = _setting(
        None, int, "Solve the relaxation of this order and no other, then refine its point."
    )
    dense: bool = _setting(False, bool, "Use no cliques, term sparsity or sign symmetry.")
    hierarchy: str = _setting(
        "auto", ("auto", "complex", "phase", "real"), "The bases of complex variables."
    )
    minors: bool = _setting(
        False, bool, "Relax blocks above first order to their 2x2 minors (mixed SDP/SOCP)."
    )
    backend: str = _setting(
        "auto", str, "The conic solver: auto, schur, clarabel, scs or a plug-in."
    )
    threads: int | None = _setting(
        None, int, "Work on this many cores at once. The default is those available."
    )
    seed: int = _setting(0, int, "Seeds the random starting points.", zero=True)

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> Self:
        """Options from a caller's keywords, which are checked."""
        known = [setting.name for setting in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(f"unknown option {name!r}; the options are {', '.join(known)}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        if hasattr(self.backend, "solve"):
            object.__setattr__(self, "backend", BackendObject.of(self.backend))
        for setting in fields(self):
            value = getattr(self, setting.name)
            about = setting.metadata
            if value is None and setting.default is None:
                continue
            if about.get("infinite") and isinstance(value, float) and value == math.inf:
                continue
            if wanted := _expected(
                value, about["kind"], about.get("zero", False), about.get("word")
            ):
                raise InputError(f"{setting.name} must be {wanted}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class OpfOptions(Options):
    """The settings that the optimal power flow front end adds."""

    objective: str = _setting("cost", ("cost", "loss"), "Minimize the costs, or total MW.")
    method: str = _setting(
        "auto",
        ("auto", "moment", "laplacian"),
        "Cheapest proof first; or, with no local solver, selective orders or the Laplacian.",
    )
    merge: float | None = _setting(
        None, float, "Merge buses joined by an impedance under this, per unit.", zero=True
    )
    penalty: float | str | None = _setting(
        None, float, "Price reactive generation at this many $/MVArh.", zero=True, word="auto"
    )
    line_penalty: float | None = _setting(
        None, float, "Stay at order 1, and price problematic lines' losses in $/MVAh.", zero=True
    )
    mismatch: float | None = _setting(
        None,
        float,
        "The MVA under which a bus is rank one. The default is 1, and less on a feeder.",
    )
    raise_count: int | None = _setting(
        None, int, "Buses to raise in a round. The default is as many as pays."
    )
    dclines: bool = _setting(False, bool, "Model DC lines, which are ignored otherwise.")
    controls: str | None = _setting(
        None,
        str,
        "Move these within the ranges of a pandapower net or a PSS/E file.",
        metavar=",".join(_CONTROLS),
    )
    commit: bool = _setting(False, bool, "Let generators stop.")
    reconfigure: bool = _setting(
        False, bool, "Let branches open and close. A radial network stays radial."
    )

    @property
    def moving(self) -> dict[str, Any]:
        """Those of `controls`, `commit` and `reconfigure` that are set."""
        return {name: getattr(self, name) for name in MOVING if getattr(self, name)}

    def __post_init__(self) -> None:
        object.__setattr__(self, "controls", _controls(self.controls))
        super().__post_init__()
        for name in ("order", "penalty", "line_penalty"):
            if self.method == "laplacian" and getattr(self, name) is not None:
                raise InputError(f"method laplacian has its own objective at order 1: omit {name}")


@dataclass(frozen=True, kw_only=True)
class PolynomialOptions(Options):
    """The settings that the front end for general polynomial problems adds."""

    term_sparsity: int | None = _setting(
        None, int, "The step of term sparsity, or 0 for none. The default picks.", zero=True
    )
    max_minimizers: int = _setting(256, int, "Stop looking for minimizers at this many.")


def _controls(given: Any) -> str | None:
    """The option `controls` in one spelling, from words in a text or in a list."""
    if given is None:
        return None
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(words, list | tuple | set | frozenset) or any(
        word not in _CONTROLS for word in words
    ):
        raise InputError(f"controls must be some of {', '.join(_CONTROLS)}, not {given!r}")
    return ",".join(word for word in _CONTROLS if word in words) or None


def _expected(value: Any, kind: type | tuple[str, ...], zero: bool, word: str | None) -> str | None:
    """What a setting must be, such as "a positive number"; None if the value is that."""
    if isinstance(kind, tuple):
        return None if value in kind else f"one of {', '.join(kind)}"
    if kind in (bool, str):
        return None if isinstance(value, kind) else {bool: "True or False", str: "a name"}[kind]
    if word is not None and value == word:
        return None
    is_number = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if is_number and value <= _LARGEST[kind] and (value > 0 or (zero and value == 0)):
        return None
    wanted = f"a {'non-negative' if zero else 'positive'} {'integer' if kind is int else 'number'}"
    if is_number and value > _LARGEST[kind]:
        wanted += f" of at most {_LARGEST[kind]:g}"
    return wanted + (f" or {word!r}" if word else "")
