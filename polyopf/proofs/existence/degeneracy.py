"""Rewrite a system exactly, where its rows leave no interior or its equations are dependent.

Integers at their values, equal bounds and rows that are stated twice all do that. Nothing here is
trusted: a wrong guess only makes the proof fail.
"""

from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from polyopf.certify.checker import total
from polyopf.model import letters
from polyopf.model.exact import Rational, Terms, value_at
from polyopf.proofs.existence.linearization import Functions
from polyopf.proofs.existence.presolve import eliminate, implied_rows, solve_forced
from polyopf.proofs.existence.system import Key, System

_NEAR = 1e-6  # the tolerance of a solve: a value this near to a simple fraction may be that one
_ACTIVE = 1e-7  # Ipopt leaves an active inequality about 1e-8 from its boundary, on either side
_DEPENDENT = 1e-6  # gradients that are dependent where the rows hold are about so near to that here
_SIMPLE_DENOMINATOR = 1000
_PINNED_DIGITS = 9
_MAX_PASSES = 20


def simplify(system: System, point: np.ndarray) -> bool:
    """Take out the dependences among the rows that are active at a point. False if none is."""
    count = 0
    while count < _MAX_PASSES and (solve_forced(system) or _remove_dependence(system, point)):
        count += 1
    return count > 0


def _remove_dependence(system: System, point: np.ndarray) -> bool:
    """One pass of `simplify`, on the rows whose gradients are dependent."""
    linear = Functions(system).at(point)
    is_active = linear.is_equation | (linear.values <= _ACTIVE * linear.lengths + linear.noise)
    if _imply(system, linear.dependent(is_active, _DEPENDENT), point):
        return True
    equations = linear.dependent(linear.is_equation, _DEPENDENT)
    is_changed = eliminate(system, equations) or _align(system, equations, point)
    system.implied = implied_rows(system)
    return is_changed


def fix_at_bounds(system: System, point: np.ndarray) -> None:
    """Fix each variable that is at one of its bounds."""
    bounds = [
        key
        for key, (relation, (terms, *_)) in system.open_rows().items()
        if relation == "nonnegative"
        and [len(m) for m in terms if m] == [1]
        and value_at(terms, point).real <= _ACTIVE * abs(terms[max(terms)])
    ]
    eliminate(system, bounds)


def restrict(system: System, troubled: set[Key], point: np.ndarray) -> bool:
    """Take some rows that could not be met to be tight, or fix their variables. False if none."""
    if _imply(system, troubled, point):
        return True
    bounds = [key for key in troubled if len(system.variables(key)) == 1]
    is_changed = eliminate(system, bounds)
    if not is_changed:
        for sources in implied_rows(system, troubled).values():
            for key in sources:
                is_changed |= system.rows[key].relation != "zero"
                system.make_equation(key)
    is_changed = is_changed or eliminate(system, troubled) or _snap(system, troubled, point)
    system.implied = implied_rows(system)
    return is_changed


def _imply(system: System, active: set[Key], point: np.ndarray) -> bool:
    """Make suspects of some active rows. Return whether a norm is split, or a row newly implied."""
    norms = sorted(key for key in active if system.rows[key].relation == "norm")
    system.suspects.update(active.difference(norms))
    for key in norms:
        at_apex = abs(value_at(system.rows[key].polynomials[0], point).real) <= _ACTIVE
        system.suspects.update(system.split_norm(key, at_apex))
    before = system.implied
    system.implied = implied_rows(system)
    return bool(norms or system.implied.keys() - before.keys())


def _align(system: System, keys: Iterable[Key], point: np.ndarray) -> bool:
    """Where `Im(z conj(w)) = 0` for variables of some rows, make w a constant multiple of z.

    Return whether any was. Behind a tap changer, that makes the rows of its ratio alike.
    """
    count = len(system.images)
    held = {variable for key in keys for variable in system.variables(key)}
    equations = [key for key, row in system.open_rows().items() if row.relation == "zero"]
    holders = defaultdict(list)  # the equations that have each monomial
    for key in equations:
        for monomial in system.rows[key].polynomials[0]:
            holders[monomial].append(key)
    for key in equations:
        if len(pair := sorted(system.variables(key))) != 2 or not held.issuperset(pair):
            continue
        z, w = (letters.of_variable(k, True) for k in pair)
        across = z, letters.conjugate(w)
        if system.rows[key].polynomials[0].keys() == {(letters.IMAGINARY, *across)}:
            ratio = _ratio(system, across, holders[across], point)
            system.substitute({pair[1]: total([{(z,): ratio}])})
    return len(system.images) > count


def _ratio(system: System, across: tuple[int, int], keys: list[Key], point: np.ndarray) -> Rational:
    """The real `w / z`, for the monomial `z conj(w)` and the equations that hold it.

    An equation `a Re(z conj(w)) + b |w|^2 = 0` gives it exactly, once the variables in b are fixed.
    """
    z, w = map(letters.variable, across)
    for key in keys:
        if across in (terms := system.rows[key].polynomials[0]) and len(terms) == 2:
            others = system.variables(key) - {z, w}
            system.substitute(
                {k: _pinned(point[k].real) for k in others if system.kinds[k] == "real"}
            )
            if b := system.rows[key].polynomials[0].get((letters.conjugate(across[1]), across[1])):
                return -Fraction(terms[across]) / b
    return _pinned(np.nan_to_num(point[w] / point[z]).real).get((), 0)


def _pinned(value: float) -> Terms:
    """A constant near a value: a simple one if there is one, since that may be a bound."""
    return simple_value(value) or total([{(): round(Fraction(value), _PINNED_DIGITS)}])


def _snap(system: System, keys: Iterable[Key], point: np.ndarray) -> bool:
    """Fix the variables of some rows that are near simple fractions. Return whether any are."""
    held = sorted({variable for key in keys for variable in system.variables(key)})
    images = {k: image for k in held if (image := simple_value(complex(point[k]))) is not None}
    system.substitute(images)
    return bool(images)


def simple_value(value: complex) -> Terms | None:
    """The constant with small denominators that a value seems to stand for, if there is one."""
    image: Terms = {}
    for monomial, part in (((), value.real), ((letters.IMAGINARY,), value.imag)):
        image[monomial] = simple = Fraction(part).limit_denominator(_SIMPLE_DENOMINATOR)
        if abs(part - simple) * simple.denominator > _NEAR:
            return None
    return total([image])
