"""Find a ball that holds an exactly feasible point, and have the checker confirm it."""

import re
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from polyopf.certify.checker import Checker, Invalid, Line, proven_value, total
from polyopf.model.exact import value_at
from polyopf.proofs.existence import degeneracy, presolve
from polyopf.proofs.existence.linearization import LARGEST, Functions
from polyopf.proofs.existence.projection import project
from polyopf.proofs.existence.refinement import refined_proofs
from polyopf.proofs.existence.system import NoProof, System
from polyopf.proofs.statement import Condition, Statement


class _Attempt(NamedTuple):
    """One way to look for a proof."""

    margin: float = 1e-12
    """How far the point is moved inside its inequalities. That costs under 1e-8 on PGLib."""
    at_bounds: bool = False
    """Whether variables at their bounds are fixed there: under a root, the margin costs 1e-6."""
    least_scale: float = 1
    """Variables move in proportion to their sizes, or to this if they are smaller."""


_ATTEMPTS = (
    _Attempt(),
    _Attempt(at_bounds=True),
    _Attempt(margin=1e-9),  # for equations whose refinement uses up the usual margin
    _Attempt(at_bounds=True, least_scale=1e-12),  # for the reciprocal of a large number
)
_CLOSE = 5e-7  # of the point's value: a proof that is further above it gets a second attempt
_MAX_ROUNDS = 20
_MAX_REFINEMENTS = 3
_NEAR = 1e-3  # of a variable's size: a projection that fails further away has gone astray

Found = tuple[Fraction, dict[str, Any]]
"""A proven value, and its proof as `existence.json` has it."""


def existence_proof(statement: Statement, point: np.ndarray) -> dict[str, Any]:
    """The content of `existence.json`: a proof that the checker accepts, or a `reason` for none.

    The `point` has a complex entry for each of the statement's variables.
    """
    if not (np.abs(point) < LARGEST).all():
        return {"reason": "the point is too large for floating point"}
    problem = {"maximize": False, "objective": [], "constraints": []}
    stated = Checker(problem | {"variables": statement.variables})
    stated.objective = statement.objective  # which spares writing and parsing them
    stated.constraints = statement.constraints
    found: list[Found] = []
    reasons = []
    with np.errstate(all="ignore"):
        with suppress(NoProof):
            found.append(_checked(_at_simple_point(statement, point), stated, point))
        value = value_at(statement.objective, point).real
        close = value + _CLOSE * max(abs(value), 1)
        for is_repeat, (margin, at_bounds, least_scale) in enumerate(_ATTEMPTS):
            try:
                system = _system(statement, point)
                system.scales = np.maximum(np.abs(point), least_scale)
                if at_bounds:
                    degeneracy.fix_at_bounds(system, point)
                found.append(_checked(system, stated, _regular_point(system, point, margin)))
            except NoProof as error:
                reasons.append(str(error))
            if any(is_repeat or proven <= close for proven, _ in found):
                break
    return min(found, key=lambda each: each[0])[1] if found else {"reason": reasons[0]}


def _system(statement: Statement, point: np.ndarray) -> System:
    """The statement with its integers fixed, and with the lines of its conditions near a point."""
    further = [(x.label, line) for x in statement.conditions for line in _nearest(x, point)]
    system = System(statement, further)
    whole = [k for k, kind in enumerate(system.kinds) if kind == "integer"]
    system.substitute({k: total([{(): round(point[k].real)}]) for k in whole})
    own = enumerate(system.further, len(statement.constraints))
    presolve.eliminate(system, [(i, 0) for i, line in own if line.relation == "zero"])
    return system


def _nearest(condition: Condition, point: np.ndarray) -> list[Line]:
    """The alternative of a condition that a point breaks least."""

    def violation(line: Line) -> float:
        value = value_at(line.polynomials[0], point).real
        return abs(value) if line.relation == "zero" else -value

    return min(condition.alternatives, key=lambda lines: max(map(violation, lines)))


def _at_simple_point(statement: Statement, point: np.ndarray) -> System:
    """The system with all variables fixed, if a point is near simple fractions; else `NoProof`."""
    images = {}
    for variable, value in enumerate(point.tolist()):
        if (image := degeneracy.simple_value(value)) is None:
            raise NoProof
        images[variable] = image
    system = _system(statement, point)
    known = system.errors | system.images.keys()
    system.substitute({k: image for k, image in images.items() if k not in known})
    return system


def _regular_point(system: System, point: np.ndarray, margin: float) -> np.ndarray:
    """A point inside the inequalities, on equations whose gradients are independent there.

    The system is rewritten until it has one.
    """
    if "integer" in system.kinds:  # once fixed, they nearly always leave rows without an interior
        degeneracy.simplify(system, point)
    presolve.join_doubletons(system)
    for _ in range(_MAX_ROUNDS):
        found = project(Functions(system), point, margin)
        if not (found.unmet or found.dependent):
            return found.point
        if degeneracy.simplify(system, point):
            continue
        if (np.abs(found.point - point) <= _NEAR * system.scales).all():
            point = found.point
        if not degeneracy.restrict(system, found.dependent or found.unmet, point):
            break
    if found.unmet:
        raise NoProof(f"no point nearby was found that exactly meets {system.named(found.unmet)}")
    raise NoProof(f"the point is degenerate at {system.named(found.dependent)}")


def _checked(system: System, stated: Checker, point: np.ndarray) -> Found:
    """The proof for a regular point. Its centre is refined once, and further only if need be."""
    if broken := system.broken_rows():
        raise NoProof(f"no point nearby was found that exactly meets {system.named(broken)}")
    cause = ""
    for proof in islice(refined_proofs(system, stated, point), _MAX_REFINEMENTS):
        try:
            return proven_value(stated, proof), proof
        except Invalid as error:
            cause = re.sub(r"line (\d+)", lambda line: system.labels[int(line[1])], str(error))
    raise NoProof(f"the exact test fails near the point: {cause}")
