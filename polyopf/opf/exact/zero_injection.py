"""Derive that a bus with no load and no unit injects no current."""

from dataclasses import dataclass
from fractions import Fraction

from polyopf.certify import checker as exact
from polyopf.model.exact import IMAGINARY, Terms
from polyopf.proofs.lemmas.prover import Prover, Row, Unproven, polynomial, squared


@dataclass(frozen=True, eq=False)
class ZeroCurrent:
    """`balances` are the stated `P = 0` and `Q = 0`, for `P + jQ = V conj(I)`."""

    prover: Prover
    voltage: int
    balances: list[Row]

    def root(self) -> Terms:
        """The current `I`, in exact numbers."""
        p, q = self._parts()
        power = exact.total([p, exact.product(q, {(IMAGINARY,): 1})])
        if not all(self.voltage in monomial for monomial in power):
            raise Unproven
        return exact.conjugate(
            {tuple(x for x in m if x != self.voltage): value for m, value in power.items()}
        )

    def derive(self) -> Row:
        """`-|I|^2`, from `(|V|^2 - low) |I|^2 - P^2 - Q^2`."""
        found = self.prover.bound((self.voltage, self.voltage + 1), upper=False)
        if found is None or found[1] <= 0:
            raise Unproven
        above, low = found
        pairs = zip(self.balances, self._parts(), strict=True)
        terms = [row.times(-1 / low, polynomial(part)) for row, part in pairs]
        return self.prover.summed([*terms, above.times(1 / low, squared(self.root()))])

    def _parts(self) -> list[Terms]:
        """`P` and `Q`, each with both of every two conjugate terms."""
        halves = [exact.scaled(self.prover.terms(row), Fraction(1, 2)) for row in self.balances]
        return [exact.total([half, exact.conjugate(half)]) for half in halves]
