"""Each component's physics, derived once in SymPy and evaluated on all components at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp

from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.opf.formulation.problem import refuse_zero_impedance
from polyopf.opf.grid import Grid
from polyopf.opf.grid.equipment import Branches

V_FROM, V_TO, V_BUS = sp.symbols("V_f V_t V_k")
SERIES, RATIO, SHUNT = sp.symbols("y N y_k")
CHARGING = sp.Symbol("b_c", real=True)


@cache
def complex_equations() -> dict[str, sp.Expr]:
    """The complex power into a branch at each end, and into a shunt: `S_f`, `S_t` and `S_k`.

    The branch is an ideal transformer N:1, then a pi circuit with series admittance y and total
    charging susceptance b_c.
    """
    inner = V_FROM / RATIO
    own = SERIES + sp.I * CHARGING / 2
    # The transformer passes power unchanged, so it divides the current by conj(N).
    from_current = (own * inner - SERIES * V_TO) / sp.conjugate(RATIO)
    to_current = own * V_TO - SERIES * inner
    terminals = {
        "S_f": (V_FROM, from_current),
        "S_t": (V_TO, to_current),
        "S_k": (V_BUS, SHUNT * V_BUS),
    }
    return {
        name: sp.expand(voltage * sp.conjugate(current))
        for name, (voltage, current) in terminals.items()
    }


def _terms(expanded: sp.Expr, variables: list[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """The coefficient of each monomial in some variables."""
    terms: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(expanded):
        coefficient, monomial = term.as_independent(*variables, as_Add=False)
        terms[monomial] = terms.get(monomial, 0) + coefficient
    return terms


@dataclass(frozen=True)
class _Template:
    """A sum of terms `c * V[i] * conj(V[j])` over `pairs` (i, j) of a component's terminals."""

    pairs: tuple[tuple[int, int], ...]
    coefficients: Callable[..., list[np.ndarray]]

    def __call__(self, terminals: np.ndarray, *parameters: np.ndarray) -> Polynomials:
        """One polynomial for each component; `terminals` has shape (components, terminals)."""
        count, letters = len(terminals), mono.letters(terminals, True)
        left, right = (letters[:, side].T.reshape(-1, 1) for side in np.transpose(self.pairs))
        return Polynomials.from_terms(
            count,
            np.tile(np.arange(count), len(self.pairs)),
            mono.multiply(left, mono.conjugate(right)),
            np.concatenate(self.coefficients(*parameters)),
        )


@cache
def _template(expanded: sp.Expr, voltages: tuple, parameters: tuple) -> _Template:
    terms = _terms(expanded, list(voltages))
    pair = {
        left * sp.conjugate(right): (i, j)
        for i, left in enumerate(voltages)
        for j, right in enumerate(voltages)
    }
    # Naming the one function spares lambdify its slow import of all that NumPy has.
    function = sp.lambdify(
        parameters, list(terms.values()), [{"conjugate": np.conj}], docstring_limit=0
    )
    return _Template(tuple(pair[monomial] for monomial in terms), function)


@dataclass(frozen=True, eq=False)
class Powers:
    """Complex powers per unit, as polynomials in the voltages, which are variables 0 to n - 1.

    `at_from` and `at_to` enter each branch; `injection` leaves each bus for those and `shunts`.
    """

    at_from: Polynomials
    at_to: Polynomials
    shunts: Polynomials
    injection: Polynomials

    @staticmethod
    def of(grid: Grid) -> Powers:
        branches, index = grid.branches, np.arange(len(grid.buses))
        refuse_zero_impedance(grid)
        at_from, at_to = (
            _template(complex_equations()[name], (V_FROM, V_TO), (SERIES, CHARGING, RATIO))(
                branches.ends, 1 / branches.impedance, branches.charging, branches.ratio
            )
            for name in ("S_f", "S_t")
        )
        shunts = _template(complex_equations()["S_k"], (V_BUS,), (SHUNT,))(
            index[:, None], grid.buses.shunt
        )
        bus = np.concatenate([branches.from_bus, branches.to_bus, index])
        injection = Polynomials.concatenate([at_from, at_to, shunts]).summed(bus, len(index))
        return Powers(at_from, at_to, shunts, injection)


def squared_currents(branches: Branches, end: int) -> Polynomials:
    """`|I|^2 = |S / V|^2` at the from end (0) or the to end (1) of each branch."""
    power, voltage = (("S_f", V_FROM), ("S_t", V_TO))[end]
    current = sp.expand(complex_equations()[power] / voltage)
    squared = sp.expand(current * sp.conjugate(current))
    return _template(squared, (V_FROM, V_TO), (SERIES, CHARGING, RATIO))(
        branches.ends, 1 / branches.impedance, branches.charging, branches.ratio
    ).real
