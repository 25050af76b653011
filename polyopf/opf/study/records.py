"""What a user has added to a model, as plain records."""

from dataclasses import dataclass, field, replace

from polyopf.model.exact import Rational, Terms
from polyopf.opf.components.state import Component
from polyopf.opf.grid.controls import Controls
from polyopf.opf.study.atoms import Atoms


@dataclass(frozen=True)
class Variable:
    """One of the user's variables. A missing bound is infinite."""

    name: str
    lower: Rational | float
    upper: Rational | float
    integer: bool


@dataclass(frozen=True)
class Row:
    """The requirement `left sense right`, where `sense` is "<=", ">=" or "=="."""

    name: str
    left: Terms
    sense: str
    right: Terms


@dataclass(frozen=True)
class Injection:
    """MW and MVAr into the bus of this index, in one `period` or in all."""

    bus: int
    p: Terms
    q: Terms
    period: int | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """All additions to a model. Its polynomials are in the `atoms`.

    Without an `objective`, the case's own is minimized. `from_options` is what the `controls` were
    before any was added by hand.
    """

    atoms: Atoms = field(default_factory=Atoms)
    variables: tuple[Variable, ...] = ()
    rows: tuple[Row, ...] = ()
    injections: tuple[Injection, ...] = ()
    objective: Terms | None = None
    maximize: bool = False
    components: tuple[Component, ...] = ()
    controls: Controls = field(default_factory=Controls)
    from_options: Controls = field(default_factory=Controls)

    @property
    def sign(self) -> int:
        """The user's objective over what is minimized."""
        return -1 if self.maximize else 1

    @property
    def is_empty(self) -> bool:
        added = self.variables or self.rows or self.injections or self.components or self.controls
        return not added and self.objective is None

    @property
    def has_own(self) -> bool:
        """Whether it has more than the options alone give a case."""
        is_plain = replace(self, controls=Controls()).is_empty
        return not is_plain or vars(self.controls) != vars(self.from_options)

    @property
    def polynomials(self) -> list[Terms]:
        """Those of the rows, of the injections and of the objective."""
        sides = [side for row in self.rows for side in (row.left, row.right)]
        powers = [part for each in self.injections for part in (each.p, each.q)]
        return [*sides, *powers, self.objective or {}]

    def uses(self, quantity: str) -> bool:
        """Whether a quantity, such as "cost", is in any of its polynomials or their definitions."""
        return any(atom.quantity == quantity for atom in self.atoms.within(self.polynomials))
