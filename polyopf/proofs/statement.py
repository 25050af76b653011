"""A problem in exact numbers, as a certificate holds it. `verify` trusts this file."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

from polyopf.certify.checker import Checker, Line, conjugate, folded, real_product, scaled, total
from polyopf.model import Problem, Relation
from polyopf.model.exact import FIRST_ERROR, Rational, Terms

_RELATIONS = {relation: relation.name.lower() for relation in Relation}


@dataclass
class Statement:
    """Variables with their names and kinds, an objective to minimize, and labelled constraints.

    With `maximize`, the user's objective is the negative of this one.
    """

    maximize: bool = False
    variables: list[tuple[str, str]] = field(default_factory=list)
    objective: Terms = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    constraints: list[Line] = field(default_factory=list)

    @staticmethod
    def of(problem: Problem, maximize: bool = False) -> Statement:
        """The problem's variables and constraints in their order; then those of irrationals."""
        statement, constraints = Statement(maximize), problem.constraints
        kinds = problem.variables.is_complex + 2 * problem.is_integer
        for name, kind in zip(problem.variables.names, kinds, strict=True):
            statement.variable(name, ("real", "complex", "integer")[kind])
        rows = problem.exact(range(problem.polynomials.count))
        errors = sorted({x for terms in rows for m in terms for x in m if x >= FIRST_ERROR})
        letters = {x: statement.variable(f"error {k}") for k, x in enumerate(errors, 1)}
        if letters:
            rows = [{tuple(letters.get(x, x) for x in m): c for m, c in p.items()} for p in rows]
        first = 1 + problem.squares.count
        statement.objective = folded(
            total([rows[0], *(real_product([q, q]) for q in rows[1:first])])
        )
        for i, label in enumerate(constraints.labels):
            start = first + constraints.starts[i]
            parts = rows[start : start + constraints.sizes[i]]
            statement.add(label, _RELATIONS[constraints.relation[i]], *parts)
        for k, letter in enumerate(letters.values(), 1):
            statement.between(f"error {k}", {(letter,): 1}, -1, 1)
        return statement

    def variable(self, name: str, kind: str = "real") -> int:
        """Add a variable, and return its letter."""
        self.variables.append((name, kind))
        return 4 * len(self.variables) + 2 * (kind == "complex")

    def add(self, label: str, relation: str, *parts: Terms) -> None:
        """A constraint on real parts; or on the Hermitian part of a matrix."""
        if relation == "matrix":
            side = round(len(parts) ** 0.5)
            mirrored = (conjugate(parts[k % side * side + k // side]) for k in range(side**2))
            pairs = zip(parts, mirrored, strict=True)
            polynomials = [scaled(total(pair), Fraction(1, 2)) for pair in pairs]
        else:
            polynomials = [folded(part) for part in parts]
        self.labels.append(label)
        self.constraints.append(Line(relation, polynomials))

    def between(
        self,
        label: str,
        middle: Terms,
        lower: Rational | None,
        upper: Rational | None,
        scale: Rational = 1,
    ) -> None:
        """`lower <= middle <= upper`, times `scale`. Equal limits are an equality."""
        sides = [(lower, 1, " min"), (upper, -1, " max")]
        for limit, sign, suffix in [(lower, 1, "")] if lower == upper else sides:
            if limit is not None:
                excess = scaled(total([middle, {(): -limit}]), sign * scale)
                self.add(label + suffix, "nonnegative" if suffix else "zero", excess)

    def fits(self, stated: Checker) -> bool:
        """Whether a certificate's problem has this one's shape."""
        kinds = [kind for _, kind in self.variables]
        return stated.kinds[: stated.width] == kinds and len(stated.constraints) == len(self.labels)

    def difference(self, stated: Checker) -> str | None:
        """The first part of this problem that a certificate has otherwise."""
        if not self.fits(stated):
            return "its shape"
        if stated.objective != self.objective or stated.maximize != self.maximize:
            return "the objective"
        pairs = zip(self.labels, self.constraints, stated.constraints, strict=True)
        return next((label for label, own, other in pairs if own != other), None)
