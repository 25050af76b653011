"""Act as a solver for AMPL, Pyomo and JuMP: take their options, and write their `.sol` file."""

import os
import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from enum import IntEnum
from importlib.metadata import version
from typing import Any

from polyopf.errors import InputError
from polyopf.options import PolynomialOptions
from polyopf.polynomial.result import Result
from polyopf.readers.nl_stream import Header

ENVIRONMENT_VARIABLE = "polyopf_options"

_OTHER_NAMES = {
    "timelimit": "time_limit",
    "timelim": "time_limit",
    "max_time": "time_limit",
    "mipgap": "gap",
    "rel_gap": "gap",
}
"""What other solvers call our options."""

_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_HAS_TOLERANCE = "3"  # as the second option of an `.nl` file: one more number follows the options
# The kinds of a suffix that has a real number for the objective, and one for the problem.
_BOUND_SUFFIXES = 6, 7


class SolveResult(IntEnum):
    """AMPL's `solve_result_num`. The hundreds say solved, infeasible, unbounded, limit, failure."""

    OPTIMAL = 0
    INFEASIBLE = 200
    SEEMS_UNBOUNDED = 300
    OPEN_GAP = 400
    STOPPED_WITH_POINT = 402
    STOPPED_WITHOUT_POINT = 472
    NO_POINT = 500
    REFUSED = 510

    @staticmethod
    def of(result: Result) -> "SolveResult":
        if result.status in ("optimal", "infeasible"):
            return SolveResult[result.status.upper()]
        if result._seems_unbounded:
            return SolveResult.SEEMS_UNBOUNDED
        if result.status == "feasible":
            return SolveResult.STOPPED_WITH_POINT if result._stopped else SolveResult.OPEN_GAP
        return SolveResult.STOPPED_WITHOUT_POINT if result._stopped else SolveResult.NO_POINT


def given_options(words: Iterable[str]) -> dict[str, str]:
    """The options in the environment and then in `words`, each `name=value` or `name value`."""
    lexer = shlex.shlex(os.environ.get(ENVIRONMENT_VARIABLE, ""), posix=True)
    lexer.whitespace_split = True
    lexer.escape = ""  # a backslash is part of a path on Windows
    try:
        rest = [word for word in (*lexer, *words) if word != "="]
    except ValueError as error:
        raise InputError(f"{ENVIRONMENT_VARIABLE}: {error}") from None
    options = {}
    while rest:
        name, _, value = rest.pop(0).partition("=")
        if not (value or rest):
            raise InputError(f"the option {name!r} has no value: write {name}=VALUE")
        options[name] = value or rest.pop(0).removeprefix("=")
    return options


def keywords_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """The checked keywords of `minimize`, from options that may be text or have other names."""
    kinds = {setting.name: setting.metadata["kind"] for setting in fields(PolynomialOptions)}
    keywords = {}
    for given, value in options.items():
        name = given.lower().replace("-", "_")
        name = _OTHER_NAMES.get(name, name)
        kind = kinds.get(name)
        if kind is bool:
            value = _TRUTH.get(str(value).lower(), value)
        elif kind in (int, float) and isinstance(value, str):
            with suppress(ValueError):  # the options' record says what it should have been
                value = kind(value)
        keywords[name] = value
    PolynomialOptions.of(keywords)
    return keywords


def solver_message(result: Result) -> list[str]:
    """The lines that a modelling language shows: the status, the value and the bound."""
    lines = [f"polyopf {version('polyopf')}: {result.status}; {result.message}"]
    if result.value is not None:
        lines.append(f"objective {result.value!r}")
    if (bound := bound_of(result)) is not None:
        side = "upper" if result.maximize else "lower"
        lines.append(f"{side} bound {bound!r} ({'' if result.certified else 'not '}certified)")
    return lines


def bound_of(result: Result) -> float | None:
    """The bound on the objective, whether that is minimized or maximized."""
    return result.upper_bound if result.maximize else result.lower_bound


def solution_text(header: Header, message: list[str], result: Result | None) -> str:
    """The `.sol` file that answers an `.nl` file. Without a result, the problem was refused."""
    count, *options = header.options
    tolerance = options[int(count) :][:1] if options[1:2] == [_HAS_TOLERANCE] else []
    options = options[: int(count)] or ["1", "1", "0"]
    point = [] if result is None or result.x is None else result.x.tolist()
    sizes = [header.constraints, 0, header.variables, len(point)]
    lines = [*message, "", "Options", len(options) + 2 * len(tolerance), *options, *sizes]
    code = SolveResult.REFUSED if result is None else SolveResult.of(result)
    lines += [*tolerance, *map(repr, point), f"objno 0 {code.value}"]
    if result is not None and (bound := bound_of(result)) is not None:
        for kind in _BOUND_SUFFIXES[not header.objectives :]:
            lines += [f"suffix {kind} 1 {len('bestbound') + 1} 0 0", "bestbound", f"0 {bound!r}"]
    return "".join(f"{line}\n" for line in lines)
