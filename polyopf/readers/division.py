"""Division, by new variables: `p / q` is `p w`, with `w q = 1`."""

from collections.abc import Callable
from typing import NamedTuple

from polyopf.model import letters
from polyopf.model.exact import Terms
from polyopf.readers import terms as exact


class Lift(NamedTuple):
    """A variable that stands for the polynomial `value`; if `inverted`, for its reciprocal."""

    variable: int
    value: Terms
    inverted: bool


class Division:
    """The `lifts` of one problem. `declare` adds a real variable by name, and returns it."""

    def __init__(self, declare: Callable[[str], Terms]) -> None:
        self._declare = declare
        self._known: dict[tuple[frozenset, bool], Terms] = {}
        self.lifts: list[Lift] = []

    def power(self, base: Terms, exponent: int, text: Callable[[], str]) -> Terms:
        """Any integer power. `text` gives the base as the user wrote it, to name a new variable."""
        if exponent >= 0 or exact.is_constant(base):
            return exact.power(base, exponent)
        mirrored = exact.conjugate(base)
        if mirrored == base:
            return exact.power(self._reciprocal(base, text()), -exponent)
        scale = self._reciprocal(exact.product([base, mirrored]), f"|{text()}|^2")
        return exact.power(exact.product([mirrored, scale]), -exponent)

    def _reciprocal(self, denominator: Terms, text: str) -> Terms:
        # Intervals pass from a sum to its reciprocal only if the sum has a variable of its own.
        if len(denominator) > 1:
            text = f"({text})"
            denominator = self._lifted(denominator, False, text)
        return self._lifted(denominator, True, f"1/{text}")

    def _lifted(self, value: Terms, inverted: bool, name: str) -> Terms:
        """The variable of a `Lift`, which is declared only once."""
        if (key := (frozenset(value.items()), inverted)) not in self._known:
            self._known[key] = self._declare(name)
            ((letter,),) = self._known[key]
            self.lifts.append(Lift(letters.variable(letter), value, inverted))
        return self._known[key]
