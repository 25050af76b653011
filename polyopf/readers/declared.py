"""A problem as files and matrices declare it: variables with bounds and kinds, and rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import inf

from polyopf.errors import InputError
from polyopf.model.exact import Rational, Terms
from polyopf.model.lifts import Lift
from polyopf.model.problem import Problem
from polyopf.readers import terms as exact
from polyopf.readers.assembly import assemble, check_count, integer_indices
from polyopf.readers.conditions import Condition, Limits, between, equal, firsts_then_rest


@dataclass
class Declared:
    """Each entry of `constraints` has the conditions of one written constraint."""

    names: list[str] = field(default_factory=list)
    objective: Terms = field(default_factory=dict)
    maximize: bool = False
    constraints: list[list[Condition]] = field(default_factory=list)
    bounds: dict[int, Limits] = field(default_factory=dict)
    """By variable. One that is not listed is free."""
    integers: set[int] = field(default_factory=set)
    lifts: Sequence[Lift] = ()

    def make_binary(self, variable: int) -> None:
        """Hold a variable to 0 or 1, within the bounds that it has."""
        lower, upper = self.bounds.get(variable, (None, None))
        self.bounds[variable] = max(lower or 0, 0), 1 if upper is None else min(upper, 1)
        self.integers.add(variable)

    def add_ordered_set(self, label: str, weights: dict[int, Rational], kind: int) -> None:
        """A special ordered set: at most `kind` neighbours, in the order of weights, are not 0."""
        if kind == 2 and len(set(weights.values())) < len(weights):
            raise InputError(f"{label} has equal weights, so it has no order")
        pairs = len(weights) * (len(weights) - 1) // 2
        check_count(len(self.constraints) + pairs, "constraints, with the pairs in ordered sets")
        members = enumerate(map(exact.variable, sorted(weights, key=weights.__getitem__)))
        self.constraints += [
            [Condition(f"{label}, members {i + 1} and {j + 1}", *equal(exact.product([x, y]), {}))]
            for (i, x), (j, y) in combinations(members, 2)
            if j - i >= kind
        ]

    def assembled(self, integers: Sequence[str] = ()) -> Problem:
        """The problem to minimize, with the bounds last. `integers` names further integers."""
        conditions = firsts_then_rest(self.constraints)
        for j, limits in sorted(self.bounds.items()):
            rows = between(f"bound of {self.names[j]}", exact.variable(j), limits)
            if len(rows) == 2:
                sides = zip(("lower", "upper"), rows, strict=True)
                rows = [row._replace(label=f"{side} {row.label}") for side, row in sides]
            conditions += rows
        cost = exact.scale(self.objective, -1 if self.maximize else 1)
        whole = self.integers | integer_indices(self.names, integers, self.lifts)
        order = range(len(self.names))
        return assemble(self.names, order, cost, conditions, False, whole, self.lifts)


def limits_of(
    lower: Rational | float, upper: Rational | float, infinity: Rational | float = inf
) -> Limits:
    """Two limits, of which one that is as large as `infinity` is none."""
    if lower >= infinity or upper <= -infinity:
        side = "lower limit is plus" if lower >= infinity else "upper limit is minus"
        raise InputError(f"the {side} infinity")
    return (
        None if isinstance(lower, float) or lower <= -infinity else lower,
        None if isinstance(upper, float) or upper >= infinity else upper,
    )
