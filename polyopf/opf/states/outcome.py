"""What a solve of a model with states found: a point for all states, and a proof for some."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from polyopf.errors import InputError
from polyopf.opf.components.stated import Stated
from polyopf.opf.diagnosis.method import Diagnosis
from polyopf.opf.formulation import Formulation
from polyopf.opf.grid import Dispatch
from polyopf.opf.prices import Prices
from polyopf.opf.result import RelaxationSummary
from polyopf.opf.states.commitment import transition_cost
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Stack, Whole
from polyopf.opf.study.atoms import Atom
from polyopf.opf.study.outcome import Outcome, Rows
from polyopf.opf.study.values import Values
from polyopf.search.core import Search


@dataclass(frozen=True, eq=False)
class Point:
    """The `parts` of all states, and the `variables` that they share.

    `value` is that of what is minimized, and `violation` the largest in any state. The `prices` are
    those of a local solve of a `stack`, which ended at this `dispatch` of the `stated` problem.
    """

    parts: Mapping[Key, Dispatch]
    variables: Mapping[str, complex]
    value: float
    violation: float
    stack: Stack
    stated: Stated
    dispatch: Dispatch
    prices: Prices | None

    def prices_of(self, key: Key) -> Prices | None:
        """A state's prices. One that was only checked has none."""
        return (
            self.stack.prices(self.prices, key) if self.prices and key in self.stack.place else None
        )


@dataclass(frozen=True, eq=False)
class Proof:
    """The search on a stack's formulation. `stopped` is why it ended with the gap open."""

    stack: Stack
    formulation: Formulation
    search: Search
    summary: RelaxationSummary
    stopped: str | None
    diagnosis: Diagnosis | None


@dataclass(frozen=True, eq=False)
class StatesOutcome(Outcome):
    """An outcome whose `grid` and `dispatch` are the first period's, and that knows the others."""

    whole: Whole = field(kw_only=True)
    parts: Mapping[Key, Dispatch] = field(kw_only=True)

    def unit(self, usual: str) -> str:
        """Over periods, the objective is money or energy."""
        unit = super().unit(usual)
        if not self.whole.states.has_periods:
            return unit
        return "MWh" if unit == "MW" else unit.removesuffix("/h")

    def values(self) -> Values | None:
        return _StateValues(self.whole, self.parts, self.dispatch) if self.dispatch else None

    def variables(self) -> Rows:
        """The user's own variables, without those of storage."""
        states = self.whole.states
        stored = {
            store.variable(quantity, period)
            for store in states.stores
            for quantity in ("charge", "discharge", "energy")
            for period in range(len(states.networks))
        }
        return [each for each in super().variables() if each["name"] not in stored]


class _StateValues(Values):
    """Takes each quantity from its own state. The cost and the loss add up the periods."""

    def __init__(self, whole: Whole, parts: Mapping[Key, Dispatch], first: Dispatch) -> None:
        super().__init__(whole.study.atoms, whole.first, first, transition_cost(whole, parts))
        self._whole = whole
        self._parts = parts
        self._states: dict[Key, Values] = {}

    @cached_property
    def _keys(self) -> dict[str, Key]:
        return {key.prefix: key for key in self._parts}

    def of(self, atom: Atom) -> complex:
        if atom.table in ("variable", "defined") or atom.quantity == "cost":
            return super().of(atom)
        if atom.table == "model":
            return sum(self._of_state(key).of(atom) for key in self._whole.states.periods)
        prefix, dot, table = atom.table.rpartition(".")
        if prefix + dot not in self._keys:
            raise InputError(f"{prefix} was added after this solve")
        return self._of_state(self._keys[prefix + dot]).of(atom._replace(table=table))

    def running_cost(self) -> float:
        return sum(self._of_state(key).running_cost() for key in self._whole.states.periods)

    def _of_state(self, key: Key) -> Values:
        if key not in self._states:
            dispatch = replace(self._parts[key], variables=self._dispatch.variables)
            self._states[key] = Values(self._atoms, self._whole.grid(key), dispatch)
        return self._states[key]
