"""Exact simplifications of a system, which need no point."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from fractions import Fraction

from polyopf.certify.checker import scaled, total, varying
from polyopf.model import letters
from polyopf.model.exact import Terms
from polyopf.model.exact_polynomials import real_part
from polyopf.proofs.existence.system import Key, Multiples, System


def solve_forced(system: System) -> bool:
    """Solve the equations that the rows plainly force. Return whether there were any.

    They are linear equations in one variable, opposite inequalities, and norms under zero.
    """
    is_changed = False
    while forced := _forced_equations(system):
        system.suspects.update(forced)
        eliminate(system, forced)
        system.implied = implied_rows(system)
        is_changed = True
    return is_changed


def join_doubletons(system: System) -> None:
    """Solve the linear equations in two variables, such as those that tie outputs after outages.

    Many of them on one variable would make a dense block of the matrix that the checker factors.
    """
    equations = {k: row.polynomials[0] for k, row in system.rows.items() if row.relation == "zero"}
    eliminate(system, [k for k, p in equations.items() if [len(m) for m in p if m] == [1, 1]])
    system.implied = implied_rows(system)


def _forced_equations(system: System) -> list[Key]:
    """Make and return the equations that other rows force; or else those in one variable.

    The former define variables. Were those fixed first, the definitions would be left dependent.
    """
    forced = []
    singletons = []
    inequalities = defaultdict(list)
    for key, (relation, (terms, *_)) in system.open_rows().items():
        if relation == "norm" and not terms:
            forced += system.split_norm(key, at_apex=True)
        elif relation == "nonnegative":
            inequalities[frozenset(terms)].append((key, terms))
        elif relation == "zero" and [len(m) for m in terms if m] == [1]:
            singletons += [key] * (not letters.is_complex(max(terms)[0]))
    for alike in inequalities.values():
        seen: dict[frozenset, Key] = {}
        for key, terms in alike if len(alike) > 1 else ():
            size = abs(Fraction(terms[max(terms)]))
            seen[frozenset(scaled(terms, 1 / size).items())] = key
            if opposite := seen.get(frozenset(scaled(terms, -1 / size).items())):
                system.make_equation(opposite)
                system.make_equation(key)
                forced += [opposite, key]
    return forced or singletons


def implied_rows(system: System, tight: Collection[Key] = ()) -> dict[Key, Multiples]:
    """The suspects that are, but for a constant, sums of multiples of equations and `tight` rows.

    This is Gaussian elimination, with each monomial an unknown.
    """
    pivots: dict[tuple[int, ...], tuple[Terms, dict]] = {}
    implied = {}
    for key in sorted(system.suspects, key=lambda key: (system.rows[key].relation != "zero", key)):
        relation, (rest, *others) = system.rows[key]
        if others or relation not in ("zero", "nonnegative"):
            continue
        weights: dict = {key: 1}  # `rest` is the sum of these multiples of rows
        while (leading := max(varying(rest), default=None)) in pivots:
            pivot, sources = pivots[leading]
            factor = -Fraction(rest[leading]) / pivot[leading]
            system.spend(len(rest) + len(weights))
            rest = total([rest, scaled(pivot, factor)])
            weights = total([weights, scaled(sources, factor)])
        if leading is not None:
            if (relation == "zero" or key in tight) and system.variables(key):
                pivots[leading] = rest, weights
        elif not rest or (relation == "nonnegative" and rest[()] > 0):
            implied[key] = {source: -weight for source, weight in weights.items() if source != key}
    return implied


def eliminate(system: System, keys: Iterable[Key]) -> bool:
    """Solve each of some rows, as an equation, for a real variable that it holds only linearly.

    Return whether any had one. Short rows go first, since they leave the others short.
    """
    count = len(system.images)
    for key in sorted(keys, key=lambda key: (len(system.rows[key].polynomials[0]), key)):
        relation, (terms, *_) = system.rows[key]
        in_products = {x for m in terms if len(m) > 1 for x in m}
        linear = [m for m in terms if len(m) == 1 and m[0] not in in_products]
        free = {letters.of_variable(k) for k in system.variables(key)}
        linear = [m for m in linear if m[0] in free]
        if linear and relation in ("zero", "nonnegative"):
            own = max(linear)  # a later variable is more often defined by the earlier ones
            rest = {m: c for m, c in terms.items() if m != own}
            image = real_part(scaled(rest, -1 / Fraction(terms[own])))
            system.substitute({letters.variable(own[0]): image})
    return len(system.images) > count
