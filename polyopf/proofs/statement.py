"""A problem in exact numbers, as a certificate holds it. `verify` trusts this file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from polyopf.certify.checker import Checker, Line, conjugate, folded, real_product, scaled, total
from polyopf.model import Problem, letters
from polyopf.model.exact import Rational, Terms


class Condition(NamedTuple):
    """What the user's problem asks of a point, and the constraints of its statement leave out.

    All lines of one of the `alternatives` must hold. Each has one polynomial, which is folded.
    """

    label: str
    alternatives: list[list[Line]]


@dataclass
class Statement:
    """Variables with their names and kinds, an objective to minimize, and constraints.

    Both front ends end in this. With `maximize`, the user's objective is the negative of this one.
    Each constraint has an entry in `labels`, for people, and one in `ids`, for code. The objective
    holds `weight * root^2` for each of the `squares`, on which nothing rests.

    The constraints may relax the user's problem. A point that also meets the `conditions` is
    feasible for that problem, at a true cost of at most the objective's value.
    """

    maximize: bool = False
    variables: list[tuple[str, str]] = field(default_factory=list)
    objective: Terms = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    constraints: list[Line] = field(default_factory=list)
    ids: list[Hashable] = field(default_factory=list)
    squares: list[tuple[Rational, Terms]] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    @staticmethod
    def of(problem: Problem, maximize: bool = False) -> Statement:
        """A problem in its user's own numbers, with its variables and constraints in their order.

        After them come a variable and two bounds for the error of each irrational number.
        """
        statement = Statement(maximize)
        constraints = problem.constraints
        kinds = problem.variables.is_complex + 2 * problem.is_integer
        for name, kind in zip(problem.variables.names, kinds, strict=True):
            statement.variable(name, ("real", "complex", "integer")[kind])
        rows = problem.exact(range(problem.polynomials.count))
        errors = sorted({x for terms in rows for m in terms for x in m if letters.is_error(x)})
        renamed = {x: statement.variable(f"error {k}") for k, x in enumerate(errors, 1)}
        if renamed:
            rows = [_with_letters(terms, renamed) for terms in rows]
        first = 1 + problem.squares.count
        squares = [real_product([root, root]) for root in rows[1:first]]
        statement.objective = folded(total([rows[0], *squares]))
        for i, label in enumerate(constraints.labels):
            start = first + constraints.starts[i]
            parts = rows[start : start + constraints.sizes[i]]
            relation = ("zero", "nonnegative", "norm", "matrix")[constraints.relation[i]]
            statement.add(label, relation, *parts, identity=constraints.ids[i])
        for k, letter in enumerate(renamed.values(), 1):
            statement.bound_error(f"error {k}", letter)
        return statement

    @property
    def errors(self) -> set[int]:
        """The variables, counted from 0, whose names say that a proof cannot choose them."""
        return {k for k, (name, _) in enumerate(self.variables) if name.startswith("error ")}

    def variable(self, name: str, kind: str = "real") -> int:
        """Add a variable that is `real`, `integer` or `complex`, and return its letter."""
        self.variables.append((name, kind))
        return letters.of_variable(len(self.variables) - 1, kind == "complex")

    def add(self, label: str, relation: str, *parts: Terms, identity: Hashable = None) -> None:
        """Add a constraint on the parts' real parts; or on the Hermitian part of their matrix."""
        if relation == "matrix":
            side = round(len(parts) ** 0.5)
            mirrored = (conjugate(parts[k % side * side + k // side]) for k in range(side**2))
            pairs = zip(parts, mirrored, strict=True)
            polynomials = [scaled(total(pair), Fraction(1, 2)) for pair in pairs]
        else:
            polynomials = [folded(part) for part in parts]
        self.labels.append(label)
        self.ids.append(label if identity is None else identity)
        self.constraints.append(Line(relation, polynomials))

    def bound_error(self, label: str, letter: int) -> None:
        """Hold the variable of an irrational number's error between -1 and 1."""
        self.add(f"{label} min", "nonnegative", {(letter,): 1, (): 1})
        self.add(f"{label} max", "nonnegative", {(letter,): -1, (): 1})

    def in_order_of(self, names: list[str]) -> Statement:
        """The same problem with its variables in the order of these names.

        It is this very one unless the names are its own, each once.
        """
        own = [name for name, _ in self.variables]
        place = {name: k for k, name in enumerate(names)}
        if own == names or len(place) != len(own) or place.keys() != set(own):
            return self
        renamed = {}
        for k, (name, kind) in enumerate(self.variables):
            letter = letters.of_variable(k, kind == "complex")
            for each in (letter, letters.conjugate(letter)):
                renamed[each] = letters.with_variable(each, place[name])
        variables = sorted(self.variables, key=lambda variable: place[variable[0]])
        moved = Statement(self.maximize, variables, folded(_with_letters(self.objective, renamed)))
        for label, identity, line in zip(self.labels, self.ids, self.constraints, strict=True):
            parts = (_with_letters(terms, renamed) for terms in line.polynomials)
            moved.add(label, line.relation, *parts, identity=identity)
        for label, alternatives in self.conditions:
            lines = [
                [Line(relation, [folded(_with_letters(p, renamed))]) for relation, (p,) in each]
                for each in alternatives
            ]
            moved.conditions.append(Condition(label, lines))
        return moved

    def fits(self, stated: Checker) -> bool:
        """Whether a certificate's problem has this one's shape."""
        kinds = [kind for _, kind in self.variables]
        return stated.kinds[: len(stated.names)] == kinds and len(stated.constraints) == len(
            self.labels
        )

    def difference(self, stated: Checker) -> str | None:
        """The first part of this problem that a certificate's has otherwise; None if it is this.

        The order of the constraints does not count.
        """
        if not self.fits(stated):
            return "its shape"
        if stated.objective != self.objective or stated.maximize != self.maximize:
            return "the objective"
        if stated.constraints == self.constraints:
            return None
        unmatched = Counter(map(hashable, stated.constraints))
        for label, key in zip(self.labels, map(hashable, self.constraints), strict=True):
            if not unmatched[key]:
                return label
            unmatched[key] -= 1
        return None


def _with_letters(terms: Terms, renamed: dict[int, int]) -> Terms:
    """A polynomial in which some letters are replaced by others."""
    return {tuple(sorted(renamed.get(x, x) for x in m)): value for m, value in terms.items()}


def hashable(line: Line) -> tuple:
    """A key that two lines share if they are equal."""
    return line.relation, *(frozenset(terms.items()) for terms in line.polynomials)
