"""The cuts of `Identities`, as lemmas. Each is derived only if a multiplier asks for it."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Polynomials
from polyopf.model.exact import Terms, terms_of
from polyopf.model.identities import Identities
from polyopf.proofs.files import written
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Row, Term, both, squared

# A step towards a cut is eased by this share of its terms' sizes: a part of the cut's own easing.
_EASING = 4e-15


class Cuts:
    """For the ranges of `identities`. Those that lemmas have `proven` are by factor and side."""

    def __init__(
        self, known: Derivation, identities: Identities, proven: dict[tuple[int, bool], Row]
    ) -> None:
        self._known = known
        self._identities = identities
        self._proven = proven

    def rows(self, cuts: Polynomials, high: np.ndarray, low: np.ndarray) -> list[Callable[[], Row]]:
        """`cuts` are the high ones of the identities `high`, and then the low ones of `low`."""
        cuts = self._known.renamed(cuts)
        identities = np.append(high, low).tolist()
        return [partial(self._row, cuts, k, i, k < len(high)) for k, i in enumerate(identities)]

    @cached_property
    def _stacks(self) -> list[Polynomials]:
        known = self._identities
        return [self._known.renamed(each) for each in (known.factors, known.products, known.roots)]

    @cached_property
    def _sizes(self) -> list[float]:
        """For each identity, the largest sum of the moduli of its product's terms."""
        variables = self._known.problem.variables
        reach = np.where(variables.is_complex, variables.upper, 0)
        return abs(self._identities.products)(reach).tolist()

    def _row(self, cuts: Polynomials, row: int, identity: int, is_high: bool) -> Row:
        known = self._identities
        prover = self._known.prover
        members = known.members[identity]
        key = "cut", identity, is_high, known.low[members].tobytes(), known.high[members].tobytes()

        def derive() -> Row:
            terms = self._terms(identity, is_high)
            return prover.expect(terms_of(cuts, row), terms)

        return prover.once(key, derive)

    def end(self, factor: int, upper: bool) -> Row:
        """`high - factor` or `factor - low`."""
        if (factor, upper) in self._proven:
            return self._proven[factor, upper]
        known = self._known
        sign = -1 if upper else 1
        end = Fraction((self._identities.high if upper else self._identities.low)[factor])

        def derive() -> Row:
            claim = exact.scaled(exact.total([terms_of(self._stacks[0], factor), {(): -end}]), sign)
            return known.prover.derive(claim, known.limit(factor, upper), as_stated=True)

        return known.prover.once(("end", factor, upper, end), derive)

    def _terms(self, identity: int, is_high: bool) -> list[Term]:
        """With `S = p^2 + q^2 = w product`, the high cut is `ceiling - S` plus a product of bounds.

        That product is `(high w - w)(most / low w - product)`; for the low cut, it is
        `(w - low w)(product - least / high w)`.
        """
        known = self._identities
        prover = self._known.prover
        w, *parts = known.members[identity].tolist()
        least, most, corners, boxed = (x.item() for x in known.limits(np.array([identity])))
        product, root = (terms_of(stack, identity) for stack in self._stacks[1:])

        def under_most(weight: float) -> list[Term]:
            """`weight (most - S)`."""
            if most < corners:
                return [[weight, self._known.discs[identity]]]
            return [term for part in parts for term in self._under(part, weight, secant=False)]

        def inner(claim: Terms, terms: list[Term]) -> Row:
            room = _EASING * (self._sizes[identity] + corners * weight)
            return prover.expect(exact.total([claim, {(): Fraction(room)}]), terms)

        if boxed:
            ceiling = [term for part in parts for term in self._under(part, 1, secant=True)]
        else:
            ceiling = under_most(1.0)
        near = self.end(w, upper=is_high)
        far = self.end(w, upper=not is_high)
        weight = 1 / float((known.low if is_high else known.high)[w])
        rest = [far.times(weight, squared(root))]
        if is_high:
            claim = exact.total([exact.scaled(product, -1), {(): Fraction(most * weight)}])
            return [*ceiling, both(near, inner(claim, rest + under_most(weight)))]
        if not least:
            return [*ceiling, near.times(1, squared(root))]
        rest += [term for part in parts for term in self._over(part, weight)]
        claim = exact.total([product, {(): Fraction(-least * weight)}])
        return [*ceiling, both(near, inner(claim, rest))]

    def _under(self, part: int, weight: float, secant: bool) -> list[Term]:
        """`weight` times the secant of `part^2`, or else its largest value, less `part^2`."""
        low = float(self._identities.low[part])
        high = float(self._identities.high[part])
        terms = [both(self.end(part, False), self.end(part, True), weight)]
        if low + high and not (secant and low < high):
            terms.append(self.end(part, low + high > 0).times(weight * abs(low + high)))
        return terms

    def _over(self, part: int, weight: float) -> list[Term]:
        """`weight` times `part^2` less its least value."""
        nearest = float(np.clip(0, self._identities.low[part], self._identities.high[part]))
        root = exact.total([terms_of(self._stacks[0], part), {(): Fraction(-nearest)}])
        terms = [[written(weight), squared(root)]] if root else []
        if nearest:
            terms.append(self.end(part, nearest < 0).times(2 * weight * abs(nearest)))
        return terms
