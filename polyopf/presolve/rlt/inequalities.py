"""A problem's real rows as scalar polynomials, and the ranges that intervals derive from them."""

from fractions import Fraction
from math import floor, isqrt, nextafter

import numpy as np

from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.exact import exact_rows, has_error, rounded
from polyopf.model.intervals import EPSILON, exponents
from polyopf.model.ragged import spread
from polyopf.presolve.integer_rows import integer_rows

# The end of a range is zero, infinite, or between these two in size. With coefficients and degrees
# within the next two, no product underflows.
TINY = 2.0**-40
HUGE = 2.0**50
_MAX_COEFFICIENT = 1e30
_MAX_DEGREE = 20
# New ends move outwards by this share: far more than the roundings of a row's range, or of a root.
_EASING = 1e-12
# A smaller slope gives no bound, since dividing by it could overflow.
_MIN_SLOPE = 1e-40
# A row in integers is rounded only if its constant moves by this share: less changes no bound.
_MIN_ROUNDING = 1e-6


def ordinary_rows(problem: Problem) -> np.ndarray:
    """A mask of the problem's `polynomials` that are real, with numbers that doubles can bear."""
    stack = problem.polynomials
    sizes = np.abs(stack.coefficients)
    extreme = (sizes <= 1 / _MAX_COEFFICIENT) | (sizes >= _MAX_COEFFICIENT)
    ordinary = stack.total(extreme | letters.is_complex(stack.monomials).any(axis=1)) == 0
    # Irrational numbers that cancel can leave a term which no double stands for.
    for row, terms in problem.written.items():
        plain = (tuple(x for x in monomial if not letters.is_error(x)) for monomial in terms)
        ordinary[row] &= all(rounded(terms.get(monomial, 0)) for monomial in plain)
    return ordinary


class Inequalities:
    """`rows` has the objective, the constraints' polynomials, and then each norm squared.

    Row i comes from constraint `source[i]`. It is zero if `equal`, not negative if `signed`, and
    otherwise of no known sign. Like terms are not added up, since that would round. Constraints
    that are not ordinary are left empty; then the rows are not `complete`, and the objective is
    left empty too. `lower` and `upper` are the bounds that the problem states.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        constraints = problem.constraints
        relation = constraints.relation
        ordinary = ordinary_rows(problem) & (problem.polynomials.degrees <= _MAX_DEGREE)
        odd = ~ordinary[1 + problem.squares.count :]
        kept = np.bincount(constraints.owner, odd, len(constraints)) == 0
        kept &= relation != Relation.COMPLEX_ZERO
        real = not (problem.squares.count or problem.variables.is_complex.any())
        self.complete = bool(real and ordinary[0] and kept.all())

        stack = constraints.polynomials
        stack = stack.filtered(kept[constraints.owner[stack.row]])
        norms = np.flatnonzero(kept & (relation == Relation.NORM))
        owner, place = spread(constraints.sizes[norms])
        parts = constraints.rows(norms)
        terms = stack.products(parts, stack, parts) * np.where(place == 0, 1.0, -1.0)
        squared = Polynomials(len(norms), owner[terms.row], terms.monomials, terms.coefficients)
        objective = problem.objective.filtered(np.full(len(problem.objective.row), self.complete))
        rows = Polynomials.concatenate([objective, stack, squared])
        words = mono.stack([rows.monomials, np.zeros((0, 2), np.int32)])
        self.rows = Polynomials(rows.count, rows.row, words, rows.coefficients.real)
        self.source = np.concatenate([[-1], constraints.owner, norms])
        self.signed = np.zeros(rows.count, bool)
        self.signed[1 + constraints.starts] = kept & (relation != Relation.MATRIX)
        self.signed[1 + stack.count :] = True
        self.equal = np.zeros(rows.count, bool)
        self.equal[1 + constraints.starts] = kept & (relation == Relation.ZERO)

        count = len(problem.variables)
        self.lower = np.full(count, -np.inf)
        self.upper = np.full(count, np.inf)
        self.integer = problem.is_integer
        self.pairs: dict[int, tuple[float, float, int]] = {}
        """For each two-valued variable: its values, and the constraint that says so."""
        self.bounding: list[int] = []
        """The constraints that `lower` and `upper` come from."""
        self._read_single_variables()
        self.steps: dict[int, Fraction] = {}
        """For each row whose constant has been rounded down: the step between its values."""
        self._round_integer_rows()
        self.discrete = self.integer.copy()
        self.discrete[list(self.pairs)] = True
        self._index()
        self.concave = self._concave() & ~self.discrete & self.complete
        """The variables that only bounds constrain, and in which the cost is concave."""
        own = np.flatnonzero(problem.lifts.sums & (problem.lifts.definitions >= 0) & self.complete)
        defining = (1 + constraints.starts[problem.lifts.definitions[own]]).tolist()
        lifted = (count - len(problem.lifts) + own).tolist()
        self.denominators = list(zip(lifted, defining, problem.exact(defining), strict=True))
        """Each variable `d` for a sum, its row `d - q`, and that row in exact numbers."""

    @property
    def shaping_rows(self) -> Polynomials:
        """`rows`, with the equations of the two-valued variables left empty."""
        equations = [constraint for _, _, constraint in self.pairs.values()]
        return self.rows.filtered(~np.isin(self.source, equations)[self.rows.row])

    def _round_integer_rows(self) -> None:
        """Chvatal-Gomory rounding: lower the constant of an inequality in integers to a step."""
        rows = self.rows
        coefficients = rows.coefficients.copy()
        constant = ~rows.monomials.any(axis=1)
        for each in integer_rows(self.problem):
            row = 1 + int(self.problem.constraints.starts[each.constraint])
            own = constant & (rows.row == row)
            moves = each.constant % 1 > _MIN_ROUNDING * abs(each.constant)
            if moves and self.signed[row] and not self.equal[row] and own.sum() == 1:
                self.steps[row] = each.step
                coefficients[own] = floor(each.constant) * each.step
        self.rows = rows.with_coefficients(coefficients)

    def _read_single_variables(self) -> None:
        """Take bounds and two-valued variables from the exact numbers. Bounds are rows no more."""
        problem = self.problem
        held = np.diff(self.rows.support(len(self.lower)).indptr)
        scalar = np.append(problem.constraints.relation, Relation.NORM)[self.source] < Relation.NORM
        chosen = np.flatnonzero(scalar & (held == 1) & (self.rows.degrees <= 1 + self.equal))
        places = (chosen + problem.squares.count).tolist()
        exact = exact_rows(problem.polynomials, problem.written, places)
        for row, terms in zip(chosen.tolist(), exact, strict=True):
            used = {letter for monomial in terms for letter in monomial}
            if len(used) != 1:
                continue
            letter = used.pop()
            j = letters.variable(letter)
            c, b, a = (Fraction(terms.get((letter,) * k, 0)) for k in range(3))
            if a and (square := b * b - 4 * a * c) > 0:
                root = Fraction(isqrt(square.numerator), isqrt(square.denominator))
                low, high = sorted((-b + sign * root) / (2 * a) for sign in (-1, 1))
                doubles = all(outward(x, True) == x for x in (low, high))
                if root**2 == square and doubles and not self.integer[j]:
                    self.pairs[j] = float(low), float(high), int(self.source[row])
            elif not a:
                self.bounding.append(int(self.source[row]))
                end = -c / b
                ends = outward(end, False), outward(end, True)
                if b > 0 or self.equal[row]:
                    self.lower[j] = max(self.lower[j], ends[0])
                if b < 0 or self.equal[row]:
                    self.upper[j] = min(self.upper[j], ends[1])
                if ends[1] - ends[0] <= 1:
                    self.signed[row] = self.equal[row] = False

    def _concave(self) -> np.ndarray:
        rows = self.rows
        count = len(self.lower)
        if any(map(has_error, self.problem.written.get(0, ()))):
            return np.zeros(count, bool)
        relation = np.append(self.problem.constraints.relation, Relation.ZERO)[self.source]
        binding = self.signed | (relation >= Relation.NORM)
        words = mono.variables_of(rows.monomials)
        pure = (mono.degrees(rows.monomials) == 2) & (rows.coefficients < 0)
        convex = (exponents(words) > 1) & ((rows.row == 0) & ~pure)[:, None]
        return ~np.isin(np.arange(count), words[convex | binding[rows.row, None]])

    def _index(self) -> None:
        """A *side* is a row with a sign; an *entry* is one of its terms with one variable."""
        equal = np.flatnonzero(self.equal)
        self._row = np.concatenate([[0], np.flatnonzero(self.signed), equal])
        self._sign = np.ones(len(self._row))
        self._sign[0] = self._sign[len(self._row) - len(equal) :] = -1
        self._sides = sides = self.rows[self._row] * self._sign
        words = mono.variables_of(sides.monomials)
        powers = exponents(words)
        order = np.argsort(powers == 0, axis=1, kind="stable")
        order = order[:, : max(np.count_nonzero(powers, axis=1).max(initial=0), 1)]
        words, powers = (np.take_along_axis(each, order, 1) for each in (words, powers))
        self._term, column = np.nonzero(powers)
        self._variable = words[self._term, column]
        self._power = powers[self._term, column]
        self._side = sides.row[self._term]
        # The terms, and then the entries' cofactors, as products of the entries' powers.
        factors = np.full(words.shape, -1)
        factors[self._term, column] = np.arange(len(column))
        cofactors = factors[self._term]
        cofactors[np.arange(len(column)), column] = -1
        self._factors = np.vstack([factors, cofactors]).T
        self._weights = np.append(sides.coefficients, sides.coefficients[self._term])
        self._even = self._power % 2 == 0
        self._easing = _EASING + 4 * EPSILON * sides.sizes

    @np.errstate(all="ignore")
    def propagate(self, lower: np.ndarray, upper: np.ndarray, cutoff: float) -> tuple:
        """One round of feasibility-based bound tightening, for costs up to `cutoff`.

        Gives new lower and upper ends for each entry, its variable, its row and that row's sign.
        Beyond such an end, and on it, the signed row is negative by interval arithmetic.
        """
        side = self._side
        variable = self._variable
        power = self._power
        count = len(self._row)
        low = lower[variable]
        high = upper[variable]
        ends = np.ones((2, len(low) + 1))
        ends[0, :-1] = np.where(self._even, np.maximum(np.maximum(low, -high), 0), low) ** power
        ends[1, :-1] = np.where(self._even, np.maximum(-low, high), high) ** power
        ranges = self._weights[None]
        for factor in self._factors:
            corners = (ranges[:, None] * ends[:, factor]).reshape(2 * len(ranges), len(factor))
            corners[np.isnan(corners)] = 0
            ranges = np.array([corners.min(axis=0), corners.max(axis=0)])
        row = self._sides.row
        tops = ranges[1, : len(row)]
        least, most = ranges[:, len(row) :]
        endless = np.isinf(tops)
        tops = np.where(endless, 0, tops)
        total = np.bincount(row, tops, count) + TINY**2
        total += self._easing * np.bincount(row, np.abs(tops), count)
        total[0] += cutoff + _EASING * abs(cutoff)
        need = tops[self._term] - total[side]
        need[np.bincount(row, endless, count)[side] > endless[self._term]] = -np.inf

        # With r the variable's size, on its positive and its negative side: slope r^power >= need.
        slope = np.array([most, np.where(self._even, most, -least)])
        root = np.abs(need / slope) ** (1 / power)
        usable = np.abs(slope) > _MIN_SLOPE
        near = np.where((need > 0) & usable, root * (1 - _EASING), 0)
        far = np.where((slope < 0) & usable, root * (1 + _EASING), np.inf)
        far[np.isnan(far)] = np.inf
        near = np.maximum(near, [low, -high])
        far = np.minimum(far, [high, -low])
        possible = (near <= far) & ((need <= 0) | (slope > 0))
        reach = np.where(possible, far, np.where(possible[::-1], -near[::-1], -np.inf))
        return -reach[1], reach[0], variable, self._row[side], self._sign[side]


def outward(value: Fraction | float, upper: bool) -> float:
    """The nearest end of a range that is at least the value; or at most, if not `upper`."""
    if not upper:
        return -outward(-value, True) + 0.0
    near = rounded(value) if isinstance(value, Fraction) else float(value)
    if not TINY < abs(near) < HUGE:  # comparisons of fractions are slow, and needed only here
        if not -HUGE <= value <= HUGE:
            return np.inf if value > 0 else -HUGE
        if -TINY < value < TINY:
            return TINY if value > 0 else 0.0
    return near if value <= near else nextafter(near, np.inf)
