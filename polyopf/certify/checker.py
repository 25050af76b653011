"""Check a polyopf certificate of version 2 in exact arithmetic: `python checker.py x.proof`.

This file needs only Python 3.11, and may be copied anywhere. docs/certificates.md has the format.

A monomial is a sorted tuple of letters. For variable k, counted from 1, the letter 4k is its real
part and 4k + 1 its imaginary part; 4k + 2 is the variable and 4k + 3 its conjugate. A real variable
has only the first. The letter 1 is the imaginary unit. A polynomial maps monomials to fractions,
and stands for its real part.
"""

import gc
import json
import os
import sys
import zipfile
import zlib
from bisect import bisect_left
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from fractions import Fraction
from functools import cache, lru_cache, reduce
from math import inf, isqrt, lcm, nextafter
from operator import mul
from typing import Any, NamedTuple

FORMAT = "polyopf.certificate"
VERSION = 2
PARTS = "header.json", "problem.json", "points.json", "lemmas.jsonl"
FEASIBILITY = Fraction(1001, 10**9)  # 1e-6, and what a solver's own rounding may add to that
SMALL_ROW = Fraction(1, 1000)  # a constraint is judged with a coefficient of at least this size
UNDERCUT = Fraction(1, 100)  # no feasible point is this share of its value under the bound
ROUNDING = Fraction(1, 10**9)  # of a claimed value or gap, and never of a bound

MAX_BYTES = 2**31  # of a file, unpacked
MAX_DEGREE = 1000
MAX_BITS = 2**17  # of a number
MAX_PRODUCTS = 5 * 10**7  # pairs of terms in one product
# Parsed JSON takes up to about 40 bytes an item, so items are counted first: see `count_items`.
HEADER_ITEMS = 2**12
FREE_ITEMS = 2**21  # what any other part, or any lemma, may have
ITEMS_PER_PACKED_BYTE = 4  # and so many more for each byte that its part takes in the file
ITEMS_PER_VARIABLE = 2**14  # and the points no more than this: room for 4,096 complex points
NO_VERDICT = "the claims are neither confirmed nor refuted"
OUT_OF_MEMORY = f"out of memory: {NO_VERDICT}"

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Any]
IMAGINARY = 1
# An interval has integer ends in units of 1 / UNIT, rounded outwards, or infinite ones.
Interval = tuple[Any, Any]
UNIT = 2**1100  # finer than any double
# What JSON of the wrong shape raises, where it is used.
_MALFORMED = TypeError, ValueError, LookupError, AttributeError, ArithmeticError


class Invalid(Exception):
    """The file cannot be read, or a lemma does not follow."""


def require(condition: Any, cause: str) -> None:
    """Raise `Invalid` with this cause unless the condition holds."""
    if not condition:
        raise Invalid(cause)


def _ratio(given: Any) -> tuple[int, ...]:
    """The numerator and the denominator of a number as a file has it."""
    return tuple(map(int, given.split("/"))) if type(given) is str else given.as_integer_ratio()


@lru_cache(2**12)
def number(given: Any) -> Fraction:
    """An integer, the exact value of a double, or the text `p/q`."""
    return Fraction(*_ratio(given))


@lru_cache(2**18)
def mirror(monomial: Monomial) -> tuple[Monomial, int]:
    """The conjugate of a monomial, as a monomial and a sign."""
    letters = sorted([letter ^ 1 if letter & 2 else letter for letter in monomial])
    return tuple(letters), -1 if IMAGINARY in monomial else 1


def conjugate(p: Polynomial) -> Polynomial:
    """The complex conjugate of a polynomial."""
    return {mirror(m)[0]: c * mirror(m)[1] for m, c in p.items()}


def total(parts: Iterable[Polynomial]) -> Polynomial:
    """The sum of some polynomials, without the terms that cancel."""
    result: Polynomial = {}
    for part in parts:
        for m, c in part.items():
            result[m] = result[m] + c if m in result else c
    return {m: c for m, c in result.items() if c}


def scaled(p: Polynomial, factor: Any) -> Polynomial:
    """A polynomial times a number."""
    return p if factor == 1 else {m: c * factor for m, c in p.items()}


def folded(p: Polynomial) -> Polynomial:
    """The real part of `p` in normal form: of two conjugate monomials, it has the lesser."""
    result: Polynomial = {}
    for m, c in p.items():
        other, sign = mirror(m)
        if other == m and sign < 0:  # purely imaginary
            continue
        if other < m:
            m = other
            c = c if sign > 0 else -c
        result[m] = result[m] + c if m in result else c
    return {m: c for m, c in result.items() if c}


def in_integers(p: Polynomial) -> tuple[Polynomial, int]:
    """A multiple of `p` with whole coefficients, and the factor. Integers multiply faster."""
    common = lcm(*{c.denominator for c in p.values()})
    return {m: c.numerator * (common // c.denominator) for m, c in p.items()}, common


def _expand(p: Polynomial, q: Polynomial) -> Polynomial:
    """The product of two polynomials, in which terms that cancel stay as zeros."""
    require(len(p) * len(q) <= MAX_PRODUCTS, "a product has too many terms")
    result: Polynomial = {}
    for first, a in p.items():
        for second, b in q.items():
            m = tuple(sorted(first + second))
            c = a * b
            if m[:2] == (IMAGINARY, IMAGINARY):
                m = m[2:]
                c = -c
            result[m] = result.get(m, 0) + c
    return result


def product(p: Polynomial, q: Polynomial) -> Polynomial:
    """The product of two polynomials."""
    p, below_p = in_integers(p)
    q, below_q = in_integers(q)
    return {m: Fraction(c, below_p * below_q) for m, c in _expand(p, q).items() if c}


def real_product(factors: list[Polynomial], weight: Any = 1) -> Polynomial:
    """The product of a number and of the real parts of some polynomials, folded."""
    if len(factors) == 1:
        return scaled(folded(factors[0]), weight)
    result: Polynomial = {(): weight.numerator}
    below = weight.denominator
    for factor, common in map(in_integers, factors):
        result = folded(_expand(result, total([factor, conjugate(factor)])))
        below *= 2 * common
        require(below.bit_length() <= MAX_BITS, "a product has too many digits")
    return {m: Fraction(c, below) for m, c in result.items() if c}


def sum_of_squares(blocks: list[tuple[list[Monomial], list[list[Any]]]]) -> Polynomial:
    """The sum of `|row . basis|^2` over the rows of each block."""
    below = lcm(*{_ratio(c)[1] for _, rows in blocks for row in rows for c in row})
    result: Polynomial = {}
    for basis, rows in blocks:
        require(len(basis) ** 2 <= MAX_PRODUCTS, "a sum of squares has too many terms")
        ratios = (map(_ratio, column) for column in zip(*rows, strict=True))
        columns = [[top * (below // bottom) for top, bottom in column] for column in ratios]
        require(len(columns) == len(basis), "a square does not fit its basis")
        for j, column in enumerate(columns):
            # An entry left of the diagonal also stands for its conjugate on the right.
            entries: Polynomial = {basis[j]: sum(map(mul, column, column))}
            for m, other in zip(basis[:j], columns, strict=False):
                entries[m] = entries.get(m, 0) + 2 * sum(map(mul, column, other))
            for m, c in _expand(conjugate({basis[j]: 1}), entries).items():
                result[m] = result.get(m, 0) + c
    return {m: Fraction(c, below**2) for m, c in folded(result).items()}


def enclosed(value: Any) -> Interval:
    """The narrowest interval that holds a fraction."""
    low, rest = divmod(value.numerator * UNIT, value.denominator)
    return low, low + (rest > 0)


def root_above(square: int) -> int:
    """A square root, rounded up."""
    return isqrt(square - 1) + 1 if square > 0 else 0


def times(a: Interval, b: Interval) -> Interval:
    """The product of two intervals, with `0 * infinity = 0`."""
    if type(a[0]) is type(a[1]) is type(b[0]) is type(b[1]) is int:
        corners = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
        return min(corners) // UNIT, -(-max(corners) // UNIT)
    ends: list[Interval] = []
    for x, y in ((x, y) if x and y else (0, 0) for x in a for y in b):
        infinite = inf if (x > 0) == (y > 0) else -inf
        ends.append(times((x, x), (y, y)) if type(x) is type(y) is int else (infinite, infinite))
    return min(low for low, _ in ends), max(high for _, high in ends)


def plus(a: Interval, b: Interval) -> Interval:
    """The sum of two intervals."""
    low = a[0] + b[0] if type(a[0]) is type(b[0]) is int else -inf
    return low, a[1] + b[1] if type(a[1]) is type(b[1]) is int else inf


def power(a: Interval, exponent: int) -> Interval:
    """The range of a power, with a positive exponent, of the numbers in an interval."""
    low, high = a if exponent % 2 else (max(a[0], -a[1], 0), max(-a[0], a[1]))
    return reduce(times, [(low, low)] * exponent)[0], reduce(times, [(high, high)] * exponent)[1]


class Coordinates:
    """The change of variables in which one lemma is written.

    Each letter that the lemma lists is replaced by `centre + scale * letter`. If `rectangular`,
    complex variables are first written in their real and imaginary parts.
    """

    def __init__(self, ranges: dict[int, Interval], lemma: dict[str, Any]) -> None:
        self._ranges = ranges
        self._rectangular = lemma.get("rectangular", False)
        self._outer = set(lemma.get("outer", []))
        self._moves = {}
        for letter, centre, scale in lemma.get("coordinates", []):
            require(number(scale) > 0, "a scale is not positive")
            require(not (letter & 2 and number(centre)), "a complex variable is shifted")
            self._moves[_own(letter)] = number(centre), number(scale)
        self._image = cache(self._image_of)
        self.range = cache(self._range_of)

    def __call__(self, p: Polynomial) -> Polynomial:
        """A polynomial of the old letters, written in the new ones."""
        changes = self._moves or self._rectangular
        return total(scaled(self._image(m), c) for m, c in p.items()) if changes else p

    def _image_of(self, m: Monomial) -> Polynomial:
        if len(m) != 1:
            return product(self._image(m[::2]), self._image(m[1::2])) if m else {(): 1}
        if m[0] & 2 and self._rectangular:
            return self({(m[0] & ~3,): 1, (IMAGINARY, m[0] & ~3 | 1): -1 if m[0] & 1 else 1})
        centre, scale = self._moves.get(_own(m[0]), (0, 1)) if m != (IMAGINARY,) else (0, 1)
        return total([{(): centre, m: scale}])

    def _range_of(self, m: Monomial) -> Interval:
        """The range of a monomial of the new letters, with complex ones taken as their moduli."""
        letters = [_own(letter) for letter in m]
        result = UNIT, UNIT
        for letter in dict.fromkeys(letters):
            ends = self._ranges[letter]
            exponent = letters.count(letter)
            if letter in self._moves:
                centre, scale = self._moves[letter]
                ends = times(plus(ends, enclosed(-centre)), enclosed(1 / scale))
            result = times(result, power(ends, exponent) if exponent > 1 else ends)
        return result

    def grouped(self, p: Polynomial) -> dict[Monomial, Interval]:
        """For each monomial in the `outer` variables, the range of what multiplies it in `p`."""
        groups: dict[Monomial, Interval] = {}
        for m in {m[1:] if IMAGINARY in m else m for m in p}:
            size = enclosed(p.get(m, 0))
            if mirror(m)[0] != m:
                parts = size, enclosed(p.get((IMAGINARY, *m), 0))
                modulus = root_above(sum(max(-low, high) ** 2 for low, high in parts))
                size = -modulus, modulus
            outer = tuple([letter for letter in m if letter >> 2 in self._outer])
            inner = tuple([letter for letter in m if letter not in outer]) if outer else m
            groups[outer] = plus(groups.get(outer, (0, 0)), times(size, self.range(inner)))
        return groups

    def least(self, p: Polynomial) -> Any:
        """A lower end for the range of a folded polynomial."""
        terms = (times(ends, self.range(m)) for m, ends in self.grouped(p).items())
        return reduce(plus, terms, (0, 0))[0]


def _own(letter: int) -> int:
    """The letter under which a range is kept: a conjugate has that of its variable."""
    return letter & ~1 if letter & 2 else letter


class Line(NamedTuple):
    """A statement that is known to hold: a constraint, or what a lemma has proved.

    The relation is `zero` or `nonnegative` for one polynomial; `norm` for p0 >= |(p1, p2, ...)|;
    or `matrix` for the entries, row by row, of a positive semidefinite matrix.
    """

    relation: str
    polynomials: list[Polynomial]


def is_false(p: Polynomial) -> bool:
    """Whether `p` is a negative constant, so that no point has `p >= 0`."""
    return p.keys() == {()} and p[()] < 0


def varying(p: Polynomial) -> Polynomial:
    """A polynomial without its constant term."""
    return {m: c for m, c in p.items() if m}


class Checker:
    """Checks lemmas one by one against a problem.

    `lines` are the statements known to hold at each feasible point that meets the open assumptions,
    and `ranges` the intervals of the variables that follow from them.
    """

    def __init__(self, problem: dict[str, Any]) -> None:
        self.kinds: list[str] = []
        self.ranges: dict[int, Interval] = {}
        self.lines: dict[int, Line] = {}
        self.count = 0
        # Each open case: its first line, the ranges to put back, and how the case before it ended.
        self.cases: list[tuple[int, dict[int, Interval], list[Polynomial]]] = []
        for _, kind in problem["variables"]:
            self._declare(kind)
        self.names = [name for name, _ in problem["variables"]]
        self.width = len(self.names)
        self.maximize = problem["maximize"]
        self.objective = folded(self.polynomial(problem["objective"]))
        self.constraints = [self._constraint(*given) for _, *given in problem["constraints"]]
        for line in self.constraints:
            self.record(line)

    def _declare(self, kind: str) -> int:
        """Add a variable with no bounds, and return the letter of its real part."""
        require(kind in ("real", "integer", "complex"), "a variable is of an unknown kind")
        self.kinds.append(kind)
        self.ranges[letter := 4 * len(self.kinds)] = -inf, inf
        if kind == "complex":
            self.ranges |= {letter + 1: (-inf, inf), letter + 2: (0, inf)}
        return letter

    def _constraint(self, relation: str, given: list) -> Line:
        """A constraint of the file as a line, after a check of its shape."""
        parts = [self.polynomial(each) for each in given]
        side = isqrt(len(given))
        sizes = {"zero": 1, "nonnegative": 1, "norm": len(parts), "matrix": side**2}
        require(0 < len(parts) == sizes[relation], "a constraint has the wrong size")
        if relation == "matrix":
            mirrored = [conjugate(parts[k % side * side + k // side]) for k in range(side**2)]
            require(mirrored == parts, "a matrix is not Hermitian")
        return Line(relation, parts if relation == "matrix" else [folded(p) for p in parts])

    def monomial(self, letters: list) -> Monomial:
        """A file's list of letters as a monomial. Each letter must belong to a variable."""
        m = tuple(sorted(letters))
        for letter in m[1:] if m[:1] == (IMAGINARY,) else m:
            require(type(letter) is int and _own(letter) in self.ranges, "a letter is unknown")
        require(len(m) <= MAX_DEGREE, "a degree is too high")
        return m

    def polynomial(self, terms: list) -> Polynomial:
        """A file's list of terms, each `[coefficient, letter, ...]`, as a polynomial."""
        return total({self.monomial(letters): number(c)} for c, *letters in terms)

    def record(self, line: Line) -> None:
        """Number a line that is known to hold. If it bounds one variable, tighten that range."""
        self.lines[self.count] = line
        self.count += 1
        p = line.polynomials[0]
        if line.relation not in ("zero", "nonnegative") or len(p) - (() in p) != 1:
            return
        ((m, slope),) = varying(p).items()
        low, high = enclosed(Fraction(-p.get((), 0), slope))
        if line.relation == "nonnegative":
            low, high = (low, inf) if slope > 0 else (-inf, high)
        if len(m) == 1 and not m[0] & 2:
            self._tighten(m[0], low, high)
        elif len(m) == 2 and m[0] & 3 == 2 and m[1] == m[0] + 1:
            high = root_above(high * UNIT) if high < inf else inf
            self._tighten(m[0], isqrt(max(low, 0) * UNIT), high)
            for part in (m[0] - 2, m[0] - 1):
                self._tighten(part, -high, high)

    def _tighten(self, letter: int, low: Any, high: Any) -> None:
        known = self.ranges[letter]
        if self.cases:
            self.cases[-1][1].setdefault(letter, known)
        self.ranges[letter] = max(known[0], low), min(known[1], high)

    def add(self, lemma: dict[str, Any]) -> None:
        """Check one lemma, and record its line."""
        reasons = "combination", "assumption", "otherwise", "split", "definition", "rotation"
        require(lemma["reason"] in reasons, "its reason is unknown")
        relation, p = getattr(self, "_" + lemma["reason"])(lemma)
        bits = max((abs(c.numerator * c.denominator) for c in p.values()), default=0).bit_length()
        require(bits <= MAX_BITS and all(len(m) <= MAX_DEGREE for m in p), "its line is too large")
        self.record(Line(relation, [p]))

    def _combination(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """Check a lemma that sums terms, each of which is zero or not negative.

        With a claim, the claim less that sum must be nonnegative on the known ranges, and the claim
        becomes the line. Without one, the sum itself does.
        """
        if "claim" not in lemma:
            terms = [self.term(term, Coordinates(self.ranges, {})) for term in lemma["terms"]]
            is_zero = all(vanishes for _, vanishes in terms)
            return "zero" if is_zero else "nonnegative", total(p for p, _ in terms)
        claim = folded(self.polynomial(lemma["claim"]))
        letters = Coordinates(self.ranges, lemma)
        rest = self.remainder(claim, lemma["terms"], letters)
        require(letters.least(rest) >= 0, "its claim does not follow from its terms")
        return "nonnegative", claim

    def remainder(self, claim: Polynomial, terms: list, letters: Coordinates) -> Polynomial:
        """A claim less the sum of some terms, in the lemma's letters."""
        summed = total(self.term(term, letters)[0] for term in terms)
        return total([folded(letters(claim)), {m: -c for m, c in summed.items()}])

    def term(self, term: list, letters: Coordinates) -> tuple[Polynomial, bool]:
        """Return the product of a weight and some factors, and whether a factor is known to be 0.

        Unless one is, the weight and every factor must be known not to be negative.
        """
        weight = number(term[0])
        factors = [self._factor(factor, letters) for factor in term[1:]]
        signs = {relation for relation, _ in factors}
        require("zero" in signs or (weight >= 0 and "any" not in signs), "a term may be negative")
        return real_product([p for _, p in factors], weight), "zero" in signs

    def _line(self, index: Any, *relations: str) -> Line:
        """The line that a lemma cites, which must be in force and of one of these relations."""
        require(type(index) is int and index in self.lines, "it cites a line that is not at hand")
        require(self.lines[index].relation in relations, "it cites a line of the wrong kind")
        return self.lines[index]

    def _factor(self, factor: Any, letters: Coordinates) -> tuple[str, Polynomial]:
        """Return what is known of a factor (`zero`, `nonnegative` or `any`), and its polynomial."""
        if type(factor) is not dict:
            relation, (head, *tail) = self._line(factor, "zero", "nonnegative", "norm")
            if relation != "norm":
                return relation, letters(head)
            squares = [real_product([head, head]), *(real_product([p, p], -1) for p in tail)]
            return "nonnegative", letters(total(squares))
        if "polynomial" in factor:
            return "any", self.polynomial(factor["polynomial"])
        if "squares" in factor:
            blocks = [(list(map(self.monomial, basis)), rows) for basis, rows in factor["squares"]]
            return "nonnegative", sum_of_squares(blocks)
        if "norm" in factor:
            parts = self._line(factor["norm"], "norm").polynomials
            top, *rest = weights = [number(w) for w in factor["weights"]]
            require(top >= 0 and top**2 >= sum(w**2 for w in rest), "weights are outside the cone")
            weighted = (scaled(p, w) for p, w in zip(parts, weights, strict=True))
            return "nonnegative", letters(total(weighted))
        entries = self._line(factor["matrix"], "matrix").polynomials
        side = range(isqrt(len(entries)))
        entry = {(a, b): entries[a * len(side) + b] for a in side for b in side}
        if "minor" in factor:
            a, b = factor["minor"]
            crossed = scaled(product(entry[a, b], entry[b, a]), -1)
            return "nonnegative", letters(total([product(entry[a, a], entry[b, b]), crossed]))
        v = [self.polynomial(p) for p in factor["vector"]]
        rows = [total(product(letters(entry[a, b]), v[b]) for b in side) for a in side]
        return "nonnegative", total(product(conjugate(v[a]), rows[a]) for a in side)

    def _assumption(self, lemma: dict[str, Any], *before: Polynomial) -> tuple[str, Polynomial]:
        """Open a case in which the lemma's claim is assumed not to be negative.

        For the second case of a split, `before` is the assumption and last line of the first.
        """
        self.cases.append((self.count, {}, list(before)))
        return "nonnegative", folded(self.polynomial(lemma["claim"]))

    def close(self) -> list[Polynomial]:
        """End the innermost case, and forget the lines and ranges that rest on its assumption.

        Return its assumption and its last line; for a second case, after those of the first.
        """
        require(self.cases, "no assumption is open")
        first, ranges, before = self.cases.pop()
        ends = [self.lines[index].polynomials[0] for index in (first, self.count - 1)]
        while first in self.lines:
            self.lines.popitem()
        self.ranges.update(ranges)
        return before + ends

    def _otherwise(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """End the first case of a split, and open the second."""
        before = self.close()
        require(len(before) == 2, "a split has only two cases")
        return self._assumption(lemma, *before)

    def _split(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """End a split into the cases `p >= 0` and `q >= 0`, one of which must always hold.

        The weaker of their two last lines then holds without either assumption.
        """
        ends = self.close()
        require(len(ends) == 4, "a split needs two cases")
        p, first, q, second = ends
        overlap = total([p, q])
        kinds = {self.kinds[x // 4 - 1] if x != IMAGINARY else "complex" for m in p for x in m}
        whole = kinds <= {"integer"} and all(c.denominator == 1 for c in p.values())
        covers = not varying(overlap) and overlap.get((), 0) >= (-1 if whole else 0)
        require(covers, "its cases leave a hole")
        if is_false(first) or is_false(second):
            return "nonnegative", second if is_false(first) else first
        require(varying(first) == varying(second), "its cases end in different claims")
        return "nonnegative", max(first, second, key=lambda claim: claim.get((), 0))

    def _definition(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """Add a real variable, with the line that it equals a polynomial in the earlier ones."""
        value = folded(self.polynomial(lemma["value"]))
        return "zero", value | {(self._declare("real"),): Fraction(-1)}

    def _rotation(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """Fix a common phase: add the line that the first of some complex variables is real.

        That loses no objective value if turning them all by one angle changes no polynomial.
        """
        group = set(lemma["variables"])
        first = 4 * lemma["variables"][0]
        require(not self.cases, "it is under an assumption")
        require(all(4 * k + 2 in self.ranges for k in group), "a variable is not complex")
        for p in [self.objective, *(p for line in self.lines.values() for p in line.polynomials)]:
            for m in p:
                parts = [letter & 3 for letter in m if letter >> 2 in group]
                require(2 * parts.count(2) == 2 * parts.count(3) == len(parts), "a term turns")
        return "zero", {self.monomial([first + 1]): Fraction(1)}

    def bound(self) -> Any:
        """The lower bound that the last line proves, or infinity if no point is feasible.

        That line must be `objective - bound >= 0`, or a negative constant.
        """
        require(not self.cases, "an assumption is left open")
        last = self.lines[self.count - 1].polynomials[0]
        if is_false(last):
            return inf
        require(varying(last) == varying(self.objective), "the last line is not of the objective")
        return self.objective.get((), 0) - last.get((), 0)

    def judge(self, point: list) -> tuple[Fraction, Fraction]:
        """Return the objective's value at a point and its largest violation, rounded upwards."""
        require(len(point) == self.width, "a point has the wrong number of entries")
        pairs = [x if k == "complex" else (x, 0) for k, x in zip(self.kinds, point, strict=False)]
        below = lcm(*{number(part).denominator for pair in pairs for part in pair})
        require(below.bit_length() <= MAX_BITS, "a point has too many digits")
        values = {IMAGINARY: (0, below)}  # each letter's two parts, times `below`
        worst = Fraction(0)
        for k, (kind, pair) in enumerate(zip(self.kinds, pairs, strict=False), 1):
            x, y = (int(number(part) * below) for part in pair)
            values |= {4 * k: (x, 0), 4 * k + 1: (y, 0), 4 * k + 2: (x, y), 4 * k + 3: (x, -y)}
            if kind == "integer":
                worst = max(worst, Fraction(min(x % below, -x % below), below))

        def at(p: Polynomial) -> Fraction:
            p, common = in_integers(p)
            degree = max(map(len, p), default=0)
            result = 0
            for m, c in p.items():
                x, _ = reduce(_complex_product, map(values.__getitem__, m), (c, 0))
                result += x * below ** (degree - len(m))
            return Fraction(result, common * below**degree)

        for relation, parts in self.constraints:
            head, *tail = found = [at(p) for p in parts]
            if relation == "matrix":
                missed = _indefinite(found, [at(product(p, {(IMAGINARY,): -1})) for p in parts])
            elif relation == "norm":
                missed = Fraction(root_above(enclosed(sum(x * x for x in tail))[1] * UNIT), UNIT)
                missed -= head
            else:
                missed = abs(head) if relation == "zero" else -head
            if missed > 0:
                largest = max(abs(c) for p in parts for c in p.values())
                worst = max(worst, missed * max(1, SMALL_ROW / largest))
        return at(self.objective), worst


def _complex_product(z: tuple[int, int], w: tuple[int, int]) -> tuple[int, int]:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _indefinite(real: list[Fraction], imaginary: list[Fraction]) -> Fraction:
    """How far a Hermitian matrix is from semidefinite: minus its least eigenvalue, or 0.

    The result is rounded up, by at most a 32nd. The parts of the matrix are given row by row.
    """
    side = isqrt(len(real))
    a, b = ([part[k * side :][:side] for k in range(side)] for part in (real, imaginary))
    pairs = list(zip(a, b, strict=True))
    a = [x + [-c for c in y] for x, y in pairs] + [y + x for x, y in pairs] if any(imaginary) else a

    def shift(step: int) -> Fraction:
        """0 at step 0, and then a scale that doubles every 32 steps."""
        return FEASIBILITY * Fraction(2) ** (step // 32 - 64) * (32 + step % 32) / 32 * bool(step)

    def suffices(step: int) -> bool:
        """Whether the shifted matrix is semidefinite, by Gaussian elimination."""
        rows = [[c + shift(step) * (i == j) for j, c in enumerate(r)] for i, r in enumerate(a)]
        while rows:
            pivot, *rest = rows.pop(0)
            if pivot < 0 or (pivot == 0 and any(rest)):
                return False
            ratios = [c / pivot if pivot else 0 for c in rest]
            rows = [[c - r[0] * t for c, t in zip(r[1:], ratios, strict=True)] for r in rows]
        return True

    return shift(0 if suffices(0) else bisect_left(range(2**14), True, key=suffices))


def to_float(x: Any, towards: float = 0) -> float | None:
    """The nearest double, or the next one `towards` an infinity. None if that is not finite."""
    if x is None or not abs(x) < sys.float_info.max:
        return None
    near = float(x) + 0.0
    return nextafter(near, towards) if towards and (near < x if towards > 0 else near > x) else near


def proven_bound(checker: Checker, lemmas: Iterable[dict]) -> tuple[Any, list[str]]:
    """The bound that some lemmas prove; or minus infinity, and a fault if one does not follow."""

    def attempt(step: Any, *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except Invalid as error:
            faults.append(f"the proof fails at line {checker.count}: {error}")
        except _MALFORMED:
            faults.append(f"the proof fails at line {checker.count}: it cannot be read")
        return -inf

    faults: list[str] = []
    for lemma in lemmas:  # damage to the file is no fault of the proof, and is not caught here
        attempt(checker.add, lemma)
        if faults:
            return -inf, faults
    return attempt(checker.bound) if checker.count > len(checker.constraints) else -inf, faults


def check(checker: Checker, claims: dict, points: list, lemmas: Iterable[dict]) -> dict[str, Any]:
    """Compare the claims with what the points and the lemmas show.

    Return the status, value, bound and gap that are shown, and a fault for each claim that is not.
    """
    bound, faults = proven_bound(checker, lemmas)
    sign = -1 if checker.maximize else 1
    allowed_gap = number(claims["gap"]) + ROUNDING
    claimed = claims["value"]
    least = claims["lower_bound"]
    if least is not None and number(least) > bound:
        proven = f"only {sign * (to_float(bound) or 0):.12g}" if bound > -inf else "no bound"
        wanted = to_float(sign * number(least)) or 0
        faults.append(f"the lemmas prove {proven}, where {wanted:.12g} is claimed")

    status = {inf: "infeasible", -inf: "failed"}.get(bound, "bound_only")
    shown = gap = violation = None
    if judged := [checker.judge(point) for point in points]:
        value = min((v for v, _ in judged), key=lambda v: abs(v - number(claimed)))
        violation = max(missed for _, missed in judged)
        size = max(abs(value), Fraction(1))
        shown = to_float(sign * value)
        if abs(value - number(claimed)) > ROUNDING * size:
            faults.append(f"the point's value is {shown}, not {to_float(sign * number(claimed))}")
        if violation > FEASIBILITY:
            amount = to_float(violation) or inf
            faults.insert(0, f"the point is not feasible: it breaks a constraint by {amount:.3g}")
        elif value + UNDERCUT * size < bound:
            faults.append(f"the point is not feasible: its value {shown} is beyond the bound")
        else:
            bound = min(bound, value)  # a point that uses its tolerance can be under the optimum
            gap = (value - bound) / size if bound > -inf else inf
            status = (
                "optimal" if claims["status"] == "optimal" and gap <= allowed_gap else "feasible"
            )
    elif claimed is not None:
        faults.append("a value is claimed, and there is no point that has it")
    if status != claims["status"] and not faults:
        detail = f": the gap is {to_float(gap) or inf:.3g}" if status == "feasible" else ""
        faults.append(f"the lemmas do not prove the status {claims['status']}{detail}")
    return {
        "verified": not faults,
        "status": status,
        "value": shown,
        "lower_bound": to_float(bound, -inf) if sign > 0 else None,
        "upper_bound": to_float(-bound, inf) if sign < 0 else None,
        "gap": to_float(gap),
        "max_violation": to_float(violation, inf),
        "faults": faults,
    }


def count_items(text: bytes) -> int:
    """The commas, colons and opening brackets of some JSON: parsing makes an object for each."""
    return sum(map(text.count, b",:[{"))


def most_items(packed_bytes: int) -> int:
    """How many items a part, or one of its lemmas, may have if it takes these bytes in the file."""
    return FREE_ITEMS + ITEMS_PER_PACKED_BYTE * packed_bytes


def most_point_items(width: int) -> int:
    """How many items the points of a problem with so many variables may have."""
    return FREE_ITEMS + ITEMS_PER_VARIABLE * width


def parsed(archive: zipfile.ZipFile, name: str, most: float = inf) -> Generator:
    """Yield each lemma, or the one value of another part. Over `most` items are not parsed."""
    most = min(most, most_items(archive.getinfo(name).compress_size))
    text = bytearray()
    items = 0
    with archive.open(name) as file:
        while piece := file.readline(2**20):
            text += piece
            items += count_items(piece)
            require(items <= most, f"{name} is too large: it has over {most:,} items")
            if name == PARTS[3] and piece.endswith(b"\n"):
                yield json.loads(text)
                text.clear()
                items = 0
    if text or name != PARTS[3]:
        yield json.loads(text)


@contextmanager
def opened(path: Any, problem_items: float = inf) -> Iterator[tuple[dict, Checker, list, Iterator]]:
    """A file's header, problem, points and lemmas. Any damage that shows in the block is named.

    A caller who knows the problem can limit the items of `problem.json` further.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
            limit = min(2**26 + 100 * os.path.getsize(path), MAX_BYTES)
            require(sorted(archive.namelist()) == sorted(PARTS), "not a certificate of version 2")
            # Reading stops at a part's declared size, but only if it is stored or deflated.
            require(all(part.compress_type in (0, 8) for part in parts), "unknown compression")
            require(sum(part.file_size for part in parts) <= limit, "unpacked, it is too large")
            require(archive.testzip() is None, "the file is damaged or cut off")
            (header,) = parsed(archive, PARTS[0], HEADER_ITEMS)
            require((header["format"], header["version"]) == (FORMAT, VERSION), "not of version 2")
            checker = Checker(*parsed(archive, PARTS[1], problem_items))
            (points,) = parsed(archive, PARTS[2], most_point_items(checker.width))
            with closing(parsed(archive, PARTS[3])) as lemmas:
                yield header, checker, points, lemmas
    except RecursionError:
        raise Invalid("the file is damaged: it is nested too deeply to be checked") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, *_MALFORMED):
        raise Invalid("the file is damaged or cut off") from None
    except OSError as error:
        raise Invalid(f"cannot be read: {error.strerror}") from None


def check_file(path: Any) -> dict[str, Any]:
    """`check` of a file's own problem, claims, points and lemmas."""
    with opened(path) as (header, checker, points, lemmas):
        return check(checker, header["claims"], points, lemmas)


def main(arguments: list[str]) -> int:
    """Exit with 0 if every claim holds, with 1 if one does not, and with 2 for no verdict."""
    gc.disable()  # it would only walk millions of fractions again and again
    cause = None
    try:
        require(len(arguments) == 1, "usage: python checker.py CERTIFICATE")
        found = check_file(arguments[0])
    except Invalid as error:
        cause = str(error)
    except MemoryError:
        cause = OUT_OF_MEMORY
    except (Exception, KeyboardInterrupt) as error:  # Python itself would exit with 1
        cause = f"stopped by {type(error).__name__}: {NO_VERDICT}"
    if cause == OUT_OF_MEMORY:
        gc.collect()  # or there may be none to print with
    if cause:
        found = {"verified": False, "status": "failed", "lower_bound": None, "error": cause}
    print(json.dumps(found, indent=1))
    return 2 if cause else 0 if found["verified"] else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
