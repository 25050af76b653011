"""Write lemmas, with the checker beside to say what each one proves."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from math import inf
from typing import Any, NamedTuple

from polyopf.certify import checker as exact
from polyopf.certify.checker import UNIT, Checker, Coordinates, Line, Monomial
from polyopf.model import letters
from polyopf.model.exact import IMAGINARY, Rational, Terms
from polyopf.proofs.files import json_text, written, written_problem, written_terms
from polyopf.proofs.lemmas.postponing import Postponed
from polyopf.proofs.sharing import Progress
from polyopf.proofs.statement import Statement

Term = list
"""A weight and its factors, as a file has them."""


class Unproven(Exception):
    """A lemma that was hoped for does not follow."""


class Contradiction(Exception):
    """The last line is false: no point meets the open assumptions."""


class Row(NamedTuple):
    """A multiple of a line."""

    line: int
    scale: Rational | float = 1

    def times(self, weight: Rational | float, *factors: Any) -> Term:
        if self.scale != 1:
            weight = Fraction(weight) * Fraction(self.scale)
        return [written(weight), *factors, self.line]


def both(first: Row, second: Row, weight: Rational | float = 1) -> Term:
    """The term that is a weight times the product of two rows."""
    return first.times(Fraction(weight) * Fraction(second.scale), second.line)


def squared(root: Terms) -> dict[str, Any]:
    """The factor `|root|^2`."""
    return {"squares": [[list(root), [[written(c) for c in root.values()]]]]}


def polynomial(terms: Terms) -> dict[str, Any]:
    """A factor of any sign, for an equality."""
    return {"polynomial": written_terms(terms)}


def own_letters(monomial: Iterable[int]) -> Monomial:
    """Without the marks of conjugates."""
    return tuple(letters.unconjugated(letter) for letter in monomial)


def power_base(letter: int) -> Monomial:
    """The monomial whose range a bound is about: `x`, or `z conj(z)`."""
    return (letter, letters.conjugate(letter)) if letters.is_complex(letter) else (letter,)


def by_monomial(terms: Terms) -> dict[Monomial, tuple[Rational, Rational]]:
    """The real and the imaginary part of each coefficient."""
    plain = (m[1:] if IMAGINARY in m else m for m in terms)
    return {m: (terms.get(m, 0), terms.get((IMAGINARY, *m), 0)) for m in plain}


def cancelling(
    coefficient: tuple[Rational, Rational], left: Monomial, right: Monomial, ratio: float
) -> Term:
    """A square with the cross term `Re(coefficient * left * right)`.

    Its other terms are about `|coefficient| / 2` times `ratio |left|^2 + |right|^2 / ratio`.
    """
    real, imaginary = coefficient
    modulus = abs(complex(real, imaginary)) if real and imaginary else 0.0
    weight = (Fraction(modulus) or abs(Fraction(real)) + abs(Fraction(imaginary))) / 2
    if not (weight and 0 < ratio < inf):
        raise Unproven
    weight *= Fraction(ratio)
    cross = {right: real / (2 * weight), (IMAGINARY, *right): imaginary / (2 * weight)}
    return [written(weight), squared(exact.total([{exact.mirror(left)[0]: 1}, cross]))]


def _in_fractions(terms: Terms) -> Terms:
    """Without coefficients of type `int`, whose quotients would be rounded."""
    return {m: Fraction(c) if type(c) is int else c for m, c in terms.items()}


class Prover:
    """`lemmas` are the lines of a file's list. Each is known to pass the `checker`.

    But one that is `trusting` takes short forms and cuts as true, and leaves their checks to the
    caller, as `postponed`. It may use so many `threads`.
    """

    def __init__(
        self,
        statement: Statement,
        trusting: bool = False,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> None:
        # The constraints are lines already, so they need not be written and read again.
        bare = Statement(statement.maximize, statement.variables, statement.objective)
        self.checker = Checker(written_problem(bare))
        for relation, parts in statement.constraints:
            line = self.checker.record(Line(relation, [_in_fractions(terms) for terms in parts]))
            self.checker.constraints.append(line)
        self.trusting = trusting
        self.threads = threads
        self.progress = progress or Progress(silent=True)
        self.postponed: list[Postponed] = []
        self.lemmas: list[str] = []
        names = enumerate(self.checker.names)
        self._errors = {letters.of_variable(k) for k, name in names if name.startswith("error ")}
        self._known: dict[Hashable, tuple[Row, Line]] = {}
        self._bounds: dict[tuple[Monomial, bool], list[tuple[Row, Line, Fraction]]] = {}
        for index in range(self.checker.count):
            self._note_bounds(index)

    def terms(self, row: Row) -> Terms:
        return exact.scaled(self.checker.lines[row.line].polynomials[0], Fraction(row.scale))

    def without_errors(self, monomial: Monomial) -> Monomial:
        """Without the letters that stand for the last digits of irrational numbers."""
        return tuple(x for x in monomial if x not in self._errors) if self._errors else monomial

    def total(self, terms: Sequence[Term]) -> Terms:
        coordinates = Coordinates(self.checker.ranges, {})
        parts = (self.checker.term(term, coordinates) for term in terms)
        return exact.folded(exact.expanded((weight, (), p) for weight, p, _ in parts))

    def once(self, key: Hashable, derive: Callable[[], Row]) -> Row:
        """A row that is derived again only after the case that it was derived in has ended."""
        if key not in self._known or not self._at_hand(*self._known[key]):
            row = derive()
            self._known[key] = row, self.checker.lines[row.line]
        return self._known[key][0]

    def _at_hand(self, row: Row, line: Line) -> bool:
        return self.checker.lines.get(row.line) is line

    def bound(self, monomial: Monomial, upper: bool) -> tuple[Row, Fraction] | None:
        """The best known `limit - monomial >= 0` or `monomial - limit >= 0`, with its limit."""
        found = self._bounds.get((monomial, upper), [])
        while found and not self._at_hand(*found[-1][:2]):
            found.pop()
        return (found[-1][0], found[-1][2]) if found else None

    def _note_bounds(self, index: int) -> None:
        relation, (terms, *_) = line = self.checker.lines[index]
        if relation not in ("zero", "nonnegative") or len(terms) - (() in terms) != 1:
            return
        ((monomial, slope),) = exact.varying(terms).items()
        limit = Fraction(-terms.get((), 0), slope)
        for upper in (False, True) if relation == "zero" else (slope < 0,):
            known = self.bound(monomial, upper)
            if known is None or (limit < known[1] if upper else limit > known[1]):
                row = Row(index, Fraction(-1 if upper else 1, slope))
                self._bounds.setdefault((monomial, upper), []).append((row, line, limit))

    def check_ranges(self, monomial: Monomial) -> None:
        """Raise `Contradiction` if the bounds of a monomial cross."""
        low = self.bound(monomial, False)
        high = self.bound(monomial, True)
        if high and (high[1] < low[1] if low else False):
            self.summed([row.times(1) for row, _ in filter(None, (low, high))])
        if high and high[1] < 0 and letters.is_complex(monomial[0]):
            self.summed([high[0].times(1), [1, squared({monomial[:1]: 1})]])

    def _add(self, lemma: dict[str, Any]) -> Row:
        """Check a lemma, and write it."""
        try:
            self.checker.add(lemma)
        except exact.Invalid:
            raise Unproven from None
        return self._write(json_text(lemma))

    def _record(self, text: str, claim: Terms) -> Row:
        """Write a lemma whose claim is checked elsewhere."""
        self.checker.record(Line("nonnegative", [claim]))
        return self._write(text)

    def _write(self, text: str) -> Row:
        """Keep the lemma of the checker's last line. Raises `Contradiction` if that is false."""
        self.lemmas.append(text)
        self.progress.tell("%d lemmas so far", len(self.lemmas))
        self._note_bounds(index := self.checker.count - 1)
        terms = self.checker.lines[index].polynomials[0]
        if exact.is_false(terms):
            raise Contradiction
        # Interval arithmetic would not see that a range is empty, and would prove less on it.
        if len(terms) - (() in terms) == 1 and (lone := max(terms)) == power_base(lone[0]):
            self.check_ranges(lone)
        return Row(index)

    def summed(self, terms: Sequence[Term]) -> Row:
        """The sum itself, which is an equality if all its terms are."""
        return self._add({"reason": "combination", "terms": terms})

    def define(self, value: Terms) -> tuple[int, Row]:
        """The letter of a new variable, and the equality `value - variable`."""
        row = self._add({"reason": "definition", "value": written_terms(value)})
        return letters.of_variable(len(self.checker.kinds) - 1), row

    def rotate(self, variables: Sequence[int]) -> None:
        self._add({"reason": "rotation", "variables": variables})

    def confirm(self, claim: Terms, terms: Sequence[Term], fields: Mapping[str, Any]) -> Row:
        """`claim >= 0` just as it is given, from terms that are expected to prove it."""
        claim = exact.folded(claim)
        lemma = {"reason": "combination", "claim": written_terms(claim), "terms": terms, **fields}
        if not self.trusting:
            return self._add(lemma)
        text = json_text(lemma)
        self.postponed.append(Postponed.of(self.checker, lemma, text, self.postponed))
        return self._record(text, claim)

    def expect(self, claim: Terms, terms: Sequence[Term]) -> Row:
        """`claim >= 0`, which has room for rounding. Unless trusting, it is eased if it has not."""
        if self.trusting:
            return self.confirm(claim, terms, {})
        return self.derive(claim, terms, as_stated=True)

    def derive(
        self,
        claim: Terms,
        terms: Sequence[Term],
        fields: Mapping[str, Any] | None = None,
        pairs: Mapping[Monomial, Monomial] | None = None,
        as_stated: bool = False,
    ) -> Row:
        """`claim >= 0`, with the least constant that the terms allow.

        `as_stated`, its own constant stays if that is enough. `fields` are a lemma's fields on
        coordinates. `pairs` gives, for some monomials, a factor by which to charge them to squares.
        """
        claim = exact.folded(claim)
        body = exact.varying(claim)
        lemma = dict(fields or {})
        try:
            coordinates = Coordinates(self.checker.ranges, lemma)
            rest = self.checker.remainder(body, lemma | {"terms": terms}, coordinates)
            least = coordinates.least(rest)
            if pairs or least == -inf:
                outer, squares = self._charges(rest, lemma, pairs or {})
                grouped = lemma | {"outer": sorted({*outer, *lemma.get("outer", ())})}
                rest = exact.total([rest, exact.scaled(self.total(squares), -1)])
                if (better := Coordinates(self.checker.ranges, grouped).least(rest)) > least:
                    least = better
                    lemma = grouped
                    terms = [*terms, *squares]
        except exact.Invalid:
            raise Unproven from None
        needed = None if least == -inf else exact.to_float(Fraction(-least, UNIT), inf)
        if needed is None:
            raise Unproven
        constant = claim.get((), 0)
        if not (as_stated and constant >= Fraction(-least, UNIT)):
            constant = Fraction(needed)
        claim = exact.total([body, {(): constant}])
        stated = {"reason": "combination", "claim": written_terms(claim), "terms": terms}
        return self._record(json_text(stated | lemma), claim)

    def _charges(
        self, rest: Terms, lemma: dict[str, Any], pairs: Mapping[Monomial, Monomial]
    ) -> tuple[set[int], list[Term]]:
        """The wide variables, and squares that turn their cross terms into terms of one sign."""
        coordinates = Coordinates(self.checker.ranges, lemma)

        def size(monomial: Monomial) -> Any:
            low, high = coordinates.range(monomial)
            return max(-low, high)

        held = {letter for monomial in rest for letter in monomial if letter != IMAGINARY}
        outer = {letters.number(letter) for letter in held if size((letter,)) == inf}
        outer |= {letters.number(letter) for monomial in pairs for letter in monomial}
        squares = []
        groups = Coordinates(self.checker.ranges, lemma | {"outer": outer}).grouped(rest)
        for monomial, coefficient in by_monomial(rest).items():
            wide = [letter for letter in monomial if letters.number(letter) in outer]
            inner = tuple(letter for letter in monomial if letters.number(letter) not in outer)
            alone = {monomial: coefficient[0], (IMAGINARY, *monomial): coefficient[1]}
            half = own_letters(wide[::2])
            own = own_letters(wide)
            is_square = exact.mirror(tuple(wide))[0] == tuple(wide) and half == own[1::2]
            if is_square or (least := coordinates.least(alone)) >= 0:
                continue
            together = exact.times(groups[tuple(wide)], coordinates.range(tuple(wide)))[0]
            if own not in pairs and max(least, together) > -inf:
                continue
            left = tuple(
                wide.pop(own_letters(wide).index(x)) for x in pairs.get(own, own[: len(own) // 2])
            )
            right = tuple(sorted([*wide, *inner]))
            ratio = exact.to_float(Fraction(size(inner), UNIT), inf) or 0.0
            squares.append(cancelling(coefficient, tuple(sorted(left)), right, ratio))
        return outer, squares

    def cases(
        self, claim: Terms, holds: Callable[[Row], Row], fails: Callable[[Row], Row], hole: int = 0
    ) -> Row:
        """Split on `claim >= 0`. Each case gets its assumption, and they end in like claims.

        If the claim takes only whole values, a `hole` of 1 may be left between the cases.
        """
        other = exact.total([exact.scaled(claim, -1), {(): -hole}])
        count = self.checker.count
        lemmas = len(self.lemmas)
        depth = len(self.checker.cases)
        try:
            for reason, own, case in (("assumption", claim, holds), ("otherwise", other, fails)):
                assumed = {"reason": reason, "claim": written_terms(own)}
                try:
                    end = case(self._add(assumed))
                    if end != Row(self.checker.count - 1):
                        self.summed([end.times(1)])
                except Contradiction:
                    pass
            return self._add({"reason": "split"})
        except Unproven:
            while len(self.checker.cases) > depth:
                self.checker.close()
            self.checker.count = count
            self.lemmas[lemmas:] = []
            self.postponed = [each for each in self.postponed if each.line < count]
            raise

    def conclude(self, claim: Terms) -> None:
        """After a false line, end the proof with any claim: a split refutes its opposite."""
        lemmas: list[dict[str, Any]] = [
            {"reason": "assumption", "claim": written_terms(claim)},
            {"reason": "otherwise", "claim": written_terms(exact.scaled(claim, -1))},
            {"reason": "combination", "terms": [[1, self.checker.count - 1]]},
            {"reason": "split"},
        ]
        for lemma in lemmas:
            self.checker.add(lemma)
            self.lemmas.append(json_text(lemma))
