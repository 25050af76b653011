"""Check a polyopf certificate in exact arithmetic: `python checker.py x.proof [PROCESSES]`.

This file needs only Python 3.11, and may be copied anywhere. docs/certificates.md has the format.
A polynomial maps monomials to fractions, and stands for its real part. A monomial is a sorted tuple
of letters. For variable k, counted from 1, the letter 4k is its real part and 4k + 1 its imaginary
part; 4k + 2 is the variable and 4k + 3 its conjugate. A real variable has only the first.
"""

import gc
import json
import os
import sys
import zipfile
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from fractions import Fraction
from functools import cache, lru_cache, partial, reduce
from itertools import chain
from math import inf, isqrt, lcm, nextafter
from operator import mul
from typing import Any, NamedTuple

FORMAT = "polyopf.certificate"
VERSION = 3  # it only adds to version 2
PARTS = "header.json", "problem.json", "points.json", "lemmas.jsonl"
EXISTENCE = "existence.json"  # a fifth part, which version 3 may have
FEASIBILITY = Fraction(1001, 10**9)  # 1e-6, and what a solver's own rounding may add to that
SMALL_ROW = Fraction(1, 1000)  # a constraint is judged with a coefficient of at least this size
UNDERCUT = Fraction(1, 100)  # no feasible point is this share of its value under the bound
ROUNDING = Fraction(1, 10**9)  # of a claimed value or gap, and never of a bound
MAX_BYTES = 2**31  # of a file, unpacked
MAX_DEGREE = 1000
MAX_BITS = 2**17  # of a number
MAX_PRODUCTS = 5 * 10**7  # pairs of terms in one product
ITEMS = b",:[{"  # parsing JSON takes up to 40 bytes for each of these, so they are counted first
FREE_ITEMS = 2**21  # what any part, or any lemma, may have
ITEMS_PER_PACKED_BYTE = 4  # and so many more for each byte that its part takes in the file
ITEMS_PER_VARIABLE = 2**14  # and the points no more than this: room for 4,096 complex points
BYTES_PER_PROCESS = 2**18  # a file gets one more process for each so many, up to one a core, and 8
NO_VERDICT = "the claims are neither confirmed nor refuted"
OUT_OF_MEMORY = f"out of memory: {NO_VERDICT}"
IMAGINARY = 1  # the letter of the imaginary unit
MINUS_J: Any = {(IMAGINARY,): -1}  # a product with it has the imaginary part as its real part
SLOPE = 2**50  # the largest entry of each row of a Jacobian, which is rounded to integers
BITS = 1100  # of an interval's ends after the point: finer than any double
UNIT = 2**BITS
_MALFORMED = TypeError, ValueError, LookupError, AttributeError, ArithmeticError  # from odd JSON

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Any]
Interval = tuple[Any, Any]  # integer ends in units of 1 / UNIT, rounded outwards, or infinite ones


class Invalid(Exception):
    """The file cannot be read, or a lemma does not follow."""


def require(condition: Any, cause: str) -> None:
    if not condition:
        raise Invalid(cause)


@lru_cache(2**12)
def number(x: Any) -> Fraction:
    """An integer, the exact value of a double, or the text `p/q`."""
    return Fraction(*(map(int, x.split("/")) if type(x) is str else x.as_integer_ratio()))


@lru_cache(2**18)
def mirror(m: Monomial) -> tuple[Monomial, int]:
    """The conjugate of a monomial, as a monomial and a sign."""
    return tuple(sorted([x ^ 1 if x & 2 else x for x in m])), -1 if IMAGINARY in m else 1


def conjugate(p: Polynomial) -> Polynomial:
    return {mirror(m)[0]: -c if IMAGINARY in m else c for m, c in p.items()}


def scaled(p: Polynomial, factor: Any) -> Polynomial:
    return p if factor == 1 else {m: c * factor for m, c in p.items()}


def varying(p: Polynomial) -> Polynomial:
    return {m: c for m, c in p.items() if m}


def is_false(p: Polynomial) -> bool:
    """Whether `p` is a negative constant, so that no point has `p >= 0`."""
    return p.keys() == {()} and p[()] < 0


def total(parts: Iterable[Polynomial]) -> Polynomial:
    """The sum of some polynomials, without the terms that cancel."""
    result: Polynomial = {}
    for m, c in chain.from_iterable(map(dict.items, parts)):
        result[m] = result[m] + c if m in result else c
    return {m: c for m, c in result.items() if c}


def folded(p: Polynomial) -> Polynomial:
    """The real part of `p` in normal form: of two conjugate monomials, it has the lesser."""
    kept = {m: c for m, c in p.items() if mirror(m) > (m, 0)}  # self-conjugate ones if real
    if len(kept) == len(p) and all(kept.values()):
        return kept
    return total([kept, conjugate({m: c for m, c in p.items() if mirror(m)[0] < m})])


def in_integers(p: Polynomial) -> tuple[Polynomial, int]:
    """A multiple of `p` with whole coefficients, and the factor. Integers multiply faster."""
    common = lcm(*{c.denominator for c in p.values()})
    return {m: c.numerator * (common // c.denominator) for m, c in p.items()}, common


def expanded(terms: Iterable[tuple[Any, Monomial, Polynomial]]) -> Polynomial:
    """The sum of some products, each of a number, a monomial and a polynomial."""
    sums: dict[Monomial, tuple[int, int]] = {}  # pairs of integers add much faster than fractions
    for weight, factor, p in terms:
        top, bottom = weight.as_integer_ratio()
        for m, c in p.items():
            a, b = c.as_integer_ratio()
            if factor and (m := tuple(sorted(factor + m)))[:2] == (IMAGINARY, IMAGINARY):
                m, a = m[2:], -a
            x, y = sums.get(m, (0, 1))
            common = lcm(y, b * bottom)
            sums[m] = x * (common // y) + a * top * (common // (b * bottom)), common
    return {m: Fraction(x, y) for m, (x, y) in sums.items() if x}


def product(p: Polynomial, q: Polynomial) -> Polynomial:
    require(len(p) * len(q) <= MAX_PRODUCTS, "a product has too many terms")
    return expanded((c, m, q) for m, c in p.items())


def real_product(factors: list[Polynomial], weight: Any = 1) -> Polynomial:
    """The product of a number and of the real parts of some polynomials, folded."""
    result = scaled(folded(factors[0] if factors else {(): Fraction(1)}), weight)
    for p in factors[1:]:
        result = folded(product(result, expanded([(0.5, (), p), (0.5, (), conjugate(p))])))
        require(_bits(result) <= MAX_BITS, "a product has too many digits")
    return result


def norm_slack(parts: list[Polynomial]) -> Polynomial:
    """`p0^2 - p1^2 - ...` of the real parts of some polynomials."""
    return total(real_product([p, p], -1 if k else 1) for k, p in enumerate(parts))


def _bits(p: Polynomial) -> int:
    return max([mul(*c.as_integer_ratio()).bit_length() for c in p.values()], default=0)


def squares(basis: list[Monomial], rows: list[list]) -> Iterator[tuple[Any, Monomial, Polynomial]]:
    """Products whose real parts add up to the sum of `|row . basis|^2` over the rows."""
    require(len(basis) ** 2 <= MAX_PRODUCTS, "a sum of squares has too many terms")
    require(all(len(row) == len(basis) for row in rows), "a square does not fit its basis")
    table, below = in_integers({(c,): number(c) for row in rows for c in row})
    columns = [[table[c,] for c in column] for column in zip(*rows, strict=True)]
    for j, column in enumerate(columns):
        entries = {basis[j]: sum(map(mul, column, column))}
        for m, other in zip(basis[:j], columns, strict=False):  # each also for its conjugate
            entries[m] = entries.get(m, 0) + 2 * sum(map(mul, column, other))
        left, sign = mirror(basis[j])
        yield Fraction(sign, below**2), left, entries


def is_definite(upper: list[dict[int, tuple[Any, Any]]], unit: int = 2**128) -> bool:
    """True only if a Hermitian matrix is definite. `upper[i][j]`, j >= i, has an entry's parts."""
    # Gaussian elimination in steps of 1 / unit rounds an entry at most n times. Those errors make a
    # matrix whose norm is under 2 n^2 steps, so that much is taken off the diagonal.
    rows = [{j: (x * unit // 1, y * unit // 1) for j, (x, y) in row.items()} for row in upper]
    for i, row in enumerate(rows):
        if (pivot := row.pop(i, (0, 0))[0] - 2 * len(rows) ** 2) <= 0:
            return False
        entries = sorted(row.items())
        for place, (j, (a, b)) in enumerate(entries):
            for k, (c, d) in entries[place:]:
                x, y = rows[j].get(k, (0, 0))
                rows[j][k] = x - (a * c + b * d) // pivot, y - (a * d - b * c) // pivot
    return True


def diagonalized(p: Polynomial, diagonal: list) -> Polynomial:
    """Lower the Hermitian form that a folded `p` has in some letters z to the sum of `d |z|^2`."""
    require(all(z & 3 == 2 for z, _ in diagonal), "a letter of its diagonal is not complex")
    place = {z: i for i, (z, _) in enumerate(diagonal)}
    rest = p | {(z, z + 1): number(d) for z, d in diagonal}
    above = [p.get((z, z + 1), 0) - number(d) for z, d in diagonal]
    twice: list[dict] = [{i: (2 * entry, 0)} for i, entry in enumerate(above)]
    for z, w in {m[-2:] for m in p if len(m) > 1}:
        if (i := place.get(z)) is not None and (j := place.get(w - 1, i)) != i:
            x, y = (rest.pop(m, 0) for m in [(z, w), (IMAGINARY, z, w)])
            twice[min(i, j)][max(i, j)] = x, y if i < j else -y
    require(is_definite(twice), "its form is not above its diagonal")
    return rest


def enclosed(value: Any) -> Interval:
    """The narrowest interval that holds a fraction."""
    low, rest = divmod(value.numerator << BITS, value.denominator)
    return low, low + (rest > 0)


def root_above(square: int) -> int:
    return isqrt(square - 1) + 1 if square > 0 else 0


def times(a: Interval, b: Interval) -> Interval:
    """The product of two intervals, with `0 * infinity = 0`."""
    if type(a[0]) is type(a[1]) is type(b[0]) is type(b[1]) is int:
        corners = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
        return min(corners) >> BITS, -(-max(corners) >> BITS)
    ends: list[Interval] = []
    for x, y in ((x, y) if x and y else (0, 0) for x in a for y in b):
        infinite = inf if (x > 0) == (y > 0) else -inf
        ends.append(times((x, x), (y, y)) if type(x) is type(y) is int else (infinite, infinite))
    return min(low for low, _ in ends), max(high for _, high in ends)


def plus(a: Interval, b: Interval) -> Interval:
    low = a[0] + b[0] if type(a[0]) is type(b[0]) is int else -inf
    return low, a[1] + b[1] if type(a[1]) is type(b[1]) is int else inf


@lru_cache(2**14)
def power(a: Interval, exponent: int) -> Interval:
    """The range of a power, with a positive exponent, of the numbers in an interval."""
    low, high = a if exponent % 2 else (max(a[0], -a[1], 0), max(-a[0], a[1]))
    return reduce(times, [(low, low)] * exponent)[0], reduce(times, [(high, high)] * exponent)[1]


def _own(letter: int) -> int:
    """The letter under which a range is kept: a conjugate has that of its variable."""
    return letter & ~1 if letter & 2 else letter


class Coordinates:
    """A lemma's letters: `Re z + j Im z` for z if `rectangular`, then `centre + scale * letter`."""

    def __init__(self, ranges: dict[int, Interval], lemma: dict[str, Any]) -> None:
        self._ranges = ranges
        self._rectangular = lemma.get("rectangular", False)
        self._outer = set(lemma.get("outer", []))
        self._images: dict[Monomial, Polynomial] = {(): {(): 1}, (IMAGINARY,): {(IMAGINARY,): 1}}
        self._moves: dict[int, tuple[Any, Any]] = {}
        self._moved: dict[int, Interval] = {}  # the ranges of those letters after their moves
        for x, *move in lemma.get("coordinates", []):
            centre, scale = map(number, move)
            self._moves[x] = self._moves[x ^ 1 if x & 2 else x] = centre, scale  # and its conjugate
            require(scale > 0, "a scale is not positive")
            require(not (x & 2 and centre), "a complex variable is shifted")
            ends = plus(ranges.get(_own(x), (-inf, inf)), enclosed(-centre))
            self._moved[_own(x)] = times(ends, enclosed(1 / scale))

    def __call__(self, p: Polynomial) -> Polynomial:
        """A polynomial of the old letters, written in the new ones."""
        if self._rectangular or (self._moves and not self._moves.keys().isdisjoint(chain(*p))):
            return expanded((c, (), self._image(m)) for m, c in p.items())
        return p

    def _image(self, m: Monomial) -> Polynomial:
        if m in self._images:
            return self._images[m]
        if len(m) > 1:
            image = product(self._image(m[::2]), self._image(m[1::2]))
        elif m[0] & 2 and self._rectangular:
            image = self({(m[0] & ~3,): 1, (IMAGINARY, m[0] & ~3 | 1): -1 if m[0] & 1 else 1})
        else:
            image = dict(zip([(), m], self._moves.get(m[0], (0, 1)), strict=True))
        return self._images.setdefault(m, image)

    def range(self, m: Monomial) -> Interval:
        """The range of a monomial of the new letters, with complex ones taken as their moduli."""
        letters = [_own(letter) for letter in m]
        ends = {x: self._moved.get(x) or self._ranges[x] for x in letters}
        factors = [power(ends[x], letters.count(x)) for x in ends]
        return reduce(times, factors) if m else (UNIT, UNIT)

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


class Line(NamedTuple):
    """A statement that is known to hold: a constraint, or what a lemma has proved."""

    relation: str  # `zero`, `nonnegative`, `norm` for p0 >= |(p1, ...)|, or a semidefinite `matrix`
    polynomials: list[Polynomial]  # those of a matrix row by row


class Checker:
    """Checks lemmas one by one. `lines` and `ranges` hold wherever the open assumptions do."""

    def __init__(self, problem: dict[str, Any]) -> None:
        self.kinds: list[str] = []
        self.ranges: dict[int, Interval] = {}
        self.lines: dict[int, Line] = {}
        self.count = 0
        self.share = 0, 1  # (k, n): other processes check the claims of lines other than k modulo n
        # Each open case: its first line, the ranges to put back, and how the case before it ended.
        self.cases: list[tuple[int, dict[int, Interval], list[Polynomial]]] = []
        for _, kind in problem["variables"]:
            self._declare(kind)
        self.names = [name for name, _ in problem["variables"]]
        self.maximize = problem["maximize"]
        self.existence: dict[str, Any] = {"reason": "the certificate has no existence proof"}
        self.objective = folded(self.polynomial(problem["objective"]))
        self.constraints = [self.record(self._constraint(*x)) for _, *x in problem["constraints"]]

    def _declare(self, kind: str) -> int:
        """Add a variable with no bounds, and return the letter of its real part."""
        require(kind in ("real", "integer", "complex"), "a variable is of an unknown kind")
        self.kinds.append(kind)
        self.ranges[letter := 4 * len(self.kinds)] = -inf, inf
        if kind == "complex":
            self.ranges |= {letter + 1: (-inf, inf), letter + 2: (0, inf)}
        return letter

    def _constraint(self, relation: str, given: list) -> Line:
        parts = [self.polynomial(each) for each in given]
        side = isqrt(len(given))
        sizes = {"zero": 1, "nonnegative": 1, "norm": len(parts), "matrix": side**2}
        require(0 < len(parts) == sizes[relation], "a constraint has the wrong size")
        mirrored = (conjugate(parts[k % side * side + k // side]) for k in range(side**2))
        require(relation != "matrix" or list(mirrored) == parts, "a matrix is not Hermitian")
        return Line(relation, parts if relation == "matrix" else [folded(p) for p in parts])

    def monomial(self, letters: list) -> Monomial:
        m = tuple(sorted(letters))
        for letter in m[1:] if m[:1] == (IMAGINARY,) else m:
            require(type(letter) is int and _own(letter) in self.ranges, "a letter is unknown")
        require(len(m) <= MAX_DEGREE, "a degree is too high")
        return m

    def polynomial(self, terms: list) -> Polynomial:
        """A file's list of terms, each `[coefficient, letter, ...]`, as a polynomial."""
        return total([{self.monomial(term[1:]): number(term[0])} for term in terms])

    def record(self, line: Line) -> Line:
        """Number a line that is known to hold. If it bounds one variable, tighten that range."""
        self.lines[self.count] = line
        self.count += 1
        p = line.polynomials[0]
        if line.relation in ("zero", "nonnegative") and len(p) - (() in p) == 1:
            low, high = enclosed(Fraction(-p.get((), 0), p[m := max(p)]))
            if line.relation == "nonnegative":
                low, high = (low, inf) if p[m] > 0 else (-inf, high)
            if len(m) == 1 and not m[0] & 2:
                self._tighten(m[0], low, high)
            elif len(m) == 2 and m[0] & 3 == 2 and m[1] == m[0] + 1:
                high = root_above(high * UNIT) if high < inf else inf
                self._tighten(m[0], isqrt(max(low, 0) * UNIT), high)
                self._tighten(m[0] - 2, -high, high)
                self._tighten(m[0] - 1, -high, high)
        return line

    def _tighten(self, letter: int, low: Any, high: Any) -> None:
        known = self.ranges[letter]
        if self.cases:
            self.cases[-1][1].setdefault(letter, known)
        self.ranges[letter] = max(known[0], low), min(known[1], high)

    def add(self, lemma: dict[str, Any]) -> None:
        """Check one lemma by the method that is named for its reason, and record its line."""
        reasons = "combination", "assumption", "otherwise", "split", "definition", "rotation"
        require(lemma["reason"] in reasons, "its reason is unknown")
        relation, p = getattr(self, "_" + lemma["reason"])(lemma)
        degree = max(map(len, p), default=0)
        require(_bits(p) <= MAX_BITS and degree <= MAX_DEGREE, "its line is too large")
        self.record(Line(relation, [p]))

    def _combination(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """The sum of terms that are not negative; or a claim that is above it on the ranges."""
        if "claim" not in lemma:
            terms = [self.term(term, Coordinates(self.ranges, {})) for term in lemma["terms"]]
            relation = "zero" if all(vanishes for _, _, vanishes in terms) else "nonnegative"
            return relation, folded(expanded((weight, (), p) for weight, p, _ in terms))
        claim = folded(self.polynomial(lemma["claim"]))
        if self.count % self.share[1] == self.share[0]:
            letters = Coordinates(self.ranges, lemma)
            rest = self.remainder(claim, lemma, letters)
            require(letters.least(rest) >= 0, "its claim does not follow from its terms")
        return "nonnegative", claim

    def remainder(self, claim: Polynomial, lemma: dict, letters: Coordinates) -> Polynomial:
        """At most a claim less the sum of a lemma's terms, in the lemma's letters."""
        terms = (self.term(term, letters) for term in lemma["terms"])
        negated = ((-weight, (), p) for weight, p, _ in terms)
        rest = folded(expanded(chain([(1, (), letters(claim))], negated)))
        return diagonalized(rest, lemma["diagonal"]) if "diagonal" in lemma else rest

    def term(self, term: list, letters: Coordinates) -> tuple[Fraction, Polynomial, bool]:
        """A weight, the product of its factors, and whether one is 0; else none may be negative."""
        weight = number(term[0])
        factors = [self._factor(factor, letters) for factor in term[1:]]
        signs = {relation for relation, _ in factors}
        require("zero" in signs or (weight >= 0 and "any" not in signs), "a term may be negative")
        parts = [p for _, p in factors]
        return weight, parts[0] if len(parts) == 1 else real_product(parts), "zero" in signs

    def _line(self, index: Any, *relations: str) -> Line:
        require(type(index) is int and index in self.lines, "it cites a line that is not at hand")
        require(self.lines[index].relation in relations, "it cites a line of the wrong kind")
        return self.lines[index]

    def _factor(self, factor: Any, letters: Coordinates) -> tuple[str, Polynomial]:
        """Return what is known of a factor (`zero`, `nonnegative` or `any`), and its polynomial."""
        if type(factor) is not dict:
            relation, parts = self._line(factor, "zero", "nonnegative", "norm")
            if relation != "norm":
                return relation, letters(parts[0])
            return "nonnegative", letters(norm_slack(parts))
        if "polynomial" in factor:
            return "any", self.polynomial(factor["polynomial"])
        if "squares" in factor:
            blocks = (squares([*map(self.monomial, b)], rows) for b, rows in factor["squares"])
            return "nonnegative", folded(expanded(chain.from_iterable(blocks)))
        if "norm" in factor:
            parts = self._line(factor["norm"], "norm").polynomials
            top, *rest = weights = [number(w) for w in factor["weights"]]
            require(top >= 0 and top**2 >= sum(w**2 for w in rest), "weights are outside the cone")
            weighted = ((w, (), p) for w, p in zip(weights, parts, strict=True))
            return "nonnegative", letters(expanded(weighted))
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
        """Open a case in which the claim holds. For a second case, `before` closed the first."""
        self.cases.append((self.count, {}, list(before)))
        return "nonnegative", folded(self.polynomial(lemma["claim"]))

    def close(self) -> list[Polynomial]:
        """Forget the innermost case. Return the first and last line of each case of its split."""
        require(self.cases, "no assumption is open")
        first, ranges, before = self.cases.pop()
        ends = [self.lines[index].polynomials[0] for index in (first, self.count - 1)]
        while first in self.lines:
            self.lines.popitem()
        self.ranges.update(ranges)
        return before + ends

    def _otherwise(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """End the first case of a split, and open the second."""
        require(len(before := self.close()) == 2, "a split has only two cases")
        return self._assumption(lemma, *before)

    def _split(self, lemma: dict[str, Any]) -> tuple[str, Polynomial]:
        """If always `p >= 0` or `q >= 0`, the weaker of those two cases' last lines holds."""
        require(len(ends := self.close()) == 4, "a split needs two cases")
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
        """If turning some complex variables by one angle changes nothing, the first may be real."""
        group = set(lemma["variables"])
        require(not self.cases, "it is under an assumption")
        require(all(4 * k + 2 in self.ranges for k in group), "a variable is not complex")
        for m in chain(self.objective, *(p for _, parts in self.lines.values() for p in parts)):
            marks = [letter & 3 for letter in m if letter >> 2 in group]
            require(2 * marks.count(2) == 2 * marks.count(3) == len(marks), "a term turns")
        return "zero", {self.monomial([4 * lemma["variables"][0] + 1]): Fraction(1)}

    def bound(self) -> Any:
        """The bound of a last lemma `objective - bound >= 0`; infinity if that lemma is false."""
        require(not self.cases, "an assumption is left open")
        if self.count == len(self.constraints):
            return -inf
        if is_false(last := self.lines[self.count - 1].polynomials[0]):
            return inf
        require(varying(last) == varying(self.objective), "the last line is not of the objective")
        return self.objective.get((), 0) - last.get((), 0)

    def judge(self, point: list) -> tuple[Fraction, Fraction]:
        """Return the objective's value at a point and its largest violation, rounded upwards."""
        ball = Ball(self, point)
        whole = [number(x) for x, kind in zip(point, self.kinds, strict=False) if kind == "integer"]
        worst = max([abs(x - round(x)) for x in whole], default=Fraction(0))
        for relation, parts in self.constraints:
            imaginary = [product(p, MINUS_J) for p in parts if relation == "matrix"]
            if (missed := ball.violation(relation, parts + imaginary)) > 0:
                largest = max(abs(c) for p in parts for c in p.values())
                worst = max(worst, Fraction(missed, UNIT) * max(1, SMALL_ROW / largest))
        return Fraction(*ball.range(self.objective)[::2]), worst


class Ball:
    """The points within a radius of a centre. If it is not 0, `errors` range over [-1, 1]."""

    def __init__(self, checker: Checker, centre: list, radius: Any = 0) -> None:
        require(len(centre) == len(checker.names), "a point has the wrong number of entries")
        pairs = [x if k == "complex" else (x, 0) for k, x in zip(checker.kinds, centre)]  # noqa: B905
        whole, self.unit = in_integers({(x,): number(x) for x in chain([radius], *pairs)})
        require(self.unit.bit_length() <= MAX_BITS, "a point has too many digits")
        self.radius = whole[radius,]  # all numbers are kept as integers, times the unit
        self.errors = {k for k, x in enumerate(checker.names, 1) if radius and x[:6] == "error "}
        self._letters = {IMAGINARY: (0, self.unit, 0)}  # two parts, and how far it may be from them
        for k, (x, y) in enumerate([(whole[x,], whole[y,]) for x, y in pairs], 1):
            r = abs(x) + self.unit if k in self.errors else self.radius
            self._letters |= enumerate([(x, 0, r), (y, 0, r), (x, y, r), (x, -y, r)], 4 * k)
        self._at = cache(self._monomial)

    def _monomial(self, m: Monomial) -> tuple[int, int, int, int]:
        """Its two parts at the centre, and bounds on their modulus and their change in the ball."""
        a, b, size, most = 1, 0, 1, 1
        for x, y, reach in map(self._letters.__getitem__, m):
            a, b = a * x - b * y, a * y + b * x
            size *= abs(x) + abs(y)
            most *= abs(x) + abs(y) + reach
        return a, b, size, most - size

    def range(self, p: Polynomial, slopes: Any = None) -> tuple[int, int, int]:
        """The real part at the centre, a bound on its change in the ball, and their denominator.

        With `slopes`, it adds the gradient to those, and leaves the linear part out of the bound.
        """
        p, common = in_integers(p)
        degree = max(map(len, p), default=0)
        value = change = 0
        for m, c in p.items():
            c *= self.unit ** (degree - len(m))
            x, _, _, most = self._at(m)
            for k, letter in enumerate(m) if slopes is not None else ():
                if letter != IMAGINARY and letter >> 2 not in self.errors:
                    a, b, size, _ = self._at(m[:k] + m[k + 1 :])
                    most -= size * self.radius
                    slopes[letter & ~3 if letter & 2 else letter] += c * a
                    if letter & 2:
                        slopes[letter & ~3 | 1] += c * b if letter & 1 else -c * b
            value += c * x
            change += abs(c) * most
        return value, change, common * self.unit**degree

    def has_root(self, equations: list[Polynomial]) -> bool:
        """True only if the real parts of some polynomials vanish together somewhere in the ball.

        Scaled, they are `A d + e(d)` at `centre + d`. If `|e(d)| / radius` is under A's least
        singular value, `d -> -pinv(A) e(d)` maps the ball into itself. Its fixed point is a root.
        """
        columns = defaultdict(list)
        upper: list[dict] = [defaultdict(int, {i: 0}) for i in range(len(equations))]  # of A A'
        excess = 0  # a bound on |e(d)|^2 / radius^2
        for i, p in enumerate(equations):
            value, change, _ = self.range(p, slopes := defaultdict[int, int](int))
            largest = max([1, *map(abs, slopes.values())])
            rest = (abs(value) + change) * SLOPE // (largest * self.radius)
            excess += (rest + 1 + len(slopes)) ** 2  # each division by `largest` drops less than 1
            for letter, slope in slopes.items():
                columns[letter].append((i, a := slope * SLOPE // largest))
                for j, b in columns[letter]:
                    upper[j][i] += a * b
        rows = [{j: (x - excess * (i == j), 0) for j, x in r.items()} for i, r in enumerate(upper)]
        return is_definite(rows, 1)

    def violation(self, relation: str, parts: list[Polynomial]) -> int:
        """At most how far it is broken, times UNIT. A matrix has real, then imaginary parts."""
        found = list(map(self.range, parts))
        low = [((value - change) << BITS) // below for value, change, below in found]
        high = [-(((-value - change) << BITS) // below) for value, change, below in found]
        if relation == "matrix":  # no eigenvalue moves by more than all entries do
            return _indefinite(low, sum(high) - sum(low) + (UNIT >> 83 if self.radius else 0))
        if relation == "norm":
            return root_above(sum(max(-low[k], high[k]) ** 2 for k in range(1, len(low)))) - low[0]
        return max(-low[0], high[0]) if relation == "zero" else -min(low)


def proven_value(checker: Checker, proof: dict[str, Any]) -> Fraction:
    """A value that the objective is at most at some exactly feasible point; else `Invalid`."""
    ball = Ball(checker, proof["centre"], proof["radius"])
    images: dict[int, Polynomial] = {}  # of some letters, from the ball's points to the problem's
    given = {k: checker.polynomial(terms) for k, terms in proof["substitutions"]}
    for k, kind in enumerate(checker.kinds, 1):
        if (p := given.get(k)) is not None and k not in ball.errors:
            x, y = (scaled(total([q, conjugate(q)]), number(0.5)) for q in (p, product(p, MINUS_J)))
            images |= enumerate([x, y, p, conjugate(p)], 4 * k)
        is_whole = 4 * k in images and not varying(x) and x.get((), 0) % 1 == 0
        require(is_whole or kind != "integer", "an integer variable is not fixed at a whole number")

    def moved(p: Polynomial) -> Polynomial:
        factors: Any = ([{(): p[m]}, *(images.get(x, {(x,): 1}) for x in m)] for m in p)
        is_kept = images.keys().isdisjoint(chain(*p))
        return p if is_kept else folded(total(reduce(product, each) for each in factors))

    lines = checker.constraints + [checker._constraint(*line) for line in proof["further"]]
    for i, (relation, parts) in enumerate(lines):
        if relation == "norm" and i in proof["squared"]:
            relation, parts = "nonnegative", [parts[0], norm_slack(parts)]
        imaginary = [product(p, MINUS_J) for p in parts if relation == "matrix"]
        lines[i] = Line(relation, [moved(p) for p in parts + imaginary])
    equations = {(i, k): lines[i].polynomials[k] for i, k in proof["equations"]}
    require(ball.radius > 0 and ball.has_root([*equations.values()]), "its ball may hold no root")
    for i, k in equations:
        lines[i].polynomials[k] = {}
    for i, k, terms in proof["multiples"]:
        zeros = (scaled(equations[a, b], -number(weight)) for weight, a, b in terms)
        lines[i].polynomials[k] = total([lines[i].polynomials[k], *zeros])  # the same at the root
    for i, line in enumerate(lines):
        require(ball.violation(*line) <= 0, f"line {i} may be broken in its ball")
    value, change, below = ball.range(moved(checker.objective))
    return Fraction(value + change, below)


def _indefinite(parts: list[int], margin: int) -> int:
    """A margin less a matrix's least eigenvalue, rounded up by a 32nd; 0 if under UNIT / 2^83."""
    n = isqrt(len(parts) // 2)

    def suffices(step: int) -> bool:
        shift = enclosed(FEASIBILITY * number(2 ** (step / 32 - 64)))[0] - margin
        entries = [(parts[k] + shift * (k % (n + 1) == 0), parts[n * n + k]) for k in range(n * n)]
        return is_definite([{j: entries[i * n + j] for j in range(i, n)} for i in range(n)], 1)

    step = 0 if suffices(0) else bisect_left(range(2**14), True, key=suffices)
    return step and enclosed(FEASIBILITY * number(2 ** (step / 32 - 64)))[0]


def to_float(x: Any, towards: float = 0) -> float | None:
    """The nearest double, or the next one `towards` an infinity. None if that is not finite."""
    if x is None or not abs(x) < sys.float_info.max:
        return None
    near = float(x) + 0.0
    return nextafter(near, towards) if towards and (near < x if towards > 0 else near > x) else near


def proven_bound(checker: Checker, lemmas: Iterable[dict]) -> tuple[Any, list[str]]:
    """The bound that some lemmas prove; or minus infinity, and a fault if one does not follow."""
    steps: Iterable = chain((partial(checker.add, lemma) for lemma in lemmas), [checker.bound])
    for step in steps:
        try:  # damage to the file is no fault of the proof, and is not caught here
            bound = step()
        except (Invalid, *_MALFORMED) as error:
            cause = error if isinstance(error, Invalid) else "it cannot be read"
            return -inf, [f"the proof fails at line {checker.count}: {cause}"]
    return bound, []


def check(checker: Checker, claims: dict, points: list, lemmas: Iterable, shares: Any = ()) -> dict:
    """What points and lemmas show, and a fault for each claim that goes beyond it."""
    bound, faults = min([proven_bound(checker, lemmas), *shares])  # see `prove_share`
    try:
        reason = checker.existence.get("reason")
        reached = inf if reason else proven_value(checker, checker.existence)
    except (Invalid, *_MALFORMED) as error:
        faults.append(reason := f"the existence proof fails: {error}")
    sign = -1 if checker.maximize else 1
    if claims["lower_bound"] is not None and (least := number(claims["lower_bound"])) > bound:
        proven = f"only {sign * (to_float(bound) or 0):.12g}" if bound > -inf else "no bound"
        wanted = to_float(sign * least) or 0
        faults.append(f"the lemmas prove {proven}, where {wanted:.12g} is claimed")
    status = {inf: "infeasible", -inf: "failed"}.get(bound, "bound_only")
    shown = gap = violation = None
    claimed = claims["value"]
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
            is_closed = gap <= number(claims["gap"]) + ROUNDING
            status = "optimal" if is_closed and claims["status"] == "optimal" else "feasible"
    elif claimed is not None:
        faults.append("a value is claimed, and there is no point that has it")
    if status != claims["status"] and not faults:
        detail = f": the gap is {to_float(gap) or inf:.3g}" if status == "feasible" else ""
        faults.append(f"the lemmas do not prove the status {claims['status']}{detail}")
    found: dict[str, Any] = {"verified": not faults, "status": status, "value": shown}
    found["lower_bound"] = to_float(bound, -inf) if sign > 0 else None
    found["upper_bound"] = to_float(-bound, inf) if sign < 0 else None
    found["proven_upper_bound"] = None if reason or sign < 0 else to_float(reached, inf)
    found["proven_lower_bound"] = None if reason or sign > 0 else to_float(-reached, -inf)
    found |= {"unproven_reason": reason, "gap": to_float(gap)}
    return found | {"max_violation": to_float(violation, inf), "faults": faults}


def parsed(archive: zipfile.ZipFile, name: str, most: float = inf) -> Iterator:
    """Yield each lemma, or the one value of another part. Over `most` items are not parsed."""
    part = archive.getinfo(name)
    most = min(most, FREE_ITEMS + ITEMS_PER_PACKED_BYTE * part.compress_size)
    with archive.open(name) as file:
        for text in file if name == PARTS[3] else [file.read(part.file_size)]:
            require(sum(map(text.count, ITEMS)) <= most, f"{name} is too large: over {most} items")
            yield json.loads(text)


@contextmanager
def opened(path: Any, problem_items: float = inf) -> Iterator[tuple[dict, Checker, list, Iterator]]:
    """A file's header, problem, points and lemmas. Any damage that shows in the block is named."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
            limit = min(2**26 + 100 * os.path.getsize(path), MAX_BYTES)
            names = sorted(name for name in archive.namelist() if name != EXISTENCE)
            require(names == sorted(PARTS), "not a certificate of version 2 or 3")
            # Reading stops at a part's declared size, but only if it is stored or deflated.
            require(all(part.compress_type in (0, 8) for part in parts), "unknown compression")
            require(sum(part.file_size for part in parts) <= limit, "unpacked, it is too large")
            require(archive.testzip() is None, "the file is damaged or cut off")
            (header,) = parsed(archive, PARTS[0], 2**12)
            is_known = header["format"] == FORMAT and header["version"] in (2, VERSION)
            require(is_known, "not of version 2 or 3")
            checker = Checker(*parsed(archive, PARTS[1], problem_items))
            most = FREE_ITEMS + ITEMS_PER_VARIABLE * len(checker.names)
            if len(parts) > len(PARTS):
                (checker.existence,) = parsed(archive, EXISTENCE, most)
            (points,) = parsed(archive, PARTS[2], most)
            yield header, checker, points, parsed(archive, PARTS[3])
    except RecursionError:
        raise Invalid("the file is damaged: it is nested too deeply to be checked") from None
    except BrokenExecutor:
        raise Invalid(f"a process has died: {NO_VERDICT}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, *_MALFORMED):
        raise Invalid("the file is damaged or cut off") from None
    except OSError as error:
        raise Invalid(f"cannot be read: {error.strerror}") from None


def prove_share(path: Any, shares: int, share: int) -> tuple[Any, list[str]]:
    """`proven_bound` with one share of the claims checked. The least of all shares' is proven."""
    with opened(path) as (_, checker, _, lemmas):
        checker.share = share, shares
        return proven_bound(checker, lemmas)


def check_file(path: Any, shares: int = 1) -> dict[str, Any]:
    """`check` of a file's own problem, claims, points and lemmas, with a process for each share."""
    with ProcessPoolExecutor(shares - 1) if shares != 1 else nullcontext() as pool:
        others = pool.map(partial(prove_share, path, shares), range(1, shares)) if pool else ()
        with opened(path) as (header, checker, points, lemmas):
            checker.share = 0, shares
            return check(checker, header["claims"], points, lemmas, others)


def main(arguments: list[str]) -> int:
    """Exit with 0 if every claim holds, with 1 if one does not, and with 2 for no verdict."""
    gc.disable()  # it would only walk millions of fractions again and again
    found = {"verified": False, "status": "failed", "lower_bound": None}
    try:
        require(len(arguments) in (1, 2), "usage: python checker.py CERTIFICATE [PROCESSES]")
        size = os.path.getsize(arguments[0]) if os.path.isfile(arguments[0]) else 0
        shares = min(1 + size // BYTES_PER_PROCESS, os.cpu_count() or 1, 8)
        found = check_file(arguments[0], int(arguments[1]) if arguments[1:] else shares)
    except (Invalid, MemoryError) as error:
        found["error"] = str(error) if isinstance(error, Invalid) else OUT_OF_MEMORY
    except (Exception, KeyboardInterrupt) as error:  # Python itself would exit with 1
        found["error"] = f"stopped by {type(error).__name__}: {NO_VERDICT}"
    if found.get("error") == OUT_OF_MEMORY:
        gc.collect()  # or there may be no memory to print with
    print(json.dumps(found, indent=1))
    return 2 if "error" in found else 0 if found["verified"] else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
